# @package _global_
entry: torchssim.experiments.block_primal_dual.run

compile: false  # an optimizer's step runs eagerly
data:
  path: null  # a clean image; by default, the camera at 256×256
  observed: null  # a blurred image to restore; it needs psf
  psf: null
  blur_size: 5
  boundary: null
  snr_db: 25.0
  noise_std: null
  max_pixels: 16777216
weight: 15.0  # of the total variation, for an image whose white is 1
num_blocks: 16  # strips of the image
probabilities: [1.0, 0.5, 0.2]  # that a strip moves in a step; the last one's result is saved
num_sweeps: 200  # how often each strip moves, on average
