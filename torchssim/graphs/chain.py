"""A chain of any length."""

import math
from typing import Any

import torch
from torch import Tensor

from .._base import checks
from .._base.parameters import Parametrized
from .._base.tensors import like
from .discrete import is_integer
from .factors import check_logarithms
from .grids import grid
from .problem import DiscreteProblem, common_batch, working_precision


class Chain(Parametrized):
    """p(x) ∝ exp(Σ unaries[t, xₜ] + Σ log_potentials[xₜ, xₜ₊₁]): a hidden Markov model, or a linear-chain CRF.

    The unaries of each call set its length. :class:`~torchssim.layers.ChainForwardBackward` and
    :class:`~torchssim.layers.Viterbi` solve it exactly.

    Args:
        log_potentials: One table ``(states, states)``, or ``(*batch, length − 1 or 1, states, states)``.
        learnable: Whether they are parameters.

    Example:
        >>> import torchssim as ts
        >>> chain = Chain(2 * torch.eye(2))
        >>> unaries = torch.tensor([[2.0, 0.0], [0.0, 1.0], [2.0, 0.0]])
        >>> ts.layers.Viterbi()(chain(unaries, lengths=torch.tensor([3, 2]))).mode
        tensor([[ 0,  0,  0],
                [ 0,  0, -1]])
    """

    log_potentials: Tensor

    def __init__(self, log_potentials: Any, learnable: bool = False) -> None:
        super().__init__()
        self.register_value("log_potentials", log_potentials, "extended", learnable)
        shape = tuple(self.log_potentials.shape)
        if len(shape) < 2 or shape[-1] != shape[-2]:
            raise ValueError(f"log_potentials must end in (states, states), got shape {shape}")
        check_logarithms("log_potentials", self.log_potentials)

    def forward(self, unaries: Any, lengths: Any = None, evidence: Any = None) -> DiscreteProblem:
        """Pose an inference problem on a batch of chains.

        Args:
            unaries: ``(*batch, length, states)``. Those of the first step include its prior.
            lengths: ``(*batch)``. Unaries beyond a chain's length are ignored; there its marginals are 0 and its
                mode is −1.
            evidence: As for a :class:`FactorGraph`.

        Returns:
            The problem, for a discrete layer. Its marginals are ``(*batch, length, states)``.
        """
        unaries = working_precision("unaries", unaries)
        count = self.log_potentials.shape[-1]
        if unaries.ndim < 2 or unaries.shape[-1] != count or not unaries.shape[-2]:
            raise ValueError(f"unaries must have shape (*batch, length, {count}), got {tuple(unaries.shape)}")
        length = unaries.shape[-2]
        tables = like(self.log_potentials, unaries)
        if tables.ndim > 2 and tables.shape[-3] not in (1, length - 1):
            raise ValueError(
                f"unaries must have length {tables.shape[-3] + 1}, as the tables do; got {length}"
            )
        if lengths is None:
            return grid(length, tables)(unaries, evidence)
        lengths = checks.as_tensor("lengths", lengths).to(unaries.device)
        if not is_integer(lengths):
            raise ValueError(f"lengths must hold integers, got {lengths.dtype}")
        checks.require("lengths", lengths, (lengths >= 0) & (lengths <= length), f"from 0 to {length}")
        present = torch.arange(length, device=unaries.device) < lengths[..., None]
        common_batch("lengths, unaries and tables", [present[..., None], unaries, tables.flatten(-2)])
        graph = grid(length, torch.where(present[..., 1:, None, None], tables, 0))
        if evidence is not None:
            evidence = torch.where(present, graph._as_evidence(evidence).to(present.device), -1)
        # An absent variable is cut off and held in one state, so it adds nothing to log Z.
        held = like(torch.where(torch.arange(count, device=unaries.device) == 0, 0.0, -math.inf), unaries)
        problem = graph(torch.where(present[..., None], unaries, held), evidence)
        problem.present = present
        return problem
