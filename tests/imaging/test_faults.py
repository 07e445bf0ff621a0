"""Each fault of a real picture is found, named, and does little harm."""

import functools

import numpy as np
import pytest
import scipy.ndimage
import skimage.data
import torch
from picture_cases import HOOK, SCENE, STREAK, as_bytes, photograph, psnr, spot

import torchssim as ts
from torchssim.imaging import restore
from torchssim.imaging.dark_field import is_dark_field
from torchssim.imaging.degradations import Blur
from torchssim.imaging.diagnosis import Capture, diagnose

pytestmark = pytest.mark.host_only

PHOTO = photograph(spot()).astype(np.float32)
BEAD = 4000 * spot(31) / spot(31).max()


@functools.cache
def control():
    return restore(PHOTO, spot())


def test_a_clean_picture_gets_sharper_without_a_remark():
    found = control()
    assert psnr(found.mean) > psnr(PHOTO) + 3
    assert found.noise_std == pytest.approx(0.005, rel=0.1)
    assert (found.converged, found.method, found.notes) == (True, "learned", ())
    assert not any(found.counts.values())


def test_hot_dead_and_missing_pixels():
    spoiled = PHOTO.copy()
    spoiled[[10, 30, 45, 55], [32, 50, 20, 40]] = 1
    spoiled[[5, 8], [80, 90]] = 0
    spoiled[70, 5:8] = np.nan
    spoiled[20:23, 60] = 0.1
    mask = np.ones(PHOTO.shape, bool)
    mask[20:23, 60] = False
    found = restore(spoiled, spot(), mask=mask)
    assert found.counts == {"missing": 6, "hot": 4, "dead": 2, "saturated": 0}
    assert psnr(found.mean) > psnr(control().mean) - 0.3


@pytest.mark.parametrize(
    ("psf", "note"),
    [
        ((BEAD + 100).round().astype(np.uint16), "offset"),
        (BEAD + np.random.default_rng(1).normal(50, 8, BEAD.shape), "offset"),
        (BEAD + np.random.default_rng(1).normal(np.linspace(50, 200, 31), 8, BEAD.shape), "slope"),
        (4000 - BEAD, "inverted"),
        (np.fft.ifftshift(BEAD), "FFT order"),
        (np.roll(np.pad(spot(), (0, 85)), (-5, -5), (0, 1)), "FFT order"),
    ],
)
def test_a_psf_is_repaired(psf, note):
    found = restore(PHOTO, psf)
    assert note in found.notes[0] and psnr(found.mean) > psnr(control().mean) - 0.5


def test_a_psf_off_its_centre_is_named():
    assert "5.0 pixels off" in restore(PHOTO[:48, :48], np.pad(spot(), [(6, 0), (0, 8)])).notes[0]


def test_a_hot_row_and_a_black_frame():
    psf = ts.imaging.psf.disk(3).numpy()
    clean = photograph(psf)
    spoiled = clean.copy()
    spoiled[60] = 1
    spoiled[:6] = 0
    found = restore(as_bytes(spoiled), psf)
    assert (found.counts["hot"], found.counts["dead"]) == (96, 6 * 96)
    assert psnr(found.mean[6:], SCENE[6:]) > psnr(clean[6:], SCENE[6:]) + 3


def test_a_psf_for_correlation_is_turned():
    photo = photograph(HOOK).astype(np.float32)
    right, turned = restore(photo, HOOK), restore(photo, HOOK[::-1, ::-1])
    assert right.notes == () and "180°" in turned.notes[0]
    assert psnr(turned.mean) > psnr(right.mean) - 0.3 > psnr(photo) + 5


@pytest.mark.parametrize(
    "correlate",
    [
        lambda white: scipy.ndimage.gaussian_filter(white, 0.7),
        lambda white: scipy.ndimage.gaussian_filter1d(white, 1),
        lambda white: scipy.ndimage.zoom(white[:48, :48], 2),
    ],
    ids=["smoothed", "along rows", "enlarged"],
)
def test_correlated_noise(correlate):
    noise = correlate(np.random.default_rng(0).normal(size=SCENE.shape))
    photo = photograph(spot(), 0) + 0.01 * noise / noise.std()
    found = restore(as_bytes(photo), spot())
    assert found.noise_std == pytest.approx(0.01, rel=0.15) and "correlated" in found.notes[0]
    assert psnr(found.mean) > psnr(photo) + 2


