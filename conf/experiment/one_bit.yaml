# @package _global_
entry: torchssim.experiments.compressed_sensing.run

compile: false  # the run is shorter than a compilation
data:
  size: 1000
  measurements: 2000
  p_nonzero: 0.1
  noise_std: 0.05  # before the sign is taken
  condition: null
  num_signals: 50
noise: {_target_: torchssim.likelihoods.Quantized, thresholds: [0.0], std: "${data.noise_std}"}
layers:
  gamp: {_target_: torchssim.layers.GAMP, num_layers: 15}
  vamp: {_target_: torchssim.layers.VAMP, num_layers: 15}
