draws: 20000
sensor_variance: 2.5
assumed_correlation: 0.5
true_correlation: 0.4
