# @package _global_
entry: torchssim.experiments.dimension_scaling.run

compile: false  # each size would wait for the compiler
progress: false
num_chains: 32
dimensions: [16, 64, 256, 1024, 4096]
samplers:
  random_walk: {_target_: torchssim.samplers.RandomWalkMetropolis, num_samples: 200, warmup: 150, covariance: identity}
  mala: {_target_: torchssim.samplers.MALA, num_samples: 200, warmup: 150, covariance: identity}
  hmc: {_target_: torchssim.samplers.HMC, num_samples: 200, warmup: 150, mass: identity}
theory: {random_walk: 1.0, mala: 0.3333, hmc: 0.25}  # the exponents of N
