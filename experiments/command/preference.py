"""Lets an experiment prefer a better method of its own, unless the user has chosen or tuned one."""

from importlib import resources

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf


def prefers(config: DictConfig, switch: str, **defaults: str) -> bool:
    """Choose between the experiment's preferred method and what the groups in ``defaults`` describe.

    Args:
        config: The run's settings. Those that the first release saved lack the key ``switch``, which means no.
        switch: A key that is ``true``, ``false`` or ``auto``. ``auto`` is yes unless the command line or a config
            of the user's sets one of the groups, or one of their keys.
        **defaults: Each group's default option, such as ``method="skrock"``.

    Returns:
        Whether the preferred method runs.
    """
    wish = config.get(switch, False)
    if wish is False:
        return False
    if wish is not True and wish != "auto":
        raise ValueError(f"{switch} must be true, false or auto, got {wish!r}")
    chosen = [group for group, option in defaults.items() if is_set(config, group, option)]
    if chosen and wish is True:
        raise ValueError(f"{chosen[0]} and its keys have no effect with {switch}=true; leave one of them out")
    return not chosen


def is_overridden(name: str) -> bool:
    """Check how the key or group ``name`` got its value.

    Returns:
        Whether the command line sets it, or a key under it, even to its default.
    """
    overrides = HydraConfig.get().overrides.task if HydraConfig.initialized() else ()
    keys = (override.lstrip("+~").partition("=")[0] for override in overrides)
    return any(key.partition(".")[0] == name for key in keys)


def is_set(config: DictConfig, group: str, option: str) -> bool:
    """Whether the user has set ``group`` or one of its keys, on the command line or by changing ``option``."""
    if is_overridden(group):
        return True
    shipped = resources.files("torchssim.conf").joinpath(group, f"{option}.yaml").read_text("utf-8")
    return config.get(group) != OmegaConf.create(shipped)
