"""Methods that drop into a training loop as a ``torch.optim.Optimizer``, and :func:`solve` for linear models."""

from .adaptive import ProxAdagrad, ProxAdam
from .batches import FixedBatches
from .blocks import BlockForwardBackward, BlockPrimalDual, BlockSGD
from .consensus import ConsensusADMM
from .douglas_rachford import BlockADMM, BlockDouglasRachford
from .finite_sum import IncrementalGradient
from .finito import MISO, Finito
from .mirror_descent import MirrorDescent
from .natural_gradient import NaturalGradient
from .prox_sgd import AcceleratedProxSGD, ProxSGD
from .rda import RDA
from .s3mg import S3MG
from .saga import SAG, SAGA
from .sdca import SDCA
from .sgld import SGLD
from .solution import Solution, solve
from .splitting import ProxAverage, StochasticADMM
from .subgradient import ProjectedSubgradient
from .svrg import S2GD, SVRG

__all__ = [
    "MISO",
    "RDA",
    "S2GD",
    "S3MG",
    "SAG",
    "SAGA",
    "SDCA",
    "SGLD",
    "SVRG",
    "AcceleratedProxSGD",
    "BlockADMM",
    "BlockDouglasRachford",
    "BlockForwardBackward",
    "BlockPrimalDual",
    "BlockSGD",
    "ConsensusADMM",
    "Finito",
    "FixedBatches",
    "IncrementalGradient",
    "MirrorDescent",
    "NaturalGradient",
    "ProjectedSubgradient",
    "ProxAdagrad",
    "ProxAdam",
    "ProxAverage",
    "ProxSGD",
    "Solution",
    "StochasticADMM",
    "solve",
]
