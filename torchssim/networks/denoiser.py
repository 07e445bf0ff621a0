"""The denoiser behind the learned prior."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from .unet import UNet, detail, plane


class Denoiser(nn.Module):
    """Removes white Gaussian noise of a given level from grey or RGB pictures.

    It has no units of its own: D(a·x + b, a·σ) = a·D(x, σ) + b for any a > 0 and b. One network serves both kinds of
    picture. It works on a luminance and two colour differences, and for a grey picture those differences are zero and
    free of noise.

    Args:
        widths: The channels at each level of its U-Net.
    """

    def __init__(self, widths: Sequence[int] = (48, 64, 96)) -> None:
        super().__init__()
        self.unet = UNet(5, 3, widths)

    def forward(self, x: Tensor, sigma: Tensor | float) -> Tensor:
        """Denoise ``x``, ``(batch, channels, height, width)``. Channels other than three are taken one by one.

        Args:
            x: The noisy pictures.
            sigma: The noise's standard deviation: a scalar, or one for each picture.

        Returns:
            The posterior mean of the clean pictures, shaped like ``x``.
        """
        if x.ndim != 4:
            raise ValueError(
                "the learned denoiser takes pictures of shape (channels, height, width), "
                f"but one problem has shape {tuple(x.shape[1:])}"
            )
        if x.is_complex():
            part = sigma / 2**0.5
            return torch.complex(self(x.real, part), self(x.imag, part))
        level = torch.as_tensor(sigma, dtype=x.dtype, device=x.device).reshape(-1, 1, 1, 1)
        if x.shape[1] == 3:
            noise = self.noise(to_opponent(x), level, level)
            return x - from_opponent(noise)
        level = level.expand(*x.shape[:2], 1, 1).flatten(0, 1)[:, None]
        luminance = nn.functional.pad(x.flatten(0, 1)[:, None], (0, 0, 0, 0, 0, 2))
        return x - self.noise(luminance, level, torch.zeros_like(level))[:, 0].reshape(x.shape)

    def noise(self, opponent: Tensor, luminance_std: Tensor, colour_std: Tensor) -> Tensor:
        """Estimate the noise in pictures of opponent colours, given its level in the luminance and in the differences.

        Returns:
            The noise, shaped like ``opponent``.
        """
        levels = [plane(luminance_std, opponent), plane(colour_std, opponent)]
        return self.unet(torch.cat([detail(opponent), *levels], 1))


def to_opponent(rgb: Tensor) -> Tensor:
    """Turn RGB along axis 1 into luminance, red against blue, and green against both. The map is orthogonal.

    Returns:
        A tensor shaped like ``rgb``.
    """
    red, green, blue = rgb.unbind(1)
    parts = [(red + green + blue) / 3**0.5, (red - blue) / 2**0.5, (red - 2 * green + blue) / 6**0.5]
    return torch.stack(parts, 1)


def from_opponent(opponent: Tensor) -> Tensor:
    """The inverse of :func:`to_opponent`."""
    grey = opponent[:, 0] / 3**0.5
    red = opponent[:, 1] / 2**0.5
    magenta = opponent[:, 2] / 6**0.5
    return torch.stack([grey + red + magenta, grey - 2 * magenta, grey - red + magenta], 1)
