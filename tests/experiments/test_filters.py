"""The experiments on adaptive filters, at small sizes."""

from pathlib import Path

import PIL.Image
import pytest
import scipy.io.wavfile
import scipy.signal
import torch
from omegaconf import OmegaConf
from oracles import close

import torchssim as ts
from torchssim.experiments.step_size_control import ControlledNLMS
from torchssim.io.audio import read_audio, write_audio

pytestmark = pytest.mark.host_only

FAR, MICROPHONE = "far énd [1].wav", "mic $1.wav"
PAIR = (
    "experiment=echo_cancellation",
    f"data.reference={FAR}",
    f"data.observed={MICROPHONE}",
    "echo_seconds=0.03",
)


def assert_the_folder_is_complete():
    assert PIL.Image.open("out/overview.png").width > 600
    assert Path("out/config.yaml").is_file() and list(Path("out/tensorboard").rglob("events*"))


def call(delay=20):
    """Two seconds at 8 kHz: the far end, its echo, and the near end's noise."""
    x = torch.tensor(
        scipy.signal.lfilter(*scipy.signal.butter(4, 0.6), 0.15 * torch.randn(16000).numpy())
    ).float()
    padded = torch.nn.functional.pad(x, (delay + 30, 4000))
    return x, 0.6 * padded[30:16030] - 0.3 * padded[:16000], 1e-3 * torch.randn(16000)


def test_echo_path(command):
    sizes = ("data.num_taps=32", "data.num_active=4", "data.length=1000", "data.num_trials=2")
    metrics = command("experiment=echo_path", *sizes)
    assert len([key for key in metrics if key.endswith("/steady_db")]) == 17
    assert metrics["rls/samples_to_20_db"] < metrics["nlms/samples_to_20_db"]
    assert metrics["ipnlms/steady_db"] < -25 and "lms/samples_to_20_db" not in metrics
    assert_the_folder_is_complete()


@pytest.mark.slow
def test_the_simulated_call(command):
    metrics = command("experiment=echo_cancellation", "data.seconds=12")
    assert metrics["true_reduction_late_db"] > 15
    assert read_audio("out/cleaned.wav").samples.shape == read_audio("out/microphone.wav").samples.shape
    assert_the_folder_is_complete()


@pytest.mark.parametrize(
    ("bits", "written"), [(8, 16), (24, 24), pytest.param(None, None, marks=pytest.mark.slow)]
)
def test_a_stereo_pair_is_cleaned(command, bits, written):
    x, echo, noise = call()
    write_audio(FAR, torch.stack([x, 0.5 * x]), 8000, bits)
    write_audio(MICROPHONE, torch.stack([echo + noise, -0.7 * echo + noise]), 8000, bits)
    metrics, cleaned = command(*PAIR), read_audio("out/cleaned.wav")
    assert (cleaned.samples.shape, cleaned.sample_rate, cleaned.bits) == ((2, 16000), 8000, written)
    before, after = (audio.samples[:, 8000:].square().mean() for audio in (read_audio(MICROPHONE), cleaned))
    assert metrics["reduction_late_db"] == pytest.approx(10 * (before / after).log10().item(), abs=0.01)
    assert metrics["reduction_late_db"] > (20 if bits == 8 else 30)
    if bits != 8:
        assert torch.corrcoef(torch.stack([cleaned.samples[0, 8000:], noise[8000:]]))[0, 1] > 0.6


@pytest.mark.parametrize(("delay", "word"), [(2500, "delayed"), (-900, "advanced")])
def test_rates_lengths_and_delays_are_handled_and_named(command, capsys, delay, word):
    x, echo, noise = call(delay)
    write_audio(FAR, scipy.signal.resample_poly(x.numpy(), 441, 80), 44100)
    write_audio(MICROPHONE, (echo + noise)[:14000], 8000)
    assert command(*PAIR)["reduction_late_db"] > 20
    printed = capsys.readouterr().out
    assert all(note in printed for note in ("from 44100 Hz", "16000 samples and the microphone 14000", word))
    assert ("swapped" in printed) == (delay < 0)


