n_cells: 12
n_local: 8
sensor_variance: 0.5
trials: 5
