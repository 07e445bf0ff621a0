# @package _global_
entry: torchssim.experiments.spike_deconvolution.run

compile: false  # the sweeps go entry by entry, and run eagerly
data:
  length: 100
  p_nonzero: 0.08
  pulse_width: 1.5  # in samples
  noise_std: 0.1
samplers:
  plain: {_target_: torchssim.samplers.Gibbs, num_samples: 1000, warmup: 200, num_chains: 8}
  collapsed: {_target_: torchssim.samplers.PartiallyCollapsedGibbs, num_samples: 1000, warmup: 200, num_chains: 8}
