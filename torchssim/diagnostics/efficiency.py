"""How much independent information a set of correlated draws holds."""

import math

import torch
from torch import Tensor

from .._base import checks
from .._base.tensors import abs_square
from ._series import check_samples, per_quantity, quantiles, rank_normalize, split_chains


def autocorrelation(samples: Tensor) -> Tensor:
    """Estimate each chain's autocorrelation, from ``samples`` of shape ``(chains, draws, *rest)``.

    Returns:
        A tensor ``(chains, lags, *rest)``, with as many lags as draws.
    """
    check_samples(samples)
    series = checks.as_floating("samples", samples.detach()).movedim(1, -1)
    covariance = _autocovariance(_periodogram(series))
    return (covariance / covariance[..., :1]).movedim(-1, 1)


def autocorrelation_time(samples: Tensor) -> Tensor:
    """Estimate the integrated autocorrelation time τ = 1 + 2 Σ ρ(t): how many draws are worth an independent one.

    Returns:
        One value for each quantity: a tensor of shape ``rest``.
    """
    return per_quantity(lambda series: _time(split_chains(series)), samples)


def ess(samples: Tensor, method: str = "bulk") -> Tensor:
    """Estimate the effective sample size, over all chains.

    Args:
        samples: ``(chains, draws, *rest)``.
        method: ``"bulk"`` (of the normal scores), ``"tail"`` (the worse of the 5% and 95% quantiles')
            or ``"mean"`` (of the draws as they are).

    Returns:
        One value for each quantity: a tensor of shape ``rest``.

    Example:
        >>> independent = torch.randn(4, 1000, generator=torch.Generator().manual_seed(0))
        >>> 3000 < ess(independent).item() < 5000
        True
    """
    methods = {"bulk": _bulk_ess, "tail": _tail_ess, "mean": _mean_ess}
    return per_quantity(methods[checks.one_of("method", method, methods)], samples)


def mcse(samples: Tensor, method: str = "mean") -> Tensor:
    """Estimate the Monte Carlo standard error of the pooled ``"mean"`` or ``"std"``.

    Returns:
        One value for each quantity: a tensor of shape ``rest``.
    """
    methods = {"mean": _mean_error, "std": _std_error}
    return per_quantity(methods[checks.one_of("method", method, methods)], samples)


def _periodogram(series: Tensor) -> Tensor:
    """Of the centred series, padded to twice its length so that no lag wraps around."""
    return abs_square(torch.fft.rfft(series - series.mean(-1, keepdim=True), n=2 * series.shape[-1]))


def _autocovariance(periodogram: Tensor) -> Tensor:
    length = periodogram.shape[-1] - 1
    return torch.fft.irfft(periodogram, n=2 * length)[..., :length] / length


def _time(series: Tensor) -> Tensor:
    """τ of split chains, by Geyer's initial monotone sequence of sums of two neighbouring lags."""
    chains, length = series.shape[1:]
    covariance = _autocovariance(_periodogram(series).mean(1))
    within = covariance[:, :1] * length / (length - 1)
    pooled = covariance[:, :1] + series.mean(-1).var(1, keepdim=True)
    rho = 1 - (within - covariance) / pooled
    rho[:, 0] = 1

    last = max((length - 3) // 2, 0)
    even = rho[:, 0 : 2 * last + 1 : 2]
    pairs = even + rho[:, 1 : 2 * last + 2 : 2]
    kept = (pairs[:, :-1] > 0).cumprod(1).bool()
    stop = kept.sum(1, keepdim=True)
    body = torch.where(kept, pairs[:, :-1].cummin(1).values, 0).sum(1)
    # Half of the first pair left out lowers the variance of the estimate for antithetic chains.
    end = torch.where(pairs >= 0, even, even.clamp_min(0)).gather(1, stop)[:, 0]
    time = (2 * body - 1 + end).clamp_min(1 / math.log10(chains * length))
    return torch.where(series.amax((1, 2)) == series.amin((1, 2)), 1, time)


def split_ess(split: Tensor) -> Tensor:
    """The effective sample size of series whose chains are already split."""
    return split.shape[1:].numel() / _time(split)


def _mean_ess(series: Tensor) -> Tensor:
    return split_ess(split_chains(series))


def _bulk_ess(series: Tensor) -> Tensor:
    return split_ess(rank_normalize(split_chains(series)))


def _tail_ess(series: Tensor) -> Tensor:
    low, high = (_mean_ess((series <= q[:, None, None]).double()) for q in quantiles(series, 0.05, 0.95))
    return torch.minimum(low, high)


def _mean_error(series: Tensor) -> Tensor:
    return (series.var((1, 2)) / _mean_ess(series)).sqrt()


def _std_error(series: Tensor) -> Tensor:
    squares = (series - series.mean((1, 2), keepdim=True)).square()
    return (squares.var((1, 2), correction=0) / _mean_ess(squares) / (4 * squares.mean((1, 2)))).sqrt()
