"""Binary linear codes, given by their parity checks."""

import functools
from typing import Any, Self

import torch
from torch import Tensor, nn

from ..._base import checks
from ..._base.tensors import like
from ..._base.tracing import constant_in_graph
from .. import loops
from ..colouring import colour, positions_by_value
from ..discrete import FactorGraph
from ..gaussian import nonzeros
from ..problem import DiscreteProblem, working_precision
from .encoders import Encoder, find_encoder

_MAX_REPAIRS = 1000


class ParityCheckCode(nn.Module):
    """The words x with Hx = 0, modulo 2.

    Calling it with log-likelihood ratios, log p(y | 0) − log p(y | 1), gives the problem for
    :class:`~torchssim.layers.LDPCDecoder`, or for any engine of discrete graphs.

    Args:
        matrix: H, ``(checks, bits)``, of zeros and ones: a sparse or dense tensor, an array or a SciPy matrix.

    Attributes:
        edges: ``(2, ones)``, the check and the bit of each one in H, in row-major order.

    Example:
        >>> code = ParityCheckCode([[1, 1, 0], [0, 1, 1]])
        >>> code.encode(torch.tensor([1]))
        tensor([1, 1, 1])
    """

    def __init__(self, matrix: Any) -> None:
        super().__init__()
        with torch.device("cpu"):
            rows, columns, entries, shape = nonzeros("matrix", matrix)
        checks.require("the entries of matrix", entries, (entries == 0) | (entries == 1), "0 or 1")
        self.edges = torch.stack([rows, columns])[:, entries == 1].long().cpu()
        self.num_checks, self.num_bits = shape
        if not self.edges.numel():
            raise ValueError("matrix must hold at least one 1")
        self._degrees = self.edges[0].bincount(minlength=self.num_checks)
        self._stages: dict[bool, list[Tensor]] = {}

    @classmethod
    def from_edges(cls, rows: Tensor, columns: Tensor, shape: tuple[int, int]) -> Self:
        """Make a code from the ``rows`` and ``columns`` at which its parity-check matrix has ones.

        Returns:
            The code, whose matrix has this ``shape``: ``(checks, bits)``.
        """
        indices = torch.stack([rows, columns])
        ones = torch.ones_like(rows)
        return cls(torch.sparse_coo_tensor(indices, ones, shape, device=rows.device, check_invariants=True))

    @classmethod
    def regular(
        cls,
        num_bits: int,
        bit_degree: int = 3,
        check_degree: int = 6,
        generator: torch.Generator | None = None,
    ) -> Self:
        """Draw a random code with each bit in ``bit_degree`` checks of ``check_degree`` bits.

        Edges are exchanged until no two checks share two bits, as far as a code of this size allows.

        Returns:
            A code of ``num_bits`` bits.
        """
        num_edges = checks.count("num_bits", num_bits) * checks.count("bit_degree", bit_degree)
        if (
            num_edges % checks.count("check_degree", check_degree)
            or not bit_degree < check_degree <= num_bits
        ):
            raise ValueError(
                "check_degree must divide num_bits × bit_degree, exceed bit_degree and be at most num_bits; got "
                f"{check_degree}, {num_bits} and {bit_degree}"
            )
        rows = _random_checks(num_bits, bit_degree, check_degree, generator)
        columns = torch.arange(num_bits, device="cpu").repeat_interleave(bit_degree)
        return cls.from_edges(rows, columns, (num_edges // check_degree, num_bits))

    @property
    def message_bits(self) -> Tensor:
        """Where a message stands in its word. The first use takes linear time for a staircase code, else cubic."""
        return self._encoder.message_bits

    @property
    def rate(self) -> float:
        """Message bits per bit. Redundant checks do not count."""
        return len(self.message_bits) / self.num_bits

    def encode(self, messages: Any) -> Tensor:
        """Encode ``messages``, of shape ``(*batch, len(message_bits))``.

        Returns:
            The codewords, ``(*batch, bits)``, which hold the messages at :attr:`message_bits`.
        """
        messages = _as_bits("messages", messages, len(self.message_bits))
        words = messages.new_empty(*messages.shape[:-1], self.num_bits)
        words[..., self.message_bits] = messages
        words[..., self._encoder.parity_bits] = self._encoder.parities(messages)
        return words

    def syndrome(self, words: Any) -> Tensor:
        """Compute Hx modulo 2 for ``words`` x, of shape ``(*batch, bits)``.

        Returns:
            The syndromes, ``(*batch, checks)``, which are zero for a codeword.
        """
        words = _as_bits("words", words, self.num_bits)
        rows, columns = self.edges.to(words.device)
        return (
            words.new_zeros(*words.shape[:-1], self.num_checks).index_add(-1, rows, words[..., columns]) % 2
        )

    def forward(self, llr: Any) -> "CodeProblem":
        """Pose the decoding of the log-likelihood ratios ``llr``, ``(*batch, bits)``. 0 is an erasure, and ±inf
        certain.

        Returns:
            The problem, for a decoder or another discrete layer.
        """
        llr = working_precision("llr", llr)
        checks.ends_with("llr", llr, (self.num_bits,))
        checks.require("llr", llr, ~llr.isnan(), "a number")
        return CodeProblem(self, llr)

    @constant_in_graph
    def stages(self, layered: bool) -> list[Tensor]:
        """Divide the checks into sets that a decoder updates at once.

        If ``layered``, the checks of a set share no bit. Otherwise they have one degree, so nothing is padded.

        Returns:
            For each set, the numbers of its edges, ``(degree, checks)``, with −1 as padding.
        """
        if layered not in self._stages:
            rows, columns = self.edges
            keys = colour(rows, columns, self.num_checks) if layered else self._degrees
            starts = self._degrees.cumsum(0) - self._degrees
            used = self._degrees.nonzero()[:, 0]
            self._stages[layered] = []
            for places in positions_by_value(keys[used]).values():
                degrees = self._degrees[used[places]]
                slots = torch.arange(int(degrees.max()), device="cpu")[:, None]
                self._stages[layered].append(torch.where(slots < degrees, starts[used[places]] + slots, -1))
        return self._stages[layered]

    def _sweeps_to_be_exact(self, most: int) -> float:
        """After how many flooding passes sum-product is exact; infinite with loops, or beyond ``most``."""
        checks_by_degree = [self.edges[1][stage].T.numpy() for stage in self.stages(layered=False)]
        return loops.sweeps_to_cross(loops.incidence(checks_by_degree, self.num_bits), most)

    def __getstate__(self) -> dict[str, Any]:
        """Without the caches, which may have been filled under a transform of ``torch.func``."""
        state = super().__getstate__() | {"_stages": {}}
        return {key: value for key, value in state.items() if key not in ("_graph", "_encoder")}

    def extra_repr(self) -> str:
        return f"num_bits={self.num_bits}, num_checks={self.num_checks}"

    @functools.cached_property
    def _graph(self) -> FactorGraph:
        graph = FactorGraph([2] * self.num_bits)
        for stage in self.stages(layered=False):
            graph.add_parity_checks(self.edges[1][stage].T, torch.zeros((), device="cpu"))
        return graph

    @functools.cached_property
    def _encoder(self) -> Encoder:
        return find_encoder(self.edges, self.num_checks, self.num_bits)


class CodeProblem(DiscreteProblem):
    """A code with the log-likelihood ratios of received words. The general form is built only if an engine asks."""

    def __init__(self, code: ParityCheckCode, llr: Tensor) -> None:
        self.code = code
        self.llr = llr
        self.batch_shape = llr.shape[:-1]
        self.present = None

    def __getattr__(self, name: str) -> Any:
        if name not in ("structure", "values", "unaries"):
            raise AttributeError(name)
        with torch.set_grad_enabled(self.llr.requires_grad):
            # Normalised, so that log Z is the chance that independent guesses make a word.
            general = self.code._graph(nn.functional.logsigmoid(self.llr[..., None] * like(_SIGNS, self.llr)))
        self.structure = general.structure
        self.values = general.values
        self.unaries = general.unaries
        return getattr(self, name)


_SIGNS = torch.tensor([1.0, -1.0], device="cpu")


def _as_bits(name: str, value: Any, length: int) -> Tensor:
    bits = checks.as_tensor(name, value)
    checks.ends_with(name, bits, (length,))
    checks.require(name, bits, (bits == 0) | (bits == 1), "0 or 1")
    return bits.long()


def _random_checks(
    num_bits: int, bit_degree: int, check_degree: int, generator: torch.Generator | None
) -> Tensor:
    """The checks of each bit in turn. Each round exchanges the faulty edges with random others."""
    num_edges = num_bits * bit_degree
    device = "cpu" if generator is None else generator.device

    def shuffled(count: int) -> Tensor:
        return torch.randperm(count, generator=generator, device=device).cpu()

    # Consecutive checks make a start without a repeated edge, and no exchange below introduces one.
    rows = torch.arange(num_edges, device="cpu") % (num_edges // check_degree)
    first, second = torch.triu_indices(bit_degree, bit_degree, 1, device="cpu")
    faulty = shuffled(num_edges)
    for attempt in range(_MAX_REPAIRS):
        for _ in range(8 * bit_degree if attempt == 0 else 1):
            rows = _exchange(rows, bit_degree, faulty[shuffled(len(faulty))], shuffled(num_edges))
        own = rows.view(num_bits, bit_degree)
        pairs = torch.minimum(own[:, first], own[:, second]) * num_edges + torch.maximum(
            own[:, first], own[:, second]
        )
        ordered, order = pairs.flatten().sort()
        repeated = order[1:][ordered[1:] == ordered[:-1]]
        if not len(repeated):
            break
        faulty = (
            repeated // len(first) * bit_degree + (first, second)[attempt % 2][repeated % len(first)]
        ).unique()
    return rows


def _exchange(rows: Tensor, bit_degree: int, these: Tensor, those: Tensor) -> Tensor:
    """Swap the checks of pairs of edges, one swap per bit, unless a bit would have a check twice."""
    edges = torch.stack([these, those[: len(these)]], 1)
    bits = edges // bit_degree
    own = rows.view(-1, bit_degree)
    order = torch.arange(edges.numel(), device="cpu").view_as(edges)
    earliest = order.new_full((len(own),), edges.numel()).scatter_reduce(
        0, bits.flatten(), order.flatten(), "amin"
    )
    new = rows[edges.flip(1)]
    valid = (earliest[bits] == order).all(1) & (own[bits] != new[..., None]).flatten(1).all(1)
    return rows.index_put((edges[valid],), new[valid])
