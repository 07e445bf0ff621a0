_target_: torchssim.filters.FrequencyDomain
step_size: 1.0
block_size: null
robustness: 1.0
