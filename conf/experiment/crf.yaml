# @package _global_
entry: torchssim.experiments.crf.run
direction: maximize

compile: false
data:  # generated scenes
  side: 48
  num_classes: 4
  noise_std: 3.0
  num_training: 256
  num_validation: 32
  num_test: 128
width: 16
depth: 2  # 3×3 convolutions
batch_size: 8
max_steps: 320
lr: 0.02
crf:
  _target_: torchssim.layers.GridCRF
  coupling: 0.5
  engine:
    _target_: torchssim.layers.BeliefPropagation
    num_layers: 8
