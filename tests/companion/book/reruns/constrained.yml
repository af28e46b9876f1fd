n_masses: 8
damping: 0.3
dt: 0.4
steps: 60
