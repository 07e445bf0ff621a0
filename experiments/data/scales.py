"""The sizes of the noise and of x that make a user's measurements likeliest, if both are Gaussian."""

from typing import NamedTuple

import torch
from torch import Tensor

_PLAUSIBLE = 2.0  # in log-evidence, which gives an interval of about 95%
_WIDEST_RANGE = 5.0


class Scales(NamedTuple):
    """Standard deviations, which all problems share.

    Attributes:
        noise: Of the noise.
        prior: Of x: one for all entries, or ``(N,)``.
        is_determined: Whether the data tell noise from signal well enough to fix ``noise``.
        log_evidence: Up to a constant.
    """

    noise: float
    prior: Tensor
    is_determined: bool
    log_evidence: float


def fit_scales(matrix: Tensor, y: Tensor, noise: float | None, prior: Tensor | None) -> Scales:
    """Those that are not given, for a prior of mean zero.

    Columns may each have a unit of their own. So beside one size for all entries, sizes are tried that give each
    column an equal share of the signal.
    """
    if not y.any():
        raise ValueError("y is all zeros, so it shows no noise level; give likelihood.std and prior.std")
    if prior is not None:
        return _fit(matrix, y, noise, prior, is_fixed=True)
    norms = torch.linalg.vector_norm(matrix, dim=0)
    by_column = 1 / torch.where(norms > 0, norms, norms[norms > 0].min())
    alike, own = (_fit(matrix, y, noise, shape, is_fixed=False) for shape in (norms.new_ones(()), by_column))
    return own if own.log_evidence > alike.log_evidence + _PLAUSIBLE else alike


def _fit(matrix: Tensor, y: Tensor, noise: float | None, shape: Tensor, is_fixed: bool) -> Scales:
    """A search over the ratio of signal to noise. Along each singular vector, y has the variance σ²(1 + ratio·d²)."""
    matrix = matrix * shape
    y = y.reshape(-1, len(matrix))
    if not matrix.is_complex() and y.is_complex():
        matrix = matrix.to(y.dtype)
    left, values, _ = torch.linalg.svd(matrix, full_matrices=False)
    along = y.to(left.dtype) @ left.conj()
    outside = (y - along @ left.T).abs().square().sum()
    row_power = values.square().sum() / len(matrix)
    ratios = torch.logspace(-8, 16, 4000, dtype=values.dtype)
    gains = 1 + ratios[:, None] * values.square() / row_power
    misfits = outside + (along.abs().square().sum(0) / gains).sum(-1)
    variances = misfits / y.numel()
    if is_fixed:
        variances = row_power / ratios
    elif noise is not None:
        variances = torch.full_like(ratios, noise**2)
    energies = misfits / variances + y.numel() * variances.log() + len(y) * gains.log().sum(-1)
    evidence = -energies if along.is_complex() else -energies / 2
    plausible = variances[evidence > evidence.max() - _PLAUSIBLE]
    # A weak prior on the signal's share of the power keeps both sizes from zero, which would end all doubt.
    best = (evidence + ratios.log() / 2 - ratios.log1p()).argmax()
    return Scales(
        variances[best].sqrt().item(),
        shape * (ratios[best] * variances[best] / row_power).sqrt(),
        bool(plausible.max() < _WIDEST_RANGE**2 * plausible.min()),
        evidence[best].item(),
    )
