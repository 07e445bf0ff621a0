# @package _global_
defaults:
  - /pictures
  - _self_

entry: torchssim.experiments.deblur.run

data:
  observed: null  # a blurred image to restore, or a folder of them; it needs psf
  psf: null  # the point spread function, as a file, or gaussian:STD, disk:RADIUS, airy:RADIUS, motion:LENGTH:ANGLE
  blur_size: 5  # without psf: the side of a uniform blur
  boundary: null  # by default circular for a simulation, and valid for a real observation
  gamma: null  # the power that turns stored values into light, or srgb; by default they are light
  mask: null  # an image that is white where pixels are known, and black where they are missing