@pytest.mark.parametrize(
    "mixing", [np.full((3, 3), 0.01 / 3**0.5), np.diag([0.005, 0.003, 0.02])], ids=["shared", "unequal"]
)
def test_noise_in_colour(mixing):
    scene = skimage.data.coffee()[80:208:2, 200:328:2] / 255
    noise = np.random.default_rng(0).normal(size=scene.shape) @ mixing
    photo = photograph(STREAK[..., None], 0, scene) + noise
    found = restore(photo.astype(np.float32), STREAK)
    assert found.noise_std == pytest.approx(noise.std(), rel=0.15) and "channels" in found.notes[-1]
    assert psnr(found.mean, scene) > psnr(photo, scene) + 4


def test_the_error_of_a_psf_counts_as_noise():
    photo = photograph(ts.imaging.psf.motion(12, 34).numpy(), 0.002).astype(np.float32)
    guess = ts.imaging.psf.motion(11, 30)
    found, told = restore(photo, guess), restore(photo, guess, noise_std=0.002)
    assert found.noise_std > 0.004 and psnr(found.mean) > psnr(told.mean) + 1


def test_lights_beyond_the_sensors_range():
    scene = SCENE.copy()
    scene[14:17, 16:19] = scene[59:62, 49:52] = 10
    photo = as_bytes(photograph(STREAK, 0.003, scene))
    found = restore(photo, STREAK)
    assert found.counts["saturated"] == (photo == 255).sum()
    assert psnr(found.mean.clip(0, 1), scene.clip(0, 1)) > psnr(photo / 255, scene.clip(0, 1)) + 8


@pytest.mark.parametrize("gamma", [2.2, "srgb"])
def test_a_blur_in_linear_light(gamma):
    if gamma == "srgb":
        light = scipy.ndimage.convolve(
            np.where(SCENE > 0.04045, ((SCENE + 0.055) / 1.055) ** 2.4, SCENE / 12.92), STREAK
        )
        stored = np.where(light > 0.0031308, 1.055 * light ** (1 / 2.4) - 0.055, 12.92 * light)
    else:
        stored = scipy.ndimage.convolve(SCENE**gamma, STREAK) ** (1 / gamma)
    photo = as_bytes(stored + 0.004 * np.random.default_rng(0).normal(size=SCENE.shape))
    assert psnr(restore(photo, STREAK, gamma=gamma).mean) > psnr(photo / 255) + 8


def test_photons_with_a_gain_and_a_dark_level():
    counts = np.random.default_rng(0).poisson(40 * photograph(spot(), 0))
    found = restore((100 + 2.5 * counts).astype(np.float32), spot(), likelihood="poisson")
    assert psnr((found.mean - 100) / 100) > psnr(counts / 40) + 3
    assert found.noise_std == pytest.approx(2.5 * counts.mean() ** 0.5, rel=0.15)
    assert found.mean.mean() == pytest.approx(100 + 2.5 * counts.mean(), rel=0.01)


@pytest.mark.parametrize("is_dark", [False, True])
def test_few_photons_do_not_make_a_dark_field(is_dark):
    stars = 0.1 + 100 * (np.random.default_rng(0).random((1, 96, 96)) < 0.003)
    scene = stars if is_dark else SCENE[None]
    counts = torch.tensor(np.random.default_rng(0).poisson(2 * photograph(spot()[None], 0, scene))).float()
    problem, _ = diagnose(counts, Blur(torch.tensor(spot()).float()[None]), Capture(counts_photons=True))
    assert is_dark_field(problem) == is_dark


@pytest.mark.parametrize(
    ("photo", "psf", "options", "cause"),
    [
        (photograph(spot(5, 0.6)), spot(21, 3), {}, "PSF is too wide"),
        (photograph(STREAK), np.ones((1, 11)), {}, "wrong shape or angle"),
        (photograph(spot(), 0.02), spot(), {"noise_std": 0.002}, "noise_std is too small"),
    ],
)
def test_a_poor_fit_is_named(photo, psf, options, cause):
    with pytest.warns(ts.ConvergenceWarning, match=cause):
        assert not restore(photo.astype(np.float32), psf, **options).converged


@pytest.mark.slow
@pytest.mark.parametrize("name", ["camera", "coins", "moon", "page", "coffee", "clock"])
def test_clean_pictures_raise_no_alarm(name):
    scene = getattr(skimage.data, name)()[30:190, 100:260] / 255
    scene = scene if scene.ndim == 2 else scene.mean(2)
    for seed, (psf, std) in enumerate([(spot(), 0.003), (HOOK, 0.01), (np.ones((5, 5)) / 25, 0.03)]):
        found = restore(photograph(psf, std, scene, seed)[8:-8, 8:-8].astype(np.float32), psf)
        assert found.converged and found.notes == ()
        assert found.noise_std == pytest.approx(std, rel=0.12)
