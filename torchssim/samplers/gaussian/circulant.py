"""Gaussian draws by FFT."""

from typing import Any, Unpack

import torch
from torch import Tensor

from ..._base import checks
from ..._base.tensors import spread
from ...model.objective import lacking, total
from ...operators.gram import CirculantGram, DiagonalGram, above_rounding
from ...priors.splitting.terms import Term
from ..driver.base import Settings
from ..driver.kernel import Info, Kernel, Noise, State, Tuning
from ..driver.target import Target
from .base import SINGULAR, GaussianKernel, GaussianSampler, Quadratic, has_scalar_weight, is_matrix_free


class Circulant(GaussianSampler):
    """Independent draws of a Gaussian posterior whose precision the FFT F makes diagonal, Q = FᴴΛF:

        x = FᴴΛ⁻¹Fb + FᴴΛ^(−½)Fξ.

    Each operator must be a circular convolution, Fourier sampling or orthogonal, and each ``std`` the same
    throughout a problem. A draw takes two FFTs, at any size.

    Reference: Geman and Yang (1995), "Nonlinear image recovery with half-quadratic regularization",
    https://doi.org/10.1109/83.392335.

    Args:
        num_samples: Draws per chain.
        warmup: None is needed.
        **settings: See :class:`Sampler`.

    Example:
        >>> import torchssim as ts
        >>> blur = ts.operators.Convolution(torch.ones(3, 3) / 9, (1, 16, 16))
        >>> model = ts.Model(blur, ts.likelihoods.Gaussian(), ts.priors.Gaussian())
        >>> Circulant(num_samples=100)(model(torch.full((1, 16, 16), 4.0))).mean.mean().round()
        tensor(2.)
    """

    independent = True

    def __init__(self, num_samples: int = 1000, warmup: int = 0, **settings: Unpack[Settings]) -> None:
        super().__init__(num_samples, warmup, **settings)

    def objection(self, problem: Any) -> str | None:
        return super().objection(problem) or lacking(
            problem.terms, "is not the same at every shift", is_stationary
        )

    def kernel(self, target: Target) -> Kernel:
        return _Kernel(target)


def is_stationary(term: Term) -> bool:
    """Whether a Gaussian term's precision is circulant."""
    if not (has_scalar_weight(term) and is_matrix_free(term)):
        return False
    if isinstance(term.gram, DiagonalGram):
        return term.gram.values.shape[-term.input_ndim :].numel() == 1
    return isinstance(term.gram, CirculantGram)


class Spectrum:
    """The eigenvalues of a circulant precision."""

    def __init__(self, quadratic: Quadratic) -> None:
        zero = quadratic.zero
        ndim = quadratic.ndim
        grams: list[Any] = [term.gram for term in quadratic.terms]
        self.dims = tuple(range(-max(getattr(gram, "num_spatial", 1) for gram in grams), 0))
        weights = [spread(term.lipschitz, ndim) for term in quadratic.terms if term.lipschitz is not None]
        values = total([w * gram.values for w, gram in zip(weights, grams, strict=True)]) + torch.zeros_like(
            zero.real
        )
        if not zero.is_complex():  # a real signal has the same power at opposite frequencies
            values = (values + values.flip(self.dims).roll((1,) * len(self.dims), self.dims)) / 2
        reached = total([above_rounding(gram.values.detach(), ndim) for gram in grams])
        if checks.readable(reached) and not reached.all():
            raise ValueError(SINGULAR)
        self.values = values if zero.is_complex() else values[..., : zero.shape[-1] // 2 + 1]

    def solve(self, b: Tensor) -> Tensor:
        """Q⁻¹b."""
        return self.filter(b, 1 / self.values)

    def filter(self, x: Tensor, gain: Tensor) -> Tensor:
        """``x`` with each frequency multiplied by ``gain``, a function of :attr:`values`."""
        if x.is_complex():
            return torch.fft.ifftn(gain * torch.fft.fftn(x, dim=self.dims), dim=self.dims)
        size = x.shape[self.dims[0] :]
        return torch.fft.irfftn(gain * torch.fft.rfftn(x, dim=self.dims), s=size, dim=self.dims)


class _Kernel(GaussianKernel):
    def __init__(self, target: Target) -> None:
        super().__init__(target)
        self.spectrum = Spectrum(self.quadratic)
        self.mean, self.doubtful = self.quadratic.mean(self.spectrum.solve)
        self.gain = self.spectrum.values.rsqrt()

    def transition(self, state: State, controls: Tuning, noise: Noise) -> tuple[State, Info]:
        return {"position": self.mean + self.spectrum.filter(noise[0], self.gain)}, {}
