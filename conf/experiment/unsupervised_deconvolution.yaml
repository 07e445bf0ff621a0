# @package _global_
entry: torchssim.experiments.unsupervised_deconvolution.run
direction: maximize

compile: false  # FFTs take the time
data:  # as for deblur
  path: null
  observed: null
  psf: null
  blur_size: 5
  boundary: null
  snr_db: 25.0
  noise_std: null  # of a simulation; the sampler is never told
  max_pixels: 16777216
hyperprior: {_target_: torch.distributions.Gamma, concentration: 0.001, rate: 1.0e-8}  # of both precisions
method:
  _target_: torchssim.samplers.Gibbs
  num_samples: 400
  warmup: 100
  num_chains: 1
  max_stored_bytes: 268435456
  blocks:
    x: {_target_: torchssim.samplers.RJPO}
