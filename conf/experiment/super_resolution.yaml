# @package _global_
defaults:
  - /pictures
  - _self_

entry: torchssim.experiments.super_resolution.run

data:
  observed: null  # a small image to enlarge
  factor: 2  # each observed pixel is the mean of a block with this side
  gamma: null  # the power that turns stored values into light, or srgb; by default they are light
  mask: null  # an image that is white where pixels are known, and black where they are missing
