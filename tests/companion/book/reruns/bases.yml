n_states: 24
flow: 0.3
sensor_variance: 4
order: 4
record_length: 300
horizon: 60
