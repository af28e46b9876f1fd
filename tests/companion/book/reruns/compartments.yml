n_cells: 9
n_sensors: 2
n_local: 3
sensor_variance: 0.1
wrong_factor: 100
ends: open
