"""The partially collapsed Gibbs sampler."""

from collections.abc import Iterable
from typing import Any, Unpack

from ..driver.base import Settings
from .sampler import Gibbs


class PartiallyCollapsedGibbs(Gibbs):
    """:class:`Gibbs` with steps that integrate some variables out, which frees the ones that those hold in place.

    After such a step, the ``collapsed`` variables no longer belong with the rest. No step may read them until a
    fresh draw has replaced them, and that must happen within the sweep. An order that breaks this rule changes the
    target, and is refused. The scan is always systematic.

    On a posterior with a ``BernoulliGaussian`` prior it needs no blocks: it draws the support with the amplitudes
    integrated out.

    References: van Dyk and Park (2008), "Partially collapsed Gibbs samplers",
    https://doi.org/10.1198/016214508000000409; van Dyk and Jiao (2015), "Metropolis-Hastings within partially collapsed
    Gibbs samplers".

    Args:
        num_samples: Sweeps per chain, after warm-up.
        warmup: Sweeps that tune the blocks' samplers, and are discarded.
        blocks: As in :class:`Gibbs`, in the order of the sweep.
        **settings: See :class:`Sampler`.

    Example:
        >>> import torch, torchssim as ts
        >>> from torch.distributions import Normal
        >>> a = ts.samplers.Block("a", lambda v: Normal(2.0, 1.0), collapsed="b")
        >>> b = ts.samplers.Block("b", lambda v: Normal(v["a"], 0.01))
        >>> init = {"a": torch.zeros(16), "b": torch.zeros(16)}
        >>> PartiallyCollapsedGibbs(100, 0, blocks=[a, b])(None, init).mean["b"].round()
        tensor(2.)
    """

    collapses = True

    def __init__(
        self, num_samples: int = 1000, warmup: int = 500, *, blocks: Any = (), **settings: Unpack[Settings]
    ) -> None:
        super().__init__(num_samples, warmup, blocks=blocks, **settings)
        _check_order(self.blocks)

    def objection(self, problem: Any) -> str | None:
        if getattr(problem, "temperature", None) is not None and any(
            block.collapsed for block in self.blocks
        ):
            return "a tempered marginal is not the marginal of the tempered density"
        return super().objection(problem)


def _check_order(blocks: Iterable[Any]) -> None:
    stale: set[str] = set()
    for index, block in enumerate(blocks):
        step = f"step {index + 1} (of {', '.join(block.names)})"
        if read := stale - {*block.names, *block.collapsed}:
            raise ValueError(
                f"this order of blocks changes the target: {step} conditions on {min(read)!r}, which an earlier step "
                "has collapsed. Draw it first, or collapse it here too."
            )
        if (moved := stale & set(block.names)) and not block.is_fresh:
            raise ValueError(
                f"these blocks change the target: {step} moves {min(moved)!r} from its old value, which an earlier "
                "step has collapsed. It needs an exact draw, without groups."
            )
        stale = set(block.collapsed)
    if stale:
        raise ValueError(
            f"this order of blocks changes the target: the sweep ends with {min(stale)!r} collapsed. "
            "Draw it afterwards."
        )
