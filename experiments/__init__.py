"""The ``torchssim`` command and its experiments."""
