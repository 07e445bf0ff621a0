"""Moments of a factor on several variables under independent Gaussian messages, in float64."""

import functools
import itertools
import math

import numpy as np
import torch
from torch import Tensor

from .base import Moments, Outline, log_normal
from .quadrature import LogDensity, Numeric

_ORDERS = {2: 20, 3: 11, 4: 7}
_NUM_POINTS = 2048
_NUM_FITS = 4
_REACH = 4.0  # in standard deviations of the message
_DEPTH = 10.0


@functools.cache
def _rule(arity: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and log-weights for a standard normal: Gauss-Hermite, or whitened Sobol points with their negatives."""
    if arity in _ORDERS:
        nodes, weights = np.polynomial.hermite_e.hermegauss(_ORDERS[arity])
        grid = np.array(list(itertools.product(range(len(nodes)), repeat=arity)))
        return nodes[grid], np.log(weights / weights.sum())[grid].sum(-1)
    uniform = torch.quasirandom.SobolEngine(arity, scramble=True, seed=0).draw(
        _NUM_POINTS, dtype=torch.float64
    )
    half = torch.special.ndtri(uniform).numpy(force=True)
    half = np.linalg.solve(np.linalg.cholesky(half.T @ half / len(half)), half.T).T
    return np.concatenate([half, -half]), np.full(2 * len(half), -math.log(2 * len(half)))


def joint_moments(
    log_potential: LogDensity, mean: Tensor, variance: Tensor, guess: Tensor, guess_variance: Tensor
) -> Moments:
    """Each variable's moments, ``(..., arity)``, and the factor's log-evidence, ``(...)``.

    The nodes follow a Gaussian that starts at the ``guess`` and is fitted to the product a few times.
    """
    arity = mean.shape[-1]
    if arity == 1:
        outline = Outline(guess[..., 0].detach(), guess_variance[..., 0].detach().sqrt(), several_peaks=True)
        part = Numeric(lambda x: log_potential(x[..., None]), outline).moments(mean[..., 0], variance[..., 0])
        return Moments(part.mean[..., None], part.var[..., None], part.log_evidence)
    units, log_weights = (torch.as_tensor(part, device=mean.device) for part in _rule(arity))
    lead = (-1, *(1,) * (mean.ndim - 1))
    log_weights = (log_weights - log_normal(units, units.new_ones(())).sum(-1)).reshape(lead)

    def weigh(center: Tensor, root: Tensor) -> tuple[Tensor, Tensor]:
        nodes = center + torch.einsum("...ij,nj->n...i", root, units)
        volume = root.diagonal(0, -2, -1).log().sum(-1)
        return nodes, log_potential(nodes) + log_normal(nodes - mean, variance).sum(-1) + log_weights + volume

    with torch.no_grad():
        center = guess.detach()
        root = (2 * guess_variance).sqrt().diag_embed()
        for _ in range(_NUM_FITS):
            nodes, masses = weigh(center, root)
            shares = masses.softmax(0)[..., None]
            center = (shares * nodes).sum(0)
            # If a single node holds all the mass, the next grid still has to cover the gap to its neighbours.
            covariance = torch.einsum("n...i,n...j->...ij", shares * (nodes - center), nodes - center)
            root = torch.linalg.cholesky_ex(covariance + 0.03 * root @ root.mT).L
    nodes, masses = weigh(center, root)
    shares = masses.softmax(0)[..., None]
    center = (shares * nodes).sum(0)
    return Moments(center, (shares * (nodes - center).square()).sum(0), masses.logsumexp(0))


@torch.no_grad()
def has_valley(log_potential: LogDensity, mean: Tensor, variance: Tensor, center: Tensor) -> Tensor:
    """Per factor, whether a deep valley parts ``center`` from some likely point of the message.

    Beyond it lies another peak, which :func:`joint_moments`, having fitted one Gaussian, would not have counted.
    """
    units = torch.as_tensor(_rule(mean.shape[-1])[0], device=mean.device)
    units = units * (_REACH / units.norm(dim=-1, keepdim=True).clamp_min(_REACH))
    ends = mean + variance.sqrt() * units.reshape(len(units), *(1,) * (mean.ndim - 1), -1)
    values = torch.stack([log_potential(center + step / 8 * (ends - center)) for step in range(9)])
    before = values.cummax(0).values
    after = values.flip(0).cummax(0).values.flip(0)
    return (torch.minimum(before, after) - values > _DEPTH).flatten(0, 1).any(0)
