"""Linear operators: the ``A`` of a model, and the transforms on which priors act."""

from .base import Operator
from .combine import Composition, Stack
from .convolution import Convolution
from .diagonal import Diagonal, Identity
from .differences import FiniteDifference
from .downsample import Downsample
from .fourier import Fourier
from .function import DeepInvPhysics, LinearFunction
from .mask import Mask
from .matrix import Matrix
from .wavelet import Wavelet

__all__ = [
    "Composition",
    "Convolution",
    "DeepInvPhysics",
    "Diagonal",
    "Downsample",
    "FiniteDifference",
    "Fourier",
    "Identity",
    "LinearFunction",
    "Mask",
    "Matrix",
    "Operator",
    "Stack",
    "Wavelet",
]
