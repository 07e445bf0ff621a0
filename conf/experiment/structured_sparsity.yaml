# @package _global_
entry: torchssim.experiments.structured_sparsity.run
direction: maximize

compile: false  # the network is too small to gain from it
progress: false  # there are many short runs, and a line for each
hidden: [128, 64]
epochs: 25
batch_size: 64
weights: [0.0, 0.001, 0.003, 0.007, 0.012]  # of the group lasso
optimizers:
  ProxSGD: {_target_: torchssim.optim.ProxSGD, _partial_: true, lr: 0.5}
  ProxAdam: {_target_: torchssim.optim.ProxAdam, _partial_: true, lr: 0.01}
  SVRG: {_target_: torchssim.optim.SVRG, _partial_: true, lr: 0.3}
