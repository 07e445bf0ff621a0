"""The linear change of variables x = Lz under which a kernel moves, and how warm-up learns it.

LLᵀ is the proposal's covariance, and the inverse of the mass matrix. With gradients, it is the geometric mean of
the draws' covariance and the inverse of their gradients' covariance. That is exact for a Gaussian from a few
draws, even before the chains have mixed. Without gradients it is the draws' covariance. Either is measured within
chains, over windows that grow geometrically.
"""

import functools
from typing import Any

import torch
from torch import Tensor

from ..._base import checks
from ..._base.devices import wide_dtype, widen
from ..._base.moved import former_names
from ..._base.tensors import choose, coarse, like, spread
from ..driver.kernel import Tuning
from ..driver.target import Target
from .step_size import pooling_weights

KINDS = ("auto", "dense", "diagonal", "identity")
KEYS = ("scale", "factor")

_MAX_AUTO_DENSE = 64
_MAX_DENSE = 4096
_LAST_WINDOW_ENDS = 0.8
_WINDOW_RATIO = 1.5
_MIN_WINDOW = 10
_FIRST_DENSE_WINDOW = 45
_MAX_FUSED = 2**15
_OBSERVED_ENTRIES = 2**15  # at a time, so that the sums' temporaries stay in the cache
# How far the deviation that gradients suggest may exceed the one measured. At a hard boundary they mislead.
_EARLY_GROWTH = 100.0
_LATE_GROWTH = 2.0
_SUMS = ("window_mean", "window_scatter", "window_count")


def read_matrix(name: str, value: Any) -> str | Tensor:
    """One of :data:`KINDS`, a diagonal ``(N,)``, or a positive definite ``(N, N)``."""
    if isinstance(value, str):
        return checks.one_of(name, value, KINDS)
    matrix = checks.as_floating(name, value).detach()
    checks.finite(name, matrix)
    if matrix.is_complex() or matrix.ndim not in (1, 2) or matrix.shape[0] != matrix.shape[-1]:
        raise ValueError(f"{name} must be a real vector or square matrix, got shape {tuple(matrix.shape)}")
    if matrix.ndim == 1:
        checks.require(name, matrix, matrix > 0, "positive")
    elif torch.linalg.cholesky_ex(matrix).info or (matrix - matrix.T).norm() > 1e-4 * matrix.norm():
        raise ValueError(f"{name} must be symmetric and positive definite")
    return matrix


def unwhiten(controls: Tuning, vector: Tensor) -> Tensor:
    """Lv: from the whitened space to positions."""
    if "factor" in controls:
        return _times(controls["factor"], vector)
    return controls["scale"] * vector if "scale" in controls else vector


def whiten_gradient(controls: Tuning, gradient: Tensor) -> Tensor:
    """Lᵀg: a gradient in the whitened space."""
    if "factor" in controls:
        return _times(controls["factor"].mT, gradient)
    return controls["scale"] * gradient if "scale" in controls else gradient


def whiten(tuning: Tuning, vector: Tensor) -> Tensor:
    """L⁻¹v."""
    if "factor" in tuning:
        return _times(tuning["inverse"], vector)
    return vector / tuning["scale"] if "scale" in tuning else vector


