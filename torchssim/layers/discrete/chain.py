"""Exact inference on a chain."""

from typing import Any, ClassVar

import torch
from torch import Tensor

from ...graphs.logspace import LOG_ZERO, internal, is_zero, normalize, reduce
from ...graphs.problem import DiscreteProblem, objection
from ...graphs.wiring import Lattice
from . import bethe
from .beliefs import Beliefs, ExactLayer, exact_verdict

# Multiplying two tables costs states³. Below this many operations, that is cheaper than a step of a Python loop.
_SCAN_BELOW = 8192


class _ChainLayer(ExactLayer):
    _maximum: ClassVar[bool]

    def objection(self, problem: Any) -> str | None:
        if not isinstance(problem, DiscreteProblem):
            return objection(problem)
        joining = [group.lattice for group in problem.groups if len(group.sizes) > 1]
        length = len(problem.structure.num_states)
        if joining in ([], [Lattice((length,), (0,))]):
            return None
        return "it needs a graphs.Chain, or a grid of one axis"

    def _solve(self, problem: DiscreteProblem) -> Beliefs:
        layout = problem.layout()
        mode = None
        messages = []
        unaries = layout.unaries.mT
        if layout.blocks:
            (index,) = problem.structure.alone
            group = problem.groups[index]
            tables = internal(group.tables(problem.values[index])).unflatten(-1, group.sizes)
            forward = self._pass(unaries[..., :-1, :], tables)
            backward = self._pass(unaries[..., 1:, :].flip(-2), tables.flip(-3).mT).flip(-2)
            messages = [[backward.mT, forward.mT]]
            if self._maximum:
                mode = _trace(unaries.detach(), tables.detach(), backward.detach())
        beliefs = normalize(bethe.add_up(layout, layout.unaries, messages))
        verdict = exact_verdict(unaries[..., 0, 0])
        return bethe.beliefs(problem, layout, beliefs, messages, verdict, self._maximum, mode)

    def _pass(self, unaries: Tensor, tables: Tensor) -> Tensor:
        """The message out of each table, ``(*batch, steps, states)``, each of which follows a variable's unaries."""
        start = torch.zeros_like(unaries[..., 0, :])
        if start.numel() * start.shape[-1] ** 2 <= _SCAN_BELOW:
            return _scan(start, unaries[..., None] + tables, self._maximum)
        each = tables.unbind(-3) * (unaries.shape[-2] // tables.shape[-3])
        messages = [start]
        for unary, table in zip(unaries.unbind(-2), each, strict=True):
            messages.append(self._compiler(_advance, messages[-1] + unary, table, self._maximum))
        return torch.stack(messages[1:], -2)


class ChainForwardBackward(_ChainLayer):
    """The exact marginals and log Z of a chain, by one pass of messages in each direction (Rabiner, 1989).

    Reference: https://doi.org/10.1109/5.18626.

    With few states and problems, neighbouring tables are multiplied in pairs, so that a chain of length T takes
    log₂ T rounds of tensor operations rather than T.

    Example:
        >>> import torch, torchssim as ts
        >>> chain = ts.graphs.Chain(torch.tensor([[0.9, 0.1], [0.1, 0.9]]).log())
        >>> ChainForwardBackward()(chain(torch.tensor([[1.0, 0.0], [1.0, 1.0]]).log())).marginals
        tensor([[1.0000, 0.0000],
                [0.9000, 0.1000]])
    """

    _maximum = False


class Viterbi(_ChainLayer):
    """The likeliest path through a chain, as ``mode``, with the max-marginals. Of equal paths it takes the first."""

    _maximum = True


def _rescale(x: Tensor, dims: tuple[int, ...]) -> Tensor:
    return torch.where(is_zero(x), LOG_ZERO, x - x.amax(dims, keepdim=True))


def _advance(belief: Tensor, table: Tensor, maximum: bool) -> Tensor:
    return _rescale(reduce(belief[..., None] + table, -2, maximum), (-1,))


def _scan(start: Tensor, tables: Tensor, maximum: bool) -> Tensor:
    """``start``, advanced through the first table, the first two, and so on."""
    count = tables.shape[-3]
    if count == 1:
        return _advance(start[..., None, :], tables, maximum)
    first = tables[..., ::2, :, :]
    second = tables[..., 1::2, :, :]
    products = reduce(first[..., : count // 2, :, :, None] + second[..., None, :, :], -2, maximum)
    after_second = _scan(start, _rescale(products, (-2, -1)), maximum)
    before_first = torch.cat([start[..., None, :], after_second], -2)[..., : first.shape[-3], :]
    after_first = _advance(before_first, first, maximum)
    pairs = torch.stack([after_first[..., : count // 2, :], after_second], -2).flatten(-3, -2)
    return torch.cat([pairs, after_first[..., count // 2 :, :]], -2)


def _trace(unaries: Tensor, tables: Tensor, backward: Tensor) -> Tensor:
    """The best path, given the best score that can follow each state."""
    ahead = unaries + torch.nn.functional.pad(backward, (0, 0, 0, 1))
    start = ahead[..., :1, :].argmax(-1, keepdim=True).expand_as(ahead[..., :1, :])
    # Each step maps a state to its best successor. Composing them by doubling leaves constant maps: the path.
    maps = torch.cat([start, (tables + ahead[..., 1:, None, :]).argmax(-1)], -2)
    span = 1
    while span < maps.shape[-2]:
        maps = torch.cat([maps[..., :span, :], maps[..., span:, :].gather(-1, maps[..., :-span, :])], -2)
        span *= 2
    return maps[..., 0]
