# @package _global_
# Optuna looks for the best objective, over values such as 'prior.weight=interval(1,30)'.
defaults:
  - override /hydra/sweeper: optuna

hydra:
  sweeper:
    direction: ${direction}
    n_trials: 20
    n_jobs: 1  # trials proposed at once; add hydra/launcher=joblib to run them so
    max_failure_rate: 1.0
    sampler:
      seed: 0
