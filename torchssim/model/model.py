"""A problem's description, and the posterior that an observation makes of it."""

from typing import Any

import torch
from torch import Tensor, nn

from .._base import checks
from .._base.precision import full_precision
from .._base.tensors import real_dtype
from ..likelihoods import Likelihood
from ..likelihoods.base import total_energy
from ..operators import Operator
from ..priors import Prior
from ..priors.flat import Flat
from ..priors.splitting.terms import batched, offers
from .objective import Objective
from .per_problem import check_unambiguous

_METHODS = ("energy", "grad", "prox", "moments")


class Model(nn.Module):
    """p(y | Ax) p(x). Calling it on an observation gives the :class:`Posterior`, which engines solve.

    Args:
        operator: A, from :mod:`torchssim.operators`.
        likelihood: From :mod:`torchssim.likelihoods`, or any object with the methods of a ``Likelihood``.
        prior: From :mod:`torchssim.priors`, or any object with the methods of a ``Prior``. Without one it is
            flat, and the mode is the maximum-likelihood estimate.

    Example:
        >>> import torchssim as ts
        >>> model = ts.Model(ts.operators.Identity(3), ts.likelihoods.Gaussian(std=1.0), ts.priors.L1(weight=1.0))
        >>> ts.layers.FISTA(num_layers=5)(model(torch.tensor([3.0, 0.5, -2.0]))).mode
        tensor([ 2.,  0., -1.])
    """

    def __init__(self, operator: Operator, likelihood: Any, prior: Any = None) -> None:
        super().__init__()
        prior = Flat() if prior is None else prior
        if not isinstance(operator, Operator):
            raise ValueError(
                f"operator must be a torchssim operator, got {type(operator).__name__}; wrap a matrix in "
                "operators.Matrix, a function in LinearFunction, or a deepinv physics in DeepInvPhysics"
            )
        for name, part, other in (("likelihood", likelihood, Prior), ("prior", prior, Likelihood)):
            if isinstance(part, other | type) or not any(offers(part, m) for m in _METHODS):
                raise ValueError(
                    f"{name} must be an instance of a {name}, with a method energy, grad, prox or moments; got "
                    f"{part!r} from {type(part).__module__}"
                )
        self.operator = operator
        self.likelihood = likelihood
        self.prior = prior

    def forward(self, y: Tensor) -> "Posterior":
        """Condition the model on an observation ``y``, of shape ``(*batch, *operator.output_shape)``.

        Returns:
            The posterior of x, with one problem for each entry of ``batch``. Nothing is computed until an engine is
            called on it.
        """
        y = checks.as_tensor("y", y)
        checks.ends_with("y", y, self.operator.output_shape)
        if y.numel() == 0:
            raise ValueError(f"y must hold at least one problem, got shape {tuple(y.shape)}")
        check_unambiguous(
            self.likelihood, self.prior, self.operator, y.shape[: -len(self.operator.output_shape)]
        )
        y = self._in_working_precision(y)
        checks.finite("y", y)
        if offers(self.likelihood, "check"):
            y = self.likelihood.check(y)
        return Posterior(self.operator, self.likelihood, self.prior, y)

    def simulate(self, x: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """Draw an observation of ``x``, of shape ``(*batch, *operator.input_shape)``.

        Where the noise is additive, gradients pass from the draw to ``x`` and to the model's parameters.

        Returns:
            y, of shape ``(*batch, *operator.output_shape)``.
        """
        if not offers(self.likelihood, "sample"):
            raise ValueError(
                f"likelihood {type(self.likelihood).__name__} has no method sample(z, generator)"
            )
        x = self._in_working_precision(checks.as_tensor("x", x))
        checks.finite("x", x)
        check_unambiguous(self.likelihood, None, self.operator, x.shape[: -len(self.operator.input_shape)])
        with full_precision():
            return self.likelihood.sample(self.operator(x), generator)

    def _in_working_precision(self, values: Tensor) -> Tensor:
        """The wider of the precisions of ``values`` and of the operator, and float32 at least."""
        operator_dtype = self.operator.dtype
        if values.is_floating_point() or values.is_complex():
            own = real_dtype(values)
        else:
            own = operator_dtype or torch.get_default_dtype()
        if torch.float64 in (own, operator_dtype):
            return values.to(torch.complex128 if values.is_complex() else torch.float64)
        return values.to(torch.complex64 if values.is_complex() else torch.float32)


class Posterior:
    """p(x | y) for a batch of observations; made by calling a :class:`Model`.

    It refers to the model's parts rather than copying them, so it follows their training.
    """

    def __init__(self, operator: Operator, likelihood: Any, prior: Any, y: Tensor) -> None:
        self.operator = operator
        self.likelihood = likelihood
        self.prior = prior
        self.y = y

    @property
    def event_shape(self) -> torch.Size:
        """The shape of one problem's x."""
        return torch.Size(self.operator.input_shape)

    @property
    def batch_shape(self) -> torch.Size:
        """The batch axes of y, broadcast with those of the operator."""
        with torch.no_grad():
            return self.operator.adjoint(self.y).shape[: -len(self.event_shape)]

    def energy(self, x: Tensor) -> Tensor:
        """Evaluate the objective at ``x``, of shape ``(..., *batch_shape, *event_shape)``.

        Returns:
            The sum of the likelihood's energies, plus the prior's energy g(x), of shape ``(..., *batch_shape)``.
        """
        for part in (self.likelihood, self.prior):
            if not offers(part, "energy"):
                raise ValueError(f"this posterior has no density, as {type(part).__name__} has no energy")
        data_energy = total_energy(self.likelihood, self.operator(x), self.y, len(self.operator.output_shape))
        penalty = batched(self.prior, "energy", len(self.event_shape))(x)
        return data_energy + penalty

    def log_prob(self, x: Tensor) -> Tensor:
        """Evaluate log p(x | y), up to a term without x.

        Returns:
            Minus the :meth:`energy`, of shape ``(..., *batch_shape)``.
        """
        return -self.energy(x)

    def __repr__(self) -> str:
        parts = ", ".join(type(part).__name__ for part in (self.operator, self.likelihood, self.prior))
        return f"Posterior({parts}, y of shape {tuple(self.y.shape)})"


def objective_of(posterior: Posterior) -> Objective:
    """What an engine runs on. Raises on anything that is not a posterior."""
    if not isinstance(posterior, Posterior):
        hint = "; condition it first, as model(y)" if isinstance(posterior, Model) else ", as model(y) gives"
        raise ValueError(f"the problem is a {type(posterior).__name__} and must be a Posterior{hint}")
    return Objective(posterior.operator, posterior.likelihood, posterior.prior, posterior.y)


class PointEstimate(nn.Module):
    """Turns an engine's result into a tensor, for the next layer: the mean if it has one, else the mode."""

    def forward(self, result: Any) -> Any:
        for name in ("mean", "mode"):
            estimate = getattr(result, name, None)
            if isinstance(estimate, Tensor | dict):
                return estimate
        raise ValueError(
            f"result must come from an engine, with a mean or a mode; got {type(result).__name__}"
        )
