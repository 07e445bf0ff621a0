# @package _global_
# What the image restoration experiments share.
defaults:
  - prior: total_variation
  - estimator: sapg
  - method: skrock
  - _self_

direction: maximize
data:
  path: null  # a clean image; by default, the camera at 256×256
  snr_db: 40.0  # of simulated observations: the variance of the noiseless one over that of the noise
  noise_std: null  # in the image's units, or from 1 upward in counts; it overrides snr_db, and the estimate from a real observation
  max_pixels: 16777216
