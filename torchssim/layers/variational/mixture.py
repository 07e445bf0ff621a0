"""Mean-field variational Bayes for a mixture of Gaussians."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple, Unpack

import torch
from torch import Tensor

from ..._base import checks
from ..._base.tensors import like, probe
from ..base import Iteration, Layer, Settings, State, Verdict

_NUM_CANDIDATES = 8


@dataclass(frozen=True)
class Clusters:
    """A fitted mixture, with the batch axes in front.

    Attributes:
        weights: ``(components,)``, the posterior means. Those that the data do not need are near zero.
        means: ``(components, dimensions)``, the posterior means.
        covariances: ``(components, dimensions, dimensions)``, the inverses of the mean precisions.
        responsibilities: ``(points, components)``, each point's probability of belonging to each.
        free_energy: An upper bound on −log p(points).
        converged: Whether the residual met the tolerance.
        residual: The largest change of a responsibility in the last layer.
        num_layers: How many layers ran.
    """

    weights: Tensor
    means: Tensor
    covariances: Tensor
    responsibilities: Tensor
    free_energy: Tensor
    converged: Tensor
    residual: Tensor
    num_layers: Tensor

    @property
    def mean(self) -> Tensor:
        """Each point's expected centre."""
        return self.responsibilities @ self.means


class VariationalMixture(Layer[Clusters]):
    """Clusters points ``(*batch, points, dimensions)`` by coordinate ascent, whose free energy never rises.

    The weights have a Dirichlet prior, and each component a normal-Wishart one, centred on the points' own mean and
    covariance, with as many degrees of freedom as dimensions. ``init`` gives the first centres; by default they are
    spread over the points as k-means++ does, without drawing on the random stream.

    Reference: Bishop (2006), "Pattern recognition and machine learning", section 10.2.

    Args:
        num_layers: How many rounds of updates run.
        num_components: The most that can be used.
        concentration: The Dirichlet's, for each component; by default 1 / num_components. Less empties more of them.
        mean_precision: How many points the prior on a centre is worth.
        **settings: ``tolerance``, ``gradient`` and ``progress``; see :class:`Layer`.

    Example:
        >>> points = torch.cat([torch.randn(300, 2) - 5, torch.randn(100, 2) + 5])
        >>> VariationalMixture(num_components=2)(points).weights.sort().values.round(decimals=2)
        tensor([0.2500, 0.7500])
    """

    remedy = "Check that the points are not all the same"

    def __init__(
        self,
        num_layers: int = 100,
        *,
        num_components: int = 2,
        concentration: float | None = None,
        mean_precision: float = 1.0,
        **settings: Unpack[Settings],
    ) -> None:
        super().__init__(num_layers, **settings)
        self.num_components = checks.count("num_components", num_components)
        given = 1 / self.num_components if concentration is None else concentration
        self.concentration = checks.positive("concentration", given)
        self.mean_precision = checks.positive("mean_precision", mean_precision)

    def objection(self, problem: Any) -> str | None:
        return None if isinstance(problem, Tensor) else "it needs a tensor of points"

    def iteration(self, problem: Any) -> Iteration[Clusters]:
        if (
            not isinstance(problem, Tensor)
            or problem.ndim < 2
            or problem.shape[-2] < 2
            or problem.is_complex()
        ):
            got = tuple(problem.shape) if isinstance(problem, Tensor) else type(problem).__name__
            raise ValueError(
                f"the problem must be two or more real points, (*batch, points, dimensions); got {got}"
            )
        checks.finite("the points", problem)
        points = checks.as_floating("the points", problem)
        return _Iteration(points.to(torch.promote_types(points.dtype, torch.float32)), self)


class _Components(NamedTuple):
    """The normal-Wishart posteriors, with ``root`` the Cholesky factor of the inverse scale."""

    counts: Tensor
    means: Tensor
    root: Tensor


