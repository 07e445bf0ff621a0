_target_: torchssim.priors.ScalarDensity
log_prob: {_target_: torch.distributions.StudentT, df: 3.0, loc: 0.0, scale: 1.0}
