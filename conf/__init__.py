"""The Hydra configuration of the ``torchssim`` command."""
