n_masses: 3
orders: 2
dt: 0.3
damping: 0.2
starts: 2
