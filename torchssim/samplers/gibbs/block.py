"""One step of a Gibbs sweep, as the user describes it."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from torch import Tensor, nn

from ..._base import checks
from ..driver.base import Sampler
from ..hamiltonian.nuts import NUTS

Names = str | Sequence[str]


class Block(nn.Module):
    """Updates some variables, given the others.

    Args:
        names: The variables, as ``init`` names them. A plain tensor is called ``x``.
        conditional: Maps the dict of all variables, each with its chain axis, to the law of these. Without a
            ``sampler`` it gives a ``Distribution`` that broadcasts to the variable, or a draw from torch's global
            generator; for several variables, a dict of them. With one, it gives any target of that sampler. A
            log-density with one value per entry moves each entry by itself, with its own step. The values of a
            posterior may have the chain axis in front.
        sampler: Takes one step on the conditional, or on the joint density if there is no ``conditional``; the
            default then is ``NUTS()``. It adapts during the sweeps' warm-up.
        groups: Boolean masks that broadcast to the variable and cover it. The entries of a group must be
            independent given the rest; they are updated at once, and the groups in turn.
        collapsed: Variables that ``conditional`` has integrated out, for :class:`PartiallyCollapsedGibbs`.
    """

    def __init__(
        self,
        names: Names,
        conditional: Callable[[dict[str, Tensor]], Any] | None = None,
        *,
        sampler: Sampler | None = None,
        groups: Sequence[Tensor] = (),
        collapsed: Names = (),
    ) -> None:
        super().__init__()
        self.names = _as_names("names", names)
        self.collapsed = _as_names("collapsed", collapsed)
        self.groups = [checks.as_tensor("groups", group).bool() for group in groups]
        if not isinstance(sampler, Sampler | None):
            raise ValueError(f"sampler must be one of torchssim.samplers, got {type(sampler).__name__}")
        if isinstance(conditional, Sampler) or not (conditional is None or callable(conditional)):
            raise ValueError(
                f"conditional must be a function of the variables, got {type(conditional).__name__}"
            )
        if not self.names or set(self.names) & set(self.collapsed):
            raise ValueError(f"names must be one or more variables that are not collapsed, got {self.names}")
        if (self.groups or self.collapsed) and conditional is None:
            raise ValueError("groups and collapsed need a conditional")
        if self.groups and len(self.names) > 1:
            raise ValueError(f"groups are for a block of one variable, got {self.names}")
        self.conditional = conditional
        self.sampler = NUTS() if conditional is None and sampler is None else sampler

    @property
    def is_fresh(self) -> bool:
        """Whether the new values do not depend on the old."""
        return not self.groups and (self.sampler is None or self.sampler.independent)

    def extra_repr(self) -> str:
        return ", ".join(self.names)


def read_blocks(blocks: Any) -> list[Block]:
    """A sequence of blocks, or a mapping from names to a conditional or a sampler."""
    if isinstance(blocks, Mapping):
        return [
            Block(names, sampler=update) if isinstance(update, Sampler) else Block(names, update)
            for names, update in blocks.items()
        ]
    if not isinstance(blocks, Sequence) or not all(isinstance(block, Block) for block in blocks):
        raise ValueError("blocks must be a list of Block, or a dict from names to a conditional or a sampler")
    return list(blocks)


def _as_names(argument: str, names: Names) -> tuple[str, ...]:
    listed = tuple(names) if isinstance(names, Sequence) and not isinstance(names, str) else (names,)
    if not all(isinstance(name, str) for name in listed):
        raise ValueError(f"{argument} must be a variable's name, or several; got {names!r}")
    return listed
