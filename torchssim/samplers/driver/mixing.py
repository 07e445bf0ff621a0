"""Whether every entry of a variable has mixed."""

import math
from statistics import NormalDist
from typing import NamedTuple

import torch
from torch import Tensor

from ..._base.autodiff import without_gradients
from ..._base.bijections import fixed_entries
from ..._base.tensors import abs_square, eps
from ...diagnostics.batches import BatchTable, f_score, without_chance
from ...diagnostics.mixing import meets_limits
from .kernel import Kernel
from .record import Record

# The chance that some mean of a variable is off by 0.3 standard deviations may be 0.3%. That takes an ESS of 100 for
# one entry, and of 270 for each of 3000.
_MAX_ERROR = 0.3
_MAX_RISK = 0.003
_MIN_ESS = 100
_MAX_RHAT = 1.1
# Long groups of draws reveal slow changes, but there are few of them, so only a significant difference counts.
_SIGNIFICANCE = 0.1
_COARSE_BATCHES = 4
# Of the logarithms of the chains' standard deviations.
_MAX_SPREAD_DIFFERENCE = 0.25

# A picture is judged as a whole. The error of its mean may add an eighth to the typical pixel's variance.
_MIN_PICTURE_ESS = 8
_MIN_PIXEL_ESS = 1.5

# A rare state of a discrete entry has a tiny variance, against which any error is large. So this share of the
# variable's mean variance is a floor.
_DISCRETE_FLOOR = 0.25
_ROUNDINGS = 16
_RANK_BUDGET = 2**15
_FEWEST_RANKED = 32
_QUICK_DRAWS = 1000
_QUICK_DRAWS_PER_CHAIN = 50
_QUICK_RHAT = 1.03
_OUTLIER_FACTOR = 10
_MIN_DRAWS_TO_LOCATE = 50


class Unmixed(NamedTuple):
    """The problems, ``(*batch)``, in which a variable has not mixed, and a phrase that says where."""

    problems: Tensor
    where: str


def find_unmixed(kernel: Kernel, record: Record, inflation: Tensor) -> list[Unmixed]:
    """The variables that have not mixed in some problem. ``inflation`` multiplies each problem's squared errors."""
    found = []
    with without_gradients(inflation):
        for name in record.moments:
            variable = _Variable(name, kernel, record)
            problems = ~variable.is_mixed(inflation)
            if problems.any():
                found.append(Unmixed(problems, variable.locate(problems)))
    return found


