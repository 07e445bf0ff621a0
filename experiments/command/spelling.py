"""Checks the names on a command line, before Hydra answers a slip with a page of text."""

import difflib
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from hydra import compose, initialize_config_module
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException
from omegaconf import OmegaConf

from .choices import GROUPS

CONFIG_MODULE = "torchssim.conf"
_MAX_LISTED = 12


def check(arguments: Sequence[str]) -> None:
    """Raise a ``ValueError`` on an unknown option or key. Other mistakes are left for Hydra to report."""
    words = [word for word in arguments if "=" in word and not word.startswith(("-", "~", "hydra"))]
    if not words or any(
        word.startswith(("--config-", "-cd", "-cp", "-cn", "hydra.searchpath")) for word in arguments
    ):
        return
    with initialize_config_module(CONFIG_MODULE, version_base="1.3"):
        try:
            _check(OverridesParser.create().parse_overrides(words))
        except HydraException:
            return


def _check(overrides: Sequence[Any]) -> None:
    hydra = GlobalHydra.instance()
    assert hydra.hydra is not None
    # Hydra's own listing copies its whole store for each group, which takes seconds.
    groups = {*GROUPS, "experiment", "sweep"}
    chosen = {}
    keys = []
    for override in overrides:
        group = override.key_or_group
        if group not in groups or isinstance(override.value(), dict):
            keys += [] if override.is_add() or override.is_force_add() else [group]
            continue
        options = hydra.config_loader().get_group_options(group)
        names = list(override.sweep_string_iterator()) if override.is_sweep_override() else [override.value()]
        for name in names:
            if name is not None and name not in options:
                raise ValueError(f"there is no {group} {name!r}. {_advice(str(name), options)}")
        chosen[override.get_key_element()] = names[0]
    experiment = chosen.get("experiment")
    first = compose("config", [f"experiment={experiment}"] if experiment else [], return_hydra_config=True)
    used = first.hydra.runtime.choices
    for key in chosen:
        if key not in used and not key.startswith("+"):
            own = ", ".join(name for name in used if not name.startswith("hydra"))
            raise ValueError(f"experiment {used.experiment} has no choice of {key}. Its choices are: {own}.")
    config = first
    if chosen.keys() - {"experiment"}:
        config = compose("config", [f"{key}={name or 'null'}" for key, name in chosen.items()])
    known = [path for path in _paths(OmegaConf.to_container(config)) if path.partition(".")[0] != "hydra"]
    added = [override.key_or_group for override in overrides if override.is_add() or override.is_force_add()]
    for key in keys:
        if key not in known and not key.startswith(tuple(added)):
            raise ValueError(f"there is no setting {key!r}. {_advice(key, [*known, *groups])}")


def _paths(node: Any, prefix: str = "") -> Iterator[str]:
    children = node.items() if isinstance(node, dict) else enumerate(node) if isinstance(node, list) else ()
    for key, child in children:
        yield f"{prefix}{key}"
        yield from _paths(child, f"{prefix}{key}.")


def _advice(word: str, known: Iterable[str]) -> str:
    known = sorted(known)
    nested = [name for name in known if name.endswith(f".{word.rpartition('.')[2]}")]
    nearest = difflib.get_close_matches(word.lower(), known, 1, 0.8) or nested[:3]
    nearest = nearest or difflib.get_close_matches(word.lower(), known, 1, 0.5)
    if nearest:
        return f"Did you mean {' or '.join(nearest)}?"
    return f"There are: {', '.join(known)}." if len(known) <= _MAX_LISTED else "--help lists them."
