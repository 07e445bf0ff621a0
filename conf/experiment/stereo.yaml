# @package _global_
defaults:
  - /method: belief_propagation
  - _self_

entry: torchssim.experiments.stereo.run

compile: false
data:
  path: null  # your left view; by default, Middlebury's motorcycle from scikit-image
  observed: null  # the right view, rectified
  max_width: 400  # wider views are reduced by a whole factor; disparities count the reduced pixels
  max_pixels: 16777216
num_disparities: 32
data_weight: 4.0
smoothness: 1.5  # the cost of a step of one disparity between neighbours
truncation: 3.0  # larger steps cost no more than this many
method:
  num_layers: 50
  tolerance: null
