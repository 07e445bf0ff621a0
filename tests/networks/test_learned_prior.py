"""The shipped networks, their file, and the denoiser as a prior of other engines."""

from pathlib import Path

import pytest
import scipy.stats
import skimage.restoration
import torch
from oracles import close, short_run
from picture_cases import SCENE, psnr

import torchssim as ts
from torchssim.networks.error_scale import ErrorScale
from torchssim.networks.weights import SHIPPED, PriorNetworks

pytestmark = pytest.mark.host_only


def test_it_beats_total_variation_at_its_best_weight(float32):
    noisy = torch.tensor(SCENE).float()[None] + 0.1 * torch.randn(1, *SCENE.shape)
    peer = max(
        psnr(skimage.restoration.denoise_tv_chambolle(noisy[0].numpy(), w)) for w in (0.05, 0.08, 0.12)
    )
    assert psnr(ts.priors.LearnedDenoiser().denoise(noisy, torch.tensor(0.1))[0].numpy()) > peer + 0.7


@pytest.mark.parametrize("channels", [1, 2, 3])
def test_it_has_no_units_and_keeps_problems_apart(channels):
    denoiser = PriorNetworks.load().denoiser.double()
    x, levels = torch.rand(2, channels, 19, 26), torch.tensor([0.05, 0.2])
    found = denoiser(x, levels)
    close(denoiser(300 * x - 7, 300 * levels), 300 * found - 7)
    close(denoiser(x[1:], 0.2), found[1:])


@short_run
@pytest.mark.parametrize(
    "engine",
    [
        ts.layers.HalfQuadratic(),
        ts.layers.ADMM(15),
        ts.samplers.SKROCK(12, 3, num_chains=1),
    ],
    ids=lambda e: type(e).__name__,
)
def test_other_engines_take_it(engine, float32):
    x = torch.tensor(SCENE[16:64, 24:72]).float()[None]
    blur = ts.operators.Convolution(torch.ones(3, 3) / 9, x.shape)
    model = ts.Model(blur, ts.likelihoods.Gaussian(0.01), ts.priors.LearnedDenoiser())
    y = model.simulate(x)
    with torch.no_grad():
        found = ts.PointEstimate()(engine(model(y)))
    assert psnr(found.numpy(), x.numpy()) > psnr(y.numpy(), x.numpy()) + 2


def test_message_passing_takes_it(float32):
    x = torch.tensor(SCENE[16:48, 24:56]).float()[None]
    matrix = torch.randn(500, 1024) / 500**0.5
    sensing = ts.operators.LinearFunction(lambda v: v.flatten(-3) @ matrix.T, x.shape)
    model = ts.Model(sensing, ts.likelihoods.Gaussian(0.01), ts.priors.LearnedDenoiser())
    with torch.no_grad():
        assert psnr(ts.layers.VAMP(8)(model(model.simulate(x))).mean.numpy(), x.numpy()) > 27


def test_it_can_be_trained(float32):
    prior = ts.priors.LearnedDenoiser(learnable=True)
    model = ts.Model(ts.operators.Identity((1, 16, 16)), ts.likelihoods.Gaussian(0.1), prior)
    ts.layers.HalfQuadratic(2)(model(torch.rand(1, 16, 16))).mode.square().sum().backward()
    assert all(weight.grad.any() for weight in prior.denoiser.parameters())


def test_calibration_recovers_a_known_distribution():
    network = ErrorScale()
    network.calibrate(torch.randn(400_000).abs())
    assert network.std_factor.item() == pytest.approx(1, abs=0.01)
    for level in (0.5, 0.68, 0.9, 0.97):
        assert network.half_width(level) == pytest.approx(scipy.stats.norm.ppf((1 + level) / 2), rel=0.015)


@pytest.mark.parametrize(
    ("name", "error"),
    [("learned_prior", 1.255765), ("learned_prior_2", 2.184553), ("learned_prior_3", 2.563085)],
)
def test_a_file_of_each_version_opens_and_gives_what_it_gave(name, error):
    saved = Path(__file__).parents[1] / "saved"
    networks = PriorNetworks.load(saved / f"{name}.safetensors")
    x = torch.arange(24 * 64.0).sin().reshape(1, 24, 8, 8).float() + 2
    clues, traits, later_clues, later_traits = x.split([11, 6, 4, 3], 1)
    found = [
        networks.denoiser(x[:, :3], 0.1).std().item(),
        networks.error(torch.cat([clues, later_clues, traits, later_traits], 1)).mean().item(),
        networks.error.half_width(0.9),
    ]
    assert found == pytest.approx([0.772098, error, 0.905083], rel=1e-4)


def test_the_file(tmp_path):
    assert SHIPPED.stat().st_size < 5e6
    PriorNetworks.load().save(tmp_path / "copy")
    torch.testing.assert_close(
        PriorNetworks.load(tmp_path / "copy").state_dict(), PriorNetworks.load().state_dict()
    )
    (tmp_path / "cut").write_bytes(SHIPPED.read_bytes()[:-100])
    with pytest.raises(ValueError, match="not a whole safetensors file"):
        PriorNetworks.load(tmp_path / "cut")
