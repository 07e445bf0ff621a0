"""The restoration experiments, through the command."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import PIL.Image
import pytest
import scipy.signal
import skimage.data
import skimage.transform
from omegaconf import OmegaConf
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchssim.conf

pytestmark = pytest.mark.host_only

SCENE = skimage.transform.downscale_local_mean(skimage.data.camera(), 4)[16:57, 40:77] / 255
QUICK = ("estimator.num_iterations=12", "method.num_samples=25", "method.warmup=2")
FILES = (Path(torchssim.conf.__file__).parent / "method").glob("*.yaml")
METHODS = sorted({path.stem for path in FILES} - {"belief_propagation"})


def save(name, pixels):
    PIL.Image.fromarray((255 * pixels).round().astype(np.uint8)).save(name, format="PNG")
    return name


def psnr(image, truth):
    return -10 * np.log10(np.mean((image - truth) ** 2))


def test_the_run_folder(command, capsys):
    name = save("mon été [1], (copy) ${x}.png", SCENE)
    metrics = command(f"data.path={name}", *QUICK)
    mean, std = np.load("out/mean.npy"), np.load("out/std.npy")
    assert mean.shape == std.shape == SCENE.shape and std.min() > 0
    assert metrics["psnr"] == pytest.approx(psnr(mean, SCENE), abs=0.1)
    assert metrics["psnr"] > metrics["psnr_input"] + 4 and 0.5 < metrics["coverage"] < 1
    for picture in ("mean", "std", "overview"):
        assert np.asarray(PIL.Image.open(f"out/{picture}.png")).std() > 0
    assert OmegaConf.load("out/config.yaml").method.num_samples == 25
    tags = EventAccumulator("out/tensorboard").Reload().Tags()
    assert {"method/log_prob", "estimator/weight"} <= set(tags["scalars"]) and "result/std" in tags["images"]
    assert f"{metrics['psnr']:.2f} dB" in capsys.readouterr().out


@pytest.mark.parametrize("method", METHODS)
def test_every_method_improves_the_image(command, method):
    is_layer = "layers" in (Path(torchssim.conf.__file__).parent / "method" / f"{method}.yaml").read_text()
    steps = 15 if method == "skrock" else 100
    length = (
        ["method.num_layers=60"] if is_layer else [f"method.num_samples={steps}", f"method.warmup={steps}"]
    )
    metrics = command(f"data.path={save('a.png', SCENE)}", f"method={method}", "prior.weight=10", *length)
    assert metrics["psnr"] > metrics["psnr_input"] + 1


@pytest.mark.parametrize("experiment", ["inpaint", "super_resolution", "fourier"])
def test_other_experiments_on_a_colour_image(command, experiment):
    colour = np.dstack([SCENE, SCENE**2, 1 - SCENE])
    overrides = "method=admm", "method.num_layers=60", "prior.weight=10"
    metrics = command(f"experiment={experiment}", f"data.path={save('a.png', colour)}", *overrides)
    assert metrics["psnr"] > metrics["psnr_input"] + 1
    assert np.load("out/mode.npy").shape == colour.shape


def test_a_real_photograph_does_not_ring(command):
    """The blur reaches beyond the picture's edges; the PSF has an even size and any sum."""
    psf = np.outer([1, 3, 2, 1], [1, 2, 3, 1.0])
    blurred = scipy.signal.convolve(SCENE, psf / psf.sum(), "valid")
    blurred += 0.01 * np.random.default_rng(0).normal(size=blurred.shape)
    np.save("photo.npy", blurred)
    np.save("psf.npy", psf)
    metrics = command("data.observed=photo.npy", "data.psf=psf.npy", *QUICK)
    assert "psnr" not in metrics and metrics["noise_std"] == pytest.approx(0.01, rel=0.25)
    mean, truth, border = np.load("out/mean.npy"), SCENE[1:-2, 1:-2], np.ones(blurred.shape, bool)
    border[3:-3, 3:-3] = False
    assert psnr(mean, truth) > psnr(blurred, truth) + 2
    assert psnr(mean[border], truth[border]) > psnr(blurred[border], truth[border])


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["data.path=absent.png"], "no such file"),
        (["data.path=cut.png"], "truncated"),
        (["data.path=nan.npy"], "NaN"),
        (["data.path=a.png", "data.max_pixels=100"], "the limit is 100"),
        (["data.observed=a.png", "data.psf=large.npy"], "larger than the image"),
        (["data.observed=a.png"], "needs data.psf"),
        (["data.path=out/mean.png"], "would be replaced"),
        (["method.num_samples=0"], "num_samples must be"),
        (["device=abacus"], "not available"),
    ],
)
def test_bad_input_gets_one_line_and_overwrites_nothing(command, capsys, overrides, message):
    Path("out").mkdir()
    earlier = Path(save("out/mean.png", SCENE)).read_bytes()
    Path("cut.png").write_bytes(Path(save("a.png", SCENE)).read_bytes()[:300])
    np.save("nan.npy", np.where(SCENE > 0.5, np.nan, SCENE))
    np.save("large.npy", np.ones((50, 50)))
    with pytest.raises(SystemExit) as exit_info:
        command(*overrides)
    (line,) = capsys.readouterr().err.strip().splitlines()
    assert exit_info.value.code == 1 and message in line
    assert [path.read_bytes() for path in Path("out").iterdir()] == [earlier]


@pytest.mark.slow
def test_the_main_job(tmp_path):
    arguments = [sys.executable, "-m", "torchssim.experiments.cli", "hydra.run.dir=out"]
    result = subprocess.run(arguments, cwd=tmp_path, capture_output=True, text=True, check=True)
    metrics = json.loads((tmp_path / "out" / "metrics.json").read_text())
    assert metrics["psnr"] >= 31 and metrics["psnr_input"] == pytest.approx(24.5, abs=0.1)
    assert 0.85 < metrics["coverage"] < 0.99
    assert metrics["converged"] and "warning" not in result.stderr.lower()
