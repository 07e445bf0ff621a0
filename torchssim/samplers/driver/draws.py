"""The result of sampling."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ... import diagnostics
from ..._base import checks
from ..._base.distributions import default_generator, drawing_from
from ..._base.tensors import abs_square, event_mean
from .coordinates import SOLE, Coordinates, Variables
from .observed import Observations, PosteriorObservations
from .record import Record
from .saved import Saved
from .score import Score, mixes_problems

_NO_PATH = "single draws of this chain have none; use draws.mean, draws.var or draws.expectation(f)"
_ARVIZ_NAMES = {
    "acceptance": "acceptance_rate",
    "divergence": "diverging",
    "num_steps": "n_steps",
    "log_prob": "lp",
    "saturation": "reached_max_treedepth",
}
_ARVIZ_TYPES = {"diverging": torch.bool, "reached_max_treedepth": torch.bool, "tree_depth": torch.long}
_DRAWS_PER_BLOCK = 64


class Draws:
    """Draws from a target, with their statistics. For a dict of variables, each statistic is a dict.

    Attributes:
        converged: Per problem, whether the draws can be trusted: the transitions were sound, and every entry of
            every variable has mixed well enough that no mean is likely to be off by 0.3 standard deviations.
            An unadjusted sampler's picture is judged as a whole, and that sampler's bias is not measured.
        state: Pass it as ``init`` to carry on. It loads with ``torch.load(..., weights_only=True)``.
        thinning: One draw in this many is stored; ``None`` if none is.
        step_size: The step after warm-up; it broadcasts against ``mean``. NaN for a method without one.
        stats: Means over all draws, ``(chains, *batch)``. Metropolis samplers give ``acceptance``, and the
            shares of proposals at which the density was NaN or raised (``failure``), or zero (``outside``).
            Hamiltonian ones count the last under ``divergence``, and add ``num_steps`` and ``energy``. NUTS adds
            ``tree_depth``, and the share of trajectories cut short (``saturation``). ``log_prob`` is the log-density
            in unconstrained variables.
        sample_stats: The same statistics for each stored draw, ``(chains, draws, *batch)``.
        num_divergences: How many of each chain's trajectories diverged after warm-up, ``(chains, *batch)``.
    """

    _observations: Observations | None = None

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
        observations: Observations | None = None,
    ) -> None:
        self._means = {name: moments.mean for name, moments in record.moments.items()}
        self._variances = {name: moments.var for name, moments in record.moments.items()}
        self._samples = samples
        self._coordinates = coordinates
        self._score = score
        self._observations = observations
        self.converged = converged
        self.state = state
        self.thinning = record.thinning
        self.step_size = step_size
        self.stats = record.stats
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
        """Average ``function`` over the stored draws, differentiably.

        Like a log-density, ``function`` takes many draws along the first axis, and keeps that axis.

        Returns:
            The mean, in the shape of the function's output without its first axis.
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
        """Give each entry its equal-tailed credible interval, from the stored draws.

        For complex x, the real and imaginary parts of the bounds hold for those parts of x.

        Returns:
            ``(lower, upper)``, each shaped like :attr:`mean`.
        """
        bounds = {name: _interval(values, level) for name, values in self._stored().items()}
        return (
            self._each(lambda name: self._pathwise_only(bounds[name][0])),
            self._each(lambda name: self._pathwise_only(bounds[name][1])),
        )

    def summary(self, level: float = 0.9) -> diagnostics.Summary:
        """Tabulate estimates, intervals and diagnostics of the stored draws.

        Returns:
            A table with one row for every scalar.
        """
        return diagnostics.summary(self._stored(), level)

    @torch.no_grad()
    def to_arviz(
        self,
        *,
        dims: Mapping[str, Sequence[str]] | None = None,
        coords: Mapping[str, Any] | None = None,
        pointwise: bool = True,
        generator: torch.Generator | None = None,
    ) -> Any:
        """Hand the stored draws to ArviZ, with their ``sample_stats``. A plain tensor is called ``x``.

        A target that knows its data adds ``observed_data``, ``log_likelihood`` and ``posterior_predictive``. A model's
        observation is called ``y``. They are computed now, from the model as it stands; pickled draws lack them.

        Args:
            dims: For any variable or observation, the names of its axes after those of chains and draws.
            coords: For any of those axes, its labels.
            pointwise: Whether to compute the last two groups, each of which holds a copy of the data for every draw.
            generator: The source of randomness for the predictive draws.

        Returns:
            ArviZ's container, in which each variable is ``(chain, draw, ...)``.
        """
        try:
            import arviz
        except ImportError as error:
            raise ImportError("to_arviz needs ArviZ: pip install arviz") from error
        samples = self._coordinates.typed(self._stored())
        observations = self._observations
        observed = {} if observations is None else observations.observed()
        shapes = {name: values.shape[2:] for name, values in samples.items()}
        _check_dims(
            dims or {}, coords or {}, shapes | {name: values.shape for name, values in observed.items()}
        )
        tensors = {
            "posterior": samples,
            "sample_stats": self._arviz_stats(samples),
            "observed_data": observed,
        }
        if observations is not None and pointwise:
            tensors["log_likelihood"] = in_blocks(observations.log_likelihood, samples)
            device = self.converged.device
            with drawing_from(generator or default_generator(device), device):
                tensors["posterior_predictive"] = in_blocks(observations.replicate, samples)
        groups: Any = {
            group: {name: values.numpy(force=True) for name, values in variables.items()}
            for group, variables in tensors.items()
            if variables
        }
        labels: Any = {
            "dims": {name: list(axes) for name, axes in (dims or {}).items()},
            "coords": dict(coords or {}),
        }
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(**groups, **labels)
        return arviz.from_dict(groups, **labels)

    def _arviz_stats(self, samples: Variables) -> Variables:
        stats = {_ARVIZ_NAMES.get(key, key): values for key, values in self.sample_stats.items()}
        if "lp" not in stats and isinstance(self._observations, PosteriorObservations):
            stats |= in_blocks(self._observations.log_prob, samples)
        if not self.step_size.isnan().all():
            example = next(iter(samples.values()))
            ndim = 1 if self._coordinates.is_dict else len(self._coordinates.shapes[SOLE])
            step_size = event_mean(self.step_size, ndim)
            stats["step_size"] = step_size.expand(*example.shape[:2], *self.converged.shape)
        return {key: values.to(_ARVIZ_TYPES.get(key, values.dtype)) for key, values in stats.items()}

    def __getstate__(self) -> dict[str, Any]:
        """Without the model, which may hold functions that cannot be pickled."""
        return vars(self) | {"_observations": None}

    def __repr__(self) -> str:
        shapes = {name: tuple(values.shape) for name, values in (self._samples or {}).items()}
        verdict = bool(self.converged.all()) if checks.readable(self.converged) else "unknown"
        return f"Draws(sampler={self.state['sampler']}, stored={shapes or None}, converged={verdict})"

    def _each(self, statistic: Callable[[str], Tensor]) -> Any:
        return self._coordinates.structure({name: statistic(name) for name in self._means})

    def _stored(self) -> Variables:
        if self._samples is None:
            raise ValueError("no draws were stored, as store_samples=False; mean, var and std are available")
        if next(iter(self._samples.values())).shape[1] == 0:
            raise ValueError(
                "the run was interrupted before it stored a draw; mean, var and std are available"
            )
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


