"""The sampling experiments, at small sizes."""

from pathlib import Path

import numpy as np
import PIL.Image
import pytest
import skimage.data

pytestmark = pytest.mark.host_only


def assert_the_folder_is_complete():
    assert PIL.Image.open("out/overview.png").width > 600
    assert Path("out/config.yaml").is_file() and list(Path("out/tensorboard").glob("events*"))


def lengths(names, num_samples, warmup):
    return [
        f"samplers.{name}.{key}={n}"
        for name in names
        for key, n in (("num_samples", num_samples), ("warmup", warmup))
    ]


def test_compare_samplers(command):
    settings = lengths(("random_walk", "mala", "hmc", "nuts"), 60, 40)
    metrics = command("experiment=compare_samplers", "targets=[logistic]", *settings)
    assert metrics["logistic/nuts/ess"] > 5 * metrics["logistic/random_walk/ess"]
    assert metrics["logistic/mala/ess_per_gradient"] == pytest.approx(
        metrics["logistic/mala/ess"] / (32 * 60)
    )
    assert_the_folder_is_complete()


def test_cost_follows_the_optimal_scalings(command):
    metrics = command(
        "experiment=dimension_scaling",
        "dimensions=[32,1024]",
        *lengths(("random_walk", "mala", "hmc"), 100, 80),
    )
    for name, theory in (("random_walk", 1), ("mala", 1 / 3), ("hmc", 1 / 4)):
        assert metrics[f"{name}/exponent"] == pytest.approx(theory, abs=0.1)
    assert_the_folder_is_complete()


def test_unsupervised_deconvolution_finds_the_noise_level(command):
    np.save("clean.npy", skimage.data.camera()[::8, ::8])
    metrics = command(
        "experiment=unsupervised_deconvolution",
        "data.path=clean.npy",
        "method.num_samples=30",
        "method.warmup=40",
    )
    assert metrics["noise_std"] == pytest.approx(metrics["true_noise_std"], rel=0.15)
    assert metrics["psnr"] > metrics["psnr_input"] + 1
    assert_the_folder_is_complete()


def test_collapsing_mixes_better_on_spikes(command):
    metrics = command(
        "experiment=spike_deconvolution",
        "data.length=40",
        "data.p_nonzero=0.2",
        "data.pulse_width=2",
        *lengths(("plain", "collapsed"), 150, 30),
    )
    assert metrics["collapsed/ess"] > 2 * metrics["plain/ess"]
    assert_the_folder_is_complete()


def test_segmentation_of_a_noisy_colour_image(command):
    truth = np.add.outer(np.arange(31), np.arange(27)) > 28
    noisy = 0.35 + 0.3 * truth[..., None] + 0.2 * np.random.default_rng(0).normal(size=(31, 27, 3))
    PIL.Image.fromarray((255 * noisy.clip(0, 1)).astype(np.uint8)).save("deux régions.png")
    settings = "field.num_classes=2", "method.num_samples=40", "method.warmup=60"
    metrics = command("experiment=segmentation", "data.path=deux régions.png", *settings)
    assert (np.load("out/labels.npy") == truth).mean() > 0.97 and metrics["granularity"] > 0.8
    assert_the_folder_is_complete()


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["experiment=compare_samplers", "targets=[donut]"], "targets must be one of"),
        (["experiment=dimension_scaling", "dimensions=[8]"], "at least two sizes"),
        (["experiment=spike_deconvolution", "data.p_nonzero=2"], "data.p_nonzero"),
        (["experiment=segmentation", "data.path=absent.png"], "no such file"),
    ],
)
def test_bad_input_writes_nothing(command, capsys, overrides, message):
    with pytest.raises(SystemExit):
        command(*overrides)
    assert message in capsys.readouterr().err and not Path("out").exists()
