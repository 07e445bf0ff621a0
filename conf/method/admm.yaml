_target_: torchssim.layers.ADMM
num_layers: 1000
tolerance: 0.001
penalty: null
