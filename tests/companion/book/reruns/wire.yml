segments: [8, 12]
orders: [6, 3]
steps: 20
gamma: 0.25
left: cold
process_variance: 1
sensor_variance: 0.1
timed_segments: [20, 40]
timed_steps: 20
seed: 1
