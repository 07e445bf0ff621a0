"""Base classes that serve both of Lightning's packages.

``pytorch_lightning`` and ``lightning.pytorch`` are the same code under two names, and each ``Trainer`` accepts only
its own classes.
"""

import importlib
import importlib.util
import inspect
from typing import TYPE_CHECKING, Any

import pytorch_lightning as pl


class _TrainersOwn:
    """A method, taken from the package whose ``Trainer`` runs the module. Any other would count as overridden."""

    def __init__(self, name: str, other: Any) -> None:
        self.name = name
        self.other = other

    def __get__(self, module: Any, owner: type) -> Any:
        trainer = None if module is None else vars(module).get("_trainer")
        package = self.other if isinstance(trainer, self.other.Trainer) else pl
        return getattr(package.LightningModule, self.name).__get__(module, owner)


def _bases() -> tuple[type, type]:
    found = importlib.util.find_spec("lightning")
    if (
        found is None
        or not found.submodule_search_locations
        or importlib.util.find_spec("lightning.pytorch") is None
    ):
        return pl.LightningModule, pl.Callback
    other = importlib.import_module("lightning.pytorch")
    methods = {
        name: _TrainersOwn(name, other)
        for name, member in inspect.getmembers_static(pl.LightningModule, inspect.isfunction)
        if not name.startswith("__") and getattr(other.LightningModule, name, member) is not member
    }
    return (
        type("LightningModule", (pl.LightningModule, other.LightningModule), methods),
        type("Callback", (pl.Callback, other.Callback), {}),
    )


if TYPE_CHECKING:
    LightningModule = pl.LightningModule
    Callback = pl.Callback
else:
    LightningModule, Callback = _bases()
