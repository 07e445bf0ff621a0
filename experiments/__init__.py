"""The ``torchssim`` command, and what an experiment of your own needs of it.

An experiment is a function ``run(config, folder)``. It makes a :class:`Job`, computes inside ``job.logging()``, and
hands its results to ``job.save``.
"""

import importlib
import importlib.util
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .command import processes
    from .command.choices import build, build_prior
    from .command.fitting import Curves, fit
    from .command.preference import is_overridden, prefers
    from .command.runtime import Job
    from .command.tables import write_table

__all__ = [
    "Curves",
    "Job",
    "build",
    "build_prior",
    "fit",
    "is_overridden",
    "prefers",
    "processes",
    "write_table",
]

_MODULES = {
    "Curves": "fitting",
    "Job": "runtime",
    "build": "choices",
    "build_prior": "choices",
    "fit": "fitting",
    "is_overridden": "preference",
    "prefers": "preference",
    "write_table": "tables",
}


def __getattr__(name: str) -> Any:
    """Names and submodules load at their first use, as Lightning takes seconds."""
    if name in _MODULES:
        return getattr(importlib.import_module(f".command.{_MODULES[name]}", __name__), name)
    if name.isidentifier() and importlib.util.find_spec(f".{name}", __name__) is not None:
        return importlib.import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
