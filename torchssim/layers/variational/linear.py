"""Mean-field variational Bayes for the linear model."""

from abc import ABC
from typing import Any, Unpack

import torch
from torch import Tensor

from ..._base import checks
from ..._base.tensors import abs_square, like, num_components
from ...model.objective import Objective, total
from ...moments.base import in_float64
from ...moments.inputs import Normal
from ..base import Iteration, Settings, State, Verdict
from ..ep.factors import widened
from ..messages.approximation import Approximation, PosteriorLayer, conclude, relative_change
from ..messages.channels import posterior_channel
from ..messages.dense import times
from ..messages.flat_channel import FlatChannel, event_shape, input_power
from ..messages.gaussian import Gaussian, Rows, gaussian_of, size_objection
from .precisions import Precision, conjugacy_objection, is_gaussian


class VariationalBayes(PosteriorLayer):
    """The q(x)·Πq(λ) nearest to the posterior of a linear model with Gaussian noise, by coordinate ascent.

    Precisions λ that were given as Gamma distributions are inferred: the noise's, and the prior's, for all entries or
    for each (automatic relevance determination). Each update is exact, so the free energy never rises, and it is an
    upper bound on −log p(y). Variances err low.

    Reference: Bishop (2006), "Pattern recognition and machine learning", section 10.3; Bishop and Tipping (2000),
    "Variational relevance vector machines".

    Args:
        num_layers: How many rounds of updates run.
        covariance: ``"full"`` makes q(x) one Gaussian, and needs Gaussian priors. ``"diagonal"`` makes its entries
            independent, for any prior with moments, and updates them in turn in a Python loop. The default is the
            first where it can be.
        **settings: ``tolerance``, ``gradient`` and ``progress``; see :class:`Layer`.

    Example:
        >>> import torch, torchssim as ts
        >>> from torch.distributions import Gamma
        >>> noise = ts.likelihoods.Gaussian(precision=Gamma(1e-3, 1e-3))
        >>> matrix = torch.randn(2000, 5)
        >>> relevance = ts.priors.Gaussian(precision=Gamma(torch.full((5,), 1e-3), 1e-3))
        >>> y = 3 * matrix[:, 0] + 0.5 * torch.randn(2000)
        >>> result = VariationalBayes()(ts.Model(ts.operators.Matrix(matrix), noise, relevance)(y))
        >>> result.values["likelihood.precision"].rsqrt().round(decimals=1)
        tensor(0.5000)
    """

    handles = PosteriorLayer.handles | {"hyperpriors"}
    remedy = "Check that the posterior is proper"

    def __init__(
        self, num_layers: int = 100, *, covariance: str | None = None, **settings: Unpack[Settings]
    ) -> None:
        super().__init__(num_layers, **settings)
        self.covariance = covariance and checks.one_of("covariance", covariance, ("full", "diagonal"))

    def _is_full(self, objective: Objective) -> bool:
        return (
            all(map(is_gaussian, objective.priors)) if self.covariance is None else self.covariance == "full"
        )

    def _objection(self, objective: Objective) -> str | None:
        if not is_gaussian(objective.data):
            return "it needs Gaussian noise"
        if self._is_full(objective) and not all(map(is_gaussian, objective.priors)):
            return "covariance='full' needs Gaussian priors"
        if not self._is_full(objective):
            channel = posterior_channel(objective.priors)
            if any(term.operator for term in objective.priors) or channel is None or not channel.has_evidence:
                return "it needs Gaussian priors, or a prior with moments on x itself"
        return conjugacy_objection(objective) or size_objection(objective)

    def _approximator(self, objective: Objective) -> Iteration[Approximation]:
        return (_FullIteration if self._is_full(objective) else _DiagonalIteration)(objective)


class _Conjugate(Iteration[Approximation], ABC):
    def __init__(self, objective: Objective) -> None:
        self.objective = objective
        self.batch_shape = objective.batch_shape
        self.zero = in_float64(objective.zero).flatten(-objective.ndim)
        self.precisions = [
            Precision(term, Rows(term, objective.zero), f"{'prior' if index else 'likelihood'}.precision")
            for index, term in enumerate(objective.terms)
            if is_gaussian(term)
        ]

    def _first(self) -> State:
        return {key: value for precision in self.precisions for key, value in precision.start().items()}

    def _with_precisions(self, change: Tensor, previous: State, state: State) -> Tensor:
        for key in self._first():
            change = change.maximum(
                (state[key] - previous[key]).flatten(change.ndim).square().mean(-1).sqrt() / 2
            )
        return like(change, self.objective.zero)

    def _conclude(
        self, state: State, verdict: Verdict, mean: Tensor, var: Tensor, energy: Tensor, **more: Any
    ) -> Approximation:
        zero = self.objective.zero
        energy = energy + sum(precision.uncertainty(state) for precision in self.precisions)
        posteriors = {
            key: q for precision in self.precisions for key, q in precision.posterior(state).items()
        }
        more |= {"hyperposteriors": posteriors, "values": {key: q.mean for key, q in posteriors.items()}}
        return conclude(zero.shape, like(mean, zero), like(var, zero), energy, verdict, **more)


