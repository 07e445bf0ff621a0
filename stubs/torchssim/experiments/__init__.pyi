# The folder experiments/ is installed as torchssim.experiments. This tells mypy so.
from experiments import *  # noqa: F403
from experiments import regression as regression
