# @package _global_
defaults:
  - /method: belief_propagation
  - _self_

entry: torchssim.experiments.uai.run
direction: maximize

compile: false  # most such models are solved before it would end
exact: auto  # the junction tree where it fits, unless method or fallback is set; true insists on it, false never runs it
max_tree_entries: 268435456  # 2^28, which is 2 GB of tables
data:
  path: null  # your .uai, .bif or .fg file; by default, an 8×8 spin glass with its exact marginals
  evidence: null  # such as HRBP=HIGH,CVP=LOW; or a file
  reference: null  # a .MAR file to compare with
  max_entries: 33554432
fallback:  # runs if the method does not converge; null for none
  _target_: torchssim.layers.DoubleLoopBP
  num_layers: 2000
  tolerance: 1e-5
