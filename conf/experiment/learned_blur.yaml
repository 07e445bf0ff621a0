# @package _global_
entry: torchssim.experiments.learned_blur.run

direction: maximize
compile: false
data:
  path: null  # a folder of your pictures, of which every fifth is held out; by default, scikit-image's
  patch_size: 32
  blur_size: 5  # the true blur is a diagonal stroke, and the first guess a round spot
  noise_std: 0.02
  num_tests: 32  # held-out patches
  weights: null  # the weights.pt of an earlier run; nothing is trained then
  observed: null  # with weights: the picture to restore
weight: 3.0  # the first weight of the total variation
smoothing: 0.02
sampler:
  _target_: torchssim.samplers.SKROCK
  num_samples: 16
  warmup: 4
  num_stages: 5
  step_size: 1.5e-3  # the default would shrink as the weight grows, unseen by the gradient, and the chain would not mix
  store_samples: false
test_samples: 200
steps: 120
epoch_length: 20  # batches; checkpoints come at the end of an epoch
batch_size: 4
lr: 0.15
