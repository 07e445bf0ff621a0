# @package _global_
# The jobs of a --multirun, one on each core.
defaults:
  - override /hydra/launcher: joblib

progress: false
