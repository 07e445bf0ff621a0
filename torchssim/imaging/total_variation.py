"""Restores with total variation: SAPG estimates its weight, and SK-ROCK samples the posterior."""

import warnings
from statistics import NormalDist
from typing import Any

import torch
from torch import Tensor

from .._base.engine import ConvergenceWarning
from ..diagnostics import credible_interval
from ..estimation import SAPG
from ..layers import ADMM
from ..likelihoods import Gaussian
from ..model import Model, Posterior
from ..priors import NonNegative, Sum, TotalVariation
from ..samplers import SKROCK, Draws
from . import dark_field, highlights, tiles
from .method import LEVEL, Maps, Method, Solution, on_other_scale
from .problem import Problem

__all__ = ["Sampling", "maps_of", "posterior_images"]

# Quantiles of fewer stored draws are too coarse, and the interval becomes mean ± 1.645 std.
_MIN_DRAWS_FOR_QUANTILES = 100
_MAX_STORED_BYTES = 2**28
# The most precise pixel sets the step of all, so none counts as more precise than this share of the typical noise.
_LEAST_NOISE_SHARE = 0.4
_START_ITERATIONS = 100


class Sampling(Method):
    """The model is linear in light. A subclass may bring its own prior and engines.

    Args:
        weight: The prior's; by default it is estimated from a tile of typical contrast.
        progress: Whether the engines draw bars.
    """

    name = "skrock"
    max_estimates = 4
    quiets_sky = True
    """Whether an estimated weight is raised on the empty parts of a dark field."""

    def __init__(self, weight: float | None = None, progress: bool | None = None) -> None:
        self.given_weight = weight
        self.weight: Tensor | float | None = weight
        self.progress = progress

    def begin(self, problem: Problem) -> None:
        self.weight = self.given_weight
        self._position = None
        # Most of a stack's light is out of focus. Only the bound at zero keeps that from turning into ripples.
        self._is_non_negative = problem.image.ndim > 3 and _is_light(problem)
        may_raise_weight = self.quiets_sky and self.weight is None and problem.image.ndim == 3
        self._has_sky = may_raise_weight and dark_field.is_dark_field(problem)
        if self.weight is None:
            tile = tiles.typical(problem)
            with torch.no_grad():
                found = self.settled_estimate(*self._posterior(tile, None))
            self.weight = found.weight
            # The estimator takes no bound at the sky, so its last scene may have rings.
            self._position = found.position[0] if tile is problem and not self._has_sky else None

    def solve(self, tile: Problem, index: int) -> Solution:
        posterior, start = self._posterior(tile, self.weight)
        result = self.infer(posterior, start if self._position is None else self._position, index)
        scenes = maps_of(result)
        window = tile.degradation.window(tuple(tile.image.shape))
        maps = {name: scene[window] for name, scene in scenes.items()}
        if not tile.response.stores_light:
            maps = on_other_scale(maps, tile.response.encode)
        return Solution(maps, next(iter(scenes.values())), bool(result.converged))

    def prior(self, shape: tuple[int, ...], weight: Tensor | float | None) -> Any:
        """Make the prior on a scene of this ``shape``. A ``weight`` of ``None`` is yet to be estimated.

        Returns:
            The prior.
        """
        return TotalVariation(1.0 if weight is None else weight)

    def settled_estimate(self, posterior: Posterior, start: Tensor) -> Any:
        """Repeat :meth:`estimate` until the weight settles. In an empty sky, where the data say little, one run is too
        few.

        Returns:
            The last :class:`~torchssim.estimation.WeightEstimate`.
        """
        for _ in range(self.max_estimates - 1):
            with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
                found = self.estimate(posterior, start)
            if found.converged:
                return found
            start = found.position[0]
        return self.estimate(posterior, start)

    def estimate(self, posterior: Posterior, start: Tensor) -> Any:
        """Run the estimator of the prior's weight once, from the scene ``start``.

        Returns:
            A :class:`~torchssim.estimation.WeightEstimate`.
        """
        return SAPG(120, sampler=SKROCK(prox_iterations=3), progress=self.progress)(posterior, start)

    def infer(self, posterior: Posterior, start: Tensor, index: int) -> Any:
        """Run the engine on tile number ``index``, from the scene ``start``.

        Returns:
            The engine's result.
        """
        sampler = SKROCK(
            1200,
            20,
            prox_iterations=3,
            num_chains=1,
            max_stored_bytes=_MAX_STORED_BYTES,
            progress=self.progress,
        )
        return sampler(posterior, start)

    def bounded(self, prior: Any) -> Any:
        """Restrict ``prior`` to scenes that are not negative.

        Returns:
            The restricted prior.
        """
        return Sum(prior, NonNegative())

    def _posterior(self, tile: Problem, weight: Tensor | float | None) -> tuple[Posterior, Tensor]:
        """With a rough scene to start from."""
        light = tile.response.decode(tile.image)
        start = tile.degradation.enlarge(light)
        operator = tile.degradation.operator(tuple(light.shape))
        if self._is_non_negative:
            fit = ADMM(_START_ITERATIONS, progress=False)
            with torch.no_grad():
                start = fit(Model(operator, Gaussian(tile.level), NonNegative()).to(light)(light), start).mode
        if self._has_sky:
            start = dark_field.with_sharp_lights(tile, start)
        if tile.is_plain:
            operator, gaussian, y = tile.gaussian()
            likelihood: Any = gaussian
        else:
            y = light
            std = tile.noise_in_light()
            std = std.clamp_min(_LEAST_NOISE_SHARE * std.median())
            if tile.degradation.kernel is not None and tile.has_highlights:
                start = highlights.rough_scene(tile)
                std = torch.hypot(std, highlights.glare(tile, start))
            likelihood = tile.sensor(std)
        if self._has_sky and weight is not None:
            prior = Sum(dark_field.sky_prior(tile, weight), dark_field.above_sky(tile))
        else:
            prior = self.prior(tuple(operator.input_shape), weight)
        model = Model(operator, likelihood, self.bounded(prior) if self._is_non_negative else prior)
        return model.to(light)(y), start


def _is_light(problem: Problem) -> bool:
    """Whether no background has been subtracted: the picture goes below zero by no more than noise explains."""
    light = problem.response.decode(problem.image.detach())
    return bool(
        (light < -3 * problem.noise_in_light().detach()).float().mean() < 0.005 and light.median() >= 0
    )


def maps_of(result: Any) -> Maps:
    """Collect the images in an engine's result.

    Returns:
        Tensors ``(channels, *spatial)`` by name: the estimate first, and then its error bars if it has any.
    """
    if isinstance(result, Draws):
        return posterior_images(result.mean, result.std, result.samples if result.thinning else None)
    return posterior_images(result.mean, result.std, None) if result.mode is None else {"mode": result.mode}


def posterior_images(mean: Any, std: Any, samples: Any) -> Maps:
    """Add the bounds of the 90% intervals to a posterior's mean and standard deviation.

    Returns:
        ``mean``, ``std``, ``lower`` and ``upper`` by name, each shaped like ``mean``.
    """
    if samples is not None and samples.shape[:2].numel() >= _MIN_DRAWS_FOR_QUANTILES:
        lower, upper = credible_interval(samples, LEVEL)
    else:
        half_width = NormalDist().inv_cdf((1 + LEVEL) / 2) * std
        lower = mean - half_width
        upper = mean + half_width
    return {"mean": mean, "std": std, "lower": lower, "upper": upper}
