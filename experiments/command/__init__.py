"""What the ``torchssim`` command is made of: options, run folders, sweeps and processes."""
