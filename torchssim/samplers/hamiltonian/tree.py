"""The parts of a No-U-Turn trajectory: its growing end, its stretches, and how they join."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._base.tensors import soft_threshold
from ..driver.kernel import Tuning
from ..driver.target import Target
from ..metropolis.base import half_square
from ..metropolis.geometry import unwhiten, whiten_gradient
from .base import MAX_ENERGY_ERROR


class Walker(NamedTuple):
    """The end of the trajectory that is growing. Vectors are flat, and numbers per chain have a last axis of 1."""

    point: Tensor
    """Its position, gradient and momentum, stacked."""
    step: Tensor
    """Signed; zero once the chain has turned or diverged."""
    tally: Tensor
    """Sums over the steps taken: of the acceptance, of failures, of divergences and of ones."""


class Tree(NamedTuple):
    """A stretch of trajectory, with one draw from it."""

    first: Tensor
    last: Tensor
    total: Tensor
    """The momenta at its ends, and their sum over all its points."""
    log_weight: Tensor
    draw: Tensor
    """A point, as the walker holds one."""
    log_prob: Tensor


def leaf(point: Tensor, log_weight: Tensor, log_prob: Tensor) -> Tree:
    """The stretch of one point."""
    momentum = point[2]
    return Tree(momentum, momentum, momentum, log_weight, point, log_prob)


def kinetic(momentum: Tensor) -> Tensor:
    return half_square(momentum)[..., None]


def leap(
    target: Target, walker: Walker, controls: Tuning, start: tuple[Tensor, ...]
) -> tuple[Walker, Tensor, Tensor]:
    """One leapfrog step: the walker, the log-weight of its point, and the log-density there."""
    (x, gradient, momentum), step = walker.point.unbind(), walker.step
    momentum = momentum.addcmul(step, whiten_gradient(controls, gradient), value=0.5)
    x = x.addcmul(step, unwhiten(controls, momentum))
    log_prob, gradient = target.log_prob_and_gradient(target.shaped(x))
    log_prob, gradient = log_prob[..., None], target.flat(gradient)
    momentum = momentum.addcmul(step, whiten_gradient(controls, gradient), value=0.5)
    first_log_prob, first_kinetic, slack = start
    log_weight = soft_threshold(
        ((log_prob - first_log_prob) + (first_kinetic - kinetic(momentum))).to(step.dtype), slack
    )
    finite = log_weight < math.inf
    sound = finite & (log_weight > -MAX_ENERGY_ERROR)
    acceptance, failed = (
        torch.where(sound, log_weight.clamp_max(0).exp(), 0),
        ~finite & (log_prob != -math.inf),
    )
    tally = walker.tally + (step != 0) * torch.cat([acceptance, failed, ~sound, torch.ones_like(step)], -1)
    # A chain that has diverged stays at its last sound point, where the density is known to work.
    point = torch.where(sound, torch.stack([x, gradient, momentum]), walker.point)
    return Walker(point, step * sound, tally), log_weight, log_prob


def merge(walker: Walker, near: Tree, far: Tree, log_uniform: Tensor) -> tuple[Walker, Tree]:
    """The two halves of a branch, with a draw in proportion to their weights."""
    log_weight = torch.logaddexp(near.log_weight, far.log_weight)
    return _join(walker, near, far, log_weight, log_uniform < far.log_weight - log_weight)


def extend(walker: Walker, tree: Tree, branch: Tree, log_uniform: Tensor) -> tuple[Walker, Tree]:
    """The trajectory with a new branch, whose draw is favoured. One that turned or diverged inside gives none."""
    take = walker.step.logical_and(log_uniform < branch.log_weight - tree.log_weight)
    return _join(walker, tree, branch, torch.logaddexp(tree.log_weight, branch.log_weight), take)


def change_ends(switch: Tensor, walker: Walker, tree: Tree, other_end: Tensor) -> tuple[Walker, Tree, Tensor]:
    """Move the walker to the other end of the trajectory, for the chains that ``switch``."""
    point, other_end = (
        torch.where(switch, other_end, walker.point),
        torch.where(switch, walker.point, other_end),
    )
    walker = Walker(point, torch.where(switch, -walker.step, walker.step), walker.tally)
    return walker, tree._replace(first=other_end[2], last=point[2]), other_end


def _join(walker: Walker, near: Tree, far: Tree, log_weight: Tensor, take: Tensor) -> tuple[Walker, Tree]:
    """Two adjacent stretches as one, with the draw of ``far`` where ``take``. A U-turn stops the walker.

    Each half is also tested with the nearest point of the other, which catches a turn at the seam.
    """
    total = near.total + far.total
    if far.first is far.last:  # two points have no seam
        products = torch.stack([near.first, far.last]) * total
    else:
        spans = [total, near.total + far.first, near.last + far.total]
        ends = [near.first, near.first, near.last, far.last, far.first, far.last]
        products = torch.stack(ends) * torch.stack(2 * spans)
    onward = products.sum(-1, keepdim=True).amin(0) > 0
    draw, log_prob = torch.where(take, far.draw, near.draw), torch.where(take, far.log_prob, near.log_prob)
    return walker._replace(step=walker.step * onward), Tree(
        near.first, far.last, total, log_weight, draw, log_prob
    )
