"""The blocks that a Gibbs sampler chooses for itself."""

from ...model.objective import Objective
from ..driver.base import Sampler
from ..driver.coordinates import SOLE
from ..driver.target import Target
from ..gaussian.base import is_gaussian
from ..gaussian.cholesky import Cholesky
from ..gaussian.circulant import Circulant
from ..gaussian.rjpo import RJPO
from ..hamiltonian.hmc import HMC
from ..hamiltonian.nuts import NUTS
from ..hamiltonian.proximal_hmc import ProximalHMC
from ..metropolis.random_walk import RandomWalkMetropolis
from .block import Block
from .spikes import SpikeSweep

# A factor is computed for every chain in every sweep.
_MAX_CHOLESKY = 256


def default_block(name: str, target: Target, collapsed: bool) -> Block:
    """An exact conditional where the model has one, and else a sampler that suits the variable."""
    hierarchy = target.hierarchy
    objective = target.objective if hierarchy is None else hierarchy.objective
    if objective is not None and name == SOLE and SOLE not in target.constraints:
        return Block(name, sampler=_sampler_for(objective, collapsed))
    if hierarchy is not None and name in hierarchy.unknowns:
        conditional = hierarchy.conjugate(name)
        if conditional is not None and target.constraints[name] is hierarchy.supports[name]:
            return Block(name, conditional)
        if target.coordinates.shapes[name].numel() == 1:
            return Block(
                name, sampler=RandomWalkMetropolis(target_acceptance=0.44)
            )  # the best rate in one dimension
    if name in target.coordinates.discrete:
        raise ValueError(
            f"{name!r} is discrete, so blocks must give it a conditional or a MetropolisHastings"
        )
    return Block(name, sampler=NUTS())


def _sampler_for(objective: Objective, collapsed: bool) -> Sampler:
    if "atoms" in objective.needs:
        return SpikeSweep(collapsed)
    if not all(map(is_gaussian, objective.terms)):
        return HMC() if all(term.smooth for term in objective.priors) else ProximalHMC()
    if Circulant().objection(objective) is None:
        return Circulant()
    return Cholesky() if objective.zero.shape[-objective.ndim :].numel() <= _MAX_CHOLESKY else RJPO()