class _Iteration(Iteration[Clusters]):
    """The points are centred, and in float64.

    State:
        shares: The responsibilities, ``(*batch, points, components)``.
    """

    def __init__(self, points: Tensor, layer: VariationalMixture) -> None:
        self.example = points
        self.batch_shape = points.shape[:-2]
        self.size = layer.num_components
        self.alpha = layer.concentration
        self.beta = layer.mean_precision
        self.center = points.double().mean(-2, keepdim=True)
        self.points = points.double() - self.center
        self.dimensions = points.shape[-1]
        covariance = self.points.mT @ self.points / (points.shape[-2] - 1)
        diagonal = covariance.diagonal(0, -2, -1)
        # A constant or repeated coordinate would make it singular.
        self.scatter = (
            covariance + (1e-9 * diagonal + 1e-12 * diagonal.amax(-1, keepdim=True)).diag_embed()
        )[..., None, :, :]

    def start(self, init: Tensor | None) -> State:
        points = self.points.detach()
        if init is None:
            centers = self._spread_out(points)
        else:
            shape = points.new_empty(*self.batch_shape, self.size, self.dimensions)
            centers = checks.as_start("init", init, shape).expand_as(shape) - self.center
        nearest = _squares(points, centers.detach()).argmin(-1, keepdim=True)
        return {"shares": (nearest == torch.arange(self.size, device=points.device)).double()}

    def _spread_out(self, points: Tensor) -> Tensor:
        """Each centre is the best of a few points, drawn in proportion to their squared distance from the others."""
        levels = torch.special.ndtr(probe(points.new_empty(self.size, _NUM_CANDIDATES)))
        gaps = torch.ones_like(points[..., 0])
        centers = []
        for index, level in enumerate(levels):
            mass = gaps.cumsum(-1)
            drawn = (mass[..., None] < level * mass[..., -1:, None]).sum(-2).clamp_max(points.shape[-2] - 1)
            candidates = points.take_along_dim(drawn[..., None], -2)
            after = _squares(points, candidates)
            after = after.minimum(gaps[..., None]) if index else after
            best = after.sum(-2).argmin(-1)[..., None, None]
            centers.append(candidates.take_along_dim(best, -2))
            gaps = after.take_along_dim(best, -1)[..., 0]
        return torch.cat(centers, -2)

    def _components(self, shares: Tensor) -> _Components:
        counts = shares.sum(-2)
        means = shares.mT @ self.points / (counts + self.beta)[..., None]
        offsets = self.points[..., None, :, :] - means[..., None, :]
        scatter = (shares.mT[..., None] * offsets).mT @ offsets + self.beta * means[..., None] * means[
            ..., None, :
        ]
        return _Components(counts, means, torch.linalg.cholesky_ex(self.scatter + scatter).L)

    def _expected_log_determinant(self, q: _Components) -> Tensor:
        halves = (q.counts[..., None] + 1 + torch.arange(self.dimensions, device=q.counts.device)) / 2
        return halves.digamma().sum(-1) + self.dimensions * math.log(2) - _log_determinant(q.root)

    def _scores(self, q: _Components) -> Tensor:
        """E[log p(point, component)], ``(points, components)``."""
        d = self.dimensions
        alpha = q.counts + self.alpha
        white = torch.linalg.solve_triangular(
            q.root, (self.points[..., None, :, :] - q.means[..., None, :]).mT, upper=False
        )
        height = self._expected_log_determinant(q) - d * math.log(2 * math.pi) - d / (q.counts + self.beta)
        base = alpha.digamma() - alpha.sum(-1, keepdim=True).digamma() + height / 2
        return (base[..., None] - (q.counts + d)[..., None] / 2 * white.square().sum(-2)).mT

    def _divergence(self, q: _Components) -> Tensor:
        """KL(q ‖ prior) of the weights and the components."""
        d = self.dimensions
        prior_root = torch.linalg.cholesky_ex(self.scatter).L
        freedom = q.counts + d
        ratio = self.beta / (q.counts + self.beta)
        columns = torch.cat([prior_root.expand_as(q.root), self.beta**0.5 * q.means[..., None]], -1)
        trace = torch.linalg.solve_triangular(q.root, columns, upper=False).square().sum((-2, -1))

        def log_normalizer(freedom: Tensor, root: Tensor) -> Tensor:
            halves = (freedom[..., None] - torch.arange(d, device=freedom.device)) / 2
            return halves.lgamma().sum(-1) + freedom / 2 * (d * math.log(2) - _log_determinant(root))

        wishart = log_normalizer(torch.full_like(freedom, d), prior_root) - log_normalizer(freedom, q.root)
        both = (
            wishart
            + (
                q.counts * self._expected_log_determinant(q)
                + freedom * (trace - d)
                + d * (ratio - 1 - ratio.log())
            )
            / 2
        )
        return both.sum(-1) + _dirichlet_divergence(
            q.counts + self.alpha, torch.full_like(q.counts, self.alpha)
        )

    def step(self, state: State) -> State:
        return {"shares": self._scores(self._components(state["shares"])).softmax(-1)}

    def residual(self, previous: State, state: State) -> Tensor:
        return like((state["shares"] - previous["shares"]).abs().amax((-2, -1)), self.example)

    def position(self, state: State) -> Tensor:
        return like(state["shares"], self.example)

    def result(self, state: State, verdict: Verdict) -> Clusters:
        q = self._components(state["shares"])
        scores = self._scores(q)
        alpha = q.counts + self.alpha
        parts = (
            alpha / alpha.sum(-1, keepdim=True),
            q.means + self.center,
            q.root @ q.root.mT / (q.counts + self.dimensions)[..., None, None],
            scores.softmax(-1),
            self._divergence(q) - scores.logsumexp(-1).sum(-1),
        )
        weights, means, covariances, shares, energy = (like(part, self.example) for part in parts)
        return Clusters(weights, means, covariances, shares, energy, *verdict)


def _squares(points: Tensor, centers: Tensor) -> Tensor:
    return (points[..., None, :] - centers[..., None, :, :]).square().sum(-1)


def _dirichlet_divergence(posterior: Tensor, prior: Tensor) -> Tensor:
    """KL(posterior ‖ prior), from their concentrations. Torch's ``kl_divergence`` cannot be compiled."""
    total = posterior.sum(-1, keepdim=True)
    entries = (
        prior.lgamma() - posterior.lgamma() + (posterior - prior) * (posterior.digamma() - total.digamma())
    )
    return total[..., 0].lgamma() - prior.sum(-1).lgamma() + entries.sum(-1)


def _log_determinant(root: Tensor) -> Tensor:
    return 2 * root.diagonal(0, -2, -1).log().sum(-1)
