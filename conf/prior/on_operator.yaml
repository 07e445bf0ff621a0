_target_: torchssim.priors.OnOperator
prior: {_target_: torchssim.priors.L1, weight: 10.0}
operator: {_target_: torchssim.operators.Wavelet, shape: null, wavelet: db4, num_levels: 3}  # the job gives the shape
