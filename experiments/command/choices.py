"""Makes every public engine, prior and likelihood an option of a Hydra group, such as ``method=vamp``."""

import inspect
import re
from collections.abc import Iterator, Sequence
from importlib import resources
from types import ModuleType
from typing import Any

import torch
from hydra.core.config_store import ConfigStore
from hydra.utils import get_object, instantiate
from omegaconf import MISSING, DictConfig, OmegaConf

import torchssim as ts
from torchssim import Engine

GROUPS: dict[str, list[tuple[ModuleType, type]]] = {
    "method": [(ts.samplers, Engine), (ts.layers, Engine)],
    "estimator": [(ts.estimation, Engine)],
    "filter": [(ts.filters, Engine)],
    "optimizer": [(ts.optim, torch.optim.Optimizer)],
    "prior": [(ts.priors, object)],
    "likelihood": [(ts.likelihoods, object)],
}
_BASES = {"Sampler", "Layer", "Prior", "Likelihood", "AdaptiveFilter"}
_GIVEN_BY_THE_JOB = {
    "self",
    "model",
    "code",
    "params",
    "matrix",
    "y",
    "progress",
    "distributed",
    "generator",
    "num_taps",
    "regularization",
    "maximize",
    "lazy",
}
_SPELLED = {"ADMMGAMP": "admm_gamp", "L1Ball": "l1_ball", "S2GD": "s2gd", "S3MG": "s3mg"}


def option_name(class_name: str) -> str:
    """``ProximalMALA`` is ``proximal_mala``."""
    return (
        _SPELLED.get(class_name)
        or re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", "_", class_name).lower()
    )


def classes(group: str) -> Iterator[tuple[str, type]]:
    """The public classes of a group, with their full names."""
    for package, base in GROUPS[group]:
        for name in package.__all__:
            member = getattr(package, name)
            if inspect.isclass(member) and issubclass(member, base) and name not in _BASES:
                yield f"{package.__name__}.{name}", member


def register() -> None:
    """Options that have a file in ``conf`` keep it; the others get the defaults of their constructors."""
    for group in GROUPS:
        for target, kind in classes(group):
            name = option_name(kind.__name__)
            if not resources.files("torchssim.conf").joinpath(group, f"{name}.yaml").is_file():
                waits = {"_partial_": True} if group == "optimizer" else {}  # for the parameters
                ConfigStore.instance().store(name, {"_target_": target} | waits | defaults(kind), group)


def defaults(kind: type) -> dict[str, Any]:
    """The default arguments of the constructor, and of the constructors to which it passes ``**settings``."""
    found: dict[str, Any] = {}
    allowed: Any = None
    for parent in (parent for parent in kind.__mro__[:-1] if "__init__" in vars(parent)):
        parameters = inspect.signature(vars(parent)["__init__"]).parameters.values()
        for p in parameters:
            if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY) and (allowed is None or p.name in allowed):
                found.setdefault(p.name, MISSING if p.default is p.empty else p.default)
        more = next((p.annotation for p in parameters if p.kind == p.VAR_KEYWORD), None)
        if allowed is None and more is not Any:
            allowed = {key for keys in getattr(more, "__args__", ()) for key in keys.__annotations__}
    return {name: value for name, value in found.items() if name not in _GIVEN_BY_THE_JOB}


def build(node: DictConfig, **offered: Any) -> Any:
    """Make the object that a config ``node`` describes.

    An ``offered`` value is passed on if the constructor takes it, and ``node`` leaves it out or at ``null``.

    Returns:
        What the node's ``_target_`` returns.
    """
    signature = inspect.signature(get_object(node._target_))
    kind = node._target_.rpartition(".")[2]
    taken = signature.parameters
    if missing := OmegaConf.missing_keys(node):
        raise ValueError(f"{kind} needs a value for {', '.join(sorted(missing))}")
    given = {name: value for name, value in offered.items() if name in taken and node.get(name) is None}
    make = instantiate(node, _partial_=True, _convert_="all")
    try:
        signature.bind(*make.args, **make.keywords | given)
    except TypeError as error:
        raise ValueError(f"{kind} does not fit this experiment or these settings: {error}") from None
    return make(**given)


def build_prior(node: DictConfig, shape: Sequence[int], **offered: Any) -> Any:
    """Make a prior as :func:`build` does. An operator inside it that has no shape gets ``shape``, that of x.

    Returns:
        The prior.
    """
    return build(with_shape(node, shape), **offered)


def with_shape(node: DictConfig, shape: Sequence[int]) -> DictConfig:
    """A copy of a prior's ``node``, in which an operator that had no shape has ``shape``."""
    node = node.copy()
    if "operator" in node and node.operator.get("shape") is None:
        node.operator.shape = list(shape)
    return node
