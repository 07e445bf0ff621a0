# @package _global_
entry: torchssim.experiments.train_prior.run

direction: maximize
compile: false  # the convolutions take the time
data:
  path: null  # a folder of your pictures, of which every fifth is held out
  bundled: false  # with path: whether to use the pictures that come with our dependencies too
  weights: null  # a file of weights to start from, or "shipped"; by default, random ones
  synthetic_share: 0.35  # of the patches; they come from dead-leaves pictures
  num_synthetic: 400
denoiser:
  widths: [48, 64, 96]  # without weights
  steps: 26000  # with weights, 0 keeps their denoiser
  patch_size: 64
  batch_size: 8
  lr: 0.004
error:
  num_training: 3000  # restored patches to learn from
  num_calibration: 500  # those of the held-out pictures
  steps: 9000
  batch_size: 8
  lr: 0.005
epoch_length: 500  # batches; checkpoints come at the end of an epoch
