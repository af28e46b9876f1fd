frequency: 2.0
n_cells: 4
dt: 0.1
