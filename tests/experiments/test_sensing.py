"""The message-passing experiments: at small sizes, and the training at its full one."""

from pathlib import Path

import PIL.Image
import pytest
import torch

pytestmark = pytest.mark.host_only


@pytest.fixture(autouse=True)
def _the_folder_is_complete(command):
    yield
    assert PIL.Image.open("out/overview.png").width > 600 and list(Path("out/tensorboard").glob("events*"))


def test_compressed_sensing(command):
    sizes = "data.size=400", "data.measurements=200", "data.num_signals=20", "layers.soft_threshold=null"
    metrics = command("experiment=compressed_sensing", *sizes, "data.condition=30", "layers.amp.num_layers=8")
    assert metrics["vamp/nmse_db"] == pytest.approx(metrics["vamp/predicted_db"], abs=1.5)
    assert metrics["vamp/diverged"] == 0 and metrics["amp/diverged"] > 0.5


def test_one_bit(command):
    sizes = "data.size=300", "data.measurements=600", "data.num_signals=20"
    metrics = command("experiment=one_bit", *sizes, "layers.vamp=null", "layers.gamp.num_layers=5")
    assert metrics["gamp/nmse_db"] < -9


def test_phase_transition(command):
    metrics = command("experiment=phase_transition", "data.size=200", "data.grid=4", "layer.num_layers=30")
    assert metrics["boundary_error"] < 0.13


def test_mimo(command):
    metrics = command("experiment=mimo", "data.num_channels=200", "data.snr_db=[23]")
    assert metrics["ep/ser_at_23_db"] < metrics["lmmse/ser_at_23_db"] / 4


def test_learned_layers(command):
    sizes = "data.size=40", "data.measurements=20", "data.num_signals=200", "num_layers=2", "epoch_length=10"
    steps = (f"nets.{name}.steps=30" for name in ("lista", "learned_amp", "learned_vamp"))
    metrics = command("experiment=learned_layers", *sizes, *steps)
    for name in ("lista", "learned_amp", "learned_vamp"):
        assert metrics[f"{name}/nmse_db"] < metrics[f"{name}/untrained_db"]
        assert torch.load(f"out/{name}.pt", weights_only=True)


@pytest.mark.slow
def test_the_default_training_reaches_its_marks(command):
    metrics = command("experiment=learned_layers")
    assert metrics["lista/nmse_db"] < -20 and metrics["learned_amp/nmse_db"] < -27
    assert metrics["learned_vamp/nmse_db"] < metrics["matched_vamp/nmse_db"] + 1
