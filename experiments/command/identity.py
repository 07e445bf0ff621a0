"""The name under which a run keeps its checkpoints."""

import hashlib
from typing import Any

from omegaconf import DictConfig, OmegaConf

_HARMLESS = ("progress", "checkpoint_seconds")

ADDED_KEYS: dict[str, Any] = {
    "kalman": "auto",
    "likelihood.weight": None,
    "optimizer.momentum": 0.0,
    "optimizers.mine.momentum": 0.0,
}
"""Keys that the first release lacked, with their defaults. At its default a key is left out of the name, so that a
run which that release began is still found."""

_PICTURE_KEYS = {"learned": "auto", "data.weights": None}
_ADDED_TO_ENTRY: dict[str, dict[str, Any]] = {
    "torchssim.experiments.deblur.run": _PICTURE_KEYS | {"data.gamma": None, "data.mask": None},
    "torchssim.experiments.learned_blur.run": {"data.weights": None, "data.observed": None},
    "torchssim.experiments.unrolled_restoration.run": {"data.weights": None, "data.observed": None},
    "torchssim.experiments.inpaint.run": _PICTURE_KEYS,
    "torchssim.experiments.super_resolution.run": _PICTURE_KEYS | {"data.gamma": None, "data.mask": None},
    "torchssim.experiments.uai.run": {"exact": "auto", "max_tree_entries": 2**28},
    "torchssim.experiments.custom.run": {
        "data.path": None,
        "data.observed": None,
        "data.label": None,
        "data.ignore": [],
        "data.decimal": None,
        "data.intercept": False,
    },
}
"""The keys that only one experiment has gained, by its ``entry``. Others may have had them all along."""


def run_name(config: DictConfig) -> str:
    """A digest of the settings that decide the result. Other settings in the same folder start afresh."""
    added = ADDED_KEYS | _ADDED_TO_ENTRY.get(config.get("entry"), {})
    settings = _without_added_keys(OmegaConf.to_container(config, resolve=False), added)
    decisive = {key: value for key, value in settings.items() if key not in _HARMLESS}
    return hashlib.sha256(repr(decisive).encode()).hexdigest()[:12]


def _without_added_keys(node: Any, added: dict[str, Any], prefix: str = "") -> Any:
    if not isinstance(node, dict):
        return node
    return {
        key: _without_added_keys(value, added, f"{prefix}{key}.")
        for key, value in node.items()
        if (f"{prefix}{key}", value) not in added.items()
    }
