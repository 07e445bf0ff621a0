"""Deterministic iterations, unrolled as network layers."""

from .._base.moved import former_names
from .amp.admm_gamp import ADMMGAMP
from .amp.amp import AMP
from .amp.gamp import GAMP
from .amp.state_evolution import state_evolution
from .amp.vamp import VAMP
from .base import Layer
from .discrete.beliefs import Beliefs
from .discrete.chain import ChainForwardBackward, Viterbi
from .discrete.crf import GridCRF
from .discrete.decoding import Decoding
from .discrete.double_loop import DoubleLoopBP
from .discrete.junction_tree import JunctionTree
from .discrete.ldpc import LDPCDecoder, LearnedLDPCDecoder
from .discrete.mean_field import MeanField
from .discrete.propagation import BeliefPropagation
from .ep.double_loop import DoubleLoopEP
from .ep.factorized import FactorizedEP
from .ep.full import ExpectationConsistent, ExpectationPropagation
from .gaussian_bp import GaussianBeliefPropagation
from .iteration import Iteration
from .junction.solver import TooLarge
from .learned.lista import LISTA
from .learned.message_passing import LearnedAMP, LearnedVAMP
from .messages.approximation import Approximation
from .proximal.admm import ADMM
from .proximal.base import Estimate
from .proximal.fista import FISTA
from .proximal.forward_backward import ForwardBackward
from .proximal.half_quadratic import HalfQuadratic
from .proximal.primal_dual import PrimalDual
from .variational.gaussian_vi import GaussianVI
from .variational.linear import VariationalBayes
from .variational.mixture import Clusters, VariationalMixture

__all__ = [
    "ADMM",
    "ADMMGAMP",
    "AMP",
    "FISTA",
    "GAMP",
    "LISTA",
    "VAMP",
    "Approximation",
    "BeliefPropagation",
    "Beliefs",
    "ChainForwardBackward",
    "Clusters",
    "Decoding",
    "DoubleLoopBP",
    "DoubleLoopEP",
    "Estimate",
    "ExpectationConsistent",
    "ExpectationPropagation",
    "FactorizedEP",
    "ForwardBackward",
    "GaussianBeliefPropagation",
    "GaussianVI",
    "GridCRF",
    "HalfQuadratic",
    "Iteration",
    "JunctionTree",
    "LDPCDecoder",
    "Layer",
    "LearnedAMP",
    "LearnedLDPCDecoder",
    "LearnedVAMP",
    "MeanField",
    "PrimalDual",
    "TooLarge",
    "VariationalBayes",
    "VariationalMixture",
    "Viterbi",
    "state_evolution",
]

__getattr__ = former_names(__name__)
