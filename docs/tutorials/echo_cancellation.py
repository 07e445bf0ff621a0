"""Echo cancellation. echo_cancellation.md explains each step."""

import matplotlib.pyplot as plt
import numpy as np
import scipy.signal
import torch

import torchssim as ts

RATE = 8000
random = np.random.default_rng(0)
time = np.arange(9 * RATE) / RATE


def voice(syllables_per_second):
    sound = scipy.signal.lfilter([1], [1, -0.8], random.normal(0, 0.1, len(time)))
    return sound * (0.1 + np.sin(np.pi * syllables_per_second * time) ** 2)


room = np.pad(random.normal(0, 0.06, 700) * np.exp(-np.arange(700) / 120), (100, 0))  # a delay, then decay
far = voice(3.1)
near = 0.6 * voice(4.3) * ((time > 4) & (time < 6)) + random.normal(0, 3e-4, len(time))
microphone = scipy.signal.lfilter(room, [1], far) + near
far, near, microphone = torch.tensor(np.stack([far, near, microphone]), dtype=torch.float32)

nlms_cleaned = ts.filters.NLMS(num_taps=1024, step_size=0.5)(far, microphone).error

kalman = ts.filters.Kalman(num_taps=1024)
state = None
frames = []
for far_frame, microphone_frame in zip(far.split(160), microphone.split(160), strict=True):
    result = kalman(far_frame, microphone_frame, state=state)
    state = result.state
    frames.append(result.error)
cleaned = torch.cat(frames)
ts.io.write_audio("cleaned.wav", cleaned, RATE)


def echo_level(signal):
    """In dB, for each quarter of a second."""
    return 10 * (signal - near).reshape(-1, RATE // 4).square().mean(-1).log10()


for name, signal in {"Microphone": microphone, "NLMS": nlms_cleaned, "Kalman": cleaned}.items():
    print(f"{name}: {echo_level(signal)[16:24].mean():.0f} dB of echo during double talk")

figure, (waves, levels) = plt.subplots(2, figsize=(10, 4.2), sharex=True, layout="constrained")
waves.plot(time, microphone, color="0.7", linewidth=0.5)
waves.plot(time, cleaned, color="C0", linewidth=0.5)
waves.set(ylabel="Amplitude", xlim=(0, 9))
middles = time[RATE // 8 :: RATE // 4]
levels.plot(middles, echo_level(microphone), color="0.7", label="Microphone")
levels.plot(middles, echo_level(nlms_cleaned), color="C1", label="Cleaned by NLMS")
levels.plot(middles, echo_level(cleaned), color="C0", label="Cleaned by Kalman")
levels.axvspan(4, 6, color="0.93", label="Double talk")
levels.set(xlabel="Seconds", ylabel="Echo (dB)")
figure.legend(loc="outside upper center", ncols=4, frameon=False)
figure.savefig("echo_cancellation.png")
