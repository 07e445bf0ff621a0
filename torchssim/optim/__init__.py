"""Methods that drop into a training loop as a ``torch.optim.Optimizer``, and :func:`solve` for linear models."""

from .._base.moved import former_names
from .block.blocks import BlockForwardBackward, BlockPrimalDual, BlockSGD
from .block.consensus import ConsensusADMM
from .finite_sum.base import IncrementalGradient
from .finite_sum.batches import FixedBatches
from .finite_sum.finito import MISO, Finito
from .finite_sum.saga import SAG, SAGA
from .finite_sum.svrg import S2GD, SVRG
from .online.adaptive import ProxAdagrad, ProxAdam
from .online.mirror_descent import MirrorDescent
from .online.natural_gradient import NaturalGradient
from .online.prox_sgd import AcceleratedProxSGD, ProxSGD
from .online.rda import RDA
from .online.sgld import SGLD
from .online.splitting import ProxAverage, StochasticADMM
from .online.subgradient import ProjectedSubgradient
from .rowwise.douglas_rachford import BlockADMM, BlockDouglasRachford
from .rowwise.s3mg import S3MG
from .rowwise.sdca import SDCA
from .solver.path import SolutionPath, solve_path
from .solver.solution import Solution, solve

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
    "SolutionPath",
    "StochasticADMM",
    "solve",
    "solve_path",
]

__getattr__ = former_names(__name__)
