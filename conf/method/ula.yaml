_target_: torchssim.samplers.ULA
num_samples: 12000
warmup: 500
thinning: 1
num_chains: 1
step_size: null
store_samples: true
max_stored_bytes: 268435456
