# @package _global_
entry: torchssim.experiments.segmentation.run

compile: false  # exact conditionals run eagerly
data:
  path: null  # your image; by default, the camera at 128×128 with noise
  noise_std: 0.15  # of that default
  max_pixels: 16777216
num_chains: 1
max_granularity: 3.0  # its prior is uniform up to this
field:
  _target_: torchssim.priors.Potts
  num_classes: 3
  num_sweeps: 10  # of each simulation in the exchange algorithm
method:
  _target_: torchssim.samplers.Gibbs
  num_samples: 1000
  warmup: 500
  max_stored_bytes: 268435456
