"""A small network learns to set NLMS's step size for each sample, by backpropagation through the filter."""

from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure
from omegaconf import DictConfig
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset

import torchssim as ts
from torchssim import checks
from torchssim.experiments import Curves, Job, fit
from torchssim.experiments.data.echoes import coloured_noise, convolve, decibels, echo_path, frame_power
from torchssim.training import EngineModule

_FRAME = 32
_SMOOTHED_SAMPLES = 4
_FIXED_STEPS = torch.logspace(-2, 0.25, 19)


class Calls(Dataset[tuple[Tensor, Tensor]]):
    """Batches of the signals x and d, ``(batch, 2, time)``, and the echo in d. An index always gives the same batch.

    Each call has its own noise level, one change of its echo path, and one burst of talk at the near end.
    """

    def __init__(self, data: DictConfig, batch_size: int, num_batches: int, seed: int) -> None:
        self.num_taps = checks.count("data.num_taps", data.num_taps)
        self.length = checks.count("data.length", data.length, 2 * _FRAME) // _FRAME * _FRAME
        self.batch_size = batch_size
        self.num_batches = num_batches
        self.seed = seed

    def __len__(self) -> int:
        return self.num_batches

    def __getitem__(self, index: int) -> tuple[Tensor, Tensor]:
        generator = torch.Generator().manual_seed(1_000_003 * self.seed + index)
        size = self.batch_size
        x, talk, noise = (
            coloured_noise(size, self.length, correlation, generator) for correlation in (0.5, 0.5, 0)
        )
        before, after = (
            convolve(x, echo_path(size, self.num_taps, self.num_taps, generator)) for _ in range(2)
        )
        change, burst, noisiness = torch.rand(3, size, 1, generator=generator)
        times = torch.arange(self.length) / self.length
        echo = torch.where(times < 0.3 + 0.5 * change, before, after)
        talking = (times - 0.25 - 0.6 * burst).abs() < 0.08
        return torch.stack([x, echo + talking * talk + 10 ** (noisiness - 2) * noise], 1), echo


class ControlledNLMS(nn.Module):
    """NLMS whose step for each sample comes from a network, which sees only the present and the past.

    A recurrent cell sums up the frames so far. A second layer adds the level of the latest errors, so that the step
    can fall within a few samples when the near end starts to talk.
    """

    def __init__(self, num_taps: int, hidden_size: int) -> None:
        super().__init__()
        self.filter = ts.filters.NLMS(num_taps, progress=False)
        self.cell = nn.GRUCell(5, hidden_size)
        self.from_memory = nn.Linear(hidden_size, hidden_size)
        self.from_error = nn.Linear(1, hidden_size)
        self.head = nn.Linear(hidden_size, 1)

    def forward(self, signals: Tensor) -> tuple[Tensor, Tensor]:
        """The estimate of the echo, and the step sizes."""
        x, d = signals.unbind(1)
        num_taps = self.filter.num_taps
        state = None
        outputs = []
        steps = []
        regressors = nn.functional.pad(x, (num_taps - 1, 0)).unfold(-1, num_taps, 1).flip(-1)
        taps = x.new_zeros(len(x), num_taps)
        memory = x.new_zeros(len(x), self.cell.hidden_size)
        trend = torch.zeros_like(taps)
        recent = x.new_zeros(len(x), _SMOOTHED_SAMPLES - 1)
        for rows, far, near in zip(*(signal.split(_FRAME, 1) for signal in (regressors, x, d)), strict=True):
            error = near - (rows @ taps[..., None])[..., 0]  # of the taps that the frame starts with
            recent = torch.cat([recent[:, 1 - _SMOOTHED_SAMPLES :], error], -1)
            level = _level(recent.unfold(-1, _SMOOTHED_SAMPLES, 1))
            hidden = (self.from_memory(memory)[:, None] + self.from_error(level[..., None])).tanh()
            steps.append(1.5 * (3 * self.head(hidden)[..., 0]).sigmoid())
            out = self.filter(far, near, state, step_size=steps[-1])
            outputs.append(out.output)
            taps = out.taps.detach()
            state = out.state
            # A wrong path leaves errors that follow the input, which talk at the near end does not.
            unit, estimate = (nn.functional.normalize(signal, dim=-1) for signal in (error, near - error))
            trend = torch.lerp((unit[:, None] @ rows)[:, 0], trend, 0.7)
            features = [_level(error), _level(out.error.detach()), _level(near), 4 * _level(5 * trend) - 1]
            memory = self.cell(torch.stack([*features, 2 * (unit * estimate).sum(-1)], -1), memory)
        return torch.cat(outputs, -1), torch.cat(steps, -1)


