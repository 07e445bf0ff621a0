"""The default restoration and real pictures, through the command."""

import csv
import json
from pathlib import Path

import numpy as np
import PIL.Image
import pytest
import scipy.ndimage
import tifffile
import torch
from astropy.io import fits
from omegaconf import OmegaConf
from picture_cases import SCENE, as_bytes, photograph, psnr, spot

import torchssim as ts
from torchssim.experiments import deblur
from torchssim.experiments.command.overrides import protect_paths
from torchssim.experiments.command.runtime import Job
from torchssim.experiments.imaging import job
from torchssim.experiments.imaging.configured import Configured

pytestmark = pytest.mark.host_only

SHARP = SCENE[16:64, 24:80]
PHOTO = photograph(spot(13))[16:64, 24:80]
REAL = ("data.observed=photo.png", "data.psf=gaussian:1.5")
MODE = ("method=admm", "method.num_layers=60", "prior.weight=10")


@pytest.fixture(autouse=True)
def files(command):
    PIL.Image.fromarray(as_bytes(PHOTO)).save("photo.png")
    PIL.Image.fromarray(as_bytes(SHARP)).save("sharp.png")


def test_the_default_is_the_python_call_and_writes_the_released_files(command, capsys):
    metrics = command(*REAL, "data.path=sharp.png")
    found = ts.imaging.restore(as_bytes(PHOTO), ts.imaging.psf.gaussian(1.5))
    np.testing.assert_allclose(np.load("out/mean.npy"), found.mean, atol=1e-4)
    np.testing.assert_allclose(np.load("out/upper.npy"), found.interval()[1], atol=1e-4)
    released = {
        "seconds",
        "noise_std",
        "weight",
        "weight_converged",
        "std_max",
        "psnr_input",
        "psnr",
        "coverage",
    }
    assert released <= set(metrics) and metrics["method"] == "learned" and metrics["converged"]
    names = (
        "config.yaml lower.npy mean.npy mean.png metrics.json observed.png overview.png restored.png std.npy"
    )
    assert sorted(path.name for path in Path("out").iterdir()) == [
        *names.split(),
        "std.png",
        "tensorboard",
        "upper.npy",
    ]
    output = capsys.readouterr()
    assert output.err == "" and "can invent detail" in output.out


@pytest.mark.parametrize(
    "overrides",
    [
        ["experiment=inpaint"],
        ["experiment=super_resolution", "data.factor=3"],
        ["data.gamma=srgb"],
        ["likelihood=poisson", "likelihood.gain=50"],
    ],
)
def test_simulations_with_the_learned_prior(command, overrides):
    metrics = command("data.path=sharp.png", *overrides)
    assert metrics["method"] == "learned" and metrics["psnr"] > metrics["psnr_input"] + 1
    assert 0.7 < metrics["coverage"] < 0.99


def test_a_released_key_brings_back_total_variation_on_the_same_observation(command):
    learned = command("data.path=sharp.png")
    sampled = command("data.path=sharp.png", "method.num_samples=8", "prior.weight=5")
    assert (sampled["method"], sampled["weight"], sampled["psnr_input"]) == (
        "skrock",
        5,
        learned["psnr_input"],
    )
    config = OmegaConf.load("out/config.yaml")
    assert config.learned is False
    Job(config, Path("other"))  # it seeds
    assert psnr(deblur.build(config.data).shown[0].numpy(), SHARP) == pytest.approx(
        sampled["psnr_input"], abs=1e-3
    )


def test_a_run_that_the_first_release_began_carries_on(command, monkeypatch):
    settings = "data.path=sharp.png", "method.num_samples=30", "prior.weight=5", "checkpoint_seconds=0"
    with monkeypatch.context() as patch:
        patch.setattr(deblur, "run", lambda config, folder: job.restore(deblur.build, config, folder))
        patch.setattr(Job, "_drop_checkpoints", lambda self: None)
        begun = command(*settings)
    monkeypatch.setattr(ts.samplers.SKROCK, "kernel", _without_steps(ts.samplers.SKROCK.kernel))
    assert command(*settings)["psnr"] == begun["psnr"]


def _without_steps(make):
    def kernel(self, target):
        made = make(self, target)
        made.transition = lambda *_: pytest.fail("it started afresh")
        return made

    return kernel


def test_faults_are_mended_for_total_variation_too(command, capsys):
    spoiled = PHOTO.copy()
    spoiled[[10, 30], [12, 20]] = 1
    spoiled[5, 5] = np.nan
    np.save("spoiled.npy", spoiled)
    np.savetxt("psf.txt", np.fft.ifftshift(spot(21)) + 0.002)
    clean = command(*REAL, "data.path=sharp.png", *MODE)
    metrics = command("data.observed=spoiled.npy", "data.psf=psf.txt", "data.path=sharp.png", *MODE)
    assert metrics["psnr"] > clean["psnr"] - 0.5 and (metrics["hot_pixels"], metrics["missing_pixels"]) == (
        2,
        1,
    )
    notes = capsys.readouterr().err
    assert all(words in notes for words in ("FFT order", "offset", "1 missing, 2 hot"))


