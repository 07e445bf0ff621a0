"""The Kalman filter against least squares and known echoes, and beside SpeexDSP on real calls."""

import ctypes
import ctypes.util

import numpy as np
import pytest
import scipy.linalg
import scipy.signal
import torch
from filter_signals import in_chunks, misalignment, problem
from oracles import array, close
from torch.nn.functional import pad

import torchssim as ts
from torchssim.experiments.data.echoes import babble, convolve, echo_path
from torchssim.filters import Kalman
from torchssim.filters.gate import apply_gate, start_gate

RATE = 16000
NUM_TAPS = 3200
pytestmark = pytest.mark.usefixtures("float32")


def decibels(signal, other):
    return 10 * (signal.double().square().sum(-1) / other.double().square().sum(-1)).log10()


def room():
    return 0.5 * echo_path(1, 1600, 1200)[0]


def speech(seconds, pitch=120):
    """With some noise, so that no second is empty."""
    return 0.05 * babble(seconds * RATE, RATE, pitch) + 0.01 * torch.randn(seconds * RATE)


def remaining(x, echo, near=0, last=RATE):
    """How far below the echo its remainder is over the ``last`` samples, in dB."""
    out = Kalman(NUM_TAPS)(x, echo + near + 1e-4 * torch.randn_like(echo))
    return decibels(echo[..., -last:], (echo - out.output)[..., -last:])


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128], ids=["real", "complex"])
def test_a_block_is_predicted_by_the_taps_before_it(dtype):
    x, d = problem(408, num_taps=21, dtype=dtype)
    before, last = in_chunks(Kalman(21, block_size=8), x, d, [400, 8])
    close(last.output, scipy.signal.lfilter(array(before.taps), 1, array(x))[400:], 1e-9)
    assert (last.taps != before.taps).all()


def test_a_step_of_zero_holds_the_taps():
    x, d = problem(2000, num_taps=40)
    first = Kalman(40)(x, d)
    close(Kalman(40)(d, x, first.state, step_size=0.0).taps, first.taps, 1e-4)


def test_on_a_still_path_it_comes_near_least_squares():
    x = torch.randn(8, 6000)
    response = torch.randn(8, 64) / 8
    d = convolve(x, response) + 0.3 * torch.randn_like(x)
    best = [
        np.linalg.lstsq(scipy.linalg.toeplitz(inputs, np.zeros(64)), wanted, rcond=None)[0]
        for inputs, wanted in zip(array(x), array(d), strict=True)
    ]
    limit = misalignment(torch.tensor(np.stack(best)), response)
    assert limit < misalignment(Kalman(64, process_noise=0.0)(x, d).taps, response) < limit + 8


def test_it_learns_the_echo_under_a_talker_who_never_pauses():
    x = speech(8)
    echo = convolve(x, room())
    assert remaining(x, echo, 0.5 * speech(8, pitch=210)) > 11


def test_it_follows_a_path_that_moves():
    x = speech(9)
    times = torch.arange(len(x)) / RATE
    echo = convolve(x, room())
    other = convolve(x, room())
    fine = scipy.signal.resample_poly(array(echo), 16, 1)
    drifting = np.interp(16 * (1 - 1e-4) * np.arange(len(x)), np.arange(len(fine)), fine)
    echoes = {
        "another room": (torch.where(times < 4, echo, other), 20),
        "a slow change": (torch.lerp(echo, other, times / 9), 12),
        "a longer buffer": (torch.where(times < 4, echo, echo.roll(160)), 20),
        "a higher volume": (torch.where(times < 7.5, 0.2 * echo, echo), 20),
        "clocks 100 ppm apart": (torch.tensor(drifting).float(), 17),
    }
    found = remaining(x, torch.stack([signal for signal, _ in echoes.values()]))
    for (name, (_, least)), value in zip(echoes.items(), found, strict=True):
        assert value > least, name


def test_a_band_that_the_microphone_lacks_does_not_keep_the_gate_shut():
    low_pass = torch.tensor(scipy.signal.firwin(201, 0.2, window=("kaiser", 12))).float()
    d = convolve(torch.randn(10 * 512), low_pass).reshape(1, 10, 512)
    prediction = d + 0.003 * torch.randn_like(d)
    output, _ = apply_gate(start_gate(torch.zeros(1, 1)), d, prediction, num_whole=10)
    close(output[:, -512:], prediction[:, -1], 1e-6)


