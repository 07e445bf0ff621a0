"""The Gibbs sampler."""

from typing import Any, Unpack

from torch import nn

from ..._base import checks
from ...model import Posterior
from ...model.objective import Objective
from ..driver.base import Sampler, Settings
from ..driver.intractable import Intractable
from ..driver.kernel import Kernel
from ..driver.target import Target
from .block import Block, read_blocks
from .defaults import default_block
from .spikes import spike_objection
from .sweep import Sweep
from .update import SamplerUpdate, Update


class Gibbs(Sampler):
    """Updates named blocks of variables in turn, each given the others. Variables may be discrete.

    On a posterior it needs no blocks. It also infers the values that the model gives as distributions, under names
    such as ``likelihood.precision``: exactly for a Gamma on a precision or a weight and a Beta on ``p_nonzero``, and
    otherwise by Metropolis steps. The target may be ``None`` if every block has a conditional, but gradients need
    the joint log-density.

    References: Geman and Geman (1984), "Stochastic relaxation, Gibbs distributions, and the Bayesian restoration of
    images", https://doi.org/10.1109/TPAMI.1984.4767596; Łatuszyński, Roberts and Rosenthal (2013), "Adaptive Gibbs
    samplers and related MCMC methods".

    Args:
        num_samples: Sweeps per chain, after warm-up.
        warmup: Sweeps that tune the blocks' samplers and the scan, and are discarded.
        blocks: A list of :class:`Block`, or a dict from a name (or a tuple of names) to a conditional or a sampler.
            For a posterior, variables left out get a block that suits them. For a log-density, the default is NUTS
            on each variable.
        scan: ``"systematic"`` takes the blocks in order. ``"random"`` picks as many at random. ``"adaptive"`` picks
            more often those that warm-up found slow to move.
        **settings: See :class:`Sampler`.

    Example:
        >>> import torch
        >>> from torch.distributions import Normal
        >>> blocks = {"a": lambda v: Normal(v["b"] / 2 + 1, 1.0), "b": lambda v: Normal(v["a"] / 2 + 1, 1.0)}
        >>> Gibbs(200, 20, blocks=blocks)(None, {"a": torch.zeros(16), "b": torch.zeros(16)}).mean["a"].round()
        tensor(2.)
    """

    needs_gradient = transformed = False
    handles = frozenset({"hyperpriors", "atoms"})
    collapses = False

    def __init__(
        self,
        num_samples: int = 1000,
        warmup: int = 500,
        *,
        blocks: Any = (),
        scan: str = "systematic",
        **settings: Unpack[Settings],
    ) -> None:
        super().__init__(num_samples, warmup, **settings)
        self.blocks = nn.ModuleList(read_blocks(blocks))
        self.scan = checks.one_of("scan", scan, ("systematic", "random", "adaptive"))
        if not self.collapses and any(block.collapsed for block in self.blocks):
            raise ValueError(
                "blocks with collapsed variables need PartiallyCollapsedGibbs, which checks their order"
            )

    def objection(self, problem: Any) -> str | None:
        if isinstance(problem, Objective):
            if len(self.blocks):
                return None
            return spike_objection(problem) if "atoms" in problem.needs else super().objection(problem)
        if isinstance(problem.problem, Intractable) or not len(self.blocks):
            return super().objection(problem)
        return None

    def _continuous_variables(self, target: Target) -> set[str]:
        integers = set(target.coordinates.discrete)
        for block in self.blocks:
            assert isinstance(block, Block)
            if integers & set(block.names) and set(block.names) <= set(target.coordinates.shapes):
                update = (Update if block.sampler is None else SamplerUpdate)(block, target)
                if found := integers & update.continuous_variables(target.start):
                    return found  # the later conditionals are tried with these as floats
        return set()

    def kernel(self, target: Target) -> Kernel:
        blocks: list[Block] = list(self.blocks)  # type: ignore[arg-type]
        variables = list(target.coordinates.shapes)
        named = {name for block in blocks for name in (*block.names, *block.collapsed)}
        if unknown := named - set(variables):
            raise ValueError(f"blocks names {min(unknown)!r}, but the variables are {variables}")
        missing = [name for name in variables if not any(name in block.names for block in blocks)]
        if missing and blocks and not isinstance(target.problem, Posterior):
            raise ValueError(f"blocks must update every variable, but none updates {missing[0]!r}")
        blocks += [default_block(name, target, self.collapses) for name in missing]
        only, *others = blocks
        if (
            target.objective is not None
            and not others
            and only.conditional is None
            and only.sampler is not None
        ):
            only.sampler._check_pairing(target.objective)
            return only.sampler.kernel(target)  # its conditional never changes, so it is set up once
        return Sweep(target, blocks, self.scan)
