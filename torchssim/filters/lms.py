"""Least mean squares, plain and normalised, in an exact block form."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._base import checks
from .._base.tensors import Value
from .base import AdaptiveFilter
from .segment import Memory, Segment

_LONGEST_SEGMENT = 4096


class _BlockLMS(AdaptiveFilter, ABC):
    """w ← w + g·e·x*, for gains g that do not depend on the taps.

    Over a block with regressors X, the errors obey e = d − Xw − L(g·e), where L is the part of XXᴴ below its
    diagonal. So one triangular solve gives the errors that a loop over the samples would.
    """

    @abstractmethod
    def _gains(self, values: dict[str, Tensor], energy: Tensor) -> Tensor:
        """g, from ‖x‖²."""

    def _block_size(self, num_streams: int) -> int:
        """Long blocks need fewer calls, and short ones less arithmetic."""
        return 64 if num_streams <= 4 else 32 if num_streams <= 32 else 16

    def _segment_length(self, num_streams: int, elements: int) -> int:
        size = self._block_size(num_streams)
        return max(min(max(elements // (2 * size), self.num_taps), _LONGEST_SEGMENT) // size, 1) * size

    def _advance(self, segment: Segment, memory: Memory) -> tuple[Tensor, Memory]:
        num_streams = len(segment.x)
        length = segment.length
        size = min(self._block_size(num_streams), length)
        spare = -length % size

        def blocks(signal: Tensor) -> Tensor:
            return (pad(signal, (0, spare)) if spare else signal).unflatten(1, (-1, size)).transpose(0, 1)

        # Taps run oldest first here. Any num_taps successive windows are then a block's regressors, as columns.
        windows = pad(segment.x, (0, spare)).unfold(-1, size, 1).contiguous()
        rows = windows.unfold(1, self.num_taps, size).transpose(0, 1)
        gram = _grams(windows, self.num_taps)
        energy = gram.diagonal(0, -2, -1).real.flatten(1)[:, :length]
        gains = blocks(self._gains(segment.values, energy)).unsqueeze(-1)  # zero beyond the segment's end
        systems = gram.transpose(0, 1) * gains
        desired = blocks(segment.d).unsqueeze(-2)
        taps = memory["taps"].flip(-1).unsqueeze(1)
        errors = []
        for columns, directions, system, gain, target in zip(
            rows.mT, rows.conj(), systems, gains.mT, desired, strict=True
        ):
            residual = torch.baddbmm(target, taps, columns, alpha=-1)
            errors.append(
                torch.linalg.solve_triangular(system, residual, upper=True, left=False, unitriangular=True)
            )
            taps = torch.baddbmm(taps, gain * errors[-1], directions)
        return torch.cat(errors, -1)[:, 0, :length], {"taps": taps.squeeze(1).flip(-1)}


def _grams(windows: Tensor, num_taps: int) -> Tensor:
    """(XXᴴ)ᵀ for each block. It is a sum over square tiles of ``windows``, most of which neighbouring blocks share."""
    size = windows.shape[-1]
    num_tiles, rest = divmod(num_taps, size)
    if num_tiles < 2 or windows.shape[1] == num_taps:
        rows = windows.unfold(1, num_taps, size)
        return rows.conj() @ rows.mT
    tiles = windows[:, : windows.shape[1] - rest].unflatten(1, (-1, size))
    gram = (tiles.conj() @ tiles).unfold(1, num_tiles, 1).sum(-1)  # a tile is symmetric
    if rest:
        ends = windows[:, num_tiles * size :].unfold(1, rest, size)
        gram = gram + ends.conj() @ ends.mT
    return gram


class LMS(_BlockLMS):
    """Least mean squares: w ← w + μ·e·x*.

    It is stable for μ up to about 2 / (3·num_taps·power of x). :class:`NLMS` needs no such knowledge.

    Reference: Widrow and Stearns (1985), "Adaptive Signal Processing".

    Args:
        num_taps: The length of the impulse response.
        step_size: μ. The default, 0.2 / num_taps, suits an input whose power is about 1.
        learnable: Whether the step size is a parameter.
        progress: Whether to show a bar.

    Example:
        >>> x = torch.randn(2000)
        >>> LMS(num_taps=2)(x, 0.5 * x).taps.round(decimals=3).abs()
        tensor([0.5000, 0.0000])
    """

    def __init__(
        self,
        num_taps: int = 128,
        step_size: Value | None = None,
        *,
        learnable: bool = False,
        progress: bool | None = None,
    ) -> None:
        super().__init__(num_taps, progress=progress)
        self._register(learnable, step_size=lms_step_size(step_size, num_taps))

    def _gains(self, values: dict[str, Tensor], energy: Tensor) -> Tensor:
        return values["step_size"].expand_as(energy)


class NLMS(_BlockLMS):
    """Normalised least mean squares: w ← w + μ·e·x* / (δ + ‖x‖²). The filter to try first.

    It is stable for 0 ≤ μ < 2 and fastest at 1. The error settles about μ / (2 − μ) of the noise power above the noise.

    Reference: Haykin (2014), "Adaptive Filter Theory".

    Args:
        num_taps: The length of the impulse response.
        step_size: μ.
        regularization: δ. An input whose ‖x‖² is below it hardly moves the taps.
        learnable: Whether the step size is a parameter.
        progress: Whether to show a bar.

    Example:
        >>> x = torch.randn(500)
        >>> d = 0.5 * x - 0.25 * torch.cat([torch.zeros(1), x[:-1]])
        >>> NLMS(num_taps=2, step_size=0.5)(x, d).taps
        tensor([ 0.5000, -0.2500])
    """

    def __init__(
        self,
        num_taps: int = 128,
        step_size: Value = 0.5,
        *,
        regularization: Value = 1e-3,
        learnable: bool = False,
        progress: bool | None = None,
    ) -> None:
        super().__init__(num_taps, progress=progress)
        self._register(learnable, step_size=step_size)
        self._register(regularization=regularization)

    def _gains(self, values: dict[str, Tensor], energy: Tensor) -> Tensor:
        return values["step_size"] / (values["regularization"] + energy)


def lms_step_size(step_size: Value | None, num_taps: int) -> Value:
    """``step_size``, or one that suits an input of unit power."""
    return 0.2 / checks.count("num_taps", num_taps) if step_size is None else step_size
