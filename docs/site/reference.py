"""A Sphinx extension that fits the API reference to a library whose public names are gathered in its packages."""

import builtins
import inspect
import pkgutil
import re
import sys
from collections.abc import Iterator
from types import ModuleType
from typing import Any

from docutils import nodes
from sphinx.addnodes import pending_xref
from sphinx.application import Sphinx
from sphinx.environment import BuildEnvironment
from sphinx.util import logging

import torchssim

_LOG = logging.getLogger(__name__)
# What a driver asks of its subclasses. Only someone who writes a subclass needs these.
_HOOKS = {
    "disperses",
    "extra_repr",
    "handles",
    "independent",
    "iteration",
    "kernel",
    "needs_model",
    "objection",
    "remedy",
    "transformed",
}


def _is_definition(module: ModuleType, name: str) -> bool:
    member = getattr(module, name)
    return inspect.isclass(member) or inspect.isroutine(member)


def _add_overview(app: Sphinx, kind: str, name: str, value: Any, options: Any, lines: list[str]) -> None:
    """Start a package's page with a table of its classes and functions."""
    if kind == "module":
        members = [member for member in getattr(value, "__all__", []) if _is_definition(value, member)]
        if members:
            lines += ["", ".. autosummary::", "    :signatures: none", "", *(f"    {m}" for m in members), ""]


def _is_foreign(member: Any) -> bool:
    """Whether a method or a property is defined by another library."""
    module = getattr(getattr(member, "fget", member), "__module__", None)
    return (inspect.isroutine(member) or isinstance(member, property)) and not str(module).startswith(
        "torchssim"
    )


def _skip_foreign(app: Sphinx, kind: str, name: str, member: Any, skip: bool, options: Any) -> bool | None:
    """What a class inherits from torch or Lightning is in their manuals."""
    return True if kind != "module" and _is_foreign(member) else None


def _current_class(app: Sphinx) -> type:
    page = app.env.current_document
    return pkgutil.resolve_name(f"{page.autodoc_module}:{page.autodoc_class}")


def _skip_listed(app: Sphinx, kind: str, name: str, member: Any, skip: bool, options: Any) -> bool | None:
    """A field that its class lists under ``Attributes`` is shown there."""
    if kind == "module" or skip:
        return None
    listed = (inspect.getdoc(_current_class(app)) or "").partition("\nAttributes:\n")[2]
    return True if f"\n    {name}:" in f"\n{listed}" else None


def _skip_repeats(app: Sphinx, kind: str, name: str, member: Any, skip: bool, options: Any) -> bool | None:
    """Show an inherited member, or a hook, only on the first public class that has it."""
    if kind == "module" or skip:
        return None
    owner = _current_class(app)
    package = sys.modules[app.env.current_document.autodoc_module]
    public_names = {*torchssim.__all__, *package.__all__, "Module"}
    for base in inspect.getmro(owner)[1:]:
        if base.__name__ in public_names and hasattr(base, name):
            is_inherited = inspect.getattr_static(base, name) is inspect.getattr_static(owner, name)
            return True if is_inherited or name in _HOOKS else None
    return None


def _keep_colons(app: Sphinx, kind: str, name: str, value: Any, options: Any, lines: list[str]) -> None:
    """Napoleon takes the words before a colon for a type, in an attribute or a ``Returns``. Give it an empty one."""
    for number, line in enumerate(lines):
        opens_attribute = number == 0 and kind in ("attribute", "property", "data")
        opens_returns = number > 0 and lines[number - 1].strip() in ("Returns:", "Yields:")
        if line.strip() and (opens_attribute or opens_returns):
            lines[number] = re.sub(r"^\s*", r"\g<0>: ", line)


def _drop_foreign_docstring(
    app: Sphinx, kind: str, name: str, value: Any, options: Any, lines: list[str]
) -> None:
    """An override with no docstring inherits one of ours, but not one of another library."""
    if kind != "method" or value.__doc__:
        return
    *path, method = name.split(".")
    owner = pkgutil.resolve_name(".".join(path))
    inherited = (getattr(base, method, None) for base in inspect.getmro(owner))
    documented = next((member for member in inherited if member is not None and member.__doc__), None)
    if _is_foreign(documented):
        lines.clear()


