# @package _global_
entry: torchssim.experiments.unrolled_restoration.run

direction: maximize
compile: false  # the convolutions take the time
data:
  path: null  # a folder of your pictures, of which every fifth is held out; by default, scikit-image's
  patch_size: 32
  blur_size: 3
  noise_std: 0.03
  num_tests: 128  # held-out patches
  weights: null  # the weights.pt of an earlier run; nothing is trained then
  observed: null  # with weights: the picture to restore
width: 24  # of the CNN
depth: 4
layer: {_target_: torchssim.layers.ADMM, num_layers: 4, penalty: 200.0}
steps: 1000
epoch_length: 100  # batches; checkpoints come at the end of an epoch
batch_size: 8
lr: 0.005
