"""Whether a restoration explains the picture that it came from."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .diagnosis import Findings
from .problem import Problem

_MAX_RESIDUAL = 1.5  # its root mean square, over the noise's
_FAR_OUT = 5.0
_MAX_FAR_OUT_SHARE = 0.003
_MAX_PSF_ERROR = 0.7  # as a share of the PSF's own square. Measured PSFs of real shake stay below 0.4.
_MAX_SLOPE = 0.7  # of the scene's log power against log frequency. That of a photograph is near −2.
_MAX_NOISE_RATIO = 2.0


@dataclass
class Residual:
    """Sums over the measured pixels of what a scene leaves unexplained, in units of their noise."""

    count: int = 0
    squares: float = 0.0
    num_far_out: int = 0

    @torch.no_grad()
    def add(self, tile: Problem, scene: Tensor) -> None:
        """Count a tile, given its ``scene`` in light."""
        predicted = tile.degradation.operator(tuple(tile.image.shape)).to(scene)(scene)
        per_pixel = max(tile.level, tile.noise_std)
        errors = (predicted - tile.response.decode(tile.image)) / (
            per_pixel * tile.response.noise_gain(tile.image)
        )
        errors = errors[tile.known & ~tile.near_highlights()]
        self.count += errors.numel()
        self.squares += float(errors.square().sum())
        self.num_far_out += int((errors.abs() > _FAR_OUT).sum())

    @property
    def rms(self) -> float:
        return math.sqrt(self.squares / max(1, self.count))


def doubt(problem: Problem, findings: Findings, residual: Residual, noise_is_given: bool) -> str | None:
    """Why the result should not be trusted, with the likely causes; ``None`` if it fits."""
    signs = []
    causes = []
    is_large = not residual.rms <= _MAX_RESIDUAL
    # Without a blur, a scene's own texture passes for noise.
    is_blurred = problem.degradation.kernel is not None
    if noise_is_given and findings.estimated_std is not None and is_blurred:
        ratio = findings.estimated_std / problem.level
        if ratio > _MAX_NOISE_RATIO:
            signs.append("the picture's own noise is more than twice noise_std")
        if ratio > _MAX_NOISE_RATIO or is_large:
            causes.append("noise_std is too small (leave it out to have it estimated)")
    fit = findings.spectrum_fit
    if fit is not None and (fit.psf_error > _MAX_PSF_ERROR or fit.slope > _MAX_SLOPE):
        signs.append("the picture has detail that this PSF would have removed")
        causes.append("the PSF is too wide, or has the wrong shape or angle")
        causes.append("the picture was sharpened, resized or coarsely demosaiced after it was blurred")
    elif is_large or residual.num_far_out > _MAX_FAR_OUT_SHARE * residual.count + 3:
        signs.append(
            "the residual is well above the noise"
            if is_large
            else "in places the residual is far above the noise"
        )
        if is_blurred:
            causes.append("the PSF is wrong, or varies over the picture")
        if problem.response.is_linear:
            causes.append("the noise grows with the light (choose the Poisson likelihood)")
        if problem.response.is_linear and is_blurred:
            causes.append("the values are not linear in light (give gamma)")
        causes.append("there are bad pixels that a mask should leave out")
    if not signs:
        return None
    return f"The result does not fit the picture: {', and '.join(signs)}. Likely causes: {'; '.join(causes)}."
