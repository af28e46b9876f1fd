n_cells: 30
spacing: 3
growth: 0.9
members: 6
rank: 5
radius: 8.0
steps: 30
seed: 1