def test_each_channel_comes_back_in_the_files_own_counts(command):
    counts = np.stack([40_000 * PHOTO, 3000 * PHOTO[::-1] + 500]).round().astype(np.uint16)
    tifffile.imwrite("cells.tif", counts, imagej=True, resolution=(5, 5), metadata={"axes": "CYX"})
    command("data.observed=cells.tif", "data.psf=gaussian(std=1.5)")
    restored = tifffile.imread("out/restored.tif")
    assert restored.dtype == np.uint16 and np.load("out/std.npy").shape == (*SHARP.shape, 2)
    for channel in (restored[0] / 40_000, (restored[1, ::-1] - 500.0) / 3000):
        assert psnr(channel, SHARP) > psnr(PHOTO, SHARP) + 2


def test_a_stack_goes_to_total_variation(command, capsys):
    scene = np.zeros((10, 20, 20))
    scene[4:6, 5:15, 6:8] = scene[6, 8:10, 11:16] = 900
    psf = scipy.ndimage.gaussian_filter(np.pad([[[1.0]]], 3), (1.2, 0.8, 0.8), mode="constant")
    blurred = scipy.ndimage.convolve(scene, psf / psf.sum()) + np.random.default_rng(0).normal(
        10, 2, scene.shape
    )
    fits.writeto("stack.fits", blurred.astype("f4"))
    np.save("psf.npy", psf)
    with pytest.MonkeyPatch.context() as patch:
        build = ts.samplers.SKROCK.__init__
        patch.setattr(
            ts.samplers.SKROCK, "__init__", lambda self, **given: build(self, **given | {"num_samples": 30})
        )
        metrics = command("data.observed=stack.fits", "data.psf=psf.npy")
    assert metrics["method"] == "skrock" and "this is a stack" in capsys.readouterr().err
    assert psnr(fits.getdata("out/restored.fits") - 10, scene) > psnr(blurred - 10, scene) + 5


@pytest.mark.parametrize(("keys", "is_uniform"), [((), False), (("method.warmup=3",), True)])
def test_the_sky_has_a_weight_of_its_own_unless_a_method_is_set(command, monkeypatch, keys, is_uniform):
    scene = np.zeros((32, 32))
    scene[[8, 20], [22, 10]] = 100
    np.save(
        "sky.npy", scipy.ndimage.convolve(scene, spot()) + np.random.default_rng(0).normal(0, 0.01, (32, 32))
    )
    np.save("psf.npy", spot())
    weights = []

    def run(self, checkpoint, posterior, start):
        is_bounded = isinstance(posterior.prior, ts.priors.Sum)
        assert is_bounded != is_uniform
        weights.append((posterior.prior.priors[0] if is_bounded else posterior.prior).weight)
        return ts.samplers.SKROCK(8, 0, num_chains=1)(posterior, start)

    monkeypatch.setattr(Configured, "run", run)
    monkeypatch.setattr(Configured, "estimate", lambda self, *given: ts.estimation.SAPG(4)(*given))
    command("data.observed=sky.npy", "data.psf=psf.npy", *keys)
    assert (weights[0].max() == weights[0].min()) == is_uniform


@pytest.mark.slow
def test_frames_with_the_same_fault_give_one_warning(command, capsys):
    frame = np.float32(PHOTO[:24, :24])
    tifffile.imwrite("film.tif", np.stack([frame, frame]), imagej=True, metadata={"axes": "TYX"})
    command("data.observed=film.tif", "data.psf=disk:4", "data.noise_std=0.0005", "method.num_samples=8")
    warned = [line for line in capsys.readouterr().err.splitlines() if line.startswith("warning: ")]
    assert warned and len(set(warned)) == len(warned)


def test_a_folder_goes_on_past_a_damaged_file(command):
    Path("all").mkdir()
    for name in ("=1 ${x}.png", "b.jpg"):
        PIL.Image.fromarray(as_bytes(PHOTO)).save(Path("all", name), quality=95)
    Path("all/a cut.png").write_bytes(Path("photo.png").read_bytes()[:200])
    np.save("all/psf.npy", spot())
    with pytest.raises(SystemExit):
        command("data.observed=all", "data.psf=all/psf.npy")
    rows = list(csv.DictReader(Path("out/results.csv").read_text("utf-8").splitlines()))
    assert [(row["picture"], "truncated" in row["error"]) for row in rows] == [
        ("'=1 ${x}.png", False),
        ("a cut.png", True),
        ("b.jpg", False),
    ]
    assert (
        psnr(np.asarray(PIL.Image.open("out/pictures/b.jpg/restored.jpg")) / 255, SHARP)
        > psnr(PHOTO, SHARP) + 2
    )
    assert json.loads(Path("out/metrics.json").read_text())["num_restored"] == 2


