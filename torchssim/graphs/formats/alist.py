"""MacKay's alist format for parity-check matrices."""

from collections.abc import Iterator

from ...io._tokens import MAX_ENTRIES, FilePath, Tokens
from ..codes.code import ParityCheckCode
from ..discrete import on_host


def read_alist(path: FilePath, max_entries: int = MAX_ENTRIES) -> ParityCheckCode:
    """Read a code whose file starts with its numbers of bits and of checks. Rows may be padded with zeros or not.

    The file lists each one twice, by bit and by check, and the two lists must agree. ``max_entries`` bounds the bits,
    checks and ones together. Errors are as for :func:`read_uai`.

    Returns:
        The code.
    """
    tokens = Tokens(path, max_entries)
    num_bits = tokens.integer("the number of bits", 1)
    num_checks = tokens.integer("the number of checks", 1)
    tokens.reserve(num_bits + num_checks, f"{num_bits} bits and {num_checks} checks")
    most = [tokens.integer(f"the largest degree of a {kind}", 1) for kind in ("bit", "check")]
    bit_degrees = tokens.integers(num_bits, "the degrees of the bits", 0, min(most[0], num_checks))
    tokens.reserve(sum(bit_degrees), f"{sum(bit_degrees)} ones")
    check_degrees = tokens.integers(num_checks, "the degrees of the checks", 0, min(most[1], num_bits))
    if sum(bit_degrees) != sum(check_degrees) or not any(bit_degrees):
        tokens.fail(
            f"the degrees of the bits add up to {sum(bit_degrees)}, and those of the checks to {sum(check_degrees)}"
        )
    ones = {(check, bit) for bit, check in _lists(tokens, "bit", bit_degrees, num_checks)}
    for check, bit in _lists(tokens, "check", check_degrees, num_bits):
        if (check, bit) not in ones:
            tokens.fail(f"check {check} lists bit {bit}, which does not list that check")
    tokens.finish("the last check")
    rows, columns = (on_host("ones", list(ones)) - 1).unbind(1)
    return ParityCheckCode.from_edges(rows, columns, (num_checks, num_bits))


def _lists(tokens: Tokens, kind: str, degrees: list[int], high: int) -> Iterator[tuple[int, int]]:
    """Each node with each of its neighbours, counted from 1."""
    _skip_padding(tokens)
    for node, degree in enumerate(degrees, 1):
        seen = set()
        for _ in range(degree):
            if (other := tokens.integer(f"an entry in the list of {kind} {node}", 1, high)) in seen:
                tokens.fail(f"{kind} {node} lists {other} twice")
            seen.add(other)
            yield node, other
        _skip_padding(tokens)


def _skip_padding(tokens: Tokens) -> None:
    while tokens.remaining and not tokens.words[tokens.position].strip("0.eE+"):
        tokens.position += 1
