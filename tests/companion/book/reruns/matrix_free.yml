size: 20
decay: 0.1
order: 4
tolerance: 1.0e-5