def in_blocks(function: Callable[[Variables], Variables], samples: Variables) -> Variables:
    """``function`` of a few draws at a time, which bounds its memory. Both sides are ``(chains, draws, ...)``."""
    lead_shape = next(iter(samples.values())).shape[:2]
    blocks = zip(*(values.flatten(0, 1).split(_DRAWS_PER_BLOCK) for values in samples.values()), strict=True)
    results = [function(dict(zip(samples, block, strict=True))) for block in blocks]
    return {
        name: torch.cat([result[name] for result in results]).unflatten(0, lead_shape) for name in results[0]
    }


def _check_dims(
    dims: Mapping[str, Sequence[str]], coords: Mapping[str, Any], shapes: dict[str, torch.Size]
) -> None:
    for name, axes in dims.items():
        if name not in shapes:
            raise ValueError(f"dims names {name!r}, but there are only {list(shapes)}")
        if isinstance(axes, str) or len(axes) != len(shapes[name]):
            raise ValueError(
                f"dims[{name!r}] must list a name for each axis of {tuple(shapes[name])}, got {axes!r}"
            )
        for axis, size in zip(axes, shapes[name], strict=True):
            if axis in coords and len(coords[axis]) != size:
                raise ValueError(
                    f"coords[{axis!r}] must have {size} labels for {name}, got {len(coords[axis])}"
                )
    if unused := coords.keys() - {axis for axes in dims.values() for axis in axes}:
        raise ValueError(f"coords names {min(unused)!r}, but dims gives no variable such an axis")


def _interval(samples: Tensor, level: float) -> tuple[Tensor, Tensor]:
    if not samples.is_complex():
        return diagnostics.credible_interval(samples, level)
    lower, upper = map(
        torch.view_as_complex, diagnostics.credible_interval(torch.view_as_real(samples), level)
    )
    return lower, upper
