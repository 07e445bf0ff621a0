"""Finds the parity bits that complete a message to a word of a binary code."""

import heapq
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

_SMALL = 2**16  # bits of a matrix that is simply eliminated
_SLOW_ELIMINATION = 2**28
_MAX_ELIMINATION = 2**31
_MAX_GAP = 4096


class Encoder(Protocol):
    """``message_bits`` are the positions of a message in its word, and ``parity_bits`` the others."""

    message_bits: Tensor
    parity_bits: Tensor

    def parities(self, messages: Tensor) -> Tensor:
        """The ``parity_bits`` of these ``messages``, ``(*batch, message bits)``."""


def find_encoder(edges: Tensor, num_checks: int, num_bits: int) -> Encoder:
    """The encoder of the matrix that has ones at ``edges``, ``(2, ones)``, in row-major order.

    The parity bits are the last that can be. Only where finding those would take too long may they be any.
    """
    rows, columns = edges.numpy()
    size = num_checks * num_bits
    if size > _SMALL and num_checks < num_bits:
        last = np.arange(num_bits - num_checks, num_bits)
        if (encoder := Substitution.of(rows, columns, num_bits, last)) is not None:
            return encoder
    if size > _SLOW_ELIMINATION and num_checks < num_bits:
        for unknown in (_staircase(rows, columns, num_checks, num_bits), np.arange(num_checks)):
            if len(unknown) == num_checks and (encoder := Substitution.of(rows, columns, num_bits, unknown)):
                return encoder
    if size > _MAX_ELIMINATION:
        raise ValueError(
            f"a matrix of {num_checks} × {num_bits} without a staircase is too large to find an encoder for"
        )
    return Elimination(rows, columns, num_checks, num_bits)