class Geometry:
    """L for one target. Vectors are flat, ``(chains, *batch, dimension)``.

    Args:
        target: Its dimension decides what ``"auto"`` means.
        choice: What :func:`read_matrix` gives; a tensor is a covariance.
        efficiency: About how many independent draws a transition is worth.
    """

    def __init__(self, target: Target, choice: str | Tensor, efficiency: float) -> None:
        self.target = target
        self.efficiency = efficiency
        size = target.dimension
        self.given = choice if isinstance(choice, Tensor) else None
        if self.given is not None and len(self.given) != size:
            raise ValueError(
                f"the mass or covariance has size {len(self.given)}, but a problem has {size} entries"
            )
        kind = choice if isinstance(choice, str) else "given"
        if kind == "dense" and size > _MAX_DENSE:
            raise ValueError(f"a 'dense' mass or covariance is for at most {_MAX_DENSE} entries, got {size}")
        self.dense = kind == "dense" or (kind == "auto" and 1 < size <= _MAX_AUTO_DENSE)
        self.learns = kind in ("auto", "dense", "diagonal")

    def first(self) -> Tuning:
        """The tuning before warm-up: the given matrix, or a posterior's rough variances."""
        target = self.target
        flat = target.flat(target.start)[0].detach()
        if self.given is not None:
            given = self.given.to(flat.device, wide_dtype(flat))
            root = given.sqrt() if given.ndim == 1 else torch.linalg.cholesky_ex(given).L
            return _tuning(root.expand(*flat.shape[:-1], *given.shape), flat)
        if not self.learns:
            return {}
        scale = torch.ones_like(flat)
        if target.objective is not None and any(term.has_scale for term in target.objective.terms):
            rough = coarse(target.objective.variance).sqrt().nan_to_num(1, 1).expand(target.start.shape[1:])
            rough = torch.complex(rough, rough) if target.start.is_complex() else rough
            scale = like(target.flat(rough), flat)
        return _tuning(scale.diag_embed() if self.dense else scale, flat)

    def observe(self, tuning: Tuning, history: dict[str, Tensor], index: int, warmup: int) -> Tuning:
        """The tuning with more draws in the window's sums, by Welford's update.

        Args:
            tuning: It may lack the sums, which then start here.
            history: Consecutive states within one window, ``(draws, chains, ...)``. Where it has a ``brake``, a
                draw of a braked chain adds nothing to the scatter.
            index: Of the last of those transitions.
            warmup: How many there are in all.
        """
        ends = window_ends(warmup)
        if not self.learns or not ends or index >= ends[-1]:
            return tuning
        length = max(1, _OBSERVED_ENTRIES // history["position"][0].numel())
        for first in range(0, len(history["position"]), length):
            tuning = self._with_draws(
                tuning, {key: rows[first : first + length] for key, rows in history.items()}
            )
        return tuning

    def _with_draws(self, tuning: Tuning, history: dict[str, Tensor]) -> Tuning:
        parts = [history[key] for key in ("position", "gradient") if key in history]
        values = widen(torch.stack([self.target.flat(part) for part in parts]))
        weights = pooling_weights(history, values[0, ..., 0])
        if "window_count" not in tuning:
            first = values[:, 0].clone(), values.new_zeros(()), values.new_ones(())
            tuning = tuning | dict(zip(_SUMS, first, strict=True))
            values = values[:, 1:]
            weights = weights[1:]
        if not len(weights):
            return tuning
        counts = tuning["window_count"] + torch.arange(1, len(weights) + 1, device=values.device)
        sizes = spread(counts, weights.ndim)
        shifts = values - tuning["window_mean"][:, None]
        drifts = shifts.cumsum(1) / sizes  # of the running mean
        residuals = shifts - drifts
        weighted = (residuals * (weights[..., None] * sizes / (sizes - 1))).flatten(1, 2)
        residuals = residuals.flatten(1, 2)
        left = weighted.movedim(1, -1)
        scatter = left @ residuals.movedim(1, -2) if self.dense else (weighted * residuals).sum(1)
        sums = tuning["window_mean"] + drifts[:, -1], tuning["window_scatter"] + scatter, counts[-1]
        return tuning | dict(zip(_SUMS, sums, strict=True))

    def is_due(self, tuning: Tuning, index: int, warmup: int) -> bool:
        """Whether a window ends with the transition that has this index."""
        return (
            index + 1 in window_ends(warmup)
            and "window_count" in tuning
            and tuning["window_scatter"].ndim > 0
        )

    def update(self, tuning: Tuning, index: int, warmup: int) -> tuple[Tuning, Tensor]:
        """The tuning with L fitted to the window, and the problems for which that worked."""
        num_chains = len(self.target.start)
        flat = self.target.flat(self.target.start)[0]
        num_draws = num_chains * (widen(tuning["window_count"]) - 1)
        covariances = widen(tuning["window_scatter"]) / num_draws
        growth = _EARLY_GROWTH if index < warmup / 3 else _LATE_GROWTH
        noise = (num_chains + self.efficiency * num_draws / 2).rsqrt()
        old = widen(tuning["factor" if self.dense else "scale"])
        if not self.dense:
            new = old * _fit_diagonal(covariances, old, growth, noise)
        elif index < _FIRST_DENSE_WINDOW:
            scale = old.diagonal(dim1=-2, dim2=-1)
            new = (
                scale * _fit_diagonal(covariances.diagonal(dim1=-2, dim2=-1), scale, growth, noise)
            ).diag_embed()
        else:
            ridge = self.target.dimension / (self.efficiency * num_draws)
            new = old @ _fit_dense(covariances, old, growth, noise, ridge)
        moved = covariances[0].diagonal(dim1=-2, dim2=-1) if self.dense else covariances[0]
        usable = like(new, flat).isfinite().flatten(moved.ndim - 1).all(-1) & (moved > 0).any(-1)
        return settle_geometry(tuning) | _tuning(choose(usable, new, old), flat), usable


def settle_geometry(tuning: Tuning) -> Tuning:
    """The tuning without a window's sums."""
    return {key: value for key, value in tuning.items() if key not in _SUMS}


@functools.cache
def window_ends(warmup: int) -> tuple[int, ...]:
    """After how many transitions each window ends. The rest of warm-up is for the step alone."""
    ends = []
    end = int(_LAST_WINDOW_ENDS * warmup)
    while end >= _MIN_WINDOW and warmup - end >= _MIN_WINDOW:
        ends.append(end)
        end = min(int(end / _WINDOW_RATIO), end - _MIN_WINDOW)
    return tuple(reversed(ends))


def _tuning(root: Tensor, flat: Tensor) -> Tuning:
    """``root`` is a diagonal or a matrix per problem, and ``flat`` one chain's position."""
    if root.ndim == flat.ndim:
        return {"scale": like(root, flat).contiguous()}
    inverse = torch.linalg.inv_ex(widen(root)).inverse
    return {"factor": like(root, flat).contiguous(), "inverse": like(inverse, flat)}


def _times(matrix: Tensor, vector: Tensor) -> Tensor:
    if torch.compiler.is_compiling() and vector.numel() * vector.shape[-1] <= _MAX_FUSED:
        return (matrix * vector[..., None, :]).sum(
            -1
        )  # a library's product would cut the fused kernel in two
    return vector @ matrix.mT if matrix.ndim == 2 else (vector.movedim(0, -2) @ matrix.mT).movedim(-2, 0)


def _fit_diagonal(variances: Tensor, old: Tensor, growth: float, noise: Tensor) -> Tensor:
    """The factor on each scale. An entry that has not moved keeps its own."""
    whitened = variances[0] / old.square()
    if len(variances) == 1:
        factor = _without_noise(whitened, noise).sqrt()
    else:
        factor = whitened.sqrt() * (variances[0] * variances[1]).pow(-0.25).clamp_max(growth)
    return torch.where(whitened > 0, factor, 1)


def _without_noise(variances: Tensor, noise: Tensor) -> Tensor:
    """Differences that chance explains are removed. Over many windows they would compound."""
    logs = torch.where(variances > 0, variances, 1).log()
    level = logs.mean(-1, keepdim=True)
    return (logs - (logs - level).clamp(-2 * noise, 2 * noise)).exp()


def _fit_dense(covariances: Tensor, old: Tensor, growth: float, noise: Tensor, ridge: Tensor) -> Tensor:
    """The factor on L. Correlations in the old whitened space are shrunk, so each window refines the last."""
    inverse = torch.linalg.inv_ex(old).inverse
    draws = inverse @ covariances[0] @ inverse.mT
    if len(covariances) == 1:
        variances = draws.diagonal(dim1=-2, dim2=-1)
        rescale = (_without_noise(variances, noise) / variances).sqrt()
        return rescale[..., None] * _root(_shrunk(draws, ridge))
    root = _root(_shrunk(draws, ridge / 4))
    gradients = _shrunk(old.mT @ covariances[1] @ old, ridge / 4)
    values, vectors = torch.linalg.eigh((root.mT @ gradients @ root).nan_to_num(0, 0, 0))
    return root @ (vectors * values.clamp_min(growth**-4).pow(-0.25)[..., None, :]) @ vectors.mT


def _shrunk(covariance: Tensor, ridge: Tensor) -> Tensor:
    return (covariance + ridge * covariance.diagonal(dim1=-2, dim2=-1).diag_embed()) / (1 + ridge)


def _root(covariance: Tensor) -> Tensor:
    root, info = torch.linalg.cholesky_ex(covariance)
    return choose(info == 0, root, torch.full_like(root, torch.nan))


__getattr__ = former_names(__name__)
