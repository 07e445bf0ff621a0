"""``restore`` as a call: layouts, units, gradients, tiles, error bars and the choice of method."""

import numpy as np
import pytest
import scipy.ndimage
import scipy.stats
import skimage.data
import skimage.transform
import torch
from picture_cases import HOOK, SCENE, as_bytes, photograph, psnr, spot

from torchssim.imaging import restore, tiles

pytestmark = pytest.mark.host_only

SMALL = photograph(spot(5, 1))[20:60, 30:62].astype(np.float32)
PSF = spot(5, 1)


def test_arrays_and_tensors_keep_their_axes():
    colour = np.dstack([SMALL, SMALL**2, 1 - SMALL])
    last = restore(colour, PSF)
    first = restore(torch.from_numpy(colour).permute(2, 0, 1), torch.tensor(PSF).expand(3, 5, 5))
    assert isinstance(last.mean, np.ndarray) and last.std.shape == colour.shape
    np.testing.assert_allclose(first.mean.permute(1, 2, 0), last.mean, atol=1e-4)


def test_pictures_of_a_batch_have_their_own_psf_noise_and_units():
    other = 1000 * photograph(np.eye(5) / 5, 0.02)[20:60, 30:62].astype(np.float32)
    psfs = torch.tensor(np.stack([PSF, np.eye(5)]))[:, None]
    together = restore(torch.tensor(np.stack([SMALL, other]))[:, None], psfs)
    for index, (image, psf) in enumerate([(SMALL, PSF), (other, np.eye(5))]):
        alone = restore(image, psf)
        np.testing.assert_allclose(together.mean[index, 0], alone.mean, atol=1e-4 * image.max())
        assert together.noise_std[index, 0].item() == pytest.approx(alone.noise_std)


@pytest.mark.parametrize("unit", [1e-20, 3e4])
def test_units_do_not_matter(unit):
    plain, scaled = restore(SMALL, PSF), restore(unit * SMALL, 7 * PSF)
    np.testing.assert_allclose(scaled.mean / unit, plain.mean, atol=3e-3)
    np.testing.assert_allclose(scaled.std / unit, plain.std, rtol=0.1)


def test_a_noise_level_may_be_in_counts():
    assert restore(as_bytes(SMALL), PSF, noise_std=2).noise_std == pytest.approx(2 / 255)
    assert restore(as_bytes(SMALL), PSF, noise_std=0.008).noise_std == pytest.approx(0.008)
    assert restore(1000 * SMALL, PSF, noise_std=6).noise_std == pytest.approx(6)


def test_gradients_match_finite_differences():
    image, psf = torch.tensor(SMALL[:24, :24]).double(), torch.tensor(PSF)
    directions = torch.randn_like(image), psf * torch.randn_like(psf)
    weights = torch.randn(2, *image.shape)

    def loss(steps):
        found = restore(image + steps[0] * directions[0], psf + steps[1] * directions[1])
        return (weights[0] * found.mean + weights[1] * found.std).sum()

    (gradient,) = torch.autograd.grad(loss(steps := torch.zeros(2, requires_grad=True)), steps)
    differences = torch.stack([(loss(step) - loss(-step)) / 2e-9 for step in 1e-9 * torch.eye(2)])
    torch.testing.assert_close(gradient, differences, rtol=2e-3, atol=0)


def test_it_runs_in_inference_mode_and_leaves_the_generator_alone():
    state = torch.get_rng_state()
    with torch.inference_mode():
        found = restore(torch.tensor(SMALL), PSF)
    np.testing.assert_allclose(found.mean, restore(SMALL, PSF).mean, atol=1e-5)
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize(
    "options", [{"psf": PSF}, {"factor": 2}, {"mask": np.indices((150, 170)).sum(0) % 3 > 0}]
)
def test_tiles_leave_no_seams(monkeypatch, options):
    scene = skimage.data.camera()[100:250, 200:370] / 255
    photo = photograph(PSF, 0.01, scene).astype(np.float32)
    whole = restore(photo, noise_std=0.01, **options).mean
    monkeypatch.setattr(tiles, "SIDE", 64)
    tiled = restore(photo, noise_std=0.01, **options).mean
    squares = (tiled - whole) ** 2
    assert 0 < max(squares.mean(0).max(), squares.mean(1).max()) ** 0.5 < 0.01


def test_inpainting_and_enlarging_beat_interpolation():
    known = np.random.default_rng(0).random(SCENE.shape) < 0.5
    filled = restore(np.where(known, SCENE, np.nan).astype(np.float32), noise_std=0.003)
    linear = scipy.ndimage.gaussian_filter(SCENE * known, 0.6) / scipy.ndimage.gaussian_filter(
        1.0 * known, 0.6
    )
    assert psnr(filled.mean) > psnr(np.where(known, SCENE, np.nan_to_num(linear))) + 0.5
    assert filled.std[~known].mean() > 1.2 * filled.std[known].mean()
    small = skimage.transform.downscale_local_mean(SCENE, 2).astype(np.float32)
    cubic = skimage.transform.resize(small, SCENE.shape, order=3)
    assert psnr(restore(small, factor=2, noise_std=0.003).mean) > psnr(cubic) + 1