def _escape_bars(app: Sphinx, kind: str, name: str, value: Any, options: Any, lines: list[str]) -> None:
    """In a docstring, |x| is an absolute value, and not one of reStructuredText's substitutions."""
    for number, line in enumerate(lines):
        if not line.lstrip().startswith((">>>", "...")):
            lines[number] = re.sub(r"(``.*?``)|\|", lambda match: match[1] or r"\|", line)


def _escape_letters(app: Sphinx, kind: str, name: str, value: Any, options: Any, lines: list[str]) -> None:
    """An argument that is described as "p. At 0, ..." names its symbol, and does not start a lettered list."""
    lines[:] = [re.sub(r"^(\s+\w+: )(?=[A-Za-z]\.( |$))", r"\1\\", line) for line in lines]


def _show_public_bases(app: Sphinx, name: str, kind: type, options: Any, bases: list[Any]) -> None:
    """Name the nearest base that a reader can look up."""
    package = sys.modules[name.rpartition(".")[0]]
    public = (
        base
        for base in inspect.getmro(kind)[1:]
        if not base.__module__.startswith("torchssim") or base.__name__ in package.__all__
    )
    bases[:] = [next(public)]


def _find_in_other_packages(
    app: Sphinx, environment: BuildEnvironment, reference: pending_xref, text: nodes.Element
) -> nodes.reference | None:
    """Resolve a short name that is not in the docstring's own package."""
    if reference.get("refdomain") != "py" or not reference.get("refwarn"):
        return None
    reference["refspecific"] = True
    return environment.get_domain("py").resolve_xref(
        environment,
        reference["refdoc"],
        app.builder,
        reference["reftype"],
        reference["reftarget"],
        reference,
        text,
    )


def _excuse(app: Sphinx, domain: Any, reference: pending_xref) -> bool | None:
    """A type in a signature, or a base, may be another library's. Any other reference must resolve."""
    if reference.get("refdomain") != "py":
        return None
    library = reference["reftarget"].rpartition(".")[0].partition(".")[0]
    is_foreign = library in {"torch", "pytorch_lightning", "lightning", *sys.stdlib_module_names}
    is_builtin = reference["reftarget"] in vars(builtins)
    return True if is_foreign or is_builtin or "refwarn" not in reference else None


def _public_names(path: str) -> Iterator[str]:
    module = pkgutil.resolve_name(path)
    for name in getattr(module, "__all__", []):
        if inspect.ismodule(getattr(module, name)):
            yield from _public_names(f"{path}.{name}")
        else:
            yield f"{path}.{name}"


def _check_complete(app: Sphinx, environment: BuildEnvironment) -> None:
    documented = environment.domains.python_domain.objects
    for package in ("torchssim", "torchssim.experiments", "torchssim.training"):
        for name in _public_names(package):
            if name not in documented:
                _LOG.warning("%s is public, but lacks a docstring or a place in docs/api", name)


def setup(app: Sphinx) -> None:
    app.connect("autodoc-skip-member", _skip_foreign)
    app.connect("autodoc-skip-member", _skip_listed)
    app.connect("autodoc-skip-member", _skip_repeats)
    app.connect("env-check-consistency", _check_complete)
    app.connect("autodoc-process-docstring", _drop_foreign_docstring, priority=10)
    app.connect("autodoc-process-docstring", _add_overview)
    app.connect("autodoc-process-docstring", _escape_bars, priority=50)
    app.connect("autodoc-process-docstring", _escape_letters, priority=50)
    app.connect("autodoc-process-docstring", _keep_colons, priority=200)
    app.connect("autodoc-process-bases", _show_public_bases)
    app.connect("missing-reference", _find_in_other_packages)
    app.connect("warn-missing-reference", _excuse)
