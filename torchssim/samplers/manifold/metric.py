"""The position-dependent metrics of the manifold samplers, with their derivatives."""

from abc import ABC
from collections.abc import Callable
from typing import Any, Unpack

import torch
from torch import Tensor

from ..._base import checks
from ..._base.tensors import choose, eps, flatten, like
from ...model.objective import Objective, lacking, total
from ...priors.splitting.terms import batched, offers
from ..driver.base import Settings
from ..driver.target import Target
from ..gaussian.base import weighted_gram
from ..metropolis.base import Adjusted

Choice = str | Callable[[Any], Tensor]

_MAX_DIMENSION = 512


class Manifold(Adjusted, ABC):
    """A sampler that follows a metric G(x)."""

    def __init__(
        self,
        num_samples: int,
        warmup: int,
        step_size: float | None,
        target_acceptance: float,
        metric: Choice,
        sharpness: float,
        **settings: Unpack[Settings],
    ) -> None:
        super().__init__(num_samples, warmup, step_size, target_acceptance, **settings)
        self.metric = (
            metric if callable(metric) else checks.one_of("metric", metric, ("auto", "fisher", "softabs"))
        )
        self.sharpness = checks.positive("sharpness", sharpness)

    def objection(self, problem: Any) -> str | None:
        size = (
            problem.zero.shape[-problem.ndim :].numel()
            if isinstance(problem, Objective)
            else problem.dimension
        )
        if size > _MAX_DIMENSION:
            return f"it has {size} unknowns, and a metric is for at most {_MAX_DIMENSION}"
        return super().objection(problem) or (_fisher_objection(problem) if self.metric == "fisher" else None)


def _fisher_objection(problem: Any) -> str | None:
    if not isinstance(problem, Objective) or problem.needs:
        return "metric='fisher' needs a model's posterior, without hyperpriors or a constraints= argument"
    return lacking(
        [problem.data], "has no fisher method", lambda term: offers(term.function, "fisher")
    ) or lacking(
        problem.priors, "has no lipschitz or stiffness method for the metric", lambda term: term.has_scale
    )


