# @package _global_
entry: torchssim.experiments.compare_samplers.run

direction: maximize
compile: false  # each pair of a sampler and a target would wait for the compiler
progress: false
num_chains: 32
targets: [gaussian, banana, eight_schools, logistic]
samplers:
  random_walk: {_target_: torchssim.samplers.RandomWalkMetropolis, num_samples: 3000, warmup: 3000}
  mala: {_target_: torchssim.samplers.MALA, num_samples: 1000, warmup: 500}
  hmc: {_target_: torchssim.samplers.HMC, num_samples: 500, warmup: 300}
  nuts: {_target_: torchssim.samplers.NUTS, num_samples: 200, warmup: 150}
