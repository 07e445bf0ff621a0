# @package _global_
entry: torchssim.experiments.phase_transition.run

compile: false  # each number of measurements would wait for the compiler
data:
  size: 500
  grid: 20  # steps along each axis
  noise_std: 1e-4
  num_signals: 16  # in each cell
layer: {_target_: torchssim.layers.VAMP, num_layers: 100, damping: 0.1}
