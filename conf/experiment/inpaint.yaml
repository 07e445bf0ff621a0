# @package _global_
defaults:
  - /pictures
  - _self_

entry: torchssim.experiments.inpaint.run

data:
  observed: null  # a damaged image to restore; it needs mask, or NaN where pixels are missing
  mask: null  # an image that is white where pixels are known, and black where they are missing
  keep: 0.5  # without mask: the share of pixels kept, at random
