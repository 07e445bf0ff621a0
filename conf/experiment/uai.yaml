# @package _global_
defaults:
  - /method: belief_propagation
  - _self_

entry: torchssim.experiments.uai.run
direction: maximize

compile: false  # most such models are solved before it would end
data:
  path: null  # your .uai or .fg file; by default, an 8×8 spin glass with its exact marginals
  evidence: null
  reference: null  # a .MAR file to compare with
  max_entries: 33554432
fallback:  # runs if the method does not converge; null for none
  _target_: torchssim.layers.DoubleLoopBP
  num_layers: 2000
  tolerance: 1e-5
