"""The passes over a junction tree.

On the way to the root, each clique sums its own variables out, and keeps their conditional distribution given its
separator. On the way back, that conditional times the separator's marginal is the clique's marginal; or a state is
drawn from it. With maxima in place of sums, the same passes give max-marginals and the mode.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._base.devices import draw, in_float64_anywhere, wide_dtype
from ..._base.tensors import like
from ...graphs.logspace import LOG_ZERO
from .plan import Plan
from .projections import join


class Inputs(NamedTuple):
    """The values of some problems, which lie along the last axis.

    Attributes:
        tables: ``(entries of all groups, problems or 1)``.
        unaries: ``(variables × max states, problems)``.
        states: ``(variables, problems)``. Only those of the observed variables count.
    """

    tables: Tensor
    unaries: Tensor
    states: Tensor


def collect(plan: Plan, inputs: Inputs, maximum: bool) -> tuple[list[Tensor], Tensor]:
    """Each bundle's log-conditionals, and log Z, ``(problems,)``."""
    factors = plan.factors.read(inputs.tables, inputs.states)
    unaries = plan.unaries.read(inputs.unaries, inputs.states)
    messages: dict[int, Tensor] = {}
    conditionals = []
    peaks = []
    for number, bundle in reversed(list(enumerate(plan.bundles))):
        table = bundle.factors.add(inputs.unaries.new_zeros(bundle.size, 1), factors[number])
        table = bundle.inputs.add(table, join([unaries[number], *map(messages.pop, bundle.children)]))
        message = bundle.separators.reduce(table, maximum).expand(-1, inputs.unaries.shape[1])
        conditionals.append(bundle.separators.add(table, -message))
        # Messages are kept near zero, where they are precise, however large log Z grows.
        peaks.append(bundle.peaks.reduce(message.detach(), maximum=True))
        messages[number] = bundle.peaks.add(message, -peaks[-1])
    log_partition = torch.cat([*peaks, *messages.values()]).sum(0, dtype=wide_dtype(inputs.unaries))
    return conditionals[::-1], log_partition.to(inputs.unaries.dtype)


def marginals(plan: Plan, inputs: Inputs, maximum: bool) -> tuple[Tensor, Tensor]:
    """The log-marginals, laid out as the unaries are, and log Z."""
    conditionals, log_partition = collect(plan, inputs, maximum)
    slices = _distribute(plan, conditionals, maximum, of_factors=False)
    blank = torch.full_like(inputs.unaries, LOG_ZERO)
    return plan.unaries.write(blank, slices, inputs.states), log_partition


def factor_marginals(plan: Plan, inputs: Inputs, maximum: bool, size: int) -> tuple[Tensor]:
    """The log-marginals of all factors, end to end: ``(size, problems)``."""
    slices = _distribute(plan, collect(plan, inputs, maximum)[0], maximum, of_factors=True)
    return (plan.factors.write(slices.new_full((size, slices.shape[1]), LOG_ZERO), slices, inputs.states),)


def mode(plan: Plan, inputs: Inputs) -> tuple[Tensor]:
    """The likeliest joint state, ``(variables, problems)``. Of equal ones, each clique takes the first."""
    states = inputs.states.T[:, None].clone()
    for bundle, conditional in zip(plan.bundles, collect(plan, inputs, maximum=True)[0], strict=True):
        is_best = bundle.rows.arrange(conditional) >= 0
        bundle.rows.assign(states, _invert(is_best, bundle.rows.find(states), bundle.rows.lengths, 0.0))
    return (states[:, 0].T,)


def sample(plan: Plan, inputs: Inputs, num_samples: int, generator: torch.Generator | None) -> tuple[Tensor]:
    """Independent joint states, ``(samples, variables, problems)``."""
    states = inputs.states.T[:, None].repeat(1, num_samples, 1)
    for bundle, conditional in zip(plan.bundles, collect(plan, inputs, maximum=False)[0], strict=True):
        # In a row that cannot be reached the conditional is 0/0, and may be anything.
        weights = bundle.rows.arrange(conditional).clamp_max(0).exp()
        firsts = bundle.rows.find(states)
        uniform = draw(
            torch.rand, firsts.shape, dtype=wide_dtype(firsts), device=firsts.device, generator=generator
        )
        bundle.rows.assign(states, _invert(weights, firsts, bundle.rows.lengths, uniform))
    return (states.permute(1, 2, 0),)


def _distribute(plan: Plan, conditionals: list[Tensor], maximum: bool, of_factors: bool) -> Tensor:
    """The slices of the marginals of all factors, or of all variables. It empties ``conditionals`` as it goes."""
    separators: dict[int, Tensor] = {}
    slices = []
    conditionals.reverse()
    for number, bundle in enumerate(plan.bundles):
        belief = conditionals.pop()
        if number in separators:
            belief = bundle.separators.add(belief, separators.pop(number))
        sizes = [plan.unaries.sizes[number], *(plan.bundles[c].separators.size for c in bundle.children)]
        own, *sent = bundle.inputs.reduce(belief, maximum).split(sizes)
        separators.update(zip(bundle.children, sent, strict=True))
        slices.append(bundle.factors.reduce(belief, maximum) if of_factors else own)
    return join(slices)


def _invert(weights: Tensor, firsts: Tensor, lengths: Tensor, uniform: Tensor | float) -> Tensor:
    """The entry at the quantile ``uniform`` of each row of ``weights`` that begins at ``firsts``.

    ``weights`` is ``(problems, entries)``, and the rest ``(problems, samples, cliques)``. One running sum serves all
    rows, so a draw costs a binary search. An entry of weight zero does not move the sum, and is never found.
    """
    cumulative = torch.nn.functional.pad(in_float64_anywhere(weights).cumsum(-1), (1, 0))
    firsts = firsts.to(cumulative.device)
    lengths = lengths.to(cumulative.device)
    low = cumulative.gather(-1, firsts.flatten(1)).view_as(firsts)
    high = cumulative.gather(-1, (firsts + lengths).flatten(1)).view_as(firsts)
    targets = (low + like(uniform, low) * (high - low)).minimum(high.nextafter(low))
    found = torch.searchsorted(cumulative, targets.flatten(1), right=True).view_as(firsts)
    return (found - 1 - firsts).to(weights.device)
