# @package _global_
entry: torchssim.experiments.echo_path.run

compile: false  # compiling each filter takes longer than running it here
only: null  # a list of names from `filters`, such as [nlms,ipnlms]
data:
  num_taps: 256
  num_active: 24
  length: 16000  # the path changes halfway
  correlation: 0.5  # of successive input samples; 0 is white noise
  noise_std: 0.03
  num_trials: 4
filters:
  nlms: {_target_: torchssim.filters.NLMS, step_size: 0.5}
  lms: {_target_: torchssim.filters.LMS, step_size: 0.002}
  affine_projection: {_target_: torchssim.filters.AffineProjection, step_size: 0.25, order: 2}
  rls: {_target_: torchssim.filters.RLS, forgetting: 0.998, regularization: 1.0}
  sparls: {_target_: torchssim.filters.SPARLS, forgetting: 0.998, penalty: 0.7}
  frequency_domain: {_target_: torchssim.filters.FrequencyDomain, step_size: 0.6}
  kalman: {_target_: torchssim.filters.Kalman}
  pnlms: {_target_: torchssim.filters.PNLMS, step_size: 0.5}
  ipnlms: {_target_: torchssim.filters.IPNLMS, step_size: 0.5}
  proportionate_ap: {_target_: torchssim.filters.ProportionateAffineProjection, step_size: 0.25, order: 2}
  zero_attracting_lms: {_target_: torchssim.filters.ZeroAttractingLMS, step_size: 0.002, penalty: 1e-3}
  reweighted_lms: {_target_: torchssim.filters.ZeroAttractingLMS, step_size: 0.002, penalty: 3e-3, reweighting: 50}
  reweighted_ap:
    {_target_: torchssim.filters.ZeroAttractingAffineProjection, step_size: 0.25, order: 2, penalty: 3e-5, reweighting: 50}
  forward_backward:
    {_target_: torchssim.filters.ForwardBackward, step_size: 0.5, prior: {_target_: torchssim.priors.L1, weight: 4e-6}}
  accelerated:
    _target_: torchssim.filters.AcceleratedForwardBackward
    step_size: 0.4
    momentum: 0.5
    prior: {_target_: torchssim.priors.L1, weight: 4e-6}
  primal_dual:
    _target_: torchssim.filters.PrimalDual
    step_size: 0.5
    prior:
      _target_: torchssim.priors.Sum
      _args_: [{_target_: torchssim.priors.L1, weight: 3e-6}, {_target_: torchssim.priors.TotalVariation, weight: 1e-6}]
  set_theoretic: {_target_: torchssim.filters.SetTheoretic, step_size: 0.5, radius: 30, error_bound: 0.04}
