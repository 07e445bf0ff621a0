"""The public names and their signatures, which programs rely on. See CONTRIBUTING.md before changing the list."""

import dataclasses
import inspect
import itertools
import os
import subprocess
import sys
from pathlib import Path

import torch

import torchssim as ts
import torchssim.experiments

LISTING = Path(__file__).with_name("public_names.txt")


RESULTS = ("Draws", "Summary", "Posterior")
CALLS = ("forward", "step", "energy", "grad", "prox")
# The library's own parts call these of each other.
INTERNAL = {
    *("channel", "check", "check_parameters", "describe_parameters", "extra_repr", "gram", "is_fresh"),
    *(
        "iteration",
        "kernel",
        "named_values",
        "objection",
        "outcomes",
        "partial_log_prob",
        "parts",
        "prepared",
    ),
    *("register_scale", "register_value", "remember", "replace", "stages", "start", "tiles_exactly"),
}


def is_exported(kind):
    package = sys.modules[".".join(kind.__module__.split(".")[:2])]
    return kind.__module__.startswith("torchssim") and kind.__name__ in getattr(package, "__all__", ())


def signature(function):
    parameters = []
    for p in inspect.signature(function).parameters.values():
        default = p.default.__name__ if callable(p.default) and p.default is not p.empty else p.default
        parameters.append(p.replace(annotation=p.empty, default=default))
        for keywords in getattr(p.annotation, "__args__", ()) if p.kind == p.VAR_KEYWORD else ():
            if hasattr(keywords, "__optional_keys__"):
                parameters[-1:] = [p.replace(name=key, kind=p.KEYWORD_ONLY, annotation=p.empty, default=...)
                                   for key in keywords.__annotations__]  # fmt: skip
    return str(inspect.Signature([p for p in parameters if p.name != "self"])).replace("=Ellipsis", "=...")


def defined_in(kind):
    """Without the wrapper of an inherited ``step``, which torch puts in an optimizer's class on first use."""
    for name, member in vars(kind).items():
        if name != "step" or inspect.unwrap(member) is not inspect.unwrap(
            getattr(kind.__mro__[1], name, None)
        ):
            yield name, member


def members(kind):
    """What a class adds to its exported bases: a result's fields, an engine's call, and its documented methods."""
    fields = (
        [f.name for f in dataclasses.fields(kind)]
        if dataclasses.is_dataclass(kind)
        else getattr(kind, "_fields", ())
    )
    yield from (field for field in fields if not field.startswith("_"))
    own = itertools.takewhile(lambda base: base is kind or not is_exported(base), kind.__mro__)
    ours = [base for base in own if base.__module__.startswith("torchssim")]
    for name, member in {name: m for base in reversed(ours) for name, m in defined_in(base)}.items():
        function = member.__func__ if isinstance(member, classmethod | staticmethod) else member
        if (
            name.startswith(("_", "on_"))
            or name in INTERNAL
            or not (name in CALLS or inspect.getdoc(function))
        ):
            continue
        if isinstance(member, property):
            yield name
        elif inspect.isfunction(function):
            yield name + signature(getattr(kind, name))


def listing(module=ts, prefix="torchssim"):
    for name in sorted([*module.__all__, *(["experiments", "training"] if module is ts else [])]):
        value, path = getattr(module, name), f"{prefix}.{name}"
        if inspect.ismodule(value):
            yield from listing(value, path)
        elif inspect.isclass(value):
            is_result = (
                dataclasses.is_dataclass(value) or issubclass(value, tuple | Warning) or name in RESULTS
            )
            yield path + ("" if is_result else signature(value.__init__))
            yield from (f"{path}.{member}" for member in members(value))
        else:
            yield path + (signature(value) if inspect.isroutine(value) else "")


def test_they_are_as_listed():
    ts.optim.S2GD([torch.zeros(1, requires_grad=True)], lr=0.1, num_batches=2)  # use must not change the list
    found = list(listing())
    if os.environ.get("TORCHSSIM_WRITE_NAMES"):
        LISTING.write_text("\n".join(found) + "\n", encoding="utf-8")
    assert found == LISTING.read_text("utf-8").splitlines()


def test_importing_loads_no_heavy_package():
    program = "import sys, torch; before = set(sys.modules); from torchssim import *; print(*set(sys.modules) - before)"
    loaded = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, check=True
    ).stdout.split()
    assert {name.split(".")[0] for name in loaded} - sys.stdlib_module_names <= {
        "numpy",
        "torch",
        "torchssim",
    }
    assert "torch._dynamo" not in loaded
