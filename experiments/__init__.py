"""The ``torchssim`` command and its experiments."""

from torchssim._base.moved import former_names

__getattr__ = former_names(__name__)
