# The folder experiments/ is installed as torchssim.experiments. This tells mypy so.
from experiments import *  # noqa: F403