class Metric:
    """G at flat positions, ``(chains, *batch, N, N)``; NaN for a chain at which the user's functions raise."""

    def __init__(self, target: Target, choice: Choice, sharpness: float) -> None:
        self.target = target
        self.sharpness = sharpness
        self.function = choice
        if choice == "auto":
            choice = "softabs" if _fisher_objection(target.objective) else "fisher"
        self.kind = choice if isinstance(choice, str) else "given"
        if self.kind == "fisher":
            assert target.objective is not None
            self._data = target.objective.data
            self._rows = self._data.rows()
            self._prior = total(
                [weighted_gram(term.rows(), _curvatures(term), term) for term in target.objective.priors]
            )

    def __call__(self, x: Tensor) -> Tensor:
        (raw,) = self.target.guarded(lambda point: (self._raw(self.target.flat(point)),), x)
        return _softabs(raw, self.sharpness)[0] if self.kind == "softabs" else raw

    def with_slopes(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """G, and its derivatives: ``slopes[..., k, :, :]`` is ∂G/∂xₖ."""
        raw, slopes = self.target.guarded(self._differentiate, x)
        if self.kind != "softabs":
            return raw, slopes
        metric, vectors, quotients = _softabs(raw, self.sharpness)
        vectors = vectors[..., None, :, :]
        return metric, vectors @ (quotients[..., None, :, :] * (vectors.mT @ slopes @ vectors)) @ vectors.mT

    def _differentiate(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Chains are independent, so one shift of them all gives each its own derivative."""
        flat = self.target.flat(x)

        def shifted(shift: Tensor) -> tuple[Tensor, Tensor]:
            raw = self._raw(flat + shift)
            return raw, raw

        slopes, raw = torch.func.jacfwd(shifted, has_aux=True)(flat.new_zeros(flat.shape[-1]))
        return raw, like(slopes, flat).movedim(-1, -3)

    def _raw(self, flat: Tensor) -> Tensor:
        target = self.target
        if self.kind == "fisher":
            information = self._data.function.fisher(self._data.apply(target.shaped(flat)))
            raw = weighted_gram(self._rows, information, self._data) + self._prior
        elif self.kind == "softabs":
            raw = -_jacobian(torch.func.grad(lambda v: target.log_prob(target.shaped(v)).sum()), flat)
        else:
            raw = self._given(flat)
        return like(raw, flat).expand(*flat.shape, flat.shape[-1]).contiguous()

    def _given(self, flat: Tensor) -> Tensor:
        """The user's metric is on the constrained variables, so it is pulled back."""
        target = self.target

        def constrained(vector: Tensor) -> Tensor:
            variables = target.coordinates.constrain(target.shaped(vector))
            return torch.cat([flatten(value, flat.ndim - 1) for value in variables.values()], -1)

        assert callable(self.function)
        metric = self.function(target.position(target.shaped(flat)))
        size = constrained(flat).shape[-1]
        wanted = (*flat.shape[:-1], size, size)
        if metric.shape[-2:] != wanted[-2:] or not checks.broadcasts_to(metric.shape, wanted):
            raise ValueError(f"metric must give shape {wanted}, got {tuple(metric.shape)}")
        if not target.coordinates.transforms:
            return metric
        jacobian = _jacobian(constrained, flat)
        return jacobian.mT @ like(metric, flat) @ jacobian


def factorize(metric: Tensor) -> tuple[Tensor, Tensor]:
    """The Cholesky factor of G, and G⁻¹; both are NaN for a chain where G is not positive definite."""
    root, info = torch.linalg.cholesky_ex(metric)
    root = choose(info == 0, root, torch.full_like(root, torch.nan))
    identity = torch.eye(root.shape[-1], dtype=root.dtype, device=root.device)
    half = torch.linalg.solve_triangular(root, identity.expand_as(root), upper=False)
    return root, half.mT @ half


def require_definite(root: Tensor) -> None:
    """Raise unless chains can leave their start."""
    if checks.readable(root) and not root.isfinite().all():
        raise ValueError("init is an impossible start: the metric there must be finite and positive definite")


def times(matrix: Tensor, vector: Tensor) -> Tensor:
    """Each chain's matrix times its vector."""
    return (matrix * vector[..., None, :]).sum(-1)


def _jacobian(function: Callable[[Tensor], Tensor], flat: Tensor) -> Tensor:
    lead = tuple(range(flat.ndim - 1))
    return torch.func.jacrev(lambda vector: function(vector).sum(lead))(flat).movedim(0, -2)


def _curvatures(term: Any) -> Tensor:
    method = "stiffness" if offers(term.function, "stiffness") else "lipschitz"
    return like(batched(term.function, method, term.ndim)(term.zero), term.zero)


def _softabs(hessian: Tensor, sharpness: float) -> tuple[Tensor, Tensor, Tensor]:
    """The matrix with each eigenvalue λ replaced by f(λ) = λ·coth(αλ), its eigenvectors, and f's difference quotients.

    The quotients give the derivative of the matrix (Daleckii and Krein), also at repeated eigenvalues.
    """
    valid = hessian.isfinite().all(-1).all(-1)
    values, vectors = torch.linalg.eigh(choose(valid, hessian, torch.zeros_like(hessian)))
    u = sharpness * values
    small = u.abs() < 0.01
    coth = 1 / torch.where(small, 1, u).tanh()
    soft = torch.where(small, 1 + u.square() / 3 - u**4 / 45, u * coth)
    slope = torch.where(small, 2 * u / 3 - 4 * u**3 / 45, coth - u * (coth.square() - 1))
    gaps = u[..., :, None] - u[..., None, :]
    close = gaps.abs() <= eps(u) ** (1 / 3) * (1 + u.abs()[..., None])
    quotients = torch.where(
        close,
        (slope[..., :, None] + slope[..., None, :]) / 2,
        (soft[..., :, None] - soft[..., None, :]) / torch.where(close, 1, gaps),
    )
    metric = (vectors * (soft / sharpness)[..., None, :]) @ vectors.mT
    return choose(valid, metric, torch.full_like(metric, torch.nan)), vectors, quotients
