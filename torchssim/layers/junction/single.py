"""The marginals of one small problem on the CPU, where no gradient is wanted.

Its time is that of the calls and not of the arithmetic. NumPy's calls are cheaper than torch's, and it takes the
log-sums of a whole bundle in one. The passes are those of :mod:`.passes`.
"""

import itertools
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad

from ...graphs.logspace import LOG_ZERO
from .passes import Inputs
from .plan import Plan, Slices

_MAX_ENTRIES = 2**12


def suits(plan: Plan, inputs: Inputs) -> bool:
    """Whether :func:`marginals` can take these inputs, and is the faster way."""
    if inputs.unaries.shape[1] != 1 or plan.num_entries > _MAX_ENTRIES:
        return False
    return all(map(_is_plain, inputs[:2])) and not any(bundle.large for bundle in plan.bundles)


def marginals(plan: Plan, inputs: Inputs, maximum: bool) -> tuple[Tensor, Tensor]:
    """The log-marginals, laid out as the unaries are, and log Z."""
    combine = np.maximum if maximum else np.logaddexp
    factors = _read(plan.factors, inputs.tables, inputs.states)
    unaries = _read(plan.unaries, inputs.unaries, inputs.states)
    bundles: list[tuple[int, Any]] = list(enumerate(plan.bundles))
    messages: dict[int, np.ndarray] = {}
    beliefs = {}
    peaks = []
    for number, bundle in reversed(bundles):
        received = np.concatenate([unaries[number], *map(messages.pop, bundle.children)])
        table = bundle.factors.vector.spread(factors[number])
        table = table + bundle.inputs.vector.spread(received)
        message = bundle.separators.vector.reduce(table, combine)
        beliefs[number] = table - bundle.separators.vector.spread(message)
        peaks.append(bundle.peaks.vector.reduce(message, np.maximum))
        messages[number] = message - bundle.peaks.vector.spread(peaks[-1])
    log_partition = np.concatenate(peaks).sum(keepdims=True)
    slices = []
    for number, bundle in bundles:
        sent = bundle.inputs.vector.reduce(beliefs[number], combine)
        end = plan.unaries.sizes[number]
        slices.append(sent[:end])
        for child in bundle.children:
            separators = bundles[child][1].separators
            beliefs[child] += separators.vector.spread(sent[end : end + separators.size])
            end += separators.size
    found = torch.from_numpy(np.concatenate(slices)[:, None]).to(inputs.unaries.dtype)
    blank = torch.full_like(inputs.unaries, LOG_ZERO)
    return plan.unaries.write(blank, found, inputs.states), torch.from_numpy(log_partition).to(found.dtype)


def _read(slices: Slices, tables: Tensor, states: Tensor) -> list[np.ndarray]:
    """Each bundle's slices, as vectors."""
    flat = slices.read_all(tables, states).numpy()[:, 0]
    return [flat[first:end] for first, end in itertools.pairwise([0, *itertools.accumulate(slices.sizes)])]


def _is_plain(x: Tensor) -> bool:
    """Whether ``x`` is only numbers on the CPU: no subclass, and no part of a derivative or of a transform."""
    if type(x) is not Tensor or not x.is_cpu or x.requires_grad or torch.func.debug_unwrap(x) is not x:
        return False
    return forward_ad.unpack_dual(x).tangent is None
