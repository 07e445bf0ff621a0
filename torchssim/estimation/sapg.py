"""Stochastic approximation proximal gradient."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from .._base import checks
from .._base.engine import Engine, warn_about_result
from .._base.progress import Callback, Progress, Reporter
from .._base.tensors import tiny
from ..diagnostics import ess, mcse
from ..model import Posterior, objective_of
from ..model.objective import Objective, lacking, total
from ..priors.scaling import dimension, is_cone, rescale
from ..samplers import SKROCK, Sampler
from ..samplers.driver.saved import Saved
from ..samplers.langevin.unadjusted import Unadjusted, is_picture

_MAX_GAIN = 1.5
_MAX_MOVE = 0.5
_STEADY_SHARE = 0.25
_DECAY = 0.6
# A start whose penalty is this far below that of the model's guess would send the weight onto a plateau.
_FLAT_START = 1 / 30
_FIRST_STEPS = 50

# On the log scale.
_MAX_DRIFT = 0.1
_BRACKET = 0.25
_LENGTHS = (60, 300)
_MIN_ESS = 10
_SIGNIFICANCE = 2.5

_MOVING = (
    "SAPG's weight is still moving (see `trace`). Raise num_iterations; if it keeps rising, the observation holds too "
    "little signal to bound it."
)
_UNCONFIRMED = (
    "SAPG's weight is steady, but the marginal likelihood was not seen to peak there. Either the sampler mixes too "
    "slowly, or the observation says little about the weight. Raise num_iterations, or give it more chains."
)


@dataclass(frozen=True)
class WeightEstimate:
    """The result of :class:`SAPG`.

    Attributes:
        weight: The prior's weight, ``(*batch)`` if it was one number. For a Gaussian prior it is the
            precision; for a sum of priors, the first one's weight.
        posterior: The given posterior with that weight, ready for any engine.
        position: The chains' last draw, a good ``init`` for sampling it.
        trace: The weight after each iteration, along the first axis.
        converged: Per problem, whether the weight's averages over the last two quarters agree within 10%, and the
            slope of the marginal likelihood changes sign there. An unadjusted sampler on a picture is spared the
            further runs that measure that.
    """

    weight: Tensor
    posterior: Posterior
    position: Tensor
    trace: Tensor
    converged: Tensor


class SAPG(Engine):
    """The prior's weight θ that maximises the marginal likelihood p(y | θ), for each problem.

    For a prior exp(−θg) in d dimensions with g(cx) = c^α g(x), the slope of log p(y | θ) is d/(αθ) − E[g(X)].
    Each iteration moves a chain one step, and ascends along that slope on a log scale:

        log θ ← log θ + γₙ·(1 − αθ·g(X)/d).

    γₙ is constant for the first quarter of the run and then decays, and the estimate averages the second half.
    The model's weight is only the starting point, and is left as it is. The result carries no gradient.
    Where the data say little, the estimate magnifies an unadjusted sampler's bias; ``sampler=MALA()`` has none.

    Reference: Vidal, De Bortoli, Pereyra and Durmus (2020), "Maximum likelihood estimation of regularization parameters
    in high-dimensional inverse problems: an empirical Bayesian approach", https://arxiv.org/abs/1911.11709.

    Args:
        num_iterations: How many updates of the weight.
        sampler: Moves the chains; its ``num_samples`` and ``warmup`` are not used. The default is ``SKROCK()``.
        progress: Whether to draw a bar; by default, for long runs on a terminal.

    Example:
        >>> import torchssim as ts
        >>> x = torch.distributions.Laplace(0.0, 1 / 5).sample((20_000,))
        >>> model = ts.Model(ts.operators.Identity(20_000), ts.likelihoods.Gaussian(std=0.05), ts.priors.L1())
        >>> SAPG(num_iterations=40)(model(model.simulate(x))).weight.round()
        tensor(5.)
    """

    def __init__(
        self, num_iterations: int = 200, *, sampler: Sampler | None = None, progress: bool | None = None
    ) -> None:
        super().__init__(progress)
        self.num_iterations = checks.count("num_iterations", num_iterations, minimum=4)
        if not isinstance(sampler, Sampler | None):
            raise ValueError(f"sampler must be one of torchssim.samplers, got {type(sampler).__name__}")
        self.sampler = SKROCK() if sampler is None else sampler

    def compile(self, mode: str | None = None) -> Self:  # type: ignore[override]
        """Compile the sampler's iteration.

        Returns:
            This engine.
        """
        self.sampler.compile(mode)
        return self

    def objection(self, problem: Any) -> str | None:
        return "it estimates a weight, and solves nothing"

    def forward(
        self,
        posterior: Posterior,
        init: Tensor | None = None,
        *,
        generator: torch.Generator | None = None,
        callbacks: Iterable[Callback] = (),
    ) -> WeightEstimate:
        """Estimate the weight of ``posterior``'s prior, with chains that start at ``init`` if given.

        Returns:
            The weight of each problem, ``(*batch)``, with the posterior under that weight and the chains' last draw.
        """
        return self._isolated(self._drive, posterior, init, generator, callbacks)

    def _drive(
        self,
        posterior: Posterior,
        init: Tensor | None,
        generator: torch.Generator | None,
        callbacks: Iterable[Callback],
    ) -> WeightEstimate:
        """Ascend, average the second half of the run, and test that the marginal likelihood peaks there."""
        objective = objective_of(posterior)
        ratio_of = _EnergyRatio(objective)
        with torch.no_grad():
            state, start = self._start(posterior, objective, ratio_of, init, generator)
            log_factors, state = self._ascend(posterior, ratio_of, state, start, generator, callbacks)
            *_, third, fourth = (quarter.mean(0) for quarter in log_factors.tensor_split(4))
            estimate = (third + fourth) / 2
            converged = steady = (fourth - third).abs() <= _MAX_DRIFT
            skips_peak_test = isinstance(self.sampler, Unadjusted) and is_picture(objective)
            if checks.readable(steady) and steady.any() and not skips_peak_test:
                converged = steady & self._confirm_peak(posterior, ratio_of, state, estimate, generator)
            tuned, weight = _reweighted(posterior, estimate)
            trace = torch.stack([_reweighted(posterior, log_factor)[1] for log_factor in log_factors])
        if checks.readable(converged) and not converged.all():
            doubts = {_MOVING: ~steady, _UNCONFIRMED: steady & ~converged}
            warn_about_result("\n".join(message for message, problems in doubts.items() if problems.any()))
        return WeightEstimate(weight, tuned, state["position"], trace, converged)

    def _start(
        self,
        posterior: Posterior,
        objective: Objective,
        ratio_of: "_EnergyRatio",
        init: Tensor | None,
        generator: torch.Generator | None,
    ) -> tuple[Saved, Tensor]:
        """The chains, and the log of the factor that makes the model's weight suit them, whatever that was."""
        state = self.sampler.init(posterior, init)
        ratio = ratio_of(state["position"])
        guessed = ratio if init is None else ratio_of(objective.guess()[None])
        is_flat = ratio < _FLAT_START * guessed
        ratio = torch.where(is_flat, guessed, ratio)
        log_factor = torch.where(ratio > tiny(ratio), -ratio.log(), 0)
        if checks.readable(is_flat) and is_flat.any():
            current = _reweighted(posterior, log_factor)[0]
            state = self.sampler.init(current, init)
            for _ in range(_FIRST_STEPS):
                state, _ = self.sampler.step(current, state, adapt=True, generator=generator)
        return state, log_factor

    def _ascend(
        self,
        posterior: Posterior,
        ratio_of: "_EnergyRatio",
        state: Saved,
        log_factor: Tensor,
        generator: torch.Generator | None,
        callbacks: Iterable[Callback],
    ) -> tuple[Tensor, Saved]:
        """The log of the factor on the model's weight after each iteration, and the chains at the end."""
        log_factors = []
        steady = _STEADY_SHARE * self.num_iterations
        with Reporter(type(self).__name__, self.num_iterations, self.progress, callbacks) as reporter:
            for iteration in range(1, self.num_iterations + 1):
                current, weight = _reweighted(posterior, log_factor)
                state, _ = self.sampler.step(current, state, adapt=True, generator=generator)
                slope = 1 - log_factor.exp() * ratio_of(state["position"])
                gain = _MAX_GAIN * min(1, (steady / iteration) ** _DECAY)
                log_factor = log_factor + (gain * slope).clamp(-_MAX_MOVE, _MAX_MOVE)
                log_factors.append(log_factor)
                reporter.advance(iteration)
                reporter.notify(
                    Progress(
                        "estimating", iteration, self.num_iterations, state["position"], {"weight": weight}
                    )
                )
        return torch.stack(log_factors), state

    def _confirm_peak(
        self,
        posterior: Posterior,
        ratio_of: "_EnergyRatio",
        state: Saved,
        estimate: Tensor,
        generator: torch.Generator | None,
    ) -> Tensor:
        """Per problem, whether the marginal likelihood clearly bends down around ``estimate``, and peaks near it.

        A weight is also steady on the plateau where it is far too large, and under a chain that hardly moves.
        """

        def slopes(log_factor: Tensor, length: int) -> Tensor:
            current = _reweighted(posterior, log_factor)[0]
            warmup = length // 3
            own = state
            ratios = []
            for index in range(warmup + length):
                own, _ = self.sampler.step(current, own, adapt=index < warmup, generator=generator)
                ratios.append(ratio_of(own["position"]))
            return 1 - log_factor.exp() * torch.stack(ratios[warmup:])[None]

        peaks = torch.zeros_like(estimate, dtype=torch.bool)
        for length in _LENGTHS:
            below = slopes(estimate - _BRACKET, length)
            above = slopes(estimate + _BRACKET, length)
            error = _SIGNIFICANCE * mcse(below).hypot(mcse(above))
            fall = (below - above).mean((0, 1))
            # The slope, taken as linear, is zero at a distance of _BRACKET · imbalance / fall.
            imbalance = (below + above).mean((0, 1)).abs()
            is_near = _BRACKET * (imbalance - error / 2) <= _MAX_DRIFT * fall
            peaks |= (fall > 2 * error) & is_near & (ess(below).minimum(ess(above)) >= _MIN_ESS)
            if peaks.all():
                break
        return peaks


