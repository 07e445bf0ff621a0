"""Text files of numbers, as people save them, read token by token. Errors name the line."""

import gzip
import itertools
import math
import os
import re
from collections.abc import Iterable
from decimal import Decimal
from pathlib import Path
from typing import NoReturn

import torch
from torch import Tensor

from .._base import checks
from .._base.files import replacing
from ._text import Unreadable, read_text, reading

FilePath = str | os.PathLike[str]

MAX_ENTRIES = 2**25
_BYTES_PER_ENTRY = 32
_TOKENS_PER_ENTRY = 4
_SLACK = 2**20
_INTEGER = re.compile(r"[-+]?[0-9]{1,18}")
_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eEdD][-+]?[0-9]{1,6})?")


class Tokens:
    """The words of a file, which may be compressed. ``#`` starts a comment.

    ``max_entries`` bounds what the file may claim, through :meth:`reserve`, and with that its size when unpacked.
    """

    def __init__(self, path: FilePath, max_entries: int = MAX_ENTRIES) -> None:
        self.max_entries = checks.count("max_entries", max_entries)
        self.position = 0
        self._reserved = 0
        with reading(as_path(path)) as self.path:
            text = read_text(self.path, max_bytes=max_bytes(max_entries))
        self.commented_lines = re.findall("(?m)^[^#\n]*#.*", text) if "#" in text else []
        self._text = re.sub("#.*", "", text.replace("\u2212", "-"))
        most = _TOKENS_PER_ENTRY * max_entries + _SLACK
        self.words = self._text.split(maxsplit=most)
        if len(self.words) > most:
            self._refuse(f"it holds more numbers than max_entries={max_entries} allows")

    @property
    def remaining(self) -> int:
        """How many words are left."""
        return len(self.words) - self.position

    def line_lengths(self) -> list[int]:
        """How many words each line has."""
        return [len(line.split()) for line in self._text.split("\n")]

    def fail(self, reason: str, position: int | None = None) -> NoReturn:
        """Raise, with the line of the word at ``position``; by default, of the last one read."""
        position = min(self.position - 1 if position is None else position, len(self.words) - 1)
        ends = itertools.accumulate(self.line_lengths())
        self._refuse(f"line {next(line for line, end in enumerate(ends, 1) if end > position)}: {reason}")

    def reserve(self, count: int, what: str) -> None:
        """Count entries that the file announces, before they are allocated."""
        self._reserved += count
        if self._reserved > self.max_entries:
            self.fail(
                f"{what} would bring the file to more than max_entries={self.max_entries} entries; raise that limit "
                "if the file is right"
            )

    def skip(self, count: int, what: str) -> int:
        """Pass over ``count`` words, and return the position of the first."""
        if count > self.remaining:
            rest = f", after {self.remaining} of {count} numbers" if count > 1 else ""
            self.fail(f"the file ends early, at {what}{rest}", len(self.words))
        self.position += count
        return self.position - count

    def word(self, what: str) -> str:
        """The next word."""
        return self.words[self.skip(1, what)]

    def integer(self, what: str, low: int = 0, high: float = math.inf) -> int:
        """The next word as a whole number from ``low`` to ``high``."""
        return self._integer(self.skip(1, what), what, low, high)

    def integers(self, count: int, what: str, low: int = 0, high: float = math.inf) -> list[int]:
        """The next ``count`` tokens, as integers within these bounds."""
        first = self.skip(count, what)
        return [self._integer(position, what, low, high) for position in range(first, first + count)]

    def logarithms(self, positions: Iterable[range], what: str) -> Tensor:
        """The logarithms of the non-negative numbers at these positions, in float64, even beyond its range."""
        import numpy as np

        spans = list(positions)
        words = list(itertools.chain.from_iterable(self.words[s.start : s.stop : s.step] for s in spans))
        try:
            numbers = np.fromiter(map(float, words), np.float64, len(words))
        except ValueError:
            numbers = np.full(len(words), np.nan)
        if "_" in self._text:  # Python would read 1_0 as ten
            numbers[:] = np.nan
        plain = (numbers > 1e-300) & (numbers < math.inf)
        logarithms = np.log(numbers, where=plain, out=np.empty_like(numbers))
        known: dict[str, float | None] = {}
        for index in np.flatnonzero(~plain).tolist():
            word = words[index]
            if word not in known:
                known[word] = _exact_logarithm(word)
            if known[word] is None:
                position = next(itertools.islice(itertools.chain.from_iterable(spans), index, None))
                self.fail(f"{what} must be a finite number that is not negative, got {quote(word)}", position)
            logarithms[index] = known[word]
        return torch.from_numpy(logarithms)

    def finish(self, what: str) -> None:
        """Raise unless every word has been read."""
        if self.remaining:
            self.fail(
                f"{quote(self.words[self.position])} follows {what}, where the file should end", self.position
            )

    def _integer(self, position: int, what: str, low: int, high: float) -> int:
        word = self.words[position]
        if _INTEGER.fullmatch(word):
            value = int(word)
        elif _NUMBER.fullmatch(word) and (number := float(word.lower().replace("d", "e"))).is_integer():
            value = int(number)  # some tools write 2.0 or 2.000e+00
        else:
            self.fail(f"{what} must be a whole number, got {quote(word)}", position)
        if not low <= value <= high:
            wanted = (
                f"at least {low}" if high == math.inf else f"from {low} to {high}" if low != high else low
            )
            self.fail(f"{what} must be {wanted}, got {quote(word)}", position)
        return value

    def _refuse(self, reason: str) -> NoReturn:
        with reading(self.path):
            raise Unreadable(reason)


def as_path(path: FilePath) -> FilePath:
    """``path``, if it is one."""
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"the path of a file must be text or a Path, got {type(path).__name__}")
    return path


def max_bytes(max_entries: int) -> int:
    """The largest unpacked file that is read, for this many numbers."""
    return _BYTES_PER_ENTRY * max_entries + _SLACK


def quote(word: str) -> str:
    """``word`` for a message of one short line."""
    return repr(word if len(word) <= 30 else word[:30] + "...")


def write_lines(path: FilePath, lines: Iterable[str]) -> None:
    """Write text, gzipped if the name ends in ``.gz``. A file that exists is replaced only by a complete one."""
    file = Path(path).expanduser()
    data = "".join(f"{line}\n" for line in lines).encode()
    if not file.parent.is_dir():
        raise ValueError(f"cannot write {str(file)!r}: its folder does not exist")
    with replacing(file) as partial:
        partial.write_bytes(gzip.compress(data) if file.suffix == ".gz" else data)


def _exact_logarithm(word: str) -> float | None:
    if not _NUMBER.fullmatch(word) or (number := Decimal(word.lower().replace("d", "e"))) < 0:
        return None
    return float(number.ln())
