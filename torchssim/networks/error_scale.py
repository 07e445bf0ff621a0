"""The network that predicts how wrong each restored pixel is."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from .unet import UNet, local_rms

NUM_CLUES = 15
NUM_TRAITS = 9
_LEVELS = torch.tensor([0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.85, 0.9, 0.95, 0.98, 0.99, 0.999])
_LEAST_SHARE = 1e-2


class ErrorScale(nn.Module):
    """Predicts the scale of each pixel's error from clues that a restoration leaves, and calibrates it.

    The clues are in the picture's units, and so is the prediction. The first clue is a positive reference scale. After
    the clues come the traits, which have no unit and tell the kinds of problem apart.

    Attributes:
        quantiles: Those of the absolute error over its prediction, on held-out pictures.
        std_factor: The root mean square of the same ratio.
    """

    quantiles: Tensor
    std_factor: Tensor

    def __init__(self, widths: Sequence[int] = (24, 32, 48)) -> None:
        super().__init__()
        self.unet = UNet(2 * NUM_CLUES - 1 + NUM_TRAITS, 1, widths)
        self.register_buffer("quantiles", -torch.log1p(-_LEVELS))  # Laplace's, until it is calibrated
        self.register_buffer("std_factor", torch.tensor(2**0.5))

    def forward(self, clues: Tensor) -> Tensor:
        """Predict the size of each pixel's error from ``clues``, ``(batch, clues + traits, height, width)``.

        Returns:
            A positive tensor ``(batch, 1, height, width)``.
        """
        reference, others, traits = clues.split([1, NUM_CLUES - 1, NUM_TRAITS], 1)
        relative = others / reference
        spread = local_rms(relative, _LEAST_SHARE).log() / 2
        inputs = torch.cat([torch.ones_like(reference), relative.asinh(), spread, traits], 1)
        return reference * (nn.functional.softplus(self.unet(inputs)) + _LEAST_SHARE)

    def calibrate(self, ratios: Tensor) -> None:
        """Take the quantiles of these absolute errors over their predictions."""
        ordered = ratios.flatten().sort().values
        self.quantiles.copy_(ordered[(_LEVELS * len(ordered)).long()])
        self.std_factor.copy_(ordered.square().mean().sqrt())

    def half_width(self, level: float) -> float:
        """Look up how wide the central interval of probability ``level`` is.

        It is linear in log(1 − level) between the calibrated levels and beyond them, as for a Laplace distribution.

        Returns:
            Its half-width, as a multiple of the prediction.
        """
        knots = -torch.log1p(-_LEVELS)
        place = -torch.log1p(-knots.new_tensor(level))
        upper = int(torch.searchsorted(knots, place).clamp(1, len(knots) - 1))
        share = (place - knots[upper - 1]) / (knots[upper] - knots[upper - 1])
        below, above = self.quantiles[upper - 1 : upper + 1].tolist()
        return below + float(share) * (above - below)
