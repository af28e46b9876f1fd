size: 12
sources: 0
decay: 0.1
sensor_variance: 1
steps: 60
order: 6
seed: 1