class Elimination:
    """For any matrix, by Gauss-Jordan elimination, in cubic time. Pivots are taken from the end."""

    def __init__(self, rows: np.ndarray, columns: np.ndarray, num_checks: int, num_bits: int) -> None:
        packed = np.zeros((num_checks, -(-num_bits // 8)), np.uint8)
        np.bitwise_or.at(packed, (rows, columns // 8), (128 >> columns % 8).astype(np.uint8))
        pivots = _eliminate(packed, num_bits)
        free = np.array([column for column in range(num_bits) if column not in pivots], np.int64)
        self.message_bits = torch.from_numpy(free)
        self.parity_bits = torch.tensor(list(pivots), device="cpu")
        self._dependence = torch.from_numpy(np.unpackbits(packed[list(pivots.values())], axis=1)[:, free].T)

    def parities(self, messages: Tensor) -> Tensor:
        with torch.autocast("cpu", enabled=False), torch.autocast("cuda", enabled=False):
            return (messages.float() @ self._dependence.to(messages.device).float()).long() % 2


class _Schedule(NamedTuple):
    """``steps`` are pairs of a bit and the check that gives it. The ``gap`` bits are set first, and ``spare`` checks
    then say whether they were right."""

    steps: list[tuple[int, list[int]]]
    gap: list[int]
    spare: list[list[int]]

    def run(self, values: list[int]) -> list[int]:
        """Fill in ``values``, which hold each bit of many words as one integer. Returns the spare checks' sums."""
        for bit, check in self.steps:
            values[bit] ^= _sum(values, check)
        return [_sum(values, check) for check in self.spare]


class Substitution:
    """For a matrix whose parity part is triangular, or nearly: each check in turn gives one more bit.

    That takes linear time, as on the staircase of DVB-S2. Where no check has a single unknown, as at the start on the
    codes of Wi-Fi and WiMAX, a bit joins a small gap that is solved as a dense system (Richardson and Urbanke, 2001,
    https://doi.org/10.1109/18.910579). It runs on the host, on all words at once.
    """

    def __init__(self, schedule: _Schedule, inverse: np.ndarray, unknown: np.ndarray, num_bits: int) -> None:
        self._schedule = schedule
        self._inverse = inverse.astype(np.float32)
        self.parity_bits = torch.from_numpy(unknown)
        self.message_bits = torch.from_numpy(np.setdiff1d(np.arange(num_bits), unknown))

    @classmethod
    def of(
        cls, rows: np.ndarray, columns: np.ndarray, num_bits: int, unknown: np.ndarray
    ) -> "Substitution | None":
        """The encoder whose parity bits are ``unknown``, one per check, if they are determined and the gap is small."""
        schedule = _triangulate(_lists(rows, columns, len(unknown)), _lists(columns, rows, num_bits), unknown)
        if schedule is None:
            return None
        size = len(schedule.gap)
        values = [0] * num_bits
        for word, bit in enumerate(schedule.gap):
            values[bit] = 1 << word
        effect = _unpack(schedule.run(values), size)
        packed = np.packbits(np.hstack([effect, np.eye(size, dtype=np.uint8)]), axis=1)
        if len(pivots := _eliminate(packed, size)) < size:
            return None
        inverse = np.unpackbits(packed[[pivots[column] for column in range(size)]], axis=1)[
            :, size : 2 * size
        ]
        return cls(schedule, inverse, unknown, num_bits)

    def parities(self, messages: Tensor) -> Tensor:
        shape = (*messages.shape[:-1], len(self.parity_bits))
        if messages.is_meta:
            return messages.new_empty(shape)
        given = messages.reshape(-1, messages.shape[-1]).to(torch.uint8).T.numpy(force=True)
        count = given.shape[1]
        values = [0] * (len(self.message_bits) + len(self.parity_bits))
        for bit, value in zip(self.message_bits.tolist(), _pack(given), strict=True):
            values[bit] = value
        unmet = self._schedule.run(values)
        if unmet:
            for bit, value in zip(
                self._schedule.gap, _pack(self._inverse @ _unpack(unmet, count) % 2 > 0), strict=True
            ):
                values[bit] = value
            self._schedule.run(values)
        found = _unpack([values[bit] for bit in self.parity_bits.tolist()], count)
        return torch.from_numpy(found).T.to(messages).reshape(shape)


def _triangulate(checks: list[list[int]], holders: list[list[int]], unknown: np.ndarray) -> _Schedule | None:
    """Always take up the check with the fewest unknown bits. ``holders`` are the checks of each bit."""
    left = set(unknown.tolist())
    counts = [sum(bit in left for bit in check) for check in checks]
    queue = [(count, row) for row, count in enumerate(counts) if count]
    heapq.heapify(queue)
    steps = []
    gap: list[int] = []
    used = set()
    while queue and len(gap) <= _MAX_GAP:
        count, row = heapq.heappop(queue)
        if count != counts[row]:
            continue
        bit = max((bit for bit in checks[row] if bit in left), key=lambda bit: len(holders[bit]))
        if count == 1:
            steps.append((bit, checks[row]))
            used.add(row)
        else:
            gap.append(bit)
        left.remove(bit)
        for other in holders[bit]:
            counts[other] -= 1
            if counts[other]:
                heapq.heappush(queue, (counts[other], other))
    return (
        None
        if left
        else _Schedule(steps, gap, [check for row, check in enumerate(checks) if row not in used])
    )


def _staircase(rows: np.ndarray, columns: np.ndarray, num_checks: int, num_bits: int) -> np.ndarray:
    """The bits of a triangular part, wherever they stand: each is in one check only, once those before it are gone."""
    checks = _lists(rows, columns, num_checks)
    holders = [set(own) for own in _lists(columns, rows, num_bits)]
    queue = [bit for bit, own in enumerate(holders) if len(own) == 1]
    found = []
    while queue:
        if holders[bit := queue.pop()]:
            found.append(bit)
            row = holders[bit].pop()
            for other in checks[row]:
                holders[other].discard(row)
                if len(holders[other]) == 1:
                    queue.append(other)
    return np.array(sorted(found), np.int64)


def _eliminate(packed: np.ndarray, num_columns: int) -> dict[int, int]:
    """Reduce the first columns of a packed matrix in place, from the last. Returns the row of each pivot column."""
    unused = np.ones(len(packed), bool)
    pivots = {}
    for column in reversed(range(num_columns)):
        holders = np.flatnonzero(packed[:, column // 8] & (128 >> column % 8))
        if len(candidates := holders[unused[holders]]):
            row = pivots[column] = candidates[0]
            unused[row] = False
            packed[holders[holders != row]] ^= packed[row]
    return pivots


def _lists(keys: np.ndarray, values: np.ndarray, count: int) -> list[list[int]]:
    lists: list[list[int]] = [[] for _ in range(count)]
    for key, value in zip(keys.tolist(), values.tolist(), strict=True):
        lists[key].append(value)
    return lists


def _sum(values: list[int], bits: list[int]) -> int:
    total = 0
    for bit in bits:
        total ^= values[bit]
    return total


def _pack(bits: np.ndarray) -> list[int]:
    """Each row of ``bits`` as an integer."""
    return [int.from_bytes(row.tobytes(), "little") for row in np.packbits(bits, axis=1, bitorder="little")]


def _unpack(values: list[int], count: int) -> np.ndarray:
    """The inverse of :func:`_pack`, for rows of ``count`` bits."""
    width = -(-count // 8)
    data = np.frombuffer(b"".join(value.to_bytes(width, "little") for value in values), np.uint8)
    return np.unpackbits(data.reshape(len(values), width), axis=1, count=count, bitorder="little")
