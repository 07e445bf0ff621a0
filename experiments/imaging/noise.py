"""The noise level of an image, from the image alone."""

import torch
from torch import Tensor
from torch.nn.functional import max_pool2d

_MEDIAN_OF_ABSOLUTE_NORMAL = 0.6745
_LEAST_SHARE = 1e-3


def estimate_noise(image: Tensor, known: Tensor | None = None) -> float:
    """The standard deviation of white noise in ``(channels, height, width)``.

    Second differences along both axes cancel smooth content (Immerkær, 1996), and their median ignores edges.
    Windows that are exactly flat, as in clipped highlights, or that touch a pixel that is not ``known``, are left
    out. The result is at least 0.1% of the image's own standard deviation.
    """
    detail = image.diff(n=2, dim=-1).diff(n=2, dim=-2) / 6
    usable = max_pool2d(image, 3, 1) > -max_pool2d(-image, 3, 1)
    if known is not None:
        usable &= max_pool2d((~known).float(), 3, 1) == 0
    if not usable.any():
        raise ValueError(
            "the noise level cannot be estimated, as no 3×3 block is fully known; set data.noise_std"
        )
    estimate = detail[usable].abs().median() / _MEDIAN_OF_ABSOLUTE_NORMAL
    return torch.maximum(estimate, _LEAST_SHARE * image.std()).item()
