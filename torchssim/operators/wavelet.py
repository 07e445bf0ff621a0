"""Orthogonal wavelet transforms."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._base import checks
from .._base.tensors import trailing
from .base import Operator, spatial_shape


class Wavelet(Operator):
    """The periodic, orthogonal wavelet transform of each channel.

    The output has the input's shape, with the coarsest band in the first corner, as PyWavelets'
    ``coeffs_to_array`` arranges ``mode="periodization"``. Any size works: an odd length's last sample
    joins the coarse band unchanged, which keeps the transform orthogonal.

    Args:
        shape: The input's ``(channels, *spatial)``.
        wavelet: The name of an orthogonal wavelet in PyWavelets, such as ``"haar"``, ``"db4"`` or ``"sym8"``.
        num_levels: How many times the coarse band is split.
    """

    isometric = unitary = True

    def __init__(self, shape: int | Sequence[int], wavelet: str = "db4", num_levels: int = 3) -> None:
        super().__init__(shape, shape)
        self.wavelet = wavelet
        self.num_levels = checks.count("num_levels", num_levels)
        self._dims = tuple(range(-len(spatial_shape(self.input_shape)), 0))
        self._taps = _polyphase_taps(wavelet)

    def _forward(self, x: Tensor) -> Tensor:
        return self._transform(x, self.num_levels, inverse=False)

    def _adjoint(self, y: Tensor) -> Tensor:
        return self._transform(y, self.num_levels, inverse=True)

    def _transform(self, x: Tensor, num_levels: int, inverse: bool) -> Tensor:
        dims = [dim for dim in self._dims if x.shape[dim] > 1]
        for dim in () if inverse else dims:
            x = self._split(x, dim)
        if num_levels > 1:
            corner = trailing(slice((x.shape[dim] + 1) // 2) for dim in self._dims)
            coarse = self._transform(x[corner], num_levels - 1, inverse)
            x = x.clone()
            x[corner] = coarse
        for dim in dims if inverse else ():
            x = self._merge(x, dim)
        return x

    def _split(self, x: Tensor, dim: int) -> Tensor:
        half = x.shape[dim] // 2
        pairs, rest = x.split([2 * half, x.shape[dim] % 2], dim)
        phases = pairs.unflatten(dim, (half, 2)).unbind(dim)
        coarse = detail = torch.zeros_like(phases[0])
        for phase, shift, low, high in self._taps:
            shifted = phases[phase].roll(-shift, dim)
            coarse = coarse.add(shifted, alpha=low)
            detail = detail.add(shifted, alpha=high)
        return torch.cat([coarse, rest, detail], dim)

    def _merge(self, bands: Tensor, dim: int) -> Tensor:
        half = bands.shape[dim] // 2
        coarse, rest, detail = bands.split([half, bands.shape[dim] % 2, half], dim)
        phases = [torch.zeros_like(coarse)] * 2
        for phase, shift, low, high in self._taps:
            phases[phase] = phases[phase] + (low * coarse).add(detail, alpha=high).roll(shift, dim)
        return torch.cat([torch.stack(phases, dim).flatten(dim - 1, dim), rest], dim)


def _polyphase_taps(name: str) -> tuple[tuple[int, int, float, float], ...]:
    """For each tap: whether it reads even or odd samples, how many pairs ahead, and its two weights."""
    import pywt

    known = [n for family in ("haar", "db", "sym", "coif") for n in pywt.wavelist(family)]
    if name not in known:
        raise ValueError(
            f"wavelet must be orthogonal: 'haar', or like 'db4', 'sym8' or 'coif2'; got {name!r}"
        )
    filters = pywt.Wavelet(name)
    offsets = range(filters.dec_len // 2, -filters.dec_len // 2, -1)
    return tuple(
        (offset % 2, offset // 2, low, high)
        for offset, low, high in zip(offsets, filters.dec_lo, filters.dec_hi, strict=True)
    )
