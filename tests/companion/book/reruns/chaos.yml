n_sites: 12
forcing: 7.0
members: 10
few_members: 4
radius: 5.0
steps: 300
truths: 1
seed: 1
