"""What a restoration leaves behind, from which ``ErrorScale`` predicts its errors."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._base.tensors import probe
from ..networks.unet import detail, local_rms, plane, smoothed, wide_mean
from ..operators.gram import Gram
from .degradations import Blur
from .problem import Problem

_DETAIL_SHARE = 0.25  # of the first noise level: the size of a photograph's fine detail
_EDGE_REACH = 8  # in standard deviations of the PSF
_LEAST_RATIO = 0.01  # keeps the logarithms finite


class Trace(NamedTuple):
    """The end of a half-quadratic splitting. Its pictures are ``(channels, height, width)``, with margins.

    Attributes:
        x: The estimate.
        earlier: The last fit to the data, and the estimates one layer before and halfway.
        misfit: Aᵀ(Ax − y).
        gram: AᵀA, or its stand-in.
        penalty: The last layer's, relative to the data's precision.
        first_level: The denoiser's noise level in the first layer.
        last_level: That in the last layer, which is the picture's.
    """

    x: Tensor
    earlier: Sequence[Tensor]
    misfit: Tensor
    gram: Gram
    penalty: Tensor
    first_level: Tensor
    last_level: Tensor


def gather(problem: Problem, trace: Trace) -> Tensor:
    """Collect the error network's inputs. One network serves every kind of problem.

    Returns:
        The clues and then the traits, ``(channels, clues + traits, height, width)``.
    """
    x = trace.x
    level = trace.last_level
    wiener_shift = (level / (_DETAIL_SHARE * trace.first_level)).square()  # for this picture's contrast

    def left_to_prior(part: Tensor, shift: Tensor) -> Tensor:
        return shift * trace.gram.solve(part[:, 0], shift)[:, None]

    texture = detail(x[:, None])
    contrast = local_rms(texture, level)
    unresolved = left_to_prior(texture, wiener_shift)
    # The finest octaves tell a soft scene from a sharp one.
    smooth = smoothed(texture)
    finest = texture - smooth
    # What a Wiener filter finds in the residual: noise, and any grain or detail that the denoiser took for noise.
    unexplained = trace.gram.solve(trace.misfit, wiener_shift)[:, None]
    noise = probe(x)
    solved = trace.gram.solve(noise, wiener_shift)
    error_gain = (noise * solved).mean().abs()
    noise_gain = (solved * (noise - wiener_shift * solved)).mean().abs()
    held = (problem.known & ~problem.saturated).to(x)
    operator = problem.degradation.operator(tuple(held.shape))
    unseen = 1 - problem.degradation.factor**2 * operator.adjoint(held)[:, None]
    psf_share = problem.psf_error_std / problem.level
    clues = [
        local_rms(unresolved, level) + 0.03 * contrast,
        texture,
        left_to_prior(texture, trace.penalty),
        unresolved,
        *((x - earlier)[:, None] for earlier in trace.earlier),
        unseen * contrast,
        plane(level * error_gain.sqrt(), texture),
        plane(level, texture),
        plane(level * psf_share, texture),
        finest,
        smooth - smoothed(smoothed(smoothed(smooth))),
        left_to_prior(finest, wiener_shift),
        unexplained,
    ]
    traits = [
        unseen,
        local_rms(texture - texture.mean(0), level / 10) / contrast,
        plane(len(x) > 1, texture),
        plane(problem.degradation.kernel is not None, texture),
        plane(psf_share, texture),
        plane(math.tanh(math.log(problem.level / problem.noise_std)), texture),  # 0 for white noise
        _log_ratio(wide_mean(unexplained.square()), level.square() * (noise_gain + _LEAST_RATIO)),
        _log_ratio(10 * wide_mean(finest.square()), wide_mean(texture.square()) + level.square()) / 2,
        plane(_nearness_to_edge(problem, x), texture),
    ]
    return torch.cat(clues + traits, 1)


def _log_ratio(power: Tensor, reference: Tensor) -> Tensor:
    return (power / reference + _LEAST_RATIO).log()


def _nearness_to_edge(problem: Problem, scene: Tensor) -> Tensor | float:
    """1 at the picture's edges, and 0 far from them. The unknown scene beyond an edge causes errors well inside it."""
    blur = problem.degradation
    if not isinstance(blur, Blur) or blur.boundary != "valid":
        return 0.0
    weights = blur.psf.abs().sum(0)
    nearness = []
    for side, (before, after), profile in zip(
        scene.shape[1:], blur.margins, (weights.sum(1), weights.sum(0)), strict=True
    ):
        shares = profile / profile.sum()
        taps = torch.arange(len(shares)).to(shares)
        variance = (shares * (taps - (shares * taps).sum()).square()).sum() + 1 / 12
        places = torch.arange(side).to(shares)
        distance = torch.minimum(places - before, side - 1 - after - places).relu()
        nearness.append((-distance / (_EDGE_REACH * variance.sqrt())).exp())
    down, across = nearness
    return 1 - (1 - down[:, None]) * (1 - across)
