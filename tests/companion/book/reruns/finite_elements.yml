spacing: 3.0
n_sensors: 4
order: 12
dt: 20.0
steps: 60
shared: 0.5
seed: 1
