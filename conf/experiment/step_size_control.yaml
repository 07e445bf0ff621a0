# @package _global_
entry: torchssim.experiments.step_size_control.run

compile: false  # NLMS runs in blocks, which gain nothing from it
data:
  num_taps: 32
  length: 1536
hidden_size: 16
num_steps: 200
batch_size: 16
lr: 0.02
num_test_calls: 128
