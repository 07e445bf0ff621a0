defaults:
  - _self_
  - experiment: deblur
  - sweep: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: default

seed: 0
device: auto  # CUDA if there is one
compile: true
progress: true
checkpoint_seconds: 60  # a killed run carries on if you repeat it with the same hydra.run.dir; null saves nothing
direction: minimize  # of the objective that the experiment returns

hydra:
  # Hydra writes nothing itself, so that a run that fails on its input leaves the folder as it was.
  output_subdir: null
  run:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}
  sweep:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}
  callbacks:
    guard:
      _target_: torchssim.experiments.command.run_folder.Guard
    summary:
      _target_: torchssim.experiments.command.sweep.Summary
  job:
    name: torchssim
    chdir: false
  help:
    app_name: torchssim
    template: |
      Bayesian inference for signal processing. With no arguments it restores an image, with error bars.

        torchssim data.path=clean.png                       blur your image, then restore it
        torchssim data.observed=photo.jpg data.psf=psf.png  restore a blurred image
        torchssim experiment=inpaint method=myula hydra.run.dir=results
        torchssim experiment=custom method=gamp prior=bernoulli_gaussian likelihood=laplace likelihood.scale=0.1
        torchssim experiment=uai data.path=net.uai          the marginals of a graphical model
        torchssim experiment=echo_cancellation data.reference=far.wav data.observed=microphone.wav
        torchssim experiment=ldpc --help                    the settings of another experiment
        torchssim --multirun sweep=parallel method=fista,admm prior.weight=5,10,20

      Choices (group=option):

      $APP_CONFIG_GROUPS
      Settings (key=value):

      $CONFIG
