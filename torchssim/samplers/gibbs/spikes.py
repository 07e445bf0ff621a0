"""Gibbs sweeps over the entries of a Bernoulli-Gaussian signal."""

from typing import Any

import torch
from torch import Tensor

from ... import priors
from ..._base.tensors import like, standard_normal
from ...model.objective import Objective
from ..driver.base import Sampler
from ..driver.kernel import Info, Kernel, Noise, State, Tuning
from ..driver.target import Target
from ..gaussian.base import Quadratic, is_gaussian
from ..metropolis.base import uniforms

_MAX_SIZE = 4096


class SpikeSweep(Sampler):
    """The block for x, under a Gaussian likelihood and a ``BernoulliGaussian`` prior.

    Plainly, each entry is drawn given all others. Collapsed, whether each entry is zero is drawn with all
    amplitudes integrated out, and then the amplitudes together. A spike can then move to a neighbour that explains
    the data nearly as well.

    Reference: Kail, Tourneret, Hlawatsch and Dobigeon (2012), "Blind deconvolution of sparse pulse sequences under
    a minimum distance constraint: a partially collapsed Gibbs sampler method".
    """

    handles = frozenset({"atoms"})

    def __init__(self, collapsed: bool = False) -> None:
        super().__init__()
        self.collapsed = collapsed

    def objection(self, problem: Any) -> str | None:
        return spike_objection(problem)

    def kernel(self, target: Target) -> Kernel:
        return _Kernel(target, self.collapsed)


def spike_objection(objective: Objective) -> str | None:
    """Why :class:`SpikeSweep` does not apply."""
    prior, *others = objective.priors
    plain = type(prior.function) is priors.BernoulliGaussian and prior.operator is None and not others
    if not (plain and is_gaussian(objective.data)) or objective.zero.is_complex():
        return "exact zeros need a Gaussian likelihood, and one BernoulliGaussian prior on a real x itself"
    size = objective.zero.shape[-objective.ndim :].numel()
    return (
        f"it has {size} unknowns, and the limit for exact zeros is {_MAX_SIZE}" if size > _MAX_SIZE else None
    )


class _Kernel(Kernel):
    """Works in float64, with the data's precision G = AᵀWA and shift b = AᵀWy."""

    compiles_itself = True
    cost = 25

    def __init__(self, target: Target, collapsed: bool) -> None:
        super().__init__(target)
        objective = target.objective
        self.collapsed = collapsed
        assert objective is not None
        data = Quadratic([objective.data], objective.zero)
        prior = objective.priors[0].function
        zero = objective.zero
        self.gram = data.matrix.double()
        self.shift = target.flat(data.shift).double()
        self.variance = target.flat(like(prior.std, zero).square() + zero).double()
        self.log_odds = target.flat(like(prior.p_nonzero, zero) + zero).double().logit()

    def noise(self, x: Tensor, generator: torch.Generator) -> Noise:
        flat = self.target.flat(x)
        return standard_normal(flat, generator).double(), uniforms(
            self.target, generator, *flat.shape
        ).double()

    def transition(self, state: State, controls: Tuning, noise: Noise) -> tuple[State, Info]:
        x = state["position"]
        (normal, uniform) = noise
        threshold = (
            uniform.logit() - self.log_odds
        )  # an entry is on if the log of its Bayes factor exceeds this
        sweep = self._collapsed if self.collapsed else self._plain
        return {
            "position": self.target.shaped(like(sweep(self.target.flat(x).double(), normal, threshold), x))
        }, {}

    def _plain(self, x: Tensor, normal: Tensor, threshold: Tensor) -> Tensor:
        diagonal = self.gram.diagonal(dim1=-2, dim2=-1).expand_as(x)
        width = (diagonal + 1 / self.variance).rsqrt()
        limit = 2 * threshold + (self.variance * diagonal).log1p()
        unexplained = self.shift - (self.gram @ x[..., None])[..., 0]
        entries = []
        columns = (tensor[..., None].unbind(-2) for tensor in (x, diagonal, width, limit, normal))
        for index, (old, curvature, std, least, noise) in enumerate(zip(*columns, strict=True)):
            score = std * torch.addcmul(unexplained[..., index : index + 1], curvature, old)
            entries.append((score.square() > least) * std * (score + noise))
            unexplained = torch.addcmul(unexplained, self.gram[..., index, :], old - entries[-1])
        return torch.cat(entries, -1)

    def _collapsed(self, x: Tensor, normal: Tensor, threshold: Tensor) -> Tensor:
        """Keeps [S | t] = AᵀC⁻¹[A | y] for the covariance C of y given the support, by updates of rank one."""
        size = x.shape[-1]
        was_on = x != 0
        identity = torch.eye(size, dtype=x.dtype, device=x.device)
        table = torch.cat([self.gram.expand(*x.shape, size), self.shift.expand_as(x)[..., None]], -1)
        table = torch.linalg.solve_ex(
            identity + self.gram * (was_on * self.variance)[..., None, :], table
        ).result
        table = table.contiguous()
        flips = []
        changes = torch.where(was_on, -self.variance, self.variance)
        limits = 2 * torch.where(was_on, -threshold, threshold)
        for index, (change, least) in enumerate(zip(changes.unbind(-1), limits.unbind(-1), strict=True)):
            row = table[..., index, :].clone()
            growth = 1 + change * row[..., index]
            gain = change / growth
            flips.append(gain * row[..., -1].square() - growth.log() > least)
            # Rows before this one are not read again.
            later = (torch.where(flips[-1], gain, 0)[..., None] * row[..., index + 1 : size])[..., None]
            table[..., index + 1 :, :].addcmul_(later, row[..., None, :], value=-1)
        on = was_on ^ torch.stack(flips, -1)
        precision = self.gram * (on[..., :, None] & on[..., None, :]) + identity / self.variance[..., None]
        root = torch.linalg.cholesky_ex(precision).L
        half = (
            torch.linalg.solve_triangular(root, (on * self.shift)[..., None], upper=False) + normal[..., None]
        )
        return on * torch.linalg.solve_triangular(root.mT, half, upper=True)[..., 0]
