# @package _global_
defaults:
  - /method: ldpc_decoder
  - _self_

entry: torchssim.experiments.ldpc.run

compile: false  # it pays from about a million words
data:
  path: null  # your alist file; by default, a random regular code
  num_bits: 504
  bit_degree: 3
  check_degree: 6
  max_entries: 33554432
ebn0_db: [1.0, 1.5, 2.0, 2.5, 3.0]
min_errors: 100  # a point ends at this many wrong words
max_words: 50000  # or at this many words
batch_size: 4096
method:
  num_layers: 50
  early_stopping: true
decoders:  # each changes the method's settings; set one to null to leave it out
  flooding: {schedule: flooding}
  layered: {schedule: layered}
  min_sum: {schedule: layered, rule: min-sum, scale: 0.8}
