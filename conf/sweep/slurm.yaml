# @package _global_
# One Slurm job for each. Set hydra.launcher.partition and hydra.launcher.gpus_per_node for your cluster.
defaults:
  - override /hydra/launcher: submitit_slurm

progress: false
hydra:
  launcher:
    timeout_min: 60
    cpus_per_task: 2
    mem_gb: 8
