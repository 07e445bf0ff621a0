_target_: torchssim.estimation.SAPG
num_iterations: 120
sampler:
  _target_: torchssim.samplers.SKROCK
  prox_iterations: 3