def test_a_sweep_splits_named_psfs_only_between_them():
    assert protect_paths(["-m", "data.psf=motion(9,30),disk:2"])[1] == "data.psf='motion(9,30)','disk:2'"


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ([*REAL, "data.snr_db=20"], "data.snr_db has no effect"),
        ([*REAL, "data.blur_size=9"], "data.blur_size has no effect"),
        (["experiment=inpaint", "data.mask=sharp.png", "data.keep=0.2"], "data.keep has no effect"),
        (["learned=true", "prior.weight=3"], "no effect with learned=true"),
        (["data.weights=sharp.png", "method=admm"], "data.weights has no effect"),
        (["data.weights=sharp.png"], "not a whole safetensors file"),
        (["likelihood=gaussian", "likelihood.std=0.1"], "the noise level is data.noise_std"),
        (["likelihood=laplace"], "gaussian or poisson"),
        (["likelihood=poisson"], "set likelihood.gain"),
        (["data.psf=motion:long"], "motion:LENGTH:ANGLE"),
        (["data.gamma=rec709"], "a number or srgb"),
        ([*REAL, "data.mask=sharp.png", "data.path=small.npy"], "data.path is 9×9"),
    ],
)
def test_bad_settings_get_one_line_and_write_nothing(command, capsys, overrides, message):
    np.save("small.npy", np.eye(9))
    with pytest.raises(SystemExit):
        command(*overrides)
    (line,) = capsys.readouterr().err.strip().splitlines()
    assert message in line and not Path("out").exists()


@pytest.mark.slow
def test_own_weights_are_trained_across_a_kill_and_then_used(command, monkeypatch):
    from torchssim.experiments.prior_training import tasks

    Path("mine").mkdir()
    for index in range(3):
        PIL.Image.fromarray(as_bytes(np.kron(np.rot90(SCENE, index), np.ones((2, 2))))).save(
            f"mine/{index}.png"
        )
    settings = "experiment=train_prior data.path=mine data.num_synthetic=2 denoiser.widths=[16,16] denoiser.steps=150"
    settings += " denoiser.patch_size=32 epoch_length=25 checkpoint_seconds=0 denoiser.lr=0.01"
    settings += " error.num_training=6 error.num_calibration=3 error.steps=10"
    steps = []
    step = tasks.Denoising.training_step

    def counted(self, batch):
        steps.append(self.global_step)
        if len(steps) == 60:
            raise OSError("killed")
        return step(self, batch)

    monkeypatch.setattr(tasks.Denoising, "training_step", counted)
    with pytest.raises(SystemExit):
        command(*settings.split())
    metrics = command(*settings.split())
    assert steps[60] == 50 and steps[-1] == 149
    assert metrics["psnr"] > 20 * np.log10(255 / 25) + 1
    Path("out/prior.safetensors").rename("mine.safetensors")
    shipped, own = (command("data.path=sharp.png", *more) for more in ([], ["data.weights=mine.safetensors"]))
    assert own["psnr_input"] + 1 < own["psnr"] < shipped["psnr"]


@pytest.mark.parametrize("experiment", ["unrolled_restoration", "learned_blur"])
def test_trained_weights_restore_a_users_picture(command, capsys, experiment):
    settings = f"experiment={experiment}", "data.blur_size=3", "data.noise_std=0.01"
    more = (
        ["test_samples=20"] if experiment == "learned_blur" else ["width=4", "depth=2", "layer.num_layers=2"]
    )
    command(*settings, *more, "steps=1", "data.patch_size=12", "data.num_tests=1")
    state = torch.load("out/weights.pt")
    (key,) = (key for key, value in state.items() if value.shape[-2:] == (3, 3) and "prior" not in key)
    # A kernel that shifts shows that the file's weights are the ones in use.
    shift = torch.tensor([[0, 0, 0], [0, 0.2, 0.8], [0, 0, 0]])
    torch.save(
        state | {key: (shift.log().clamp_min(-30) if key == "logits" else shift).view_as(state[key])},
        "own.pt",
    )
    moved = scipy.ndimage.convolve(SHARP, shift)
    np.save("moved.npy", moved)
    command(*settings, *more, "data.weights=own.pt", "data.observed=moved.npy")
    assert psnr(np.load("out/restored.npy"), SHARP) > psnr(moved, SHARP) + 3
    with pytest.raises(SystemExit):
        command(*settings, *more, "data.blur_size=5", "data.weights=own.pt", "data.observed=moved.npy")
    assert "does not fit this model" in capsys.readouterr().err
