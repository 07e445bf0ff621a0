"""Each entry's own variance for VAMP, whose iteration carries only one for all."""

import torch
from torch import Tensor

from ..._base import checks
from ..._base.engine import warn_about_result
from ..._base.tensors import abs_square, eps, like
from ...moments.base import in_float64
from ...moments.inputs import Normal
from ...moments.outputs import GaussianNoise
from ..base import State
from ..messages.gaussian import Rows, gaussian_of
from .ridge import Ridge, is_small
from .system import System

_NUM_PROBES = 4
_SEED = 20_190_521
_UNEVEN = 0.1  # the variance of the columns' squared norms, over their squared mean


def entry_variances(system: System, ridge: Ridge, state: State, shift: Tensor, x: Tensor) -> Tensor | None:
    """The mean squared error of each entry of the estimate ``x``, or ``None`` if only their mean is known.

    The linear step's message (r, τ) is divided by the mean share that it learns of an entry. Here it is divided by
    each entry's own, and the prior's moments are taken again. That is exact for a Gaussian model.
    """
    prior = system.prior.given(state)
    if prior.pooled:
        return None
    if (exact := _of_uneven_gaussian(system, state)) is not None:
        return exact
    if (shares := ridge.entry_shares(shift)) is None:
        _warn_if_uneven(system)
        return None
    learned, kept = ridge.shares(shift)
    gain = learned / shares[0].maximum(eps(x) * learned)
    r = state["u"] + gain * (state["r"] - state["u"])
    tau = state["log_tau"].exp() * gain * (shares[1] / kept) + system.floor
    mean, var = prior.denoise(r, tau)
    return var + abs_square(mean - x)


def _of_uneven_gaussian(system: System, state: State) -> Tensor | None:
    """By a dense inverse, for a Gaussian model whose prior or noise differs from entry to entry."""
    prior = system.prior.given(state).channel
    noise = system.output.given(state).channel
    if not (type(prior) is Normal and type(noise) is GaussianNoise and is_small(system)):
        return None
    if system.data.quadratic and prior.std.shape[-system.objective.ndim :].numel() == 1:
        return None
    zero = system.objective.zero
    parts = []
    for term, std in ((system.data, noise.std), (system.objective.priors[0], prior.std)):
        rows = Rows(term, zero)
        parts.append(rows.natural(rows.flat(std, term) ** -2, rows.zero))
    return like(gaussian_of(parts, in_float64(system.zero)).var, system.zero)


@torch.no_grad()
def _warn_if_uneven(system: System) -> None:
    """Two independent estimates of the diagonal of AᵀA covary as much as that diagonal varies."""
    if not checks.readable(system.zero):
        return
    shape = (2, _NUM_PROBES, *(1,) * (system.zero.ndim - 1), system.size)
    # Not `probe`: its numbers are the first rows of any matrix that is drawn after manual_seed(0).
    bits = torch.randint(2, shape, generator=torch.Generator().manual_seed(_SEED), device="cpu")
    signs = like(2 * bits - 1, system.zero)
    images = system.adjoint(system.forward(signs.to(system.zero.dtype)))
    first, second = (signs * images.real).mean(1) / (system.row_power * system.output_size / system.size) - 1
    products = first * second
    if (products.mean(-1) > _UNEVEN + 5 * products.std(-1) / system.size**0.5).any():
        warn_about_result(
            "VAMP knows only the mean variance under this operator (see `pooled_var`), but its columns differ in "
            "size, so the error bars of single entries are wrong. Use solver='svd', or scale the columns alike."
        )
