size: 12
sources: 3
order: 4
rank: 3
steps: 60
copies: 50
seed: 1
