# @package _global_
entry: torchssim.experiments.families.run

compile: false  # so that the times hold no compilation
data:  # x has a Laplace prior, the one sparse prior for which every family has an answer
  size: 48
  measurements: 36
  weight: 1.0
  noise_std: 0.2
  num_signals: 100
engines:
  proximal_hmc: {_target_: torchssim.samplers.ProximalHMC, num_samples: 400, warmup: 300, num_chains: 4, num_steps: 20}
  nuts: {_target_: torchssim.samplers.NUTS, num_samples: 200, warmup: 200, num_chains: 4}
  vamp: {_target_: torchssim.layers.VAMP, num_layers: 100, damping: 0.2, tolerance: 1e-3}
  ep: {_target_: torchssim.layers.ExpectationPropagation, num_layers: 100, tolerance: 1e-3}
  variational_bayes: {_target_: torchssim.layers.VariationalBayes, num_layers: 2000, tolerance: 1e-3}
  map: {_target_: torchssim.layers.FISTA, num_layers: 5000, tolerance: 1e-3}
