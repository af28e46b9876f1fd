n_masses: 3
orders: 3
dt: 0.3
damping: 0.2
steps: 40
long_run: 300
