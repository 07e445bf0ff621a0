"""Optimizers whose groups hold a prior, and whose saved state nevertheless holds only plain values."""

import copy
import io
import numbers
from collections.abc import Iterator
from typing import Any, ClassVar

import torch
from torch import Tensor

from ...likelihoods import Likelihood
from ...priors.splitting.terms import offers
from .precision import is_half, widened, working_dtype

_FORMAT_VERSION = 2
_ADDED_SETTINGS = {"maximize": False}
Shapes = dict[str, tuple[int, ...]]


class PriorOptimizer(torch.optim.Optimizer):
    """Saves and restores what ``torch.optim.Optimizer`` would lose or garble.

    ``torch.distributed.checkpoint`` keeps only ``state`` and ``param_groups``, and loads only those keys that a new
    optimizer has too. So a saved state has the same keys at every step. Each parameter has the tensors of
    :meth:`_slot_shapes`, with zeros for those that do not exist yet. All else is serialised to bytes, which load whole:
    a parameter's under ``"record"`` in its state, and the optimizer's under ``"record"`` in the first group.

    Attributes:
        generator: The random stream, which is saved too.
        shared: State that belongs to no single parameter.
    """

    prior_key: ClassVar[str] = "regularizer"
    added_settings: ClassVar[dict[str, Any]] = {}
    """The method's settings that format 1 lacked, with the values that they had then."""
    generator: torch.Generator | None = None

    def __init__(self, params: Any, defaults: dict[str, Any]) -> None:
        self.shared: dict[str, Any] = {}
        super().__init__(params, defaults)

    def state_dict(self) -> dict[str, Any]:
        """Collect the optimizer's state, without the priors.

        Returns:
            Tensors and plain values, which load with ``weights_only=True``.
        """
        saved = super().state_dict()
        groups = [
            {key: _plain(value) for key, value in group.items() if key != self.prior_key}
            for group in saved["param_groups"]
        ]
        state = dict(saved["state"])
        for key, group, param in self._members(groups):
            if param.requires_grad or key in state:
                state[key] = self._packed(group, param, state.get(key, {}))
        record = {
            "shared": dict(self.shared),
            "layout": self._layout(),
            "generator": None if self.generator is None else self.generator.get_state(),
            "format_version": _FORMAT_VERSION,
        }
        groups[0]["record"] = _to_bytes(record)
        return saved | record | {"state": state, "param_groups": groups}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Each group keeps the prior that it has."""
        state_dict = copy.deepcopy(state_dict)  # torch would share its tensors with the caller
        for group in state_dict["param_groups"]:
            if "record" in group:
                state_dict = _from_bytes(group.pop("record")) | state_dict
        version = state_dict.get("format_version", _FORMAT_VERSION)
        if version not in (1, _FORMAT_VERSION):
            raise ValueError(f"the state has format_version {version!r}; upgrade torchssim")
        if (saved := state_dict.get("layout", "another library's optimizer")) != self._layout():
            raise ValueError(f"the state was saved by {saved}, and does not fit {self._layout()}")
        unpacked = {key: _unpacked(entries) for key, entries in state_dict["state"].items()}
        state_dict["state"] = {key: entries for key, entries in unpacked.items() if entries}
        priors = [group[self.prior_key] for group in self.param_groups]
        super().load_state_dict(state_dict)
        for group, prior in zip(self.param_groups, priors, strict=True):
            group[self.prior_key] = prior
        for key, _, param in self._members(state_dict["param_groups"]):
            for name, value in state_dict["state"].get(key, {}).items():
                # torch casts every tensor to the dtype of its parameter
                if is_half(param) or (isinstance(value, Tensor) and value.dtype == torch.long):
                    self.state[param][name] = _in_working_precision(value, param)
        first = self.param_groups[0]["params"][0]
        self.shared = {
            key: _in_working_precision(value, first) for key, value in state_dict["shared"].items()
        }
        if state_dict["generator"] is not None:
            self.generator = self.generator or torch.Generator(first.device)
            self.generator.set_state(state_dict["generator"].cpu())

    def _slot_shapes(self, group: dict[str, Any], param: Tensor) -> Shapes:
        """The tensors that the state of ``param`` comes to hold, by name."""
        return {"master": param.shape} if is_half(param) else {}

    def _packed(self, group: dict[str, Any], param: Tensor, entries: dict[str, Any]) -> dict[str, Any]:
        shapes = self._slot_shapes(group, param)
        blanks = {name: zero_slot(param, shape) for name, shape in shapes.items() if name not in entries}
        slots = {name: value for name, value in entries.items() if name in shapes}
        others = {name: value for name, value in entries.items() if name not in shapes}
        return slots | blanks | {"record": _to_bytes((others, list(blanks)))}

    def _members(self, saved_groups: list[dict[str, Any]]) -> Iterator[tuple[Any, dict[str, Any], Tensor]]:
        """Each parameter's key in a saved state, its group, and the parameter."""
        for saved, group in zip(saved_groups, self.param_groups, strict=False):
            for key, param in zip(saved["params"], group["params"], strict=False):
                yield key, group, param

    def _layout(self) -> str:
        """The method, and those of its settings that decide the shape of its state."""
        ours = (kind for kind in type(self).__mro__ if kind.__module__.startswith("torchssim.optim."))
        return next(ours).__name__

    def __getstate__(self) -> dict[str, Any]:
        """Like torch's, this leaves out hooks, and a scheduler's wrapper of ``step``."""
        return {k: v for k, v in self.__dict__.items() if k != "step" and not k.startswith("_optimizer_")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Brings format 1 up to date, whether it comes from a pickle or from ``load_state_dict``."""
        super().__setstate__(state)
        for settings in (self.defaults, *self.param_groups):
            for name, value in (_ADDED_SETTINGS | self.added_settings).items():
                settings.setdefault(name, value)
        for param, entries in self.state.items():
            if isinstance(param, Tensor) and is_half(param):
                entries.update({name: _in_working_precision(value, param) for name, value in entries.items()})


def zero_slot(param: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Zeros in the working precision of ``param``, and with its sharding if they have its shape."""
    dtype = working_dtype(param)
    return (
        torch.zeros_like(param, dtype=dtype) if shape == param.shape else param.new_zeros(shape, dtype=dtype)
    )


def _unpacked(entries: dict[str, Any]) -> dict[str, Any]:
    """A parameter's saved state as the optimizer holds it. Format 1 saved it so."""
    others, blanks = _from_bytes(entries.pop("record")) if "record" in entries else ({}, ())
    return {name: value for name, value in entries.items() if name not in blanks} | others


def _to_bytes(value: Any) -> bytes:
    buffer = io.BytesIO()
    torch.save(value, buffer)
    return buffer.getvalue()


def _from_bytes(record: bytes) -> Any:
    return torch.load(io.BytesIO(record), map_location="cpu", weights_only=True)


def _in_working_precision(value: Any, param: Tensor) -> Any:
    if isinstance(value, list):
        return [_in_working_precision(each, param) for each in value]
    if not isinstance(value, Tensor):
        return value
    if value.is_floating_point() and param.is_floating_point():
        return value.to(param.device, working_dtype(param))
    return widened(value).to(param.device)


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
