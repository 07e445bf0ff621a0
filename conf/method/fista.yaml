_target_: torchssim.layers.FISTA
num_layers: 2000
tolerance: 0.001
step_size: null