def _level(signal: Tensor) -> Tensor:
    return (signal.square().mean(-1) + 1e-6).log10() / 2 + 0.5


def _residual_db(output: Tensor, echo: Tensor) -> Tensor:
    """The echo that is left in each frame; all of it would be about 0 dB."""
    return decibels(frame_power(output - echo, _FRAME))


def _loss(result: tuple[Tensor, Tensor], echo: Tensor) -> Tensor:
    return _residual_db(result[0], echo).mean()


def run(config: DictConfig, folder: Path) -> float:
    """Return the mean residual echo under the controller, on calls that it has not seen, in dB."""
    job = Job(config, folder)
    num_steps, batch_size, hidden_size, num_test_calls = (
        checks.count(key, config[key]) for key in ("num_steps", "batch_size", "hidden_size", "num_test_calls")
    )
    training = Calls(config.data, batch_size, num_steps, seed=2 * config.seed)
    signals, echo = (
        t.to(job.device) for t in Calls(config.data, num_test_calls, 1, seed=2 * config.seed + 1)[0]
    )
    controlled = ControlledNLMS(training.num_taps, hidden_size)
    module = EngineModule(nn.Identity(), controlled, loss=_loss, lr=config.lr)
    with job.logging():
        loader = DataLoader(training, batch_size=None)
        curves = fit(
            job, "controller", module, loader, max_steps=num_steps, gradient_clip_val=1.0, log_every_n_steps=1
        )
        output, steps = controlled(signals)
        learned = _residual_db(output, echo).cpu()
        # The best fixed step is chosen on the test calls themselves, which can only flatter it.
        sweep = controlled.filter(*signals.unbind(1), step_size=_FIXED_STEPS[:, None, None])
        fixed = _residual_db(sweep.output, echo).cpu()
        best = int(fixed.mean((1, 2)).argmin())
        metrics: dict[str, Any] = {
            "controller_db": learned.mean().item(),
            "best_fixed_db": fixed[best].mean().item(),
            "best_fixed_step": _FIXED_STEPS[best].item(),
        }
        near_end = decibels(frame_power(signals[0, 1] - echo[0], _FRAME)).cpu()
        job.save(_draw(curves, fixed, best, learned, near_end, steps[0].cpu()), metrics)
    job.conclude(
        [
            f"Mean residual echo on {num_test_calls} new calls:",
            f"  best fixed step ({metrics['best_fixed_step']:.2f}) {metrics['best_fixed_db']:7.1f} dB",
            f"  learned controller     {metrics['controller_db']:7.1f} dB",
        ]
    )
    return metrics["controller_db"]


def _draw(
    curves: Curves, fixed: Tensor, best: int, learned: Tensor, near_end: Tensor, steps: Tensor
) -> Figure:
    figure = Figure(figsize=(12, 8), layout="constrained")
    panels = figure.subplot_mosaic([["training", "sweep"], ["call", "call"], ["steps", "steps"]])
    panels["training"].plot(*zip(*curves["train/loss"], strict=True), color="C1")
    panels["training"].set(xlabel="training step", ylabel="residual echo, dB")
    panels["sweep"].semilogx(_FIXED_STEPS, fixed.mean((1, 2)), label="fixed step")
    panels["sweep"].axhline(learned.mean().item(), color="C1", label="controller")
    panels["sweep"].set(xlabel="step size", ylabel="on new calls, dB")
    panels["sweep"].legend()
    samples = _FRAME * (torch.arange(len(near_end)) + 0.5)
    panels["call"].plot(samples, near_end, color="silver", label="near-end talk and noise")
    panels["call"].plot(samples, fixed[best, 0], label="residual echo, best fixed step")
    panels["call"].plot(samples, learned[0], label="residual echo, controller")
    panels["call"].set(ylabel="one call, dB")
    panels["call"].legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3)
    panels["steps"].sharex(panels["call"])
    panels["steps"].axhline(_FIXED_STEPS[best].item())
    panels["steps"].plot(steps, color="C1", linewidth=0.7)
    panels["steps"].set(xlabel="sample", ylabel="step size")
    return figure
