level_variance: 1e2
sensor_variance: 1e4
gap_years: [1960, 1970]
sizes: [10, 20]
