"""The spectrum of a positive semi-definite map, from its action alone."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._base import checks
from .._base.adjoints import first_order_only
from .._base.tensors import divide, eps, event_dot, event_norm, spread
from .conjugate_gradient import LinearMap

_NUM_STEPS = 20
_NUM_RESTARTS = 4
_RULE_STEPS = 64


class Spectrum(NamedTuple):
    """The top eigenvector, and a quadrature rule: Σ weights·f(nodes) estimates the mean of f(eigenvalue)."""

    top_vector: Tensor
    nodes: Tensor
    weights: Tensor


@torch.no_grad()
def estimate_spectrum(apply: LinearMap, start: Tensor, ndim: int) -> Spectrum:
    """Restarted Lanczos iterations from the random vector ``start``, a fixed number of them.

    The top vector's Rayleigh quotient lies below the largest eigenvalue: by rounding where that
    eigenvalue stands apart, and by up to 0.2% where the spectrum is continuous.
    """
    first = last = _lanczos(apply, start, ndim)
    for _ in range(_NUM_RESTARTS):
        last = _lanczos(apply, last.top_vector, ndim)
    return first._replace(top_vector=last.top_vector)


def mean_inverse(apply: LinearMap, start: Tensor, ndim: int, shift: Tensor) -> Tensor:
    """What the rule of :func:`estimate_spectrum` gives for the mean of 1 / (eigenvalue + shift), differentiably."""
    _, diagonal, couplings = _tridiagonalize(apply, start, ndim)
    pivot = diagonal[-1] + shift
    for entry, coupling in zip(diagonal[-2::-1], couplings[-2::-1], strict=True):  # a continued fraction
        pivot = (entry + shift - coupling.square() / pivot).maximum(shift)
    return 1 / pivot


def _tridiagonalize(
    apply: LinearMap, start: Tensor, ndim: int
) -> tuple[list[Tensor], list[Tensor], list[Tensor]]:
    """A basis of the Krylov subspace, and the diagonal and the off-diagonal of the map in that basis."""
    vector = divide(start, spread(event_norm(start, ndim), ndim))
    basis: list[Tensor] = []
    diagonal = []
    couplings = []
    for _ in range(_NUM_STEPS):
        image = apply(vector)
        size = event_norm(image, ndim)
        basis.append(vector.expand_as(image))
        diagonal.append(event_dot(vector, image, ndim))
        for earlier in (*basis[-2:], *basis):
            image = image - spread(event_dot(earlier, image, ndim), ndim) * earlier
        coupling = event_norm(image, ndim)
        coupling = torch.where(coupling > 100 * eps(image) * size, coupling, 0)  # the subspace is exhausted
        couplings.append(coupling)
        vector = divide(image, spread(coupling, ndim))
    return basis, diagonal, couplings


def _lanczos(apply: LinearMap, start: Tensor, ndim: int) -> Spectrum:
    basis, diagonal, couplings = _tridiagonalize(apply, start, ndim)
    tridiagonal = torch.stack(diagonal, -1).diag_embed() + torch.stack(couplings[:-1], -1).diag_embed(-1)
    nodes, vectors = torch.linalg.eigh(tridiagonal.nan_to_num())
    top = torch.zeros_like(basis[0])
    for index, earlier in enumerate(basis):
        top = top + spread(vectors[..., index, -1], ndim) * earlier
    return Spectrum(
        divide(top, spread(event_norm(top, ndim), ndim)), nodes.clamp_min(0), vectors[..., 0, :] ** 2
    )


def spectral_rule(apply: LinearMap, probes: Tensor) -> tuple[Tensor, Tensor]:
    """Nodes and weights along a last axis, so that Σ weights·f(nodes) is the mean of bᵀf(G)b over the ``probes``.

    These are unit vectors ``(count, ..., size)``. A quadrature rule survives the loss of orthogonality, so no basis is
    stored. The nodes carry the gradient bᵀf′(G)·dG·b, which estimates that of the trace.
    """
    first = apply(probes)
    is_learned = checks.carries_gradient(first)
    overlaps = []
    diagonal = []
    couplings = []
    previous = torch.zeros_like(first)
    vector = probes.expand_as(first)
    coupling = first.real.new_zeros(())
    for _ in range(min(_RULE_STEPS, probes.shape[-1])):
        overlaps.append(event_dot(vector, first, 1) if is_learned else coupling)
        with torch.no_grad():
            image = apply(vector)
            size = event_norm(image, 1)
            image = image - spread(coupling, 1) * previous
            diagonal.append(event_dot(vector, image, 1))
            image = image - spread(diagonal[-1], 1) * vector
            coupling = event_norm(image, 1)
            coupling = torch.where(coupling > 100 * eps(image) * size, coupling, 0)
            couplings.append(coupling)
            previous = vector
            vector = divide(image, spread(coupling, 1))
    tridiagonal = torch.stack(diagonal, -1).diag_embed() + torch.stack(couplings, -1)[..., :-1].diag_embed(-1)
    nodes, vectors = torch.linalg.eigh(tridiagonal.nan_to_num())
    nodes = nodes.clamp_min(0)
    heads = vectors[..., 0, :]
    if is_learned:
        moved = (torch.stack(overlaps, -1)[..., None, :] @ vectors)[..., 0, :]
        nodes = nodes + divide(moved - moved.detach(), torch.where(heads.abs() > eps(heads), heads, 0))
        nodes = first_order_only(nodes, "The spectrum of a learned operator")
    return nodes.movedim(0, -2).flatten(-2), heads.square().movedim(0, -2).flatten(-2) / len(probes)
