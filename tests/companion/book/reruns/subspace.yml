n_masses: 4
orders: 4
free_orders: 2
dt: 1
damping: 0.2
steps: 50
seed: 3
