"""The course of one restoration: choose a method, solve the tiles, and check the fit."""

from collections.abc import Iterable
from dataclasses import dataclass

from .._base.engine import warn_about_result
from . import fit_check, tiles
from .dark_field import is_dark_field
from .diagnosis import Capture, Findings
from .method import Maps, Method
from .problem import Problem

__all__ = ["Outcome", "run", "unlike_a_photograph", "uses_learned_prior", "white_of"]

_STACK = "this is a stack"


@dataclass(frozen=True)
class Outcome:
    """A restored picture.

    Attributes:
        maps: On the scale of the user's picture.
        converged: Whether the engines converged, and the result fits the picture.
        residual: The root mean square of the misfit, as a multiple of the noise's.
    """

    maps: Maps
    converged: bool
    residual: float


def white_of(brightest: float) -> float:
    """Choose the scale of a picture whose largest magnitude is ``brightest``.

    Returns:
        The value that counts as white.
    """
    return 1.0 if 0.25 <= brightest <= 1.5 or brightest == 0 else brightest


def unlike_a_photograph(problem: Problem, capture: Capture) -> str | None:
    """Check whether the learned prior, which knows only photographs, suits a picture.

    Returns:
        The reason why it does not, or ``None`` if it does.
    """
    if problem.image.ndim > 3:
        return _STACK
    if capture.is_eight_bit or not problem.response.stores_light or problem.has_highlights:
        return None
    if is_dark_field(problem):
        return "this picture has sparse lights on a dark field, as in astronomy or fluorescence"
    return None


def uses_learned_prior(wish: bool | None, objections: Iterable[str | None], notes: list[str]) -> bool:
    """Choose between the learned prior and total variation, for a batch of problems.

    ``wish`` is the user's choice, or ``None`` to let the ``objections`` of :func:`unlike_a_photograph` decide. If
    they rule the learned prior out, a sentence that says why is appended to ``notes``.

    Returns:
        Whether to use the learned prior.
    """
    found = [] if wish is False else [objection for objection in objections if objection]
    if wish and _STACK in found:
        raise ValueError("the learned prior does not apply to stacks; leave learned and weights out")
    if wish is None and found:
        notes.append(
            f"The learned prior knows only photographs, and {found[0]}. Total variation takes its place."
        )
    return not found if wish is None else wish


def run(
    problem: Problem, method: Method, capture: Capture, findings: Findings | None, progress: bool | None
) -> Outcome:
    """Restore ``problem`` tile by tile, and check that the result fits the picture.

    A simulated problem has no ``findings``, and needs no such check.

    Returns:
        The estimate and its error bars, each ``(channels, *spatial)``, with the verdict on them.
    """
    residual = fit_check.Residual()
    verdicts = []

    def solve(index: int, tile: Problem) -> Maps:
        solution = method.solve(tile, index)
        residual.add(tile, solution.scene)
        verdicts.append(solution.converged)
        return solution.maps

    method.begin(problem)
    maps = tiles.stitch(problem, solve, progress)
    doubt = (
        None
        if findings is None
        else fit_check.doubt(problem, findings, residual, capture.noise_std is not None)
    )
    if doubt is not None:
        warn_about_result(doubt)
    return Outcome(maps, all(verdicts) and doubt is None, residual.rms)