class _Variable:
    """One variable's record. Values per entry are ``(*batch, entries)``."""

    def __init__(self, name: str, kernel: Kernel, record: Record) -> None:
        self.name = name
        self.record = record
        self.is_picture = kernel.is_picture(name)
        self.table = BatchTable(record.batches[name]) if record.batches[name].counts else None
        variance = record.moments[name].var
        self.batch_shape = kernel.target.lead_shape[1:]
        self.event_shape = variance.shape[len(self.batch_shape) :]
        self.watched = record.watched(name)

        # A constant probability can differ between chains by its rounding.
        moves = self._entries(variance) > ((_ROUNDINGS * eps(variance)) ** 2 if kernel.may_rest else 0)
        whole = (self.watched == self.watched.round()).all(0).all(0).all(-1, keepdim=True)
        self.is_discrete = (whole & moves.any(-1, keepdim=True)) | kernel.is_discrete(name)
        # A discrete entry may well keep one value throughout, as long as the chain moves at all.
        self.excused = (
            ~moves & self.is_discrete & (_anything_moves(record, self.batch_shape) | kernel.may_rest)
        )
        if name in kernel.target.constraints:
            fixed = fixed_entries(kernel.target.constraints[name], variance[None])
            self.excused = self.excused | self._entries(fixed[0])

    def is_mixed(self, inflation: Tensor) -> Tensor:
        """Per problem, ``(*batch)``."""
        table = self.table
        if table is None or table.num_batches < 2:
            return self.excused.all(-1)
        mixed = self._means_are_precise(table, inflation)
        if self.is_picture or not mixed.any():
            return mixed
        discrete = self.is_discrete[..., 0]
        return (
            mixed
            if discrete.all()
            else mixed & (discrete | (self._spreads_agree(table) & self._ranks_agree()))
        )

    def locate(self, problems: Tensor) -> str:
        """The name, with the entry and the chain that stand out in the first of ``problems``, if any do."""
        table = self.table
        if table is None or self.record.num_done < _MIN_DRAWS_TO_LOCATE:
            return self.name
        problem = tuple(problems.nonzero()[0].tolist())
        errors = self._square_errors(table, table.num_batches)[0][problem]
        entry = int(errors.argmax())
        where = self.name
        if errors[entry] > _OUTLIER_FACTOR * errors.median():
            index = torch.unravel_index(torch.tensor(entry), self.event_shape)
            where += f"[{','.join(str(int(i)) for i in index)}]"
        if table.num_chains > 2:
            means = self._entries(table.chain_deviations(), 1)[(slice(None), *problem, entry)]
            distances = abs_square(means - means.real.median() if not means.is_complex() else means)
            if distances.max() > self._entries(table.variances(1).within)[(*problem, entry)]:
                where += f" (chain {int(distances.argmax())} stands apart)"
        return where

    def _entries(self, values: Tensor, num_axes_before: int = 0) -> Tensor:
        return values.reshape(*values.shape[:num_axes_before], *self.batch_shape, self.event_shape.numel())

    def _square_errors(
        self, table: BatchTable, num_periods: int, pool_chains: bool = False
    ) -> tuple[Tensor, int]:
        """Each mean's squared error in units of the variance, which is 1/ESS; and the number of groups behind it."""
        between, within, num_groups = table.variances(num_periods, pool_chains)
        within = self._entries(within)
        within = within.maximum(self.is_discrete * _DISCRETE_FLOOR * within.mean(-1, keepdim=True))
        errors = (self._entries(between) / within).nan_to_num(math.inf, math.inf)
        return torch.where(self.excused, 0, errors), num_groups

    def _means_are_precise(self, table: BatchTable, inflation: Tensor) -> Tensor:
        groupings = [(table.num_batches, False), (2, False)]
        if table.num_batches > 2 * _COARSE_BATCHES:
            groupings.append((table.num_batches // _COARSE_BATCHES, False))
        if table.num_chains > 1:
            groupings += [(1, False), (2, True)]  # chains that disagree, and chains that drift together
        verdicts = []
        for index, (num_periods, pool_chains) in enumerate(groupings[:1] if self.is_picture else groupings):
            errors, num_groups = self._square_errors(table, num_periods, pool_chains)
            errors = without_chance(errors, num_groups - 1, _SIGNIFICANCE if index else 1.0)
            if self.is_picture:
                verdicts.append(errors[..., errors.shape[-1] // 2] <= 1 / _MIN_PICTURE_ESS)
                verdicts.append(errors.amax(-1) <= 1 / _MIN_PIXEL_ESS)
                continue
            risks = torch.erfc(_MAX_ERROR / (2 * inflation[..., None] * errors).sqrt())
            verdicts.append(risks.sum(-1) <= _MAX_RISK)
            if index == 1:  # the split R-hat: no number of chains makes up for chains that do not mix
                verdicts.append(num_groups * errors.amax(-1) <= _MAX_RHAT**2 - 1)
        return torch.stack(verdicts).all(0)

    def _spreads_agree(self, table: BatchTable) -> Tensor:
        """Whether the chains, or the halves of a single one, are as wide as each other, up to chance."""
        spreads = self._entries(table.spreads(), 2)
        logs = (spreads + 1e-6 * spreads.mean((0, 1))).log() / 2
        if table.num_chains == 1:
            half = len(logs) // 2
            logs = torch.cat([logs[:half], logs[-half:]], 1)
        length, num_groups = logs.shape[:2]
        if length < 2:
            return logs.new_ones(self.batch_shape, dtype=torch.bool)
        means = logs.mean(0)
        between = (means - means.mean(0)).square().sum(0) / (num_groups - 1)
        within = (logs - means).square().sum(0).mean(0) / (length - 1)
        score = f_score(length * between, within, num_groups - 1, num_groups * (length - 1))
        significant = score > -NormalDist().inv_cdf(_MAX_RISK / 10 / logs.shape[-1])
        return ~(significant & (between > _MAX_SPREAD_DIFFERENCE**2) & ~self.excused).any(-1)

    def _ranks_agree(self) -> Tensor:
        """Whether the watched entries pass on the rank-normalised R-hat and ESS, which heavy tails do not blind."""
        watched = self.watched
        some = watched[: max(_FEWEST_RANKED, _RANK_BUDGET // watched[0].numel())]  # ranking is slow
        needed = _MIN_ESS * len(some) / len(watched)
        if watched.shape[1] < self.record.num_done:  # a thinned trace cannot show more than it holds
            needed = min(needed, some.shape[:2].numel() / 4)
        passes = self.excused.index_select(-1, self.record.picks[self.name])
        # Thinning can only lower the ESS. So if a few of the draws pass with room to spare, the rest need no ranking.
        stride = min(some.shape[:2].numel() // _QUICK_DRAWS, some.shape[1] // _QUICK_DRAWS_PER_CHAIN)
        if stride > 1:
            passes = passes | meets_limits(some[:, ::stride], _QUICK_RHAT, 2 * _MIN_ESS)
        if passes.all():
            return passes.all(-1)
        return (meets_limits(some, _MAX_RHAT, needed) | passes).all(-1)


def _anything_moves(record: Record, batch_shape: torch.Size) -> Tensor:
    variances = [moments.var.reshape(*batch_shape, -1) for moments in record.moments.values()]
    return (torch.cat(variances, -1) > 0).any(-1, keepdim=True)
