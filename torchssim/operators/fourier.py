"""The Fourier transform, whole or subsampled."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._base import checks
from .base import Operator, spatial_shape
from .gram import CirculantGram, Gram
from .mask import Mask


class Fourier(Operator):
    """The orthonormal FFT of each channel, with complex output.

    Args:
        shape: The input's ``(channels, *spatial)``.
        mask: The frequencies that are measured, laid out as ``torch.fft.fftn`` gives them (apply
            ``ifftshift`` to a centred mask). The output is then as for :class:`Mask`: a vector, or with
            a mask for each problem, the spectrum with zeros where it is not measured.
        real: Whether the unknown is real. By default it is complex.
    """

    def __init__(self, shape: int | Sequence[int], mask: Tensor | None = None, real: bool = False) -> None:
        shape = checks.as_shape("shape", shape)
        selection = None if mask is None else Mask(mask, shape)
        super().__init__(shape, shape if selection is None else selection.output_shape)
        self.selection = selection
        self.real_input = real
        self.isometric = selection is None
        self.unitary = selection is None and not real
        self._dims = tuple(range(-len(spatial_shape(shape)), 0))

    def _forward(self, x: Tensor) -> Tensor:
        if self.real_input and x.is_complex():
            raise ValueError("x must be real, as this Fourier operator was built with real=True")
        spectrum = torch.fft.fftn(x, dim=self._dims, norm="ortho")
        return spectrum if self.selection is None else self.selection.forward(spectrum)

    def _adjoint(self, y: Tensor) -> Tensor:
        spectrum = y if self.selection is None else self.selection.adjoint(y)
        x = torch.fft.ifftn(spectrum, dim=self._dims, norm="ortho")
        return x.real if self.real_input else x

    def gram(self, x: Tensor) -> Gram:
        if self.selection is None:
            return super().gram(x)
        measured = self.selection.adjoint(x.real.new_ones(self.output_shape))
        if self.real_input:  # a real signal's value at one frequency also gives that at the opposite one
            measured = (measured + measured.flip(self._dims).roll((1,) * len(self._dims), self._dims)) / 2
        return CirculantGram(measured, self.input_shape, len(self._dims), symmetric=self.real_input)
