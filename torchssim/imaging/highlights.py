"""Lights that are brighter than the sensor's range."""

import torch
from torch import Tensor

from .problem import Problem

_NUM_ITERATIONS = 100
_PEDESTAL = 0.01  # as a share of the saturation level; it keeps the updates positive
_DISTRUST = 0.15


def rough_scene(problem: Problem) -> Tensor:
    """In light, by Richardson and Lucy's updates with momentum, in which a saturated pixel is a lower bound.

    They multiply, so a light reaches many times the saturation level. Steps that add would spread it into ripples
    (Whyte, Sivic and Zisserman, 2014, "Deblurring shaken and partially saturated images").
    """
    light = problem.response.decode(problem.image)
    floor = light.min() - _PEDESTAL * (light.max() - light.min()).clamp_min(problem.level)
    y = light - floor
    operator = problem.degradation.operator(tuple(y.shape)).prepared(y)
    least = 1e-2 * y.min()
    seen = operator.adjoint(torch.ones_like(y)).abs() + 1e-3
    scene = previous = problem.degradation.enlarge(y)
    for iteration in range(_NUM_ITERATIONS):
        ahead = scene * (scene / previous) ** (iteration / (iteration + 3))
        blurred = operator(ahead).clamp_min(least)
        is_silent = ~problem.known | (problem.saturated & (blurred > y))
        excess = torch.where(is_silent, 0, y / blurred - 1)
        previous = scene
        scene = (ahead * (1 + operator.adjoint(excess) / seen)).clamp_min(least)
    return scene + floor


def glare(problem: Problem, scene: Tensor) -> Tensor:
    """A standard deviation for each pixel, in proportion to the light that reaches it from beyond the saturation level.

    The exact shape of such a light is unknown, and a small error in it outweighs the noise.
    """
    top = problem.response.decode(problem.image).max()
    return _DISTRUST * problem.degradation.operator(tuple(problem.image.shape))((scene - top).relu())
