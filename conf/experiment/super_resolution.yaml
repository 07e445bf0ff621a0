# @package _global_
defaults:
  - /imaging
  - _self_

entry: torchssim.experiments.super_resolution.run

data:
  observed: null  # a small image to enlarge
  factor: 2  # each observed pixel is the mean of a block with this side
