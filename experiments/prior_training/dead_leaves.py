"""Synthetic pictures with the statistics of photographs: opaque shapes of all sizes, dropped on each other.

See Achddou, Gousseau and Ladjal (2021), "Synthetic images as a regularity prior for image restoration neural networks".
"""

from collections.abc import Sequence

import numpy as np
import PIL.Image
import PIL.ImageDraw
import scipy.ndimage
import torch
from torch import Tensor

_SIDE = 192
_OVERSAMPLING = 3
_CANVAS = _SIDE * _OVERSAMPLING
_NUM_LEAVES = (15, 600)
_NUM_TEXTURES = 4


def dead_leaves(photographs: Sequence[Tensor], rng: np.random.Generator) -> Tensor:
    """One picture ``(3, 192, 192)``. Its colours and the textures of its leaves come from ``photographs``."""
    num_leaves = int(np.exp(rng.uniform(*np.log(_NUM_LEAVES))))
    leaf = _leaf_indices(num_leaves, rng)
    palette = _pick(photographs, rng).flatten(1)
    colours = palette[:, rng.integers(palette.shape[1], size=num_leaves)]
    colours = colours * torch.from_numpy(rng.uniform(0.7, 1.2, num_leaves)).float()

    ramp = torch.linspace(-0.5, 0.5, _CANVAS)
    slopes = torch.from_numpy(rng.laplace(0, 0.25, (2, num_leaves))).float()
    shading = 1 + slopes[0, leaf] * ramp + slopes[1, leaf] * ramp[:, None]
    textures = torch.stack([_texture(photographs, rng) for _ in range(_NUM_TEXTURES)])
    chosen = torch.from_numpy(rng.integers(_NUM_TEXTURES, size=num_leaves))
    strength = torch.from_numpy(rng.uniform(-1, 1, num_leaves) ** 3).float()
    texture = textures.gather(0, chosen[leaf][None])[0] * strength[leaf]

    canvas = (colours[:, leaf] * shading + texture).numpy()
    defocus = _OVERSAMPLING * (0.05 + rng.exponential(0.3))
    canvas = scipy.ndimage.gaussian_filter(canvas, (0, defocus, defocus))
    return torch.nn.functional.avg_pool2d(torch.from_numpy(canvas), _OVERSAMPLING)


def _leaf_indices(num_leaves: int, rng: np.random.Generator) -> Tensor:
    """Which leaf lies on top at each point: discs, polygons, bars, strokes and fences, the larger ones mostly below."""
    canvas = PIL.Image.new("I", (_CANVAS, _CANVAS))
    draw = PIL.ImageDraw.Draw(canvas)
    smallest = _CANVAS * rng.uniform(0.2, 0.5) / num_leaves**0.5
    radii = np.minimum(smallest / rng.random(num_leaves) ** 0.5, _CANVAS / 2)
    order = np.argsort(-radii * rng.lognormal(0, 0.7, num_leaves))
    shares = rng.dirichlet([2.0, 2.0, 2.0, 1.5, 0.3])
    grain = np.exp(1j * rng.choice([rng.normal(0, 0.03), rng.uniform(0, np.pi)]))
    for index, radius in enumerate(radii[order]):
        centre = complex(*rng.uniform(0, _CANVAS, 2))
        turn = grain * rng.choice([1, 1j]) if rng.random() < 0.6 else np.exp(1j * rng.uniform(0, np.pi))
        for outline in _outlines(rng.choice(len(shares), p=shares), radius, rng):
            points = centre + turn * outline
            draw.polygon(list(zip(points.real, points.imag, strict=True)), fill=index)
    return torch.from_numpy(np.asarray(canvas).astype(np.int64))


def _outlines(kind: int, radius: float, rng: np.random.Generator) -> list[np.ndarray]:
    """The polygons of one leaf around the origin, as complex numbers."""
    box = np.array([1 + 1j, 1 - 1j, -1 - 1j, -1 + 1j])
    thickness = _OVERSAMPLING * rng.uniform(0.4, 2.0)
    if kind == 0:
        angles = np.linspace(0, 2 * np.pi, 64, endpoint=False)
        wobble = 1 + rng.exponential(0.1) * np.cos(rng.integers(2, 7) * angles)
        return [radius * wobble * (np.cos(angles) + 1j * rng.uniform(0.3, 1) * np.sin(angles))]
    if kind == 1:
        return [1.3 * radius * np.exp(1j * np.sort(rng.uniform(0, 2 * np.pi, rng.integers(3, 7))))]
    if kind == 2:
        return [radius * (1.5 * box.real + 1j * rng.uniform(0.1, 1) * box.imag)]
    if kind == 3:
        along = np.linspace(-1, 1, 24)
        path = 3 * radius * (along + 1j * rng.choice([0, rng.normal(0, 0.3)]) * along**2)
        return [np.concatenate([path + 0.5j * thickness, path[::-1] - 0.5j * thickness])]
    period = 2 * thickness + _OVERSAMPLING * rng.uniform(1.5, 7)
    bar = 1.5 * radius * box.real + 1j * thickness * box.imag
    return [bar + 1j * period * index for index in range(rng.integers(3, 12))]


def _pick(photographs: Sequence[Tensor], rng: np.random.Generator) -> Tensor:
    return photographs[int(rng.integers(len(photographs)))].float().expand(3, -1, -1)


def _texture(photographs: Sequence[Tensor], rng: np.random.Generator) -> Tensor:
    grey = _pick(photographs, rng).mean(0)
    top, left = (rng.integers(max(1, side - _SIDE)) for side in grey.shape)
    crop = grey[top : top + _SIDE, left : left + _SIDE]
    return torch.nn.functional.interpolate((crop - crop.mean())[None, None], (_CANVAS, _CANVAS))[0, 0]
