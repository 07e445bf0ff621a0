# @package _global_
defaults:
  - /filter: frequency_domain
  - _self_

entry: torchssim.experiments.echo_cancellation.run

direction: maximize
kalman: auto  # the Kalman filter runs, unless you set `filter`, one of its keys, or `quiet`; tune it with filter=kalman
compile: false  # only the filters that go sample by sample gain from it
data:
  reference: null  # sound file (WAV, FLAC, Ogg, MP3) of the far end: what the loudspeaker played
  observed: null  # that of the microphone; with neither, a call is simulated
  seconds: 20  # of the simulated call
echo_seconds: 0.2  # the length of the filter
align: true  # move the far end if the echo is too late for the filter, or comes before it
quiet: 1e-3  # a far end below this share of its mean power hardly moves the filter; Kalman needs no such level
