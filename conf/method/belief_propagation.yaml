_target_: torchssim.layers.BeliefPropagation
num_layers: 1000
rule: sum-product
damping: 0.3
tolerance: 1e-6
gradient: unroll
