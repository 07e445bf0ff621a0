# @package _global_
defaults:
  - /imaging
  - _self_

entry: torchssim.experiments.deblur.run

data:
  observed: null  # a blurred image to restore; it needs psf
  psf: null  # the point spread function, as an image or array
  blur_size: 5  # without psf: the side of a uniform blur
  boundary: null  # by default circular for a simulation, and valid for a real observation
