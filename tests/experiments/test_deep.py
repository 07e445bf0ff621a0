"""Inference inside deep models: on users' files at small sizes, and beside the baselines."""

from pathlib import Path

import numpy as np
import PIL.Image
import pytest
import safetensors.torch
import torch
import torchvision
from oracles import Z, close

from torchssim.experiments.data import resnet_features

pytestmark = pytest.mark.host_only


@pytest.fixture
def folder(tmp_path):
    """Two classes, in several formats, among the other files that folders collect."""
    generator = np.random.default_rng(0)
    for name, turns in (("côtes [1]", 0), ("rows", 1)):
        (tmp_path / "pictures" / name).mkdir(parents=True)
        for index, (mode, suffix) in enumerate(
            [("L", "png"), ("RGB", "JPG"), ("RGBA", "png"), ("P", "gif")] * 2
        ):
            stripes = np.rot90(np.tile(100 * (np.arange(20) // 4 % 2), (24, 1)), turns) + generator.integers(
                40, size=1
            )
            picture = PIL.Image.fromarray(stripes.astype(np.uint8)).convert(mode)
            picture.save(tmp_path / "pictures" / name / f"{index}.{suffix}")
    (tmp_path / "pictures" / "rows" / "._0.png").write_bytes(b"\0\5")
    (tmp_path / "pictures" / "notes.txt").write_text("stripes")
    return f"data.path={tmp_path / 'pictures'}"


def test_unrolled_restoration_on_a_folder(command, folder):
    sizes = (
        "data.patch_size=12",
        "data.num_tests=4",
        "width=8",
        "depth=2",
        "steps=40",
        "batch_size=2",
        "lr=0.02",
    )
    metrics = command("experiment=unrolled_restoration", folder, *sizes)
    assert metrics["unrolled/psnr"] > metrics["observed/psnr"] + 1 and Path("out/weights.pt").is_file()


def test_last_layer_on_a_folder(command, folder):
    sizes = "data.image_size=16", "steps.ep=3", "steps.maximum_likelihood=5"
    assert command("experiment=last_layer", folder, *sizes)["ep/accuracy"] == 1


@pytest.mark.parametrize("form", ["plain", "checkpoint", "safetensors"])
def test_weights_load_as_people_save_them(form, tmp_path):
    weights, path = torchvision.models.resnet18(num_classes=3).float().state_dict(), tmp_path / "weights.bin"
    if form == "safetensors":
        safetensors.torch.save_file(weights, path)
    else:
        torch.save(
            weights if form == "plain" else {"state_dict": {f"net.{k}": v for k, v in weights.items()}}, path
        )
    close(resnet_features.backbone(str(path), hub=False).conv1.weight, weights["conv1.weight"], 0)


@pytest.mark.parametrize(
    ("saved", "message"), [([1], "no state dict"), ({"a": torch.ones(1)}, "not a ResNet-18")]
)
def test_other_files_are_named(saved, message, tmp_path):
    torch.save(saved, tmp_path / "weights.pt")
    with pytest.raises(ValueError, match=message):
        resnet_features.backbone(str(tmp_path / "weights.pt"), hub=False)


@pytest.mark.slow
def test_exact_intervals_cover_as_they_claim(command):
    sizes = "data.size=12", "data.measurements=9", "data.num_signals=300", "engines.nuts=null"
    metrics = command("experiment=families", *sizes)
    assert abs(metrics["proximal_hmc/coverage"] - 0.9) < Z * metrics["proximal_hmc/coverage_error"] < 0.05
    assert metrics["ep/nmse_db"] == pytest.approx(metrics["proximal_hmc/nmse_db"], abs=0.1)
    assert metrics["variational_bayes/coverage"] < 0.7 and metrics["map/nmse_db"] > metrics["ep/nmse_db"]


@pytest.mark.slow
def test_the_unrolled_network_beats_total_variation(command):
    metrics = command("experiment=unrolled_restoration")
    assert metrics["unrolled/psnr"] > metrics["total_variation/psnr"] + 0.2


@pytest.mark.slow
def test_the_learned_blur_beats_the_first_guess(command):
    metrics = command("experiment=learned_blur")
    assert metrics["learned/psnr"] > metrics["first/psnr"] + 1.5


@pytest.mark.slow
def test_the_bayesian_layer_beats_maximum_likelihood(command):
    metrics = command("experiment=last_layer")
    assert (
        metrics["ep/nll"] < 0.9 * metrics["maximum_likelihood/nll"] and metrics["ep/calibration_error"] < 0.06
    )