class _FullIteration(_Conjugate):
    """The state holds q(λ), from which q(x) follows."""

    def start(self, init: Tensor | None) -> State:
        if init is not None:
            raise ValueError("a full covariance takes no init: it starts from the means of the hyperpriors")
        return self._first() | {"_zero": self.zero}

    def _gaussian(self, state: State) -> Gaussian:
        means = [precision.mean(state) for precision in self.precisions]
        return gaussian_of(
            [p.rows.natural(m, m * p.center) for p, m in zip(self.precisions, means, strict=True)], self.zero
        )

    def step(self, state: State) -> State:
        unknown = [precision for precision in self.precisions if precision.hyperprior is not None]
        new = dict(state)
        gaussian = self._gaussian(state) if unknown else None
        for precision in unknown:
            assert gaussian is not None
            mean, var = precision.rows.marginals(gaussian)
            new |= precision.update(abs_square(mean - precision.center) + var)
        return new

    def residual(self, previous: State, state: State) -> Tensor:
        old = self._gaussian(previous)
        new = self._gaussian(state)
        change = relative_change(old.mean, old.var, new.mean, new.var.expand(new.mean.shape))
        return self._with_precisions(change, previous, state)

    def position(self, state: State) -> Tensor:
        return like(self._gaussian(state).mean, self.objective.zero).reshape(self.objective.zero.shape)

    def result(self, state: State, verdict: Verdict) -> Approximation:
        gaussian = self._gaussian(state)
        constants = [
            p.log_normalizer(state) + p.half * (p.mean(state) * abs_square(p.center)).sum(-1)
            for p in self.precisions
        ]
        covariance = like(gaussian.covariance, self.objective.zero).expand(*self.zero.shape, -1)
        energy = total(constants) - gaussian.log_integral
        return self._conclude(state, verdict, gaussian.mean, gaussian.var, energy, covariance=covariance)


class _DiagonalIteration(_Conjugate):
    """q(xⱼ) is the prior times a Gaussian message (r, τ). A layer updates q(λ), and then each entry.

    State:
        x, var: The means and variances, ``(*batch, N)``.
        r, log_tau: The messages, in the same shape.
        For each unknown precision, the log-rate of q(λ); see :class:`Precision`.
    """

    compilable = False

    def __init__(self, objective: Objective) -> None:
        super().__init__(objective)
        self.noise = self.precisions[0]
        channel = posterior_channel(objective.priors)
        assert channel is not None and self.noise.rows.matrix is not None
        self.matrix, self.squares = self.noise.rows.matrix, abs_square(self.noise.rows.matrix)
        self.flat_channel = FlatChannel(widened(channel), event_shape(objective.priors[0]))
        self.unknown = next((p for p in self.precisions[1:] if p.hyperprior is not None), None)
        self.entries = (
            [self.flat_channel.entry(j) for j in range(self.zero.shape[-1])] if self.unknown is None else None
        )
        self.power = input_power(objective, self.squares.sum(-1).mean(-1, keepdim=True)).double()

    def _prior(self, state: State) -> FlatChannel:
        if self.unknown is None:
            return self.flat_channel
        assert isinstance(self.flat_channel.channel, Normal)
        return self.flat_channel.with_channel(
            self.flat_channel.channel.replace(std=self.unknown.shaped_mean(state).rsqrt())
        )

    def start(self, init: Tensor | None) -> State:
        flat = self.flat_channel.first_message(self.zero, self.power)
        zero = self.objective.zero
        x, var = self.flat_channel.denoise(self.zero, flat)
        if init is not None:
            x = in_float64(checks.as_start("init", init, zero)).expand(zero.shape).reshape(self.zero.shape)
        if self.unknown is not None:  # from too narrow a prior, the noise would take all of y and keep it
            var = var.maximum(self.power)
        return self._first() | {"x": x, "var": var, "r": self.zero, "log_tau": flat.log().expand(x.shape)}

    def _residuals(self, x: Tensor, var: Tensor) -> tuple[Tensor, Tensor]:
        """y − Ax, and E|y − Ax|²."""
        residual = self.noise.center - times(self.matrix, x)
        return residual, abs_square(residual) + times(self.squares, var)

    def step(self, state: State) -> State:
        residual, squares = self._residuals(state["x"], state["var"])
        new = self.noise.update(squares)
        if self.unknown is not None:
            new |= self.unknown.update(abs_square(state["x"] - self.unknown.center) + state["var"])
        weights = self.noise.half * 2 / num_components(self.zero) * self.noise.mean(new)
        tau = (1 / times(self.squares.mT, weights).maximum(1e-12 / self.power.detach())).expand(
            self.zero.shape
        )
        prior = self._prior(new)
        swept = []
        entry_channels = self.entries or [prior.entry(j) for j in range(self.zero.shape[-1])]
        for flat_channel, column, old, spread in zip(
            entry_channels, self.matrix.unbind(-1), state["x"].split(1, -1), tau.split(1, -1), strict=True
        ):
            back_projection = (column.conj() * weights * residual).sum(-1, keepdim=True)
            r = old + spread * (back_projection if old.is_complex() else back_projection.real)
            x, var = flat_channel.denoise(r, spread)
            residual = residual - column * (x - old)
            swept.append((x, var, r))
        x, var, r = (torch.cat(parts, -1) for parts in zip(*swept, strict=True))
        return new | {"x": x, "var": var, "r": r, "log_tau": tau.log()}

    def residual(self, previous: State, state: State) -> Tensor:
        change = relative_change(previous["x"], previous["var"], state["x"], state["var"])
        return self._with_precisions(change, previous, state)

    def position(self, state: State) -> Tensor:
        return like(state["x"], self.objective.zero).reshape(self.objective.zero.shape)

    def result(self, state: State, verdict: Verdict) -> Approximation:
        r = state["r"]
        tau = state["log_tau"].exp()
        noise = self.noise
        data_energy = noise.half * (noise.mean(state) * self._residuals(state["x"], state["var"])[1]).sum(-1)
        energy = self._prior(state).divergence(r, tau) + data_energy + noise.log_normalizer(state)
        message = [like(part, self.objective.zero) for part in (r, tau)]
        return self._conclude(state, verdict, state["x"], state["var"], energy, message=message)