def test_it_keeps_the_path_through_a_muted_microphone():
    x = speech(7)
    echo = convolve(x, room())
    echo[4 * RATE : 6 * RATE] = 0
    out = Kalman(NUM_TAPS)(x, echo)
    assert decibels(echo[-RATE * 3 // 4 :], out.error[-RATE * 3 // 4 :]) > 17


@pytest.mark.slow
def test_it_keeps_the_path_while_the_far_end_listens():
    x = torch.cat([speech(5), 1e-4 * torch.randn(60 * RATE), speech(1)])
    near = pad(speech(60, pitch=210), (5 * RATE, RATE))
    assert remaining(x, convolve(x, room()), near) > 25


def test_a_steady_tone_does_not_blow_the_taps_up():
    x = 0.1 * (torch.tensor([[0.17], [0.5], [1.0], [2.0]]) * torch.arange(5 * RATE).double()).sin().float()
    echo = convolve(x, room())
    out = Kalman(NUM_TAPS)(x, echo + 1e-4 * torch.randn_like(x))
    assert (out.taps.norm(dim=-1) < 10 * echo.std(-1) / x.std(-1)).all()
    assert (decibels(echo[:, -RATE:], out.error[:, -RATE:]) > 10).all()


def test_the_levels_of_the_signals_do_not_matter():
    x = speech(2)
    d = convolve(x, room()) + 0.3 * speech(2, pitch=210)
    x_levels = torch.tensor([1, 1e-4, 32768])[:, None, None]
    d_levels = torch.tensor([1, 1e-3, 32768])[:, None]
    errors = Kalman(NUM_TAPS)(x_levels * x, d_levels * d).error / d_levels
    assert decibels(d, errors[0, 0]) > 1
    assert (decibels(errors[0, 0], errors - errors[0, 0]) > 40).all()


def test_a_microphone_that_hears_no_echo_passes_unchanged():
    near = speech(4, pitch=210)
    far = torch.stack([speech(4), 1e-4 * torch.randn_like(near), 0 * near])
    assert (decibels(near, Kalman(NUM_TAPS)(far, near).error - near) > 35).all()


def test_the_error_never_has_more_energy_than_the_microphone():
    """Unrelated tones and sweeps agree for moments, which opens the gate."""
    times = torch.arange(12_000).double()
    phases = (0.17 * times, 0.171 * times, 1e-5 * times**2, 0 * times + 1)
    signals = torch.stack([*(phase.sin() for phase in phases), (0.02 * times).sin().sign()]).float()
    out = Kalman(256)(signals[:, None], signals)
    assert (out.error.double().square().cumsum(-1) <= 1.0001 * signals.double().square().cumsum(-1)).all()
    assert out.output.any() and not out.louder.any()


def speex(far, microphone, frame=160):
    """SpeexDSP's echo canceller, without its preprocessor."""
    name = ctypes.util.find_library("speexdsp")
    if name is None:
        pytest.skip("SpeexDSP is not installed")
    library = ctypes.CDLL(name)
    library.speex_echo_state_init.restype = ctypes.c_void_p
    canceller = ctypes.c_void_p(library.speex_echo_state_init(frame, NUM_TAPS))
    set_sampling_rate = 24
    library.speex_echo_ctl(canceller, set_sampling_rate, ctypes.byref(ctypes.c_int(RATE)))
    signals = pad(torch.stack([microphone, far, 0 * far]), (0, -len(far) % frame))
    integers = array((2**15 * signals).round().clamp(-(2**15), 2**15 - 1).short())
    for buffers in integers.reshape(3, -1, frame).swapaxes(0, 1):
        library.speex_echo_cancellation(canceller, *(ctypes.c_void_p(row.ctypes.data) for row in buffers))
    library.speex_echo_state_destroy(canceller)
    return torch.tensor(integers[2, : len(far)]) / 2**15


def scores(folder, cancel):
    """In dB: the reductions with the far end alone and in double talk; then a talker over the error in three calls."""

    def read(name):
        far, microphone = (
            ts.io.read_audio(folder / f"{name}_{end}.wav").samples[0] for end in ("far", "mic")
        )
        return pad(far, (0, len(microphone) - len(far))).float(), microphone.float()

    def reduction(far, microphone):
        return decibels(cancel(0 * far, microphone), cancel(far, microphone))

    def fidelity(far, echo, talker):
        wanted = cancel(0 * far, talker)  # SpeexDSP has a high-pass filter
        return decibels(wanted, cancel(far, echo + talker) - wanted).clamp_max(60)

    far, echo = read("far_only")
    quiet, near = read("near_only")
    talker = near[: len(far)]
    return torch.stack(
        [
            reduction(far, echo),
            reduction(*read("double_talk")),
            fidelity(far, echo, talker * echo.std() / near.std()),
            fidelity(far, 0, talker),
            fidelity(quiet, 0, near),
        ]
    )


@pytest.mark.host_only
def test_real_calls_are_cleaned_at_least_as_well_as_by_speex(reference):
    ours = scores(reference / "echo", lambda far, microphone: Kalman(NUM_TAPS)(far, microphone).error)
    print("Kalman", ours.numpy().round(2))
    assert (ours >= torch.tensor([9, 0.1, 7, 50, 60])).all()
    theirs = scores(reference / "echo", speex)
    print("SpeexDSP", theirs.numpy().round(2))
    assert (ours >= theirs).all()


@pytest.mark.slow
@pytest.mark.host_only
def test_a_filter_without_a_gate_says_that_it_makes_real_calls_louder(reference):
    engine = ts.filters.FrequencyDomain(NUM_TAPS)
    with pytest.warns(ts.ConvergenceWarning, match="made the signal louder"):
        found = scores(reference / "echo", lambda far, microphone: engine(far, microphone).error)
    print("FrequencyDomain", found.numpy().round(2))
    assert found[1] < -1
