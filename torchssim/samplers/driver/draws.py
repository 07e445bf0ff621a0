"""The result of sampling."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ... import diagnostics
from ..._base import checks
from ..._base.tensors import abs_square
from .coordinates import Coordinates, Variables
from .record import Record
from .saved import Saved
from .score import Score, mixes_problems

_NO_PATH = "single draws of this chain have none; use draws.mean, draws.var or draws.expectation(f)"
_ARVIZ_NAMES = {"acceptance": "acceptance_rate", "divergence": "diverging", "num_steps": "n_steps"}


class Draws:
    """Draws from a target, with their statistics. For a dict of variables, each statistic is a dict.

    Attributes:
        converged: Per problem, whether the draws are finite and have mixed. Up to 64 entries of each
            variable are watched: 95% of them need R-hat ≤ 1.1 and a bulk ESS ≥ 20, and all R-hat ≤ 1.3.
            It does not measure the bias of unadjusted samplers.
        state: Pass it as ``init`` to carry on. It loads with ``torch.load(..., weights_only=True)``.
        thinning: One draw in this many is stored; ``None`` if none is.
        step_size: The step after warm-up; it broadcasts against ``mean``. NaN for a method without one.
        stats: Means over all draws, ``(chains, *batch)``. Metropolis samplers give ``acceptance``, and the
            shares of proposals at which the density was NaN or raised (``failure``), or zero (``outside``).
            Hamiltonian ones count the last under ``divergence``, and add ``num_steps``.
        sample_stats: The same statistics for each stored draw, ``(chains, draws, *batch)``.
        num_divergences: How many of each chain's trajectories diverged after warm-up, ``(chains, *batch)``.
    """

    def __init__(
        self,
        record: Record,
        samples: Variables | None,
        coordinates: Coordinates,
        score: Score | None,
        *,
        converged: Tensor,
        state: Saved,
        step_size: Tensor,
    ) -> None:
        self._means = {name: moments.mean for name, moments in record.moments.items()}
        self._variances = {name: moments.var for name, moments in record.moments.items()}
        self._samples, self._coordinates, self._score = samples, coordinates, score
        self.converged, self.state, self.thinning = converged, state, record.thinning
        self.step_size = step_size
        self.stats = {key: total / record.num_draws for key, total in record.totals.items()}
        self.sample_stats = {key: trace.collect() for key, trace in record.stat_traces.items()}
        self._ones = next(iter(self._variances.values())).new_ones(record.num_chains, *converged.shape)
        self.num_divergences = record.totals.get("divergence", 0 * self._ones).long()

    @property
    def samples(self) -> Any:
        """The stored draws, ``(chains, draws, *batch, *event)``."""
        stored = {name: self._pathwise_only(values) for name, values in self._stored().items()}
        return self._coordinates.structure(self._coordinates.typed(stored))

    @property
    def mean(self) -> Any:
        """The mean over all chains and draws, stored or not."""
        return self._each(lambda name: self._moment(self._means[name], name, lambda x: x))

    @property
    def var(self) -> Any:
        """The variance over all chains and draws, stored or not; E|x − mean|² for complex x."""
        return self._each(self._variance)

    @property
    def std(self) -> Any:
        """The square root of :attr:`var`."""
        return self._each(lambda name: self._variance(name).sqrt())

    @property
    def acceptance_rate(self) -> Tensor:
        """Each chain's mean acceptance probability, ``(chains, *batch)``; ones without an accept step."""
        return self.stats.get("acceptance", self._ones)

    def expectation(self, function: Callable[[Any], Tensor]) -> Tensor:
        """The mean of ``function`` over the stored draws, differentiably.

        Like a log-density, ``function`` takes many draws along the first axis, and keeps that axis.
        """
        pooled = {name: values.flatten(0, 1) for name, values in self._stored().items()}
        num_draws = len(next(iter(pooled.values())))

        def evaluate(draws: Variables) -> Tensor:
            result = function(self._coordinates.structure(self._coordinates.typed(draws)))
            return checks.as_floating("function's result", result)

        values = evaluate(pooled)
        if values.shape[:1] != (num_draws,):
            raise ValueError(
                f"function must keep the first axis, of {num_draws} draws, but gave shape {tuple(values.shape)}; "
                "wrap a function of one draw in torch.vmap"
            )
        if self._score is None:
            return values.mean(0)
        return self._score.attach(
            values.mean(0), values, mixes_problems(evaluate, pooled, self.converged.shape)
        )

    def interval(self, level: float = 0.9) -> tuple[Any, Any]:
        """Each entry's equal-tailed credible interval ``(lower, upper)``, from the stored draws.

        For complex x, the real and imaginary parts of the bounds hold for those parts of x.
        """
        bounds = {name: _interval(values, level) for name, values in self._stored().items()}
        return (
            self._each(lambda name: self._pathwise_only(bounds[name][0])),
            self._each(lambda name: self._pathwise_only(bounds[name][1])),
        )

    def summary(self, level: float = 0.9) -> diagnostics.Summary:
        """A table of estimates, intervals and diagnostics of the stored draws."""
        return diagnostics.summary(self._stored(), level)

    def to_arviz(self) -> Any:
        """The stored draws as ArviZ's container, with their ``sample_stats``. A plain tensor is called ``x``."""
        try:
            import arviz
        except ImportError as error:
            raise ImportError("to_arviz needs ArviZ: pip install arviz") from error
        stats = {_ARVIZ_NAMES.get(key, key): values for key, values in self.sample_stats.items()}
        if "diverging" in stats:
            stats["diverging"] = stats["diverging"].bool()
        groups: Any = {
            group: {name: values.numpy(force=True) for name, values in tensors.items()}
            for group, tensors in (
                ("posterior", self._coordinates.typed(self._stored())),
                ("sample_stats", stats),
            )
            if tensors
        }
        return arviz.from_dict(**groups) if arviz.__version__.startswith("0.") else arviz.from_dict(groups)

    def __repr__(self) -> str:
        shapes = {name: tuple(values.shape) for name, values in (self._samples or {}).items()}
        verdict = bool(self.converged.all()) if checks.readable(self.converged) else "unknown"
        return f"Draws(sampler={self.state['sampler']}, stored={shapes or None}, converged={verdict})"

    def _each(self, statistic: Callable[[str], Tensor]) -> Any:
        return self._coordinates.structure({name: statistic(name) for name in self._means})

    def _stored(self) -> Variables:
        if self._samples is None:
            raise ValueError("no draws were stored, as store_samples=False; mean, var and std are available")
        return self._samples

    def _variance(self, name: str) -> Tensor:
        return self._moment(self._variances[name], name, lambda x: abs_square(x - self._means[name]))

    def _moment(self, estimate: Tensor, name: str, function: Callable[[Tensor], Tensor]) -> Tensor:
        if self._score is None or not torch.is_grad_enabled():
            return estimate
        values = None if self._samples is None else function(self._samples[name].flatten(0, 1))
        return self._score.attach(estimate, values)

    def _pathwise_only(self, value: Tensor) -> Tensor:
        return value if self._score is None else self._score.refuse(value, _NO_PATH)


def _interval(samples: Tensor, level: float) -> tuple[Tensor, Tensor]:
    if not samples.is_complex():
        return diagnostics.credible_interval(samples, level)
    lower, upper = map(
        torch.view_as_complex, diagnostics.credible_interval(torch.view_as_real(samples), level)
    )
    return lower, upper
