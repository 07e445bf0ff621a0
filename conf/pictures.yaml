# @package _global_
# What the experiments that take real pictures share.
defaults:
  - imaging
  - likelihood: null  # poisson, for photon counts
  - _self_

learned: auto  # the learned prior, unless you set method, prior or estimator, or the picture is no photograph
data:
  weights: null  # of the learned prior, from experiment=train_prior; by default, the package's own
