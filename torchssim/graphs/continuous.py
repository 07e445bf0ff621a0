"""A factor graph on real variables."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from .._base import checks
from .._base.parameters import Parametrized
from .._base.tensors import like
from ..likelihoods.base import total_energy
from ..priors.splitting.terms import batched, offers
from .indices import as_scopes


class Group(Parametrized):
    """Factors of one kind, each on a row of ``variables``."""

    variables: Tensor
    weights: Tensor

    def __init__(self, kind: str, variables: Tensor, function: Any, weights: Any = None) -> None:
        super().__init__()
        self.kind = kind
        self.function = function
        self.register_buffer("variables", variables)
        if weights is not None:
            self.register_value("weights", weights)
        # The order of sequential updates is worked out on the host.
        self.scopes: list[list[int]] = variables.tolist() if checks.readable(variables) else []


class ContinuousGraph(nn.Module):
    """p(x) ∝ a product of factors, each on a few real variables. :class:`~torchssim.layers.FactorizedEP` solves it.

    Calling it gives the problem, which is also a log-density for any sampler.

    Args:
        num_variables: The length of x.

    Example:
        >>> import torch, torchssim as ts
        >>> graph = ContinuousGraph(3).add_prior(ts.priors.Gaussian())
        >>> _ = graph.add_factors([[0, 1], [1, 2]], lambda x: -(x[..., 0] - x[..., 1]).square() / 2)
        >>> _ = graph.add_measurements([[0]], [[1.0]], ts.likelihoods.Gaussian(std=1.0))
        >>> ts.layers.FactorizedEP()(graph(torch.tensor([13.0]))).mean.round(decimals=2)
        tensor([5., 2., 1.])
    """

    _anchor: Tensor

    def __init__(self, num_variables: int) -> None:
        super().__init__()
        self.num_variables = checks.count("num_variables", num_variables)
        self.groups = nn.ModuleList()
        self.register_buffer("_anchor", torch.zeros(()), persistent=False)

    def add_prior(self, prior: Any, variables: Any = None) -> "ContinuousGraph":
        """Add a ``prior`` that has moments to each of these ``variables``, by default to all.

        Returns:
            This graph.
        """
        if not offers(prior, "moments"):
            raise ValueError(
                f"prior must have moments for single entries, but {type(prior).__name__} has none"
            )
        listed = (
            torch.arange(self.num_variables)
            if variables is None
            else checks.as_tensor("variables", variables)
        )
        return self._add("prior", listed.reshape(-1, 1), prior)

    def add_factors(self, variables: Any, log_potential: Callable[[Tensor], Tensor]) -> "ContinuousGraph":
        """Add one factor for each row of ``variables``, ``(F, k)``, to be integrated numerically.

        ``log_potential`` is a function or module from ``(..., F, k)`` to ``(..., F)``. Quadrature is accurate for
        one variable, and for smooth factors on up to four; beyond that it is quasi-Monte Carlo.

        Returns:
            This graph.
        """
        if not callable(log_potential):
            raise ValueError(f"log_potential must be callable, got {type(log_potential).__name__}")
        return self._add("general", variables, log_potential)

    def add_measurements(self, variables: Any, weights: Any, likelihood: Any) -> "ContinuousGraph":
        """Add one factor p(y | Σ weights·x) for each row of ``variables``, ``(F, k)``. y comes with the call.

        Returns:
            This graph.
        """
        if not (offers(likelihood, "moments") or offers(likelihood, "energy")):
            raise ValueError(f"likelihood must have moments or an energy, got {type(likelihood).__name__}")
        weights = checks.as_floating("weights", weights)
        scopes = as_scopes(variables, self.num_variables)
        if weights.is_complex() or not checks.broadcasts_to(weights.shape[-2:], scopes.shape):
            raise ValueError(
                f"weights must be real, of shape {tuple(scopes.shape)}; got {tuple(weights.shape)}"
            )
        return self._add("linear", scopes, likelihood, weights)

    def _add(self, kind: str, variables: Any, function: Any, weights: Any = None) -> "ContinuousGraph":
        self.groups.append(Group(kind, as_scopes(variables, self.num_variables), function, weights))
        return self

    def forward(self, y: Tensor | None = None) -> "ContinuousProblem":
        """Condition the graph on ``y``, ``(*batch, measurements)``, in the order in which the measurements were added.

        Returns:
            The problem, for :class:`~torchssim.layers.FactorizedEP`.
        """
        groups: list[Any] = list(self.groups)
        if not groups:
            raise ValueError("the graph has no factors yet")
        sizes = [len(group.variables) if group.kind == "linear" else 0 for group in groups]
        y = self._anchor.new_zeros(0) if y is None else checks.as_floating("y", y)
        checks.ends_with("y", y, (sum(sizes),))
        checks.finite("y", y)
        parts = [
            group.function.check(part) if size and offers(group.function, "check") else part
            for group, size, part in zip(groups, sizes, y.split(sizes, -1), strict=True)
        ]
        return ContinuousProblem(groups, parts, y.new_zeros(*y.shape[:-1], self.num_variables))


class ContinuousProblem:
    """A :class:`ContinuousGraph` with its measurements. Calling it on x gives the log-density, up to a constant."""

    def __init__(self, groups: list[Group], observations: list[Tensor], zero: Tensor) -> None:
        self.groups = groups
        self.observations = observations
        self.zero = zero

    def __call__(self, x: Tensor) -> Tensor:
        value = x.new_zeros(x.shape[:-1])
        for group, y in zip(self.groups, self.observations, strict=True):
            local = x[..., group.variables.to(x.device)]
            if group.kind == "prior":
                value = value - batched(group.function, "energy", 1)(local[..., 0])
            elif group.kind == "linear":
                value = value - total_energy(group.function, (like(group.weights, x) * local).sum(-1), y, 1)
            else:
                value = value + group.function(local).sum(-1)
        return value
