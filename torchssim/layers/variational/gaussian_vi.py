"""A Gaussian fitted to any density by reparameterised gradients."""

import functools
import math
from collections.abc import Callable, Iterable
from typing import Any, Unpack

import torch
from torch import Tensor

from ..._base import checks
from ..._base.autodiff import require_differentiable, value_and_gradient
from ..._base.devices import draw, widen
from ..._base.progress import Callback
from ..._base.tensors import choose, eps, event_sum, flatten, like, num_components, spread, unflatten
from ...model import Model, Posterior, objective_of
from ...model.objective import Objective, lacking
from ...priors.splitting.terms import batched, offers
from ..base import Iteration, Layer, Settings, State, Verdict
from ..messages.approximation import Approximation, conclude
from ..messages.dense import times
from ..messages.gaussian import size_objection

Energy = Callable[[Tensor], tuple[Tensor, Tensor]]

_MOMENTUM = 0.8


class GaussianVI(Layer[Approximation]):
    """The Gaussian N(m, LLᵀ) of least free energy, mean(U(m + Lε)) − log det L, for any smooth energy U.

    The draws ε are made once, in opposite pairs and with exact second moments where there are enough of them. The
    objective is then deterministic: steps that do not descend are undone and shortened, convergence can be judged, and
    every gradient mode works. A Gaussian target is met exactly. Otherwise the error falls with ``num_samples``.

    Reference: Kucukelbir et al. (2017), "Automatic differentiation variational inference",
    https://arxiv.org/abs/1603.00788; Giordano, Ingram and Broderick (2024), "Black box variational inference with a
    deterministic objective", https://arxiv.org/abs/2304.05527.

    Args:
        num_layers: How many steps are tried.
        covariance: ``"diagonal"`` or ``"full"``.
        num_samples: How many draws; by default 64, and four for each entry with a full covariance.
        natural: Whether to follow the natural gradient, which does not depend on the scale of the entries.
        **settings: ``tolerance``, ``gradient`` and ``progress``; see :class:`Layer`.

    Example:
        >>> result = GaussianVI()(lambda x: -(x - 3).square().sum(-1) / 8, torch.zeros(2))
        >>> result.mean.round(decimals=3), result.std.round(decimals=3)
        (tensor([3., 3.]), tensor([2., 2.]))
    """

    remedy = "The density must be positive everywhere: transform constrained variables, or start closer to its mass"

    def __init__(
        self,
        num_layers: int = 200,
        *,
        covariance: str = "diagonal",
        num_samples: int | None = None,
        natural: bool = True,
        **settings: Unpack[Settings],
    ) -> None:
        super().__init__(num_layers, **settings)
        self.covariance = checks.one_of("covariance", covariance, ("diagonal", "full"))
        self.num_samples = (
            None if num_samples is None else checks.count("num_samples", num_samples, minimum=2)
        )
        self.natural = bool(natural)

    def objection(self, problem: Any) -> str | None:
        if not isinstance(problem, Objective):
            return "it needs a model's posterior, or a log-density"
        return (
            lacking(problem.terms, "has no energy", lambda term: term.has_energy)
            or lacking(problem.terms, "rules out points that every Gaussian reaches", _is_unbounded)
            or (size_objection(problem) if self.covariance == "full" else None)
        )

    def forward(
        self,
        problem: Any,
        init: Tensor | None = None,
        *,
        generator: torch.Generator | None = None,
        callbacks: Iterable[Callback] = (),
    ) -> Approximation:
        """Fit a posterior, or a log-density from ``(draws, *batch, *event)`` to ``(draws, *batch)``.

        The latter needs ``init``, the first mean, of shape ``(*batch, *event)``.

        Returns:
            The Gaussian, with ``mean`` and ``var`` ``(*batch, *event)``, and ``free_energy`` ``(*batch)``.
        """
        return self._traced_or_isolated(self._drive, (problem, init, generator), None, callbacks)

    def iteration(self, problem: Any) -> Iteration[Approximation]:
        target, init, generator = problem
        if isinstance(target, Posterior | Model):
            objective = objective_of(target)  # type: ignore[arg-type]
            self._check_pairing(objective)
            zero = objective.zero
            start = objective.guess() if init is None else checks.as_start("init", init, zero).expand_as(zero)
            std = objective.differentiable_variance.sqrt().expand(zero.shape)
            parts = (
                objective.energy_and_gradient,
                start,
                std,
                len(objective.batch_shape),
                _normalizers(objective),
            )
            return _Iteration(self, generator, *parts)
        log_prob = getattr(target, "log_prob", target)
        if not callable(log_prob) or init is None:
            raise ValueError("the problem must be a Posterior, or a log-density together with init")
        start = checks.as_floating("init", init)
        checks.finite("init", start)
        with torch.no_grad():
            shape = log_prob(start.expand(3, *start.shape)).shape
        if not shape or shape != (3, *start.shape)[: len(shape)]:
            raise ValueError(
                f"the log-density must map (draws, *batch, *event) to (draws, *batch), got {tuple(shape)}"
            )
        require_differentiable("the log-density", log_prob, start[None])
        energy = functools.partial(value_and_gradient, lambda x: -log_prob(x))
        return _Iteration(
            self, generator, energy, start, torch.full_like(start.real, 0.1), len(shape) - 1, 0.0
        )


