"""Whether parameters stand at a maximum of the marginal likelihood, judged from draws.

By Fisher's identity, the slope of log p(y | θ) is the posterior mean of the score ∂ log p(x, y | θ)/∂θ. A slope near
zero proves nothing, since the likelihood is also flat where a scale is far too small, and EM all but stops there. So
the slope is measured on both sides of θ too. That gives the curvature, and with it Newton's step to the maximum.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._base.parameters import BOUNDED
from ..diagnostics import ess, mcse
from ..samplers import Draws
from ..samplers.driver.coordinates import SOLE, Variables, as_variables, map_position
from ..samplers.driver.draws import in_blocks
from ..samplers.driver.target import DOMAIN_ERRORS
from .learnable import Learnable

MOVING = "{}'s parameters are still moving (see `trace`). Raise num_iterations, or call it again."
_FLAT = (
    "{{}} found no maximum near its value of {}: the marginal likelihood is flat there. Start a noise level or a "
    "prior's scale higher. If that changes nothing, the data do not determine it, or favour zero."
)
_SLOW = "{}'s sampler mixes too slowly to show where the marginal likelihood rises. Give it a faster one."

_LENGTHS = (96, 192, 384, 768)
_MIN_ESS_PER_CHAIN = 8
_NUM_WATCHED = 32
_SIDE_SHARE = 3
_MAX_SEPARATE_ENTRIES = 8

# Distances are in units: a tenth on the log scale, or for an unbounded value three of its errors if x were known.
_LOG_UNIT = 0.1
_ERRORS_PER_UNIT = 3.0
_DIFFERENCE = 0.03
_NEAR = (1, 2, 4)
_FAR = (4, 16, 64)
_FARTHER = (256, 1024)  # on a log scale, these would end in rounding errors
_MAX_NEWTON_STEP = 8
_NUM_BISECTIONS = 5

# In Monte Carlo standard errors.
_CURVED = 3.5
_SLOPED = 2.5
_MIN_EIGENVALUE = 0.02
# What may be left to go: in log-likelihood for each direction, or as a share of each value.
_MAX_GAIN = 0.1
_MAX_DISTANCE = 0.01


class Finding(NamedTuple):
    """Why the parameters are in doubt, if they are, as a template for the method's name; and where to go instead."""

    doubt: str | None
    better: list[Tensor] | None = None


