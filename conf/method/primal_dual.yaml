_target_: torchssim.layers.PrimalDual
num_layers: 2000
tolerance: 0.001
penalty: null
