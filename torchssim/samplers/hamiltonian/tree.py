"""The parts of a No-U-Turn trajectory: its growing end, its stretches, and how they join.

Vectors are flat, ``(chains, *batch, dimension)``, and numbers per chain are ``(chains, *batch, 1)``. A *point* is a
position, its gradient and a whitened momentum, joined along the last axis.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._base.moved import former_names
from ..driver.kernel import Tuning
from ..driver.target import Target
from ..metropolis.base import half_square
from ..metropolis.geometry import unwhiten, whiten_gradient
from .base import MAX_ENERGY_ERROR


class Endpoint(NamedTuple):
    """The end of the trajectory that is growing.

    Attributes:
        point: Where it stands.
        step: Signed; zero once the chain has turned or diverged.
        num_steps: How many leapfrog steps the chain has taken.
        acceptance: The sum of their acceptance probabilities.
        last_log_weight, last_log_prob: Of the last step taken, which tell whether and how it diverged.
    """

    point: Tensor
    step: Tensor
    num_steps: Tensor
    acceptance: Tensor
    last_log_weight: Tensor
    last_log_prob: Tensor


class Origin(NamedTuple):
    """The first point of a trajectory, against which the others are weighed.

    Attributes:
        log_prob, kinetic: The two parts of its energy.
        tolerance: The error in energy that is put down to rounding.
    """

    log_prob: Tensor
    kinetic: Tensor
    tolerance: Tensor


class Span(NamedTuple):
    """The momenta of consecutive points: the first, the last, and the sum of all."""

    first: Tensor
    last: Tensor
    total: Tensor


class Tree(NamedTuple):
    """A stretch of trajectory, with one draw from it.

    Attributes:
        span: Its momenta.
        log_weight: The log of the sum of e^−ΔH over its points.
        draw, log_prob: One of those points, and the log-density there.
    """

    span: Span
    log_weight: Tensor
    draw: Tensor
    log_prob: Tensor


def momentum_of(point: Tensor) -> Tensor:
    return point[..., 2 * (point.shape[-1] // 3) :]


def leaf(point: Tensor, log_weight: Tensor, log_prob: Tensor) -> Tree:
    """The stretch of one point."""
    momentum = momentum_of(point)
    return Tree(Span(momentum, momentum, momentum), log_weight, point, log_prob)


def kinetic(momentum: Tensor) -> Tensor:
    return half_square(momentum)[..., None]


def is_sound(log_weight: Tensor) -> Tensor:
    """Whether a step with this weight has neither diverged nor failed."""
    return (log_weight > -MAX_ENERGY_ERROR) & (log_weight < math.inf)


def leapfrog(target: Target, end: Endpoint, geometry: Tuning, origin: Origin) -> Endpoint:
    """The end after one more step. That of a chain that has stopped stays as it is."""
    x, gradient, momentum = end.point.chunk(3, -1)
    step = end.step
    momentum = momentum.addcmul(step, whiten_gradient(geometry, gradient), value=0.5)
    x = x.addcmul(step, unwhiten(geometry, momentum))
    log_prob, gradient = target.log_prob_and_gradient(target.shaped(x))
    log_prob = log_prob[..., None]
    gradient = target.flat(gradient)
    momentum = momentum.addcmul(step, whiten_gradient(geometry, gradient), value=0.5)

    log_weight = ((log_prob - origin.log_prob) + (origin.kinetic - kinetic(momentum))).to(step.dtype)
    log_weight = log_weight - log_weight.clamp(-origin.tolerance, origin.tolerance)
    moving = step != 0
    sound = moving & is_sound(log_weight)
    return Endpoint(
        # A chain that has diverged stays at its last sound point, where the density is known to work.
        point=torch.where(sound, torch.cat([x, gradient, momentum], -1), end.point),
        step=step * sound,
        num_steps=end.num_steps + moving,
        acceptance=torch.where(sound, end.acceptance + log_weight.clamp_max(0).exp(), end.acceptance),
        last_log_weight=torch.where(moving, log_weight, end.last_log_weight),
        last_log_prob=torch.where(moving, log_prob, end.last_log_prob),
    )


def merge(branch: Tree, new: Tree, spacing: Tensor, phase: Tensor) -> Tree:
    """The branch with one more point, and a draw in proportion to the weights of all its points.

    The draw moves to the new point if the branch's log-weight passes a mark of a lattice. With a Gamma(2, 1) spacing
    and a uniform phase, the last mark lies an Exp(1) distance below the final log-weight, so the draw is exact. A
    whole trajectory thus needs three random numbers for it, however long it grows.

    Reference: Ioffe (2010), `"Improved consistent sampling, weighted minhash and L1 sketching"
    <https://doi.org/10.1109/ICDM.2010.80>`_.
    """
    log_weight = torch.logaddexp(branch.log_weight, new.log_weight)
    take = phase.addcdiv(log_weight, spacing).floor() > phase.addcdiv(branch.log_weight, spacing)
    return _joined(branch, new, log_weight, take)


def extend(end: Endpoint, tree: Tree, branch: Tree, log_uniform: Tensor) -> tuple[Endpoint, Tree]:
    """The trajectory with a new branch, whose draw is favoured. One that turned or diverged inside gives none."""
    take = end.step.logical_and(log_uniform < branch.log_weight - tree.log_weight)
    whole = _joined(tree, branch, torch.logaddexp(tree.log_weight, branch.log_weight), take)
    return end._replace(step=end.step * goes_on(tree.span, branch.span, whole.span.total)), whole


def change_ends(
    switch: Tensor, end: Endpoint, tree: Tree, other_end: Tensor
) -> tuple[Endpoint, Tree, Tensor]:
    """Grow from the other end of the trajectory, in the chains that ``switch``."""
    point = torch.where(switch, other_end, end.point)
    other_end = torch.where(switch, end.point, other_end)
    span = Span(momentum_of(other_end), momentum_of(point), tree.span.total)
    step = torch.where(switch, -end.step, end.step)
    return end._replace(point=point, step=step), tree._replace(span=span), other_end


def goes_on(near: Span, far: Span, total: Tensor) -> Tensor:
    """Whether two adjacent stretches, whose momenta sum to ``total``, make no U-turn.

    Each half is also tested with the nearest point of the other, which catches a turn at the seam.
    """
    if far.first is far.last:  # two points have no seam
        products = torch.stack([near.first, far.last]) * total
    else:
        sums = [total, near.total + far.first, near.last + far.total]
        ends = [near.first, near.first, near.last, far.last, far.first, far.last]
        products = torch.stack(ends) * torch.stack(2 * sums)
    return products.sum(-1, keepdim=True).amin(0) > 0


def _joined(near: Tree, far: Tree, log_weight: Tensor, take: Tensor) -> Tree:
    """Two adjacent stretches as one, with the draw of ``far`` where ``take``."""
    return Tree(
        Span(near.span.first, far.span.last, near.span.total + far.span.total),
        log_weight,
        torch.where(take, far.draw, near.draw),
        torch.where(take, far.log_prob, near.log_prob),
    )


__getattr__ = former_names(__name__)
