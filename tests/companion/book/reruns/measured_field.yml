field_path: field.npz
variable: heat
period: 0
training_share: 0.5
n_modes: 4
n_sensors: 2
ridge: 0.01
order: 2
