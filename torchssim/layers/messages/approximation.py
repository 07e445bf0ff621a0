"""What the layers that approximate a whole posterior have in common."""

import math
import statistics
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..._base import checks
from ..._base.deferred import Deferred
from ..._base.engine import warn_about_result
from ..._base.tensors import abs_square, num_components, tiny
from ...model import objective_of
from ...model.objective import Objective
from ..base import SETTLED, Iteration, Layer, Verdict


class Message(NamedTuple):
    """What the data say about each entry, before its own prior: x is ``mean`` plus noise of variance ``var``."""

    mean: Tensor
    var: Tensor


@dataclass(frozen=True)
class Approximation:
    """A posterior, as message passing or variational Bayes sees it.

    Attributes:
        mean: ``(*batch, *event)``.
        var: Each entry's variance; E|x − mean|² for complex values.
        free_energy: Per problem, the method's estimate of −log p(y). For a method that finds the mode, the objective.
            ``None`` with a prior that is known only as a denoiser.
        converged: Per problem, whether the residual met the tolerance.
        diverged: Per problem, whether the iteration blew up. That always warns.
        residual: Per problem, how far the last layer was from a fixed point, relative to the size of x.
        num_layers: Per problem, how many layers ran.
        mode: The same as ``mean``, for a method that finds the mode.
        message: The input of the prior's last update, for soft decisions.
        covariance: ``(*batch, entries, entries)``, where the method has one.
        num_improper: Per problem, how many of EP's sites asked for a negative precision in the last layer.
        values: What EM has tuned, or the means of the unknown values, by names such as ``"likelihood.std"``.
        hyperposteriors: The distributions of the unknown values.
        pooled_var: Whether ``var`` takes the data to say equally much about every entry, so that only its mean holds
            for an operator that treats them differently.
    """

    mean: Tensor
    var: Tensor
    free_energy: Tensor | None
    converged: Tensor
    diverged: Tensor
    residual: Tensor
    num_layers: Tensor
    mode: Tensor | None = None
    message: Message | None = None
    covariance: Tensor | None = None
    num_improper: Tensor | None = None
    values: dict[str, Tensor] = field(default_factory=dict)
    hyperposteriors: dict[str, Distribution] = field(default_factory=dict)
    pooled_var: bool = False
    _exact_if: Callable[[], bool] | None = field(default=None, repr=False)

    @property
    def exact(self) -> Tensor:
        """Per problem, whether means and variances are known to be the true ones, as on a Gaussian tree."""
        is_exact_method = self._exact_if is not None and self._exact_if()
        return self.converged & (self.residual <= SETTLED) & is_exact_method

    @property
    def std(self) -> Tensor:
        """The root of ``var``, with a finite gradient."""
        return self.var.clamp_min(tiny(self.var) ** 2).sqrt()

    @property
    def log_evidence(self) -> Tensor | None:
        """Minus the free energy."""
        return None if self.free_energy is None else -self.free_energy

    def interval(self, level: float = 0.9) -> tuple[Tensor, Tensor]:
        """Find each entry's central interval, as if it were Gaussian; for complex values, that of each part.

        Returns:
            ``(lower, upper)``, each shaped like ``mean``.
        """
        reach = statistics.NormalDist().inv_cdf((1 + checks.fraction("level", level)) / 2)
        half = reach / math.sqrt(num_components(self.mean)) * self.std
        half = torch.complex(half, half) if self.mean.is_complex() else half
        return self.mean - half, self.mean + half


Approximation.free_energy = Deferred("free_energy")  # type: ignore[assignment]


def conclude(
    shape: torch.Size, mean: Tensor, var: Tensor, free_energy: Any, verdict: Verdict, **more: Any
) -> Approximation:
    """The result, with flat means and variances in the given ``shape``. Whatever is not finite is reported.

    ``free_energy`` is a tensor, ``None``, or a function that gives it, in its final shape and dtype, on first use.
    """

    def shaped(x: Tensor) -> Tensor:
        return x if x.shape == shape == mean.shape else x.expand(mean.shape).reshape(shape)

    # NaN fails any comparison, and one comparison is several times cheaper than isfinite.
    sound = (mean.abs() + var).amax(-1) < math.inf
    if isinstance(free_energy, Tensor):
        sound = sound & ~free_energy.isnan()
        free_energy = free_energy.to(var.dtype).expand(sound.shape)
    unreported = verdict.residual < math.inf
    if checks.anywhere(unreported & ~sound):
        warn_about_result(
            "The result is not finite for some problems (see `diverged`). Use float64, or rescale the problem."
        )
    if more.pop("is_mode", False):
        more["mode"] = shaped(mean)
    if more.get("message") is not None:
        more["message"] = Message(*map(shaped, more["message"]))
    return Approximation(
        shaped(mean),
        shaped(var),
        free_energy,
        verdict.converged & sound,
        ~(unreported & sound),
        verdict.residual,
        verdict.num_layers,
        **more,
    )


def relative_change(old: Tensor, old_var: Tensor, new: Tensor, new_var: Tensor) -> Tensor:
    """The change of flat means and standard deviations, over the root of the second moment."""
    change = abs_square(new - old) + (new_var.sqrt() - old_var.sqrt()).square()
    return (change.sum(-1) / ((abs_square(new) + new_var).sum(-1) + tiny(new) ** 2)).sqrt()


def as_damping(value: Any) -> float:
    """``value`` as the weight on the old iterate."""
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 <= value < 1:
        raise ValueError(f"damping must be at least 0 and below 1, got {value!r}")
    return float(value)


def damp(old: Tensor, new: Tensor, damping: Tensor | float) -> Tensor:
    """``new``, with this weight on ``old``."""
    return new if isinstance(damping, float) and damping == 0 else damping * old + (1 - damping) * new


class PosteriorLayer(Layer[Approximation], ABC):
    """A layer that approximates a model's posterior."""

    handles = frozenset({"atoms", "messages"})

    def iteration(self, problem: Any) -> Iteration[Approximation]:
        objective = objective_of(problem)
        self._check_pairing(objective)
        return self._approximator(objective)

    def objection(self, problem: Any) -> str | None:
        return self._objection(problem) if isinstance(problem, Objective) else "it needs a model's posterior"

    @abstractmethod
    def _objection(self, objective: Objective) -> str | None: ...

    @abstractmethod
    def _approximator(self, objective: Objective) -> Iteration[Approximation]: ...
