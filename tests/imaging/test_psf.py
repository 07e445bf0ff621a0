"""Named PSFs against their definitions, and PSFs that must not be repaired."""

import numpy as np
import pytest
import scipy.special
import torch
from picture_cases import HOOK, STREAK, spot

from torchssim.imaging import kernel, psf

pytestmark = pytest.mark.host_only


def covariance(weights):
    """Of (right, up) around the centre."""
    rows, columns = np.indices(weights.shape) - len(weights) // 2
    places = np.stack([columns.ravel(), -rows.ravel()])
    return (places * weights.numpy().ravel()) @ places.T


def test_second_moments():
    np.testing.assert_allclose(covariance(psf.gaussian(2)), 4 * np.eye(2), atol=0.01)
    np.testing.assert_allclose(covariance(psf.disk(6)), (36 / 4 + 1 / 12) * np.eye(2), atol=0.05)
    along = np.array([3**0.5 / 2, 0.5])
    np.testing.assert_allclose(covariance(psf.motion(21, 30)), 21**2 / 12 * np.outer(along, along), atol=0.7)
    np.testing.assert_allclose(psf.motion(5)[2], 0.2, rtol=1e-6)


def test_the_airy_disk_holds_its_share_of_the_light():
    weights = psf.airy(8).numpy()
    radius = np.hypot(*(np.indices(weights.shape) - len(weights) // 2))

    def encircled(x):
        return 1 - scipy.special.j0(x) ** 2 - scipy.special.j1(x) ** 2

    expected = encircled(3.8317) / encircled(16.47)
    assert weights[radius < 8].sum() / weights[radius < 4.3 * 8].sum() == pytest.approx(expected, abs=0.005)


@pytest.mark.parametrize("size", [0, -1, float("nan"), 1e6, "3"])
@pytest.mark.parametrize("make", [psf.gaussian, psf.disk, psf.airy, psf.motion])
def test_impossible_sizes(make, size):
    with pytest.raises(ValueError):
        make(size)


@pytest.mark.parametrize(
    "weights",
    [STREAK, HOOK, spot(7, 3), spot(), np.ones((9, 9)), np.eye(8), np.ones((1, 9)), psf.airy(3), psf.disk(7)],
)
def test_a_sound_psf_is_only_scaled(weights):
    given = torch.as_tensor(weights).double()[None]
    found, notes = kernel.prepare(given, (1, 64, 64))
    assert notes == []
    np.testing.assert_allclose(found[found > 0], given[given > 0] / given.sum())
