n_cells: 16
ratio: 0.04
gamma: 1.4
inflow_deviation: 0.01
sensor_deviation: 0.1
tuning_steps: 100
steps: 200
seeds: 2
