# @package _global_
entry: torchssim.experiments.learned_layers.run

compile: false
data:
  size: 500
  measurements: 250
  p_nonzero: 0.1
  noise_std: 0.00447
  condition: null
  num_signals: 1000  # held out
batch_size: 128
epoch_length: 100  # batches; checkpoints come at the end of an epoch
num_layers: 6
nets:  # set one to null to leave it out
  lista:
    layer: {_target_: torchssim.layers.LISTA, num_layers: "${num_layers}", tied: true}
    steps: 1200
    lr: 0.05
    layerwise: false
  learned_amp:
    layer: {_target_: torchssim.layers.LearnedAMP, num_layers: "${num_layers}", tied: true, threshold: 1.14}
    steps: 1200
    lr: 0.05
    layerwise: false
  learned_vamp:  # from a wrong prior and a wrong noise level
    layer: {_target_: torchssim.layers.LearnedVAMP, num_layers: "${num_layers}", tied: true}
    prior: {_target_: torchssim.priors.BernoulliGaussian, p_nonzero: 0.4, std: 0.3}
    likelihood: {_target_: torchssim.likelihoods.Gaussian, std: 0.1}
    steps: 300
    lr: 0.05
    layerwise: false
