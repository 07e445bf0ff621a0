"""How often an adaptive scan visits each block.

A block whose updates move it by a share j of its variance decorrelates in about 1 / (p·j) steps, if it is chosen
with probability p. The sum of these times is least for p ∝ 1/√j.
"""

import torch
from torch import Tensor

from ..._base.tensors import divide
from ..driver.kernel import Tuning

# No block is chosen more than ten times as often as another.
_LEAST_JUMP = 0.01


def start_mobility(values: Tensor) -> Tuning:
    """The running means for a block with the flat ``values``, ``(chains, *batch, entries)``."""
    zero = torch.zeros_like(values[0])
    return {"mean": values.mean(0), "variance": zero, "jump": zero, "count": zero.new_zeros(())}


def track_mobility(tuning: Tuning, before: Tensor, after: Tensor) -> Tuning:
    """The means with one more update. Later ones weigh more, so that the start is forgotten."""
    rate = 4 / (tuning["count"] + 4)
    deviation = after - tuning["mean"]
    return {
        "mean": tuning["mean"] + rate * deviation.mean(0),
        "variance": torch.lerp(tuning["variance"], deviation.square().mean(0), rate),
        "jump": torch.lerp(tuning["jump"], (after - before).square().mean(0) / 2, rate),
        "count": tuning["count"] + 1,
    }


def probabilities(tunings: list[Tuning]) -> Tensor:
    """Of each block, ``(*batch, blocks)``."""
    shares = [divide(divide(t["jump"], t["variance"]).sum(-1), (t["variance"] > 0).sum(-1)) for t in tunings]
    weights = torch.stack(shares, -1).clamp(_LEAST_JUMP, 1).rsqrt()
    return weights / weights.sum(-1, keepdim=True)
