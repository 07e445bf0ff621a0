_target_: torchssim.layers.ForwardBackward
num_layers: 5000
tolerance: 0.001
step_size: null
