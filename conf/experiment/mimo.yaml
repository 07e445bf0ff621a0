# @package _global_
entry: torchssim.experiments.mimo.run

compile: false  # the time goes into factorisations
data:
  transmitters: 16
  receivers: 16
  order: 16  # of the QAM
  snr_db: [14, 17, 20, 23, 26, 29]
  num_channels: 4000  # at each SNR
layer: {_target_: torchssim.layers.ExpectationPropagation, num_layers: 10, damping: 0.8, improper: skip}
