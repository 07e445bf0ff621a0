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
    summary:
      _target_: torchssim.experiments.sweep.Summary
  job:
    name: torchssim
    chdir: false
  help:
    app_name: torchssim
    template: |
      Restore an image, with error bars.

        torchssim                                          the demonstration
        torchssim data.path=clean.png                      blur your image, then restore it
        torchssim data.observed=photo.jpg data.psf=psf.png restore a blurred image
        torchssim experiment=inpaint method=myula hydra.run.dir=results
        torchssim experiment=compare_samplers              another experiment; add --cfg job for its settings

      Choices (group=option):

      $APP_CONFIG_GROUPS
      Settings (key=value):

      $CONFIG
