"""A small U-Net that is quick on a CPU."""

import itertools
from collections.abc import Sequence

import torch
from torch import Tensor, nn


class _Residual(nn.Module):
    """x + conv(relu(conv(x))). It starts as the identity."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.first = nn.Conv2d(width, width, 3, padding=1, bias=False)
        self.second = nn.Conv2d(width, width, 3, padding=1, bias=False)
        nn.init.kaiming_normal_(self.first.weight)
        nn.init.zeros_(self.second.weight)

    def forward(self, x: Tensor) -> Tensor:
        return x + self.second(self.first(x).relu_())


class UNet(nn.Module):
    """Maps ``(batch, inputs, height, width)`` to ``(batch, outputs, height, width)``, for sides of any length.

    It folds each 2×2 block of pixels into channels, so its finest level has half the resolution. It has no biases,
    so scaling its input by a positive number scales its output alike (Mohan et al., 2020,
    https://arxiv.org/abs/1906.05478). Its output starts as zero.

    Args:
        inputs: The channels that it reads.
        outputs: The channels that it writes.
        widths: The channels at each level, from the finest.
    """

    def __init__(self, inputs: int, outputs: int, widths: Sequence[int]) -> None:
        super().__init__()
        self.widths = tuple(widths)
        steps = list(itertools.pairwise(widths))
        self.head = nn.Conv2d(4 * inputs, widths[0], 3, padding=1, bias=False)
        self.encoders = nn.ModuleList(_Residual(fine) for fine, _ in steps)
        self.downs = nn.ModuleList(nn.Conv2d(fine, coarse, 2, stride=2, bias=False) for fine, coarse in steps)
        self.middle = _Residual(widths[-1])
        self.ups = nn.ModuleList(
            nn.ConvTranspose2d(coarse, fine, 2, stride=2, bias=False) for fine, coarse in steps
        )
        self.decoders = nn.ModuleList(_Residual(fine) for fine, _ in steps)
        self.tail = nn.Conv2d(widths[0], 4 * outputs, 3, padding=1, bias=False)
        nn.init.zeros_(self.tail.weight)

    def forward(self, x: Tensor) -> Tensor:
        height, width = x.shape[-2:]
        stride = 2 ** len(self.widths)
        x = nn.functional.pad(x, (0, -width % stride, 0, -height % stride), mode="replicate")
        x = nn.functional.pixel_unshuffle(x, 2)
        x = self.head(x.permute(0, 2, 3, 1).contiguous().permute(0, 3, 1, 2))  # channels last is faster
        skipped = []
        for encoder, down in zip(self.encoders, self.downs, strict=True):
            skipped.append(encoder(x))
            x = down(skipped[-1])
        x = self.middle(x)
        for up, decoder in zip(reversed(self.ups), reversed(self.decoders), strict=True):
            x = decoder(up(x) + skipped.pop())
        return nn.functional.pixel_shuffle(self.tail(x), 2)[..., :height, :width].contiguous()


def detail(x: Tensor) -> Tensor:
    """Pictures ``(batch, channels, height, width)`` less their :func:`wide_mean`."""
    return x - wide_mean(x)


def wide_mean(x: Tensor) -> Tensor:
    """The mean of pictures ``(batch, channels, height, width)`` over about 24 pixels around each."""
    height, width = x.shape[-2:]
    padded = nn.functional.pad(x, (0, -width % 8, 0, -height % 8), mode="replicate")
    blocks = nn.functional.avg_pool2d(padded, 8)
    blocks = nn.functional.avg_pool2d(nn.functional.pad(blocks, (1, 1, 1, 1), mode="replicate"), 3, stride=1)
    mean = nn.functional.interpolate(blocks, scale_factor=8, mode="bilinear")
    return mean[..., :height, :width]


def plane(value: Tensor | float, like: Tensor) -> Tensor:
    """``value``, spread over one channel of the pictures ``like``."""
    return value * torch.ones_like(like[:, :1])


def smoothed(x: Tensor) -> Tensor:
    """Pictures ``(batch, channels, height, width)`` under a 3×3 binomial filter."""
    x = nn.functional.pad(x, (1, 1, 1, 1), mode="replicate")
    return _neighbour_sums(x, (1, 1)) / 16


def local_rms(x: Tensor, floor: Tensor | float) -> Tensor:
    """The root mean square of ``x`` over about 7×7 pixels around each, with ``floor`` added in quadrature."""
    squares = nn.functional.pad(x.square(), (3, 3, 3, 3), mode="replicate")
    return (_neighbour_sums(squares, (1, 2, 1, 2)) / 256 + floor**2).sqrt()


def _neighbour_sums(x: Tensor, distances: Sequence[int]) -> Tensor:
    """Add pixels that lie each of these distances apart, down and across. It is quicker than pooling on a CPU."""
    for distance in distances:
        x = x[..., distance:, :] + x[..., :-distance, :]
        x = x[..., distance:] + x[..., :-distance]
    return x
