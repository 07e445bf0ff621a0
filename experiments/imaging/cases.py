"""The problems that a run's settings pose: real pictures with their diagnosis, or simulated ones."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from omegaconf import DictConfig
from torch import Tensor

import torchssim as ts
from torchssim import checks
from torchssim.imaging.degradations import Degradation
from torchssim.imaging.diagnosis import Capture, Findings, diagnose, in_units, known_pixels
from torchssim.imaging.kernel import size_of
from torchssim.imaging.problem import Problem, check_size
from torchssim.imaging.response import Photons, from_gamma

from ..command import choices
from .inputs import Inputs, Part

# A key has no effect beside another. Each is given with its default.
_OVERRULED = {"snr_db": (40.0, "observed"), "blur_size": (5, "psf"), "keep": (0.5, "mask")}


class Damage(NamedTuple):
    """What an experiment says has happened to one part of the picture.

    Attributes:
        degradation: The blur or the binning.
        known: The pixels that were measured, if the experiment itself leaves some out.
        notes: A sentence for each repair of the PSF.
    """

    degradation: Degradation
    known: Tensor | None = None
    notes: tuple[str, ...] = ()


Describe = Callable[[DictConfig, Inputs, Part], Damage]


@dataclass(frozen=True)
class Case:
    """One part of the picture, ready to be restored.

    Attributes:
        problem: What the methods take.
        capture: What the user and the file say of it.
        findings: What the diagnosis found, if the picture is a real one.
        shown: The observation with the size of the result, and black where pixels are missing.
        truth: The clean picture, if there is one.
        notes: A sentence for each thing that was done about it.
    """

    problem: Problem
    capture: Capture
    findings: Findings | None
    shown: Tensor
    truth: Tensor | None
    notes: tuple[str, ...]


def refuse_idle_keys(config: DictConfig) -> None:
    """Raise if a key has been set that would have no effect."""
    data = config.data
    for key, (default, other) in _OVERRULED.items():
        if data.get(key, default) != default and data.get(other) is not None:
            raise ValueError(f"data.{key} has no effect with data.{other}; leave it out")
    if (node := config.get("likelihood")) is None:
        return
    kind = node._target_.rpartition(".")[2]
    if kind not in ("Gaussian", "Poisson"):
        raise ValueError(f"a picture's likelihood is gaussian or poisson, not {choices.option_name(kind)}")
    for key, default in choices.defaults(getattr(ts.likelihoods, kind)).items():
        if key != "gain" and node.get(key, default) != default:
            advice = "; the noise level is data.noise_std" if kind == "Gaussian" else ""
            raise ValueError(f"likelihood.{key} has no effect on a picture{advice}")
    if kind == "Poisson" and data.snr_db != _OVERRULED["snr_db"][0]:
        raise ValueError("data.snr_db has no effect with likelihood=poisson; set likelihood.gain")


def make_case(config: DictConfig, inputs: Inputs, part: Part, describe: Describe) -> Case:
    """The problem that one part of the picture poses."""
    key = "data.path" if inputs.observed is None else "data.observed"
    picture = inputs.main[part]
    check_size(key, tuple(picture.shape))
    degradation, known, notes = describe(config.data, inputs, part)
    shape = (
        degradation.picture_shape(tuple(picture.shape)) if inputs.observed is None else tuple(picture.shape)
    )
    if inputs.mask is not None:
        known = known_pixels("data.mask", inputs.part_of("mask", inputs.mask, part), shape)
    capture = _capture(config, inputs, known)
    findings = None
    try:
        if inputs.observed is None:
            picture, problem = _simulate(picture, shape, degradation, capture, config.data.snr_db)
        else:
            problem, findings = diagnose(picture, degradation, capture)
    except ValueError as error:
        raise ValueError(f"{key}: {error}") from None
    if known is not None or not picture.isfinite().all():
        picture = picture.nan_to_num(0, 0, 0) * (True if known is None else known)
    shown = picture if degradation.factor == 1 else degradation.enlarge(picture)
    truth = _truth(inputs, part, degradation, shape, tuple(shown.shape))
    return Case(problem, capture, findings, shown, truth, (*notes, *(findings.notes if findings else ())))


def _capture(config: DictConfig, inputs: Inputs, known: Tensor | None) -> Capture:
    data = config.data
    white = inputs.white
    full_scale = None if inputs.file is None else inputs.file.full_scale
    capture = Capture(
        known=known,
        noise_std=None
        if data.noise_std is None
        else in_units("data.noise_std", data.noise_std, full_scale) / white,
        response=from_gamma(data.get("gamma"), max(1.0, 1 / white)),
        counts_photons=config.get("likelihood") is not None
        and config.likelihood._target_.endswith("Poisson"),
        quantization=0.0 if inputs.file is None else inputs.file.quantization / white,
        full_scale=None if full_scale is None else 1 / white,
        is_eight_bit=inputs.file is None or full_scale == 255,
    )
    if not capture.counts_photons:
        return capture
    gain = checks.positive("likelihood.gain", config.likelihood.gain)
    if inputs.observed is None and gain * white <= 1:
        raise ValueError("to simulate photons, set likelihood.gain to their number at white")
    return (
        capture
        if gain == 1 and inputs.observed is not None
        else replace(capture, photons=Photons(1 / (gain * white)))
    )


def _simulate(
    clean: Tensor, shape: tuple[int, ...], degradation: Degradation, capture: Capture, snr_db: float
) -> tuple[Tensor, Problem]:
    """A noisy picture of ``clean``, and its problem."""
    if isinstance(snr_db, bool) or not isinstance(snr_db, int | float):
        raise ValueError(f"data.snr_db must be a number, got {snr_db!r}")
    if (clean == clean[(slice(None), *(slice(1),) * (clean.ndim - 1))]).all():
        raise ValueError("the picture has the same value in every pixel, so there is nothing to restore")
    response = capture.response
    exact = response.encode(degradation.operator(shape)(response.decode(clean)))
    known = torch.ones_like(exact, dtype=torch.bool) if capture.known is None else capture.known.expand(shape)
    picture = torch.zeros_like(exact)
    if (photons := capture.photons) is not None:
        picture[known] = photons.gain * torch.poisson(exact[known].relu() / photons.gain)
        return picture, Problem.simulated(
            photons.encode(picture), degradation, photons.gain**0.5 / 2, known, photons
        )
    std = capture.noise_std or exact[known].std().item() / 10 ** (snr_db / 20)
    picture[known] = ts.likelihoods.Gaussian(std).sample(exact[known])
    return picture, Problem.simulated(picture, degradation, std, known, response)


def _truth(
    inputs: Inputs,
    part: Part,
    degradation: Degradation,
    shape: tuple[int, ...],
    result_shape: tuple[int, ...],
) -> Tensor | None:
    """The clean picture may come with the scene's margins, or without."""
    if (clean := inputs.clean) is None:
        return None
    counted = 3 if isinstance(part[2], int) else 2
    if clean.shape[:counted] != inputs.main.shape[:counted]:
        raise ValueError("data.path and data.observed differ in their numbers of channels, slices or frames")
    truth = clean[part]
    if truth.shape == result_shape:
        return truth
    if truth.shape != degradation.operator(shape).input_shape:
        raise ValueError(f"data.path is {size_of(truth.shape)}, but the result is {size_of(result_shape)}")
    return truth[degradation.window(shape)]