@pytest.mark.parametrize(
    ("overrides", "engine"),
    [
        ((), ts.filters.Kalman(240)),
        (("filter=kalman", "filter.step_size=0.5"), ts.filters.Kalman(240, 0.5)),
        (
            ("filter.step_size=1.0",),
            ts.filters.FrequencyDomain(240, 1.0, robustness=1.0, regularization=0.24),
        ),
        (("quiet=1e-3",), ts.filters.FrequencyDomain(240, 1.0, robustness=1.0, regularization=0.24)),
    ],
    ids=["default", "tuned", "released_key", "quiet"],
)
def test_the_kalman_filter_runs_unless_a_released_setting_is_given(command, overrides, engine):
    x, echo, noise = call()
    write_audio("far.flac", x[:4000], 8000)
    write_audio("mic.flac", (echo + noise)[:4000], 8000, 24)
    command(*PAIR, "data.reference=far.flac", "data.observed=mic.flac", *overrides)
    x, d = (read_audio(name).samples for name in ("far.flac", "mic.flac"))
    x_level, d_level = (signal.square().mean().sqrt() for signal in (x, d))
    close(read_audio("out/cleaned.wav").samples, engine(x / x_level, d / d_level).error * d_level, 1e-4)
    assert OmegaConf.load("out/config.yaml").kalman is (not overrides)


def test_a_loud_talker_is_no_cause_for_a_warning(command, capsys):
    x, echo, noise = call()
    write_audio(FAR, x, 8000)
    write_audio(MICROPHONE, echo + noise + call()[0] * (torch.arange(16000) > 8000), 8000)
    assert 0 < command(*PAIR)["reduction_late_db"] < 3
    assert "Little echo" not in capsys.readouterr().err


def test_unrelated_files_get_a_warning(command, capsys):
    write_audio(FAR, call()[0][:5000], 8000)
    write_audio(MICROPHONE, call()[0], 8000)
    assert command(*PAIR)["reduction_db"] == pytest.approx(0, abs=0.01)
    assert "Little echo was removed" in capsys.readouterr().err
    assert abs(command(*PAIR, "filter=nlms")["reduction_late_db"]) < 1
    printed = capsys.readouterr()
    assert "Little echo was removed" in printed.err and "continued with silence" in printed.out


@pytest.mark.parametrize(
    ("far", "overrides", "message"),
    [
        (0.0, (), "data.reference is silent"),
        (torch.nan, (), "the first at sample 0"),
        (0.1, ("data.observed=null",), "give both"),
        (0.1, ("filter=wiener",), "there is no filter"),
        (0.1, ("filter=kalman", "quiet=0.1"), "quiet has no effect"),
        (0.1, ("kalman=true", "filter=nlms"), "no effect with kalman=true"),
    ],
)
def test_bad_input_is_named_and_nothing_is_written(command, capsys, far, overrides, message):
    scipy.io.wavfile.write(FAR, 8000, torch.full((500,), far).numpy())
    write_audio(MICROPHONE, call()[1], 8000)
    with pytest.raises(SystemExit):
        command(*PAIR, *overrides)
    assert message in capsys.readouterr().err and not Path("out").exists()


def test_the_controller_sees_nothing_of_the_future():
    controlled, signals = ControlledNLMS(8, 4), torch.randn(2, 2, 96)
    changed = torch.cat([signals[..., :50], torch.randn(2, 2, 46)], -1)
    for one, other in zip(controlled(signals), controlled(changed), strict=True):
        close(one[:, :50], other[:, :50])
        assert (one[:, 50:] != other[:, 50:]).any()


def test_step_size_control(command):
    metrics = command("experiment=step_size_control", "data.length=128", "num_steps=3", "num_test_calls=4")
    assert metrics["controller_db"] < 0 and 0.01 < metrics["best_fixed_step"] < 1.7
    assert_the_folder_is_complete()


@pytest.mark.slow
def test_the_controller_beats_every_fixed_step(command):
    metrics = command("experiment=step_size_control", "data.length=768", "data.num_taps=16", "num_steps=120")
    assert metrics["controller_db"] < metrics["best_fixed_db"] - 1.5