class _EnergyRatio:
    """αθ·g(x)/d at the model's weight θ, averaged over chains: 1 for typical draws of the prior."""

    def __init__(self, objective: Objective) -> None:
        if objective.needs:
            raise ValueError(
                f"SAPG cannot run, as {next(iter(objective.needs.values()))}; use samplers.Gibbs"
            )
        self.terms = [term for term in objective.priors if not is_cone(term.function)]
        degrees = {getattr(term.function, "degree", 0) for term in self.terms}
        reason = lacking(
            self.terms, "is not", lambda term: term.has_energy and getattr(term.function, "degree", None)
        )
        if reason or len(degrees) != 1:
            raise ValueError(
                f"SAPG needs a prior that is homogeneous of one degree, and {reason or 'this one is not'}. These "
                "are: L1, GroupL1, NuclearNorm, TotalVariation without smoothing, and Gaussian; on any operator, "
                "and with or without NonNegative."
            )
        self.scale = degrees.pop() / dimension(self.terms)

    def __call__(self, x: Tensor) -> Tensor:
        return self.scale * total([term.energy(term.apply(x)) for term in self.terms]).mean(0).to(
            x.real.dtype
        )


def _reweighted(posterior: Posterior, log_factor: Tensor) -> tuple[Posterior, Tensor]:
    """``posterior`` with its prior's weight multiplied by exp(``log_factor``), and that new weight."""
    prior, (weight, *_) = rescale(posterior.prior, log_factor.exp(), len(posterior.event_shape))
    checks.require("the prior's weight", weight, weight.amax() > 0, "positive for SAPG to start from")
    if weight.numel() == log_factor.numel():
        weight = weight.reshape(log_factor.shape)
    return Posterior(posterior.operator, posterior.likelihood, prior, posterior.y), weight
