n_cells: 20
flow: 0.1
growth: 0
order: 7
