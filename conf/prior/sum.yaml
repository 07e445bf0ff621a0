_target_: torchssim.priors.Sum
_args_:  # change one with, say, prior._args_.0.weight=3
  - {_target_: torchssim.priors.L1, weight: 1.0}
  - {_target_: torchssim.priors.NonNegative}