def test_a_picture_with_holes_is_enlarged():
    holed = SMALL.copy()
    holed[10, 12] = np.nan
    assert psnr(restore(holed, factor=2).mean, restore(SMALL, factor=2).mean) > 45


@pytest.mark.slow
def test_error_bars_hold_on_a_picture_that_no_network_saw():
    scene = skimage.transform.downscale_local_mean(skimage.data.camera(), 2) / 255
    coverages = {0.5: [], 0.9: [], 0.99: []}
    for psf, std in [(spot(), 0.003), (HOOK, 0.01), (np.ones((5, 5)) / 25, 0.03)]:
        found = restore(photograph(psf, std, scene).astype(np.float32), psf)
        assert scipy.stats.spearmanr(found.std.ravel(), abs(found.mean - scene).ravel())[0] > 0.4
        for level, shares in coverages.items():
            lower, upper = found.interval(level)
            shares.append(np.mean((lower <= scene) & (scene <= upper)))
    for level, tolerance in [(0.5, 0.08), (0.9, 0.04), (0.99, 0.01)]:
        assert np.mean(coverages[level]) == pytest.approx(level, abs=tolerance)


def test_error_bars_hold_where_pixels_were_filled_in():
    scene = skimage.data.camera()[:384:3, :384:3] / 255
    rng = np.random.default_rng(0)
    known = rng.random(scene.shape) < 0.5
    photo = (scene + 0.003 * rng.normal(size=scene.shape)).astype(np.float32)
    lower, upper = restore(photo, mask=known, noise_std=0.003).interval(0.9)
    assert np.mean(((lower <= scene) & (scene <= upper))[~known]) == pytest.approx(0.9, abs=0.1)


@pytest.mark.slow
def test_a_faint_galaxy_keeps_its_flux_and_its_quiet_sky(float32):
    radius = np.hypot(*np.mgrid[-24:24, -24:24])
    galaxy = np.exp(-radius / 2)
    noise = scipy.ndimage.gaussian_filter(np.random.default_rng(0).normal(size=radius.shape), 0.6)
    photo = (scipy.ndimage.convolve(galaxy, spot()) + 0.02 * noise / noise.std()).astype(np.float32)
    found = restore(photo, spot())
    assert found.method == "skrock" and "Total variation" in found.notes[-1]
    assert found.mean[radius > 18].std() < photo[radius > 18].std()
    assert found.mean.sum() == pytest.approx(photo.sum(), rel=0.02)
    assert psnr(found.mean, galaxy) > psnr(photo, galaxy) + 2


@pytest.mark.slow
def test_bright_stars_leave_the_sky_quiet_and_have_no_dark_rings(float32):
    scene = 10 * np.exp(-np.hypot(*np.mgrid[-28:28, -28:28]) / 2)
    scene[[12, 40, 44], [40, 13, 42]] += [10, 30, 300]
    blurred = scipy.ndimage.convolve(scene, spot())
    photo = (blurred + np.random.default_rng(0).normal(0, 0.01, scene.shape)).astype(np.float32)
    sky = scipy.ndimage.maximum_filter(blurred, 5) < 0.002
    found = restore(photo, spot())
    assert found.method == "skrock" and sky.mean() > 0.2
    assert found.mean[sky].std() < 0.7 * photo[sky].std()
    assert found.mean.sum() == pytest.approx(photo.sum(), rel=0.02)
    assert psnr(found.mean, scene) > psnr(photo, scene) + 10 and found.mean.min() > -0.1


@pytest.mark.parametrize(
    ("image", "options", "message"),
    [
        ("photo.png", {}, "image must be an array"),
        (SMALL[0], {}, "at least two axes"),
        (SMALL[:5], {}, "too small"),
        (SMALL + 0j, {}, "real"),
        (np.ones((20, 20)), {}, "same value"),
        (np.full((20, 20), np.nan), {}, "no pixel is known"),
        (SMALL, {"psf": -PSF}, "positive sum"),
        (SMALL, {"psf": np.ones((50, 50))}, "larger than the image"),
        (SMALL, {"psf": np.ones((6, 5, 5))}, "does not fit"),
        (SMALL, {"mask": np.ones((9, 9))}, "mask is 9×9"),
        (SMALL, {"psf": PSF, "factor": 2}, "not both"),
        (SMALL, {"gamma": 2.2}, "no effect"),
        (SMALL, {"psf": PSF, "gamma": 0.45}, "from 1 to 4"),
        (SMALL, {"likelihood": "poisson", "noise_std": 1}, "their own noise level"),
        (SMALL, {"weights": "absent.safetensors"}, "no such file"),
        (np.stack([SMALL] * 6), {"psf": np.ones((3, 3, 3)), "learned": True}, "does not apply to stacks"),
    ],
)
def test_bad_input(image, options, message):
    with pytest.raises(ValueError, match=message):
        restore(image, **options)
