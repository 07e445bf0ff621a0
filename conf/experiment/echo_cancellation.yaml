# @package _global_
entry: torchssim.experiments.echo_cancellation.run

compile: false  # only ipnlms gains from it
data:
  reference: null  # WAV file of the far end: what the loudspeaker played
  observed: null  # WAV file of the microphone; with neither, a call is simulated
  seconds: 20  # of the simulated call
echo_seconds: 0.2  # the length of the filter
align: true  # move the far end if the echo is too late for the filter, or comes before it
quiet: 1e-3  # a far end below this share of its mean power hardly moves the filter
filter: frequency_domain  # one of `filters`
filters:
  frequency_domain: {_target_: torchssim.filters.FrequencyDomain, step_size: 1.0, robustness: 1.0}
  nlms: {_target_: torchssim.filters.NLMS, step_size: 0.5}
  ipnlms: {_target_: torchssim.filters.IPNLMS, step_size: 0.5}
  affine_projection: {_target_: torchssim.filters.AffineProjection, step_size: 0.2, order: 4}
