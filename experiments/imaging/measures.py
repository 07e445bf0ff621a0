"""The error bars of a restoration, and its accuracy."""

from statistics import NormalDist

from torch import Tensor

import torchssim as ts

from .task import Task

_LEVEL = 0.9
# Quantiles of fewer stored draws are too coarse, and the interval becomes mean ± 1.645 std.
_MIN_DRAWS_FOR_QUANTILES = 100


def posterior_images(mean: Tensor, std: Tensor, samples: Tensor | None) -> dict[str, Tensor]:
    """These, with the bounds of the 90% intervals."""
    if samples is not None and samples.shape[:2].numel() >= _MIN_DRAWS_FOR_QUANTILES:
        lower, upper = ts.diagnostics.credible_interval(samples, _LEVEL)
    else:
        half_width = NormalDist().inv_cdf((1 + _LEVEL) / 2) * std
        lower, upper = mean - half_width, mean + half_width
    return {"mean": mean, "std": std, "lower": lower, "upper": upper}


def psnr(estimate: Tensor, truth: Tensor) -> float:
    """In dB, over all entries, where white is 1."""
    return -10 * (estimate - truth).double().square().mean().clamp_min(1e-20).log10().item()


def accuracy(task: Task, images: dict[str, Tensor]) -> dict[str, float]:
    """Of the first image, and of the intervals, as far as a truth allows."""
    metrics = {"std_max": images["std"].max().item() * task.white} if "std" in images else {}
    if (truth := task.truth) is None:
        return metrics
    for name, image in (("psnr_input", task.shown), ("psnr", next(iter(images.values())))):
        metrics[name] = psnr(image, truth)
    if "lower" in images:
        metrics["coverage"] = ((images["lower"] <= truth) & (truth <= images["upper"])).double().mean().item()
    return metrics
