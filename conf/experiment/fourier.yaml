# @package _global_
defaults:
  - /imaging
  - _self_

entry: torchssim.experiments.fourier.run

data:
  keep: 0.25  # the share of frequencies measured, at random and more densely near zero
