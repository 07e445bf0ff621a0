"""Convolution in one to three dimensions, by FFT."""

import itertools
from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from .._base import checks
from .._base.parameters import Domain
from .._base.tensors import abs_square, like, trailing
from .base import Operator, spatial_shape
from .gram import CirculantGram, Gram

BOUNDARIES = ("circular", "valid", "zeros", "reflect", "replicate")


class Convolution(Operator):
    """True convolution of each channel: (Ax)[i] = Σⱼ kernel[j] · x[i − j + size // 2].

    Args:
        kernel: One axis per spatial axis. One more in front gives a kernel per channel, and further
            ones a kernel per problem.
        shape: The input's ``(channels, *spatial)``.
        boundary: What lies beyond the edge. ``"circular"`` wraps around, and alone has a fast solve.
            ``"valid"`` assumes nothing, and so suits real photographs: the output keeps only what the
            input determines, and is smaller by the kernel's size minus one. ``"zeros"``, ``"reflect"``
            and ``"replicate"`` extend the input as ``torch.nn.functional.pad`` does.
        learnable: Whether the kernel is a parameter.

    Example:
        >>> blur = Convolution(torch.tensor([1.0, 2.0, 3.0]), shape=(1, 4))
        >>> blur(torch.tensor([[0.0, 1.0, 0.0, 0.0]])).round().abs()
        tensor([[1., 2., 3., 0.]])
    """

    kernel: Tensor

    def __init__(
        self, kernel: Tensor, shape: int | Sequence[int], boundary: str = "circular", learnable: bool = False
    ) -> None:
        shape = checks.as_shape("shape", shape)
        kernel = checks.as_tensor("kernel", kernel)
        spatial = spatial_shape(shape)
        sizes = _kernel_sizes(kernel, shape)
        valid = checks.one_of("boundary", boundary, BOUNDARIES) == "valid"
        output = tuple(n - k + 1 for n, k in zip(spatial, sizes, strict=True)) if valid else spatial
        super().__init__(shape, shape[: -len(spatial)] + output)
        self.register_value("kernel", kernel, learnable=learnable)
        self.boundary = boundary
        self._sizes = sizes
        self._dims = tuple(range(-len(spatial), 0))
        # Other boundaries are a valid convolution of the extended input, on a grid of a fast length.
        self._extended = tuple(n + k - 1 for n, k in zip(output, sizes, strict=True))
        self._grid = spatial if boundary == "circular" else tuple(map(_fast_length, self._extended))
        self._prepared: tuple[Tensor, Tensor] | None = None

    def register_value(self, name: str, value: Any, domain: Domain = "any", learnable: bool = False) -> None:
        """A new kernel must have the old one's size, on which the output's shape depends."""
        if name == "kernel" and hasattr(self, "_sizes"):
            sizes = _kernel_sizes(checks.as_tensor(name, value), self.input_shape)
            if sizes != self._sizes:
                raise ValueError(
                    f"kernel must keep its size, {self._sizes}, but got {sizes}; build a new Convolution"
                )
        super().register_value(name, value, domain, learnable)

    def _forward(self, x: Tensor) -> Tensor:
        if self.boundary == "circular":
            return self._filter(x, conjugate=False)
        full = self._filter(self._extend(x), conjugate=False)
        return full[trailing(slice(k - 1, n) for k, n in zip(self._sizes, self._extended, strict=True))]

    def _adjoint(self, y: Tensor) -> Tensor:
        if self.boundary == "circular":
            return self._filter(y, conjugate=True)
        padded = nn.functional.pad(y, [side for k in reversed(self._sizes) for side in (k - 1, 0)])
        return self._fold(self._filter(padded, conjugate=True)[trailing(slice(n) for n in self._extended)])

    def prepared(self, x: Tensor) -> Self:
        if self._prepared is not None:
            return self
        transfer = self._transfer(x, half=self._halves(x))
        return self.replace(_prepared=(transfer, transfer.conj().resolve_conj()))

    def gram(self, x: Tensor) -> Gram:
        if self.boundary != "circular":
            return super().gram(x)
        power = abs_square(self._transfer(x, half=False))
        return CirculantGram(power, self.input_shape, len(self._dims), symmetric=not self.kernel.is_complex())

    def _halves(self, x: Tensor) -> bool:
        return not (x.is_complex() or self.kernel.is_complex())

    def _transfer(self, x: Tensor, half: bool) -> Tensor:
        padding = [(0, n - k) for n, k in zip(self._grid, self._sizes, strict=True)]
        kernel = nn.functional.pad(like(self.kernel, x), list(itertools.chain(*reversed(padding))))
        if self.boundary == "circular":
            kernel = kernel.roll([-(k // 2) for k in self._sizes], self._dims)
        return (torch.fft.rfftn if half else torch.fft.fftn)(kernel, dim=self._dims)

    def _filter(self, x: Tensor, conjugate: bool) -> Tensor:
        half = self._halves(x)
        length = self._grid[-1] // 2 + 1 if half else self._grid[-1]
        if self._prepared is not None and self._prepared[0].shape[-1] == length:
            transfer = self._prepared[conjugate]
        else:
            transfer = self._transfer(x, half).conj() if conjugate else self._transfer(x, half)
        there, back = (torch.fft.rfftn, torch.fft.irfftn) if half else (torch.fft.fftn, torch.fft.ifftn)
        return back(there(x, s=self._grid, dim=self._dims) * transfer, s=self._grid, dim=self._dims)

    def _sources(self, dim: int, device: torch.device) -> Tensor:
        """For each place along the extended axis, the index that it copies."""
        n = self.input_shape[dim]
        k = self._sizes[dim]
        places = torch.arange(-((k - 1) // 2), n + k // 2, device=device)
        return (
            places.clamp(0, n - 1) if self.boundary == "replicate" else n - 1 - (n - 1 - places.abs()).abs()
        )

    def _extend(self, x: Tensor) -> Tensor:
        if self.boundary == "zeros":
            return nn.functional.pad(
                x, [side for k in reversed(self._sizes) for side in ((k - 1) // 2, k // 2)]
            )
        for dim in self._dims if self.boundary != "valid" else ():
            x = x.index_select(dim, self._sources(dim, x.device))
        return x

    def _fold(self, extended: Tensor) -> Tensor:
        """The adjoint of :meth:`_extend`."""
        for dim in self._dims if self.boundary != "valid" else ():
            inside = extended.narrow(dim, (self._sizes[dim] - 1) // 2, self.input_shape[dim])
            if self.boundary != "zeros":
                inside = torch.zeros_like(inside).index_add(dim, self._sources(dim, inside.device), extended)
            extended = inside
        return extended


def _kernel_sizes(kernel: Tensor, shape: tuple[int, ...]) -> tuple[int, ...]:
    spatial = spatial_shape(shape)
    if len(spatial) > 3 or kernel.ndim < len(spatial):
        raise ValueError(
            f"shape must be (channels, *spatial) with one to three spatial axes, and kernel needs an axis "
            f"for each; got shape {shape} and a kernel of shape {tuple(kernel.shape)}"
        )
    sizes = tuple(kernel.shape[-len(spatial) :])
    if len(shape) > 1 and kernel.ndim > len(spatial) and kernel.shape[-len(shape)] not in (1, shape[0]):
        raise ValueError(
            f"kernel of shape {tuple(kernel.shape)} does not fit shape {shape}, which is read as "
            f"(channels, *spatial): a grey image is (1, height, width)"
        )
    if not all(0 < k <= n for k, n in zip(sizes, spatial, strict=True)):
        raise ValueError(f"kernel of size {sizes} must be non-empty and no larger than the signal, {spatial}")
    return sizes


def _fast_length(minimum: int) -> int:
    """The first even length from ``minimum`` on whose prime factors are 2, 3, 5 or 7."""
    return next(n for n in itertools.count(minimum + minimum % 2, 2) if pow(210, n.bit_length(), n) == 0)
