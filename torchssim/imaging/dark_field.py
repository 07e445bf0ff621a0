"""Pictures of sparse lights on a dark field, as in astronomy and fluorescence."""

import math

import torch
from torch import Tensor
from torch.nn.functional import max_pool2d

from ..operators import FiniteDifference
from ..priors import Box, GroupL1, TotalVariation
from ..priors.composite import Part
from . import highlights
from .problem import Problem, around_patches
from .response import Photons, mean_around

_SAMPLE_PIXELS = 2**20
_MAX_SKY_SPREAD = 2.2  # its interquartile range, in noise levels. That of noise alone is 1.35.
_NUM_NEIGHBOURS = 24  # in mean_around
_MIN_PEAK = 10  # above the median, in interquartile ranges

_SKY_WEIGHT = 0.5  # over the noise level
_BRIGHT = 50  # above the sky, in noise levels
_BOUND_MARGIN = 1  # in noise levels
_NOISE_RANGE = 5  # in noise levels: nine pixels of noise alone seldom span more


def is_dark_field(problem: Problem) -> bool:
    """Whether most of the picture is dark and flat, and the rest far brighter."""
    light = problem.response.decode(problem.image.detach())
    noise_std = problem.reported_noise_std()
    if isinstance(problem.response, Photons):  # a few photons have a long upper tail, whatever the scene
        light = mean_around(light)
        noise_std /= _NUM_NEIGHBOURS**0.5
    values = light[problem.known]
    values = values[:: 1 + len(values) // _SAMPLE_PIXELS]
    low, quarter, median, three_quarters, peak = values.quantile(
        values.new_tensor([0.01, 0.25, 0.5, 0.75, 0.999])
    )
    spread = three_quarters - quarter
    has_bright_lights = peak - median > torch.maximum(_MIN_PEAK * spread, 5 * (median - low))
    is_noise = spread < _MAX_SKY_SPREAD * noise_std
    is_mostly_sky = is_noise and peak - median > 1.5 * (median - low)
    is_dark = peak - median > 2 * median.abs()
    return bool(is_dark and (has_bright_lights or is_mostly_sky))


def sky_prior(tile: Problem, weight: Tensor | float) -> TotalVariation:
    """Total variation with ``weight`` on the lights of a tile, and with enough on its sky to keep that quiet.

    One weight for the whole picture is about 1 / its mean gradient. Bright lights make that far too low for the sky,
    whose noise is then sharpened. So the weight follows the noise level wherever neighbouring pixels differ by no more
    than noise, and falls quickly to ``weight`` elsewhere. The raised part carries no gradient.
    """
    light = tile.response.decode(tile.image.detach())
    noise = tile.noise_in_light().detach().median()
    local_range = max_pool2d(light, 3, 1, 1) + max_pool2d(-light, 3, 1, 1)
    contrast = (local_range / (_NOISE_RANGE * noise)).clamp_min(1)
    sky_weights = tile.degradation.enlarge(_SKY_WEIGHT / noise / contrast.square())
    return _SkyVariation(sky_weights.clamp_min(weight))


def above_sky(tile: Problem) -> Box:
    """A lower bound, just below the darkest pixel. Without it, dark rings surround a bright light."""
    light = tile.response.decode(tile.image.detach())
    return Box(light.min() - _BOUND_MARGIN * tile.noise_in_light().detach().median(), math.inf)


def with_sharp_lights(tile: Problem, scene: Tensor) -> Tensor:
    """``scene``, deconvolved around very bright lights. A sampler would take too long to gather them."""
    light = tile.response.decode(tile.image.detach())
    is_bright = light - light.median() > _BRIGHT * tile.noise_in_light().detach()
    near_bright = around_patches(is_bright, tile.degradation.kernel)
    if tile.degradation.kernel is None or not near_bright.any():
        return scene
    return torch.where(
        tile.degradation.enlarge(near_bright.to(scene)) > 0, highlights.rough_scene(tile), scene
    )


class _SkyVariation(TotalVariation):
    def parts(self, shape: tuple[int, ...]) -> list[Part]:
        return [(_LeastStiffNorm(self.weight, dim=0), FiniteDifference(shape))]


class _LeastStiffNorm(GroupL1):
    def stiffness(self, x: Tensor, event_ndim: int | None = None) -> Tensor:
        """The least weight sets a sampler's step. With the sky's short steps, the lights would not mix."""
        return super().stiffness(x).amin()
