"""Lets file names pass through Hydra's override grammar as they are."""

import os
import re
from collections.abc import Sequence

from hydra.core.override_parser.types import Quote, QuotedString

FILE_KEYS = (
    "data.path",
    "data.observed",
    "data.psf",
    "data.mask",
    "data.evidence",
    "data.reference",
    "data.weights",
)
_TEXT_KEYS = ("data.label",)
_FOLDER_KEYS = ("hydra.run.dir", "hydra.sweep.dir")


def protect_paths(arguments: Sequence[str]) -> list[str]:
    """Quote the values of the keys that hold paths; Hydra rejects accents and brackets in bare ones."""
    sweeping = "-m" in arguments or "--multirun" in arguments
    return [_protect(argument, sweeping) for argument in arguments]


def _protect(argument: str, sweeping: bool) -> str:
    key, _, value = argument.partition("=")
    name = key.lstrip("+")
    if name not in FILE_KEYS + _TEXT_KEYS + _FOLDER_KEYS or value in ("", "null"):
        return argument
    exists = os.path.exists(os.path.expanduser(value))
    if not exists and re.fullmatch(r"""'.*'|".*\"""", value):
        return argument  # the user has quoted it for Hydra
    if name in _FOLDER_KEYS:  # these may use interpolations, such as ${now:%H}
        return f"{key}={_quote(os.path.expanduser(value))}"
    # A comma inside brackets belongs to its value, as in motion(15,30).
    paths = re.split(r",(?![^(\[]*[)\]])", value) if sweeping and not exists else [value]
    return f"{key}={','.join(_quote(literal(path)) for path in paths)}"


def literal(text: str) -> str:
    """``text``, escaped so that a config does not take it for an interpolation."""
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", text)


def _quote(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()
