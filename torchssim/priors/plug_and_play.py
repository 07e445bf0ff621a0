"""A denoiser as a prior."""

import inspect
from collections.abc import Callable

import torch
from torch import Tensor, nn

from .._base import checks
from .._base.tensors import Value, like
from .base import Prior, as_step, problem_ndim


class PlugAndPlay(Prior):
    """The prior behind a denoiser D, smoothed by noise of level ``std``.

    Tweedie's formula gives its gradient, ∇g(x) = weight·(x − D(x, std)) / std². A denoiser that takes the
    noise level also gives a prox: x + t/(t + std²)·(D(x, √(t + std²)) − x) with t = weight·step, which is
    exact for a proximal denoiser and tends to the classical D(x, √t) as ``std`` goes to 0. There is no
    energy, so no Metropolis step. AMP, GAMP and VAMP call such a denoiser at the noise level of their message.

    Args:
        denoiser: Called as ``denoiser(x, sigma)`` or, if it takes one argument, ``denoiser(x)``, with one
            batch axis. ``sigma`` is a standard deviation: a scalar tensor, or ``(batch, 1, ..., 1)``. Put
            a network with dropout or batch normalisation in ``eval()`` mode.
        std: The noise level at which to use it; for a one-argument denoiser, the level it was trained at.
        weight: Scales the prior's energy.
        learnable: Whether ``std`` and ``weight`` are parameters.
        divergence: How message passing finds the denoiser's mean derivative along a fixed random direction:
            by ``"autograd"``, or by a finite difference (``"probe"``), which needs no gradient.
    """

    std: Tensor
    weight: Tensor

    def __init__(
        self,
        denoiser: Callable[..., Tensor],
        std: Value = 0.05,
        weight: Value = 1.0,
        learnable: bool = False,
        divergence: str = "autograd",
    ) -> None:
        super().__init__()
        if not callable(denoiser):
            raise ValueError(f"denoiser must be callable, got {type(denoiser).__name__}")
        self.denoiser = denoiser
        self.divergence = checks.one_of("divergence", divergence, ("autograd", "probe"))
        self.register_value("std", std, "positive", learnable)
        self.register_value("weight", weight, "positive", learnable)
        self.has_prox = _takes_noise_level(denoiser)

    def grad(self, x: Tensor, event_ndim: int | None = None) -> Tensor:
        return self.lipschitz(x) * (x - self.denoise(x, like(self.std, x), event_ndim))

    def prox(self, x: Tensor, step: Value, event_ndim: int | None = None) -> Tensor:
        if not self.has_prox:
            raise ValueError("denoiser must take the noise level, as denoiser(x, sigma), to give a prox")
        pull = as_step(step, x) * like(self.weight, x)
        variance = pull + like(self.std, x).square()
        return x + pull / variance * (self.denoise(x, variance.sqrt(), event_ndim) - x)

    def lipschitz(self, x: Tensor, event_ndim: int | None = None) -> Tensor:
        return like(self.weight, x) / like(self.std, x).square()

    def denoise(self, x: Tensor, sigma: Tensor, event_ndim: int | None = None) -> Tensor:
        """Apply the denoiser D(x, sigma), for any batch axes.

        A denoiser that fails on complex values gets their real and imaginary parts one by one.

        Returns:
            The denoised values, with the shape and the precision of ``x``.
        """
        try:
            return self._denoise(x, sigma, event_ndim)
        except (RuntimeError, TypeError):
            if not x.is_complex():
                raise
        part = sigma / 2**0.5
        return torch.complex(self._denoise(x.real, part, event_ndim), self._denoise(x.imag, part, event_ndim))

    def _denoise(self, x: Tensor, sigma: Tensor, event_ndim: int | None) -> Tensor:
        ndim = problem_ndim(x, event_ndim)
        batch = x.shape[: x.ndim - ndim]
        ones = (1,) * ndim
        stacked = x.reshape(-1, *x.shape[len(batch) :])
        sigma = sigma.reshape(()) if sigma.numel() == 1 else sigma.expand(*batch, *ones).reshape(-1, *ones)
        if isinstance(self.denoiser, nn.Module) and not x.is_complex():  # it works in its own precision
            weights = next(self.denoiser.parameters(), x)
            stacked = like(stacked, weights)
            sigma = like(sigma, weights)
        denoised = self.denoiser(stacked, sigma) if self.has_prox else self.denoiser(stacked)
        if denoised.shape != stacked.shape:
            raise ValueError(
                f"denoiser must keep the shape {tuple(stacked.shape)}, got {tuple(denoised.shape)}"
            )
        return like(denoised.reshape(x.shape), x)


def _takes_noise_level(denoiser: Callable[..., Tensor]) -> bool:
    """Whether there is a second positional argument that is required, or named like a noise level."""
    try:
        signature = inspect.signature(denoiser.forward if isinstance(denoiser, nn.Module) else denoiser)
    except ValueError:  # a built-in
        return False
    positional = [p for p in signature.parameters.values() if p.kind <= p.POSITIONAL_OR_KEYWORD]
    return any(
        p.default is p.empty or any(word in p.name for word in ("sigma", "std", "noise"))
        for p in positional[1:2]
    )
