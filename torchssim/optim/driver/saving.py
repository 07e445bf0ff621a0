"""Optimizers whose groups hold a prior, and whose saved state nevertheless holds only plain values."""

import copy
import numbers
from typing import Any, ClassVar

import torch
from torch import Tensor

from ...likelihoods import Likelihood
from ...priors.terms import offers

_FORMAT_VERSION = 1


class PriorOptimizer(torch.optim.Optimizer):
    """Saves and restores what ``torch.optim.Optimizer`` would lose or garble.

    Attributes:
        generator: The random stream, which is saved too.
        shared: State that belongs to no single parameter.
    """

    prior_key: ClassVar[str] = "regularizer"
    generator: torch.Generator | None = None

    def __init__(self, params: Any, defaults: dict[str, Any]) -> None:
        self.shared: dict[str, Any] = {}
        super().__init__(params, defaults)

    def state_dict(self) -> dict[str, Any]:
        """Tensors and plain values, so that it loads with ``weights_only=True``. The priors are left out."""
        state = super().state_dict()
        groups = [
            {key: _plain(value) for key, value in group.items() if key != self.prior_key}
            for group in state["param_groups"]
        ]
        return state | {
            "param_groups": groups,
            "shared": dict(self.shared),
            "layout": self._layout(),
            "generator": None if self.generator is None else self.generator.get_state(),
            "format_version": _FORMAT_VERSION,
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Each group keeps the prior that it has."""
        if state_dict.get("format_version", _FORMAT_VERSION) != _FORMAT_VERSION:
            raise ValueError(
                f"the state has format_version {state_dict['format_version']!r}; upgrade torchssim"
            )
        if (saved := state_dict.get("layout", "another library's optimizer")) != self._layout():
            raise ValueError(f"the state was saved by {saved}, and does not fit {self._layout()}")
        state_dict = copy.deepcopy(state_dict)  # torch would share its tensors with the caller
        priors = [group[self.prior_key] for group in self.param_groups]
        super().load_state_dict(state_dict)
        for group, prior in zip(self.param_groups, priors, strict=True):
            group[self.prior_key] = prior
        first = self.param_groups[0]["params"][0]
        self.shared = {
            key: value.to(first) if isinstance(value, Tensor) else value
            for key, value in state_dict["shared"].items()
        }
        if state_dict["generator"] is not None:
            self.generator = self.generator or torch.Generator(first.device)
            self.generator.set_state(state_dict["generator"].cpu())

    def _layout(self) -> str:
        """The method, and those of its settings that decide the shape of its state."""
        ours = (kind for kind in type(self).__mro__ if kind.__module__.startswith("torchssim.optim."))
        return next(ours).__name__

    def __getstate__(self) -> dict[str, Any]:
        """Like torch's, this leaves out hooks, and a scheduler's wrapper of ``step``."""
        return {k: v for k, v in self.__dict__.items() if k != "step" and not k.startswith("_optimizer_")}


def check_prior(name: str, prior: Any) -> None:
    """Raise unless ``prior`` is ``None`` or has a density with known values."""
    if prior is not None and (
        isinstance(prior, type | Likelihood) or not any(offers(prior, m) for m in ("energy", "grad", "prox"))
    ):
        raise ValueError(
            f"{name} must have a method energy, grad or prox, as torchssim.priors.L1(weight=1e-3) has; "
            f"got {prior!r}"
        )
    if getattr(prior, "has_atoms", False) or getattr(prior, "is_discrete", False):
        raise ValueError(
            f"{name} must have a density, but {type(prior).__name__} gives single values a probability"
        )
    if isinstance(prior, torch.nn.Module) and any(getattr(m, "hyperpriors", None) for m in prior.modules()):
        raise ValueError(f"{name} must have known values, but one is given as a distribution")


def _plain(value: Any) -> Any:
    """A scheduler may have left a NumPy scalar."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        return value
    return int(value) if isinstance(value, numbers.Integral) else float(value)
