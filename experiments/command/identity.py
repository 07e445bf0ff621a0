"""The name under which a run keeps its checkpoints."""

import hashlib
from typing import Any

from omegaconf import DictConfig, OmegaConf

_HARMLESS = ("progress", "checkpoint_seconds")

ADDED_KEYS: dict[str, Any] = {
    "likelihood.weight": None,
    "optimizer.momentum": 0.0,
    "optimizers.mine.momentum": 0.0,
}
"""Keys that the first release lacked, with their defaults. At its default a key is left out of the name, so that a
run which that release began is still found."""


def run_name(config: DictConfig) -> str:
    """A digest of the settings that decide the result. Other settings in the same folder start afresh."""
    settings = _without_added_keys(OmegaConf.to_container(config, resolve=False))
    decisive = {key: value for key, value in settings.items() if key not in _HARMLESS}
    return hashlib.sha256(repr(decisive).encode()).hexdigest()[:12]


def _without_added_keys(node: Any, prefix: str = "") -> Any:
    if not isinstance(node, dict):
        return node
    return {
        key: _without_added_keys(value, f"{prefix}{key}.")
        for key, value in node.items()
        if (f"{prefix}{key}", value) not in ADDED_KEYS.items()
    }