class Survey:
    """The marginal likelihood around the parameters as they stand.

    It moves along each entry of a small parameter, and along the overall scale of a large one. An ``offset`` has one
    distance for each of those directions.

    Args:
        learnable: The parameters. They are left as they are.
        sample: Runs chains at the present parameters, for this many draws after this much warm-up.
    """

    def __init__(self, learnable: Learnable, sample: Callable[[int, int], Draws]) -> None:
        self._learnable = learnable
        self._sample = sample
        self._centre = learnable.read()
        self._directions: list[tuple[int, Tensor]] = []
        self._length = _LENGTHS[0]

    def covers_all_entries(self) -> bool:
        return all(map(_is_small, self._centre))

    def judge(self, seeks: bool) -> Finding:
        """The verdict. With ``seeks``, it also looks for better values."""
        try:
            return self._judge(seeks)
        finally:
            self._learnable.write(self._centre)

    def _judge(self, seeks: bool) -> Finding:
        for self._length in _LENGTHS:
            self._learnable.write(self._centre)
            draws = self._sample(self._length, _LENGTHS[0] // _SIDE_SHARE).samples
            self._directions = self._directions or self._choose_directions(draws)
            if not self._directions:
                return Finding(None)
            axes = torch.eye(len(self._directions), dtype=torch.float64, device=self._centre[0].device)
            scores = self._scores(draws, 0 * axes[0])
            if _have_moved(draws) and not (ess(scores) < _MIN_ESS_PER_CHAIN * len(scores)).any():
                break
        else:
            return Finding(_SLOW)
        rows = [self._curvature(axis) for axis in axes]
        if flat := [index for index, row in enumerate(rows) if row is None]:
            name = list(self._learnable.slots)[self._directions[flat[0]][0]]
            is_sloped = abs(_significance(scores[..., flat[0]])) > _CURVED
            ascents = [self._ascent(axes[index], scores) for index in flat if seeks]
            better = self._at(torch.stack(ascents).sum(0)) if any(map(torch.any, ascents)) else None
            return Finding(MOVING if is_sloped else _FLAT.format(name), better)
        return self._newton(scores, torch.stack([row for row in rows if row is not None]), seeks)

    def _choose_directions(self, draws: Any) -> list[tuple[int, Tensor]]:
        """Each is the index of a parameter, and its change over one unit."""
        points = [(1.0, map_position(lambda values: values[:, -1], draws))]
        slopes = self._learnable.expectation(self._centre, points)[1]
        num_problems = self._learnable.log_joint(points[0][1])[0].numel()
        directions = []
        for index, (value, slot) in enumerate(zip(self._centre, self._learnable.slots.values(), strict=True)):
            is_bounded = slot.domain in BOUNDED
            if _is_small(value):
                changes = list(torch.eye(value.numel()).to(value).reshape(-1, *value.shape))
            else:
                changes = [torch.ones_like(value) if is_bounded else value / value.abs().max()]
            for change in changes:
                small = (1e-2 if is_bounded else 1e-3 * (0.1 + value.abs().max())) * change
                moved = [v + small if k == index else v for k, v in enumerate(self._centre)]
                difference = slopes[index] - self._learnable.expectation(moved, points)[1][index]
                information = num_problems * (difference * small.conj()).real.sum().abs()
                if information > 0:  # else the density does not depend on it
                    unit = _LOG_UNIT * change if is_bounded else _ERRORS_PER_UNIT * small / information.sqrt()
                    directions.append((index, unit))
        return directions

    def _at(self, offset: Tensor) -> list[Tensor]:
        free = list(self._centre)
        for (index, unit), distance in zip(self._directions, offset.tolist(), strict=True):
            free[index] = free[index] + distance * unit
        return free

    def _scores(self, draws: Any, offset: Tensor) -> Tensor:
        """``(chains, draws, directions)``. Central differences give those of all draws at once."""

        def log_joint(block: Variables) -> Variables:
            values = self._learnable.log_joint(block if isinstance(draws, dict) else block[SOLE])
            return {SOLE: values.reshape(len(values), -1).sum(1)}

        def evaluate(place: Tensor) -> Tensor:
            self._learnable.write(self._at(place))
            return in_blocks(log_joint, as_variables(draws))[SOLE]

        steps = _DIFFERENCE * torch.eye(len(offset)).to(offset)
        rises = [evaluate(offset + step) - evaluate(offset - step) for step in steps]
        return torch.stack(rises, -1) / (2 * _DIFFERENCE)

    def _probe(self, offset: Tensor, length: int) -> Tensor | None:
        """The scores of a run at ``offset``; ``None`` if the model does not exist there."""
        try:
            self._learnable.write(self._at(offset))
            scores = self._scores(self._sample(length, self._length // _SIDE_SHARE).samples, offset)
        except DOMAIN_ERRORS:
            return None
        return scores if scores.isfinite().all() else None

    def _curvature(self, axis: Tensor) -> Tensor | None:
        """A row of the observed information; ``None`` if the likelihood does not clearly bend down along ``axis``."""
        for distance in _NEAR:
            below = self._probe(-distance * axis, self._length // _SIDE_SHARE)
            above = self._probe(distance * axis, self._length // _SIDE_SHARE)
            if below is not None and above is not None and _significance((below - above) @ axis) > _CURVED:
                return (below - above).mean((0, 1)) / (2 * distance)
        return None

    def _newton(self, scores: Tensor, information: Tensor, seeks: bool) -> Finding:
        """The verdict from Newton's step, as far as that exceeds the Monte Carlo error."""
        scales = information.diagonal().rsqrt()
        values, vectors = torch.linalg.eigh(scales[:, None] * (information + information.T) / 2 * scales)
        values = values.clamp_min(_MIN_EIGENVALUE)
        basis = scales[:, None] * vectors
        rotated = scores @ basis
        slope = rotated.mean((0, 1))
        excess = slope.sign() * (slope.abs() - _SLOPED * mcse(rotated).nan_to_num(0)).relu()
        gain = (excess.square() / values).sum() / 2
        distance = self._learnable.distance(self._centre, self._at(basis @ (excess / values))).max()
        if gain <= _MAX_GAIN * len(values) or distance <= _MAX_DISTANCE:
            return Finding(None)
        step = basis @ torch.where(excess != 0, slope / values, 0)
        if seeks and step.abs().max() > _MAX_NEWTON_STEP:
            step = self._ascent(step / step.abs().max(), scores)
        return Finding(MOVING, self._at(step) if seeks else None)

    def _ascent(self, line: Tensor, scores: Tensor) -> Tensor:
        """The offset to about the highest point on ``line``, either way; zero if the likelihood is not seen to rise."""
        significance = _significance(scores @ line)
        rises = abs(significance) > _CURVED
        for sign in (1, -1):
            if (not rises or sign * significance > 0) and (distance := self._summit(sign * line, rises)):
                return sign * distance * line
        return 0 * line

    def _summit(self, ray: Tensor, rises: bool) -> float:
        """How far along ``ray`` the likelihood starts to fall. Slopes near zero count as short of that."""

        def falls(distance: float) -> bool:
            nonlocal rises
            scores = self._probe(distance * ray, self._length)
            significance = -torch.inf if scores is None else _significance(scores @ ray)
            rises |= significance > _SLOPED
            return significance < -_SLOPED

        slots = list(self._learnable.slots.values())
        moved = (slots[index] for (index, _), share in zip(self._directions, ray, strict=True) if share)
        ladder = _FAR if any(slot.domain in BOUNDED for slot in moved) else _FAR + _FARTHER
        index = next((index for index, distance in enumerate(ladder) if falls(distance)), None)
        if index is None:
            return 0.0
        near: float = ladder[index - 1] if index else 0
        far: float = ladder[index]
        for _ in range(_NUM_BISECTIONS):
            middle = (near + far) / 2
            near, far = (near, middle) if falls(middle) else (middle, far)
            if far - near <= 2:
                break
        for distance in _NEAR[1:]:  # the rise is steepest shortly before the summit
            if not rises and near > distance:
                falls(near - distance)
        return near if rises else 0.0


def _have_moved(draws: Any) -> bool:
    """Whether a typical entry has mixed. A score, which sums over all entries, can look mixed while none has."""
    entries = [values.reshape(*values.shape[:2], -1) for values in as_variables(draws).values()]
    some = [
        values[..., :: 1 + values.shape[-1] // _NUM_WATCHED]
        for values in entries
        if values.is_floating_point()
    ]
    return not any(ess(values).nanmedian() < _MIN_ESS_PER_CHAIN * len(values) / 2 for values in some)


def _is_small(value: Tensor) -> bool:
    return value.numel() <= _MAX_SEPARATE_ENTRIES and not value.is_complex()


def _significance(series: Tensor) -> float:
    """The mean of ``(chains, draws)`` over its Monte Carlo standard error."""
    return float((series.mean() / mcse(series).nan_to_num(0)).nan_to_num(0))
