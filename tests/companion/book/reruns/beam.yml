rates: [7.5, 40]
duration: 2
n_modes: 3
damping: 0.05
sensor_variance: 0.1
seed: 1
