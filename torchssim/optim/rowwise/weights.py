"""Sample weights for any likelihood."""

from typing import Any

from torch import Tensor

from ..._base.autodiff import value_and_gradient
from ..._base.tensors import Value, like
from ...likelihoods import Likelihood
from ...priors.splitting.terms import offers


class WeightedLikelihood(Likelihood):
    """``likelihood`` with each observation's energy multiplied by its weight, as if it had been seen that often."""

    sample_weight: Tensor

    def __init__(self, likelihood: Any, sample_weight: Any) -> None:
        super().__init__()
        self.likelihood = likelihood
        self.register_value("sample_weight", sample_weight, "non-negative")
        self.iterative_prox = getattr(likelihood, "iterative_prox", False)
        for method in ("energy", "prox", "lipschitz", "stiffness"):
            setattr(self, f"has_{method}", offers(likelihood, method))

    def energy(self, z: Tensor, y: Tensor) -> Tensor:
        return self._times_weight(self.likelihood.energy(z, y), y)

    def grad(self, z: Tensor, y: Tensor) -> Tensor:
        if offers(self.likelihood, "grad"):
            return self._times_weight(self.likelihood.grad(z, y), y)
        return value_and_gradient(lambda point: self.energy(point, y), z)[1]

    def prox(self, z: Tensor, y: Tensor, step: Value) -> Tensor:
        weight = like(self.sample_weight, y)
        return self.likelihood.prox(z, y, step * weight.where(weight > 0, 1)).where(weight > 0, z)

    def lipschitz(self, y: Tensor) -> Tensor:
        return self._times_weight(self.likelihood.lipschitz(y), y)

    def stiffness(self, y: Tensor) -> Tensor:
        return self._times_weight(self.likelihood.stiffness(y), y)

    def _times_weight(self, value: Value, y: Tensor) -> Tensor:
        return like(self.sample_weight, y) * like(value, y)


def unweighted(likelihood: Any) -> Any:
    """The likelihood inside a :class:`WeightedLikelihood`; any other as it is."""
    return likelihood.likelihood if isinstance(likelihood, WeightedLikelihood) else likelihood