def _is_unbounded(term: Any) -> bool:
    return not (term.is_constraint or getattr(term.function, "link", None) == "identity")


def _normalizers(objective: Objective) -> Tensor | float:
    """What the energies leave out of −log p(x, y), as far as it is known."""
    data = objective.data
    prior = objective.priors[0]
    value: Any = 0.0
    if offers(data.function, "log_normalizer"):
        value = event_sum(data.function.log_normalizer(data.y).expand(data.zero.shape), data.ndim)
    if len(objective.priors) == 1 and prior.direct and offers(prior.function, "log_normalizer"):
        try:
            value = value + batched(prior.function, "log_normalizer", prior.ndim)(prior.zero)
        except ValueError:  # it is not known for these values
            return value
    return value


class _Iteration(Iteration[Approximation]):
    """x = mean + scale·(I + lower)·ε on flat real vectors of N entries.

    State:
        mean, log_scale: ``(*batch, N)``.
        lower: For a full covariance only: strictly lower triangular, ``(*batch, N, N)``.
        _energy: The free energy there, ``(*batch)``.
        _mean, _log_scale, _lower: Its gradient, in the coordinates in which q is a standard normal.
        _speed_mean, …: The momentum of each.
        _step: The step size, ``(*batch)``.
    """

    def __init__(
        self,
        layer: GaussianVI,
        generator: torch.Generator | None,
        energy: Energy,
        start: Tensor,
        std: Tensor,
        batch_ndim: int,
        constant: Tensor | float,
    ) -> None:
        self.energy = energy
        self.example = start
        self.constant = constant
        self.batch_shape = start.shape[:batch_ndim]
        self.event = start.shape[batch_ndim:]
        self.full = layer.covariance == "full"
        self.natural = layer.natural
        self.mean = flatten(start.reshape(*self.batch_shape, -1), batch_ndim)
        self.std = std.reshape(*self.batch_shape, -1).repeat_interleave(num_components(start), -1)
        size = self.mean.shape[-1]
        pairs = math.ceil((layer.num_samples or max(64, 4 * size * self.full)) / 2)
        if self.full and pairs < size:
            raise ValueError(
                f"num_samples must be at least {2 * size} for a full covariance, got {layer.num_samples}"
            )
        noise = draw(
            torch.randn, pairs, size, dtype=self.mean.dtype, device=start.device, generator=generator
        )
        noise = torch.linalg.qr(noise).Q if pairs >= size else noise / noise.norm(dim=0)
        self.noise = math.sqrt(pairs) * torch.cat([noise, -noise])
        self.keys = ("mean", "log_scale", "lower") if self.full else ("mean", "log_scale")

    def _root(self, state: State) -> Tensor:
        eye = torch.eye(self.mean.shape[-1], dtype=self.mean.dtype, device=self.mean.device)
        return state["log_scale"].exp()[..., None] * (eye + state["lower"].tril(-1))

    def _evaluate(self, state: State) -> State:
        noise = self.noise.reshape(len(self.noise), *(1,) * len(self.batch_shape), -1)
        root = self._root(state) if self.full else state["log_scale"].exp()
        x = state["mean"] + (times(root, noise) if self.full else root * noise)
        value, slope = self.energy(unflatten(x, self.event, self.example.is_complex()))
        slope = flatten(slope.reshape(*x.shape[:-1], -1), x.ndim - 1)
        local = times(root.mT, slope) if self.full else root * slope
        found = {"_energy": widen(value).mean(0) - state["log_scale"].sum(-1), "_mean": local.mean(0)}
        found["_log_scale"] = (local * noise).mean(0) - 1
        if self.full:
            found["_lower"] = (local.movedim(0, -1) @ self.noise / len(self.noise)).tril(-1)
        return found

    def start(self, init: Tensor | None) -> State:
        state = {"mean": self.mean, "log_scale": self.std.log()}
        if self.full:
            state["lower"] = self.mean.new_zeros(*self.mean.shape, self.mean.shape[-1])
        state |= {f"_speed_{key}": torch.zeros_like(state[key]) for key in self.keys}
        return state | self._evaluate(state) | {"_step": self.mean.new_full(self.batch_shape, 0.5)}

    def _descent(self, state: State, natural: bool) -> State:
        """The direction in the state's own coordinates."""
        scale = state["log_scale"].exp()
        along = state["_mean"]
        stretch = state["_log_scale"]
        if not self.full:
            return {
                "mean": -along * scale if natural else -along / scale,
                "log_scale": -stretch / (1 + natural),
            }
        root = self._root(state)
        unit = root / scale[..., None]
        if natural:
            change = unit @ (state["_lower"] + stretch.diag_embed() / 2) - stretch[..., None] / 2 * unit
            return {"mean": -times(root, along), "log_scale": -stretch / 2, "lower": -change.tril(-1)}
        # Back from the local coordinates, in which only the lower triangle of the gradient in L counts.
        local = torch.cat([state["_lower"] + stretch.diag_embed(), along[..., None]], -1)
        slopes = torch.linalg.solve_triangular(root.mT, local, upper=True)
        factor = slopes[..., :-1].tril()
        return {
            "mean": -slopes[..., -1],
            "log_scale": -(factor * root).sum(-1),
            "lower": -(scale[..., None] * factor).tril(-1),
        }

    def _size(self, state: State) -> Tensor:
        return sum(state[f"_{key}"].flatten(len(self.batch_shape)).square().sum(-1) for key in self.keys)  # type: ignore[return-value]

    def step(self, state: State) -> State:
        descent = self._descent(state, self.natural)
        step = state["_step"]
        # No step changes a scale by more than a factor of e.
        length = step / (step * descent["log_scale"].abs().amax(-1)).clamp_min(1)
        trial: State = {}
        for key, direction in descent.items():
            speed = (
                _MOMENTUM * state[f"_speed_{key}"] + spread(length, direction.ndim - length.ndim) * direction
            )
            trial |= {key: state[key] + speed, f"_speed_{key}": speed}
        trial |= self._evaluate(trial)
        with torch.no_grad():
            rise = trial["_energy"] - state["_energy"]
            rounding_tolerance = 8 * eps(step) * (state["_energy"].abs() + self.mean.shape[-1])
            better = (rise < -rounding_tolerance) | (
                (rise <= rounding_tolerance) & (self._size(trial) < self._size(state))
            )
        coasting = state["_speed_log_scale"].any(-1) | state["_speed_mean"].any(-1)
        shorter = torch.where(coasting, 0.9 * step, length / 2)
        step = torch.where(better, 1.1 * step, shorter).clamp(1e-20, 1.0 if self.natural else 1e6)
        kept = state | {
            key: torch.zeros_like(value) for key, value in state.items() if key.startswith("_speed")
        }
        return {key: choose(better, value, kept[key]) for key, value in trial.items()} | {"_step": step}

    def fixed_point_step(self, state: State) -> State:
        descent = self._descent(state | self._evaluate(state), natural=True)
        moved = {key: state[key] + direction for key, direction in descent.items()}
        return moved | ({"lower": moved["lower"].tril(-1)} if self.full else {})

    def residual(self, previous: State, state: State) -> Tensor:
        """The natural gradient, in standard deviations for each entry, less what rounding explains."""
        size = (self._size(state) / self.mean.shape[-1]).sqrt()
        rounding = 4 * eps(size) * (state["mean"] / state["log_scale"].exp()).square().mean(-1).sqrt()
        return torch.where(state["_energy"].isfinite(), (size - rounding).relu(), math.inf)

    def position(self, state: State) -> Tensor:
        return unflatten(state["mean"], self.event, self.example.is_complex())

    def result(self, state: State, verdict: Verdict) -> Approximation:
        covariance = self._root(state) @ self._root(state).mT if self.full else None
        var = (2 * state["log_scale"]).exp() if covariance is None else covariance.diagonal(0, -2, -1)
        entropy = self.mean.shape[-1] / 2 * math.log(2 * math.pi * math.e)
        energy = like(self._evaluate(state)["_energy"], var) - entropy + self.constant
        mean = self.position(state).reshape(*self.batch_shape, -1)
        if self.example.is_complex():
            var = var.unflatten(-1, (-1, 2)).sum(-1)
            covariance = None if covariance is None else _circular(covariance)
        return conclude(self.example.shape, mean, var, energy, verdict, covariance=covariance)


def _circular(covariance: Tensor) -> Tensor:
    """E[(x − m)(x − m)ᴴ], from the covariance of the interleaved real and imaginary parts."""
    return torch.complex(
        covariance[..., ::2, ::2] + covariance[..., 1::2, 1::2],
        covariance[..., 1::2, ::2] - covariance[..., ::2, 1::2],
    )
