"""Restores with the learned prior: half-quadratic splitting, and then the predicted error."""

import copy
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from .._base.progress import Callback
from ..layers import Estimate, HalfQuadratic
from ..layers.base import State, Verdict
from ..layers.proximal.half_quadratic import HalfQuadraticIteration
from ..linalg.conjugate_gradient import LinearMap
from ..model import Model, objective_of
from ..model.objective import Objective
from ..networks.denoiser import Denoiser
from ..networks.weights import PriorNetworks
from ..priors import PlugAndPlay
from . import clues, highlights
from .method import LEVEL, Method, Solution, on_other_scale
from .problem import Problem

__all__ = ["Learned", "solve"]

# Conjugate gradients mostly settle the margins, which matter less in a large tile.
_SOLVE_ITERATIONS = 14
_SOLVE_ITERATIONS_IF_LARGE = 7
_LARGE_TILE = 512**2
_NUM_LAYERS = 16
_NUM_LAYERS_WITHOUT_BLUR = 20  # only the denoiser fills in what was not seen, a little in each layer


@dataclass(frozen=True)
class Scene(Estimate):
    """An estimate on the encoded scale, margins included.

    Attributes:
        clues: ``(channels, clues + traits, height, width)``, for the network that predicts its errors.
    """

    clues: Tensor


class Learned(Method):
    """Half-quadratic splitting with the denoiser of ``networks``, and their predicted error."""

    name = "learned"

    def __init__(self, networks: PriorNetworks, callbacks: Sequence[Callback] = ()) -> None:
        self.networks = networks
        self.callbacks = callbacks

    def solve(self, tile: Problem, index: int) -> Solution:
        error = self.networks.error
        scene = solve(tile, self.networks.denoiser, () if index else self.callbacks)
        window = tile.degradation.window(tuple(tile.image.shape))
        mean = scene.mode[window]
        scale = error(scene.clues)[:, 0][window]
        half_width = error.half_width(LEVEL) * scale
        maps = {
            "mean": mean,
            "std": error.std_factor * scale,
            "lower": mean - half_width,
            "upper": mean + half_width,
        }
        if tile.response.stores_light and not tile.response.is_linear:
            maps = on_other_scale(maps, tile.response.decode)
        return Solution(maps, tile.response.decode(scene.mode), bool(mean.isfinite().all()))

    def half_width(self, level: float) -> float:
        return self.networks.error.half_width(level)


def solve(problem: Problem, denoiser: Denoiser, callbacks: Iterable[Callback] = ()) -> Scene:
    """Restore ``problem`` by half-quadratic splitting with ``denoiser``.

    Returns:
        The scene behind the picture, with its margins.
    """
    start = problem.degradation.enlarge(problem.image)
    is_blurred = problem.degradation.kernel is not None
    only_has_holes = not is_blurred and problem.degradation.factor == 1
    if problem.is_plain and (problem.known.all() or only_has_holes):
        operator, gaussian, y = problem.gaussian()
        likelihood: Any = gaussian
    else:
        operator = problem.degradation.operator(tuple(problem.image.shape))
        y = problem.response.decode(problem.image)
        std = problem.noise_in_light()
        if is_blurred and problem.has_highlights:
            rough = highlights.rough_scene(problem)
            start = problem.response.encode(rough)
            std = torch.hypot(std, highlights.glare(problem, rough))
        likelihood = problem.sensor(std)
    posterior = Model(operator, likelihood, PlugAndPlay(denoiser))(y)
    scene = _Splitting(problem)(posterior, start, callbacks=callbacks)
    assert isinstance(scene, Scene)
    return scene


class _Splitting(HalfQuadratic):
    def __init__(self, problem: Problem) -> None:
        is_blurred = problem.degradation.kernel is not None
        is_large = problem.image[0].numel() > _LARGE_TILE
        super().__init__(
            _NUM_LAYERS if is_blurred else _NUM_LAYERS_WITHOUT_BLUR,
            solve_iterations=_SOLVE_ITERATIONS_IF_LARGE if is_large else _SOLVE_ITERATIONS,
            progress=False,
        )
        self.problem = problem

    def iteration(self, problem: Any) -> HalfQuadraticIteration:
        return _Iteration(objective_of(problem), self)

    def _warn(self, verdict: Verdict, needs_fixed_point: bool) -> None:
        """The check of the fit speaks for the whole picture."""


class _Iteration(HalfQuadraticIteration):
    """x is on the encoded scale. ``_before`` and ``_halfway`` keep earlier values of it, as clues to its error."""

    turns = 0
    is_mirrored = False

    def __init__(self, objective: Objective, layer: _Splitting) -> None:
        self.problem = layer.problem
        super().__init__(objective, layer)

    def typical_precision(self) -> Tensor:
        return torch.as_tensor(self.problem.level).to(self.objective.zero) ** -2

    def start(self, init: Tensor | None) -> State:
        state = super().start(init)
        return state | {"_before": state["x"], "_halfway": state["x"]}

    def adapt(self, state: State, layer: int) -> State:
        halfway = state["x"] if layer == self.num_levels // 2 else state["_halfway"]
        return super().adapt(state, layer) | {"_before": state["x"], "_halfway": halfway}

    def at(self, layer: int) -> Self:
        """Each layer shows the denoiser another of the picture's eight orientations, so that its own errors cancel."""
        turned = copy.copy(self)
        turned.turns = layer % 4
        turned.is_mirrored = layer % 8 in (1, 3, 4, 6)
        return turned

    def denoise(self, fitted: Tensor, level: Tensor, penalty: Tensor) -> Tensor:
        mirrored = (-1,) if self.is_mirrored else ()
        shown = fitted.flip(mirrored).rot90(self.turns, (-2, -1))
        return super().denoise(shown, level, penalty).rot90(-self.turns, (-2, -1)).flip(mirrored)

    def quadratic_model(self, x: Tensor) -> tuple[Tensor, LinearMap]:
        """By Gauss and Newton, where the blur acts on decoded values."""
        response = self.problem.response
        if response.is_linear:
            return super().quadratic_model(x)
        slope = response.slope(x)
        gradient, hessian = super().quadratic_model(response.decode(x))
        return slope * gradient, lambda v: slope * hessian(slope * v)

    def result(self, state: State, verdict: Verdict) -> Scene:
        assert self.gram is not None
        x = state["x"]
        gradient, _ = self.quadratic_model(x)
        trace = clues.Trace(
            x=x,
            earlier=[state[key] for key in ("fitted", "_before", "_halfway")],
            misfit=gradient / self.precision,
            gram=self.gram,
            penalty=self.penalty,
            first_level=state["_first_level"],
            last_level=self.last_level,
        )
        return Scene(x, *verdict, clues.gather(self.problem, trace))
