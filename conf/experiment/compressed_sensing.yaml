# @package _global_
entry: torchssim.experiments.compressed_sensing.run

compile: false  # the run is shorter than a compilation
data:
  size: 2000
  measurements: 1000
  p_nonzero: 0.1
  noise_std: 0.00447
  condition: null  # of the matrix; by default its entries are independent
  num_signals: 100
noise: {_target_: torchssim.likelihoods.Gaussian, std: "${data.noise_std}"}
layers:
  amp: {_target_: torchssim.layers.AMP, num_layers: 20}
  vamp: {_target_: torchssim.layers.VAMP, num_layers: 20}
  soft_threshold: {_target_: torchssim.layers.AMP, num_layers: 20, threshold: 1.14}
