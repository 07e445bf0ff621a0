"""The error bars of a restoration, and its accuracy."""

from torch import Tensor

from torchssim.imaging.total_variation import posterior_images

from .task import Task, View

__all__ = ["accuracy", "posterior_images", "psnr"]


def psnr(estimate: Tensor, truth: Tensor) -> float:
    """In dB, over all entries, where white is 1."""
    return -10 * (estimate - truth).double().square().mean().clamp_min(1e-20).log10().item()


def accuracy(task: Task | View, images: dict[str, Tensor]) -> dict[str, float]:
    """Of the first image, and of the intervals, as far as a truth allows."""
    metrics = {"std_max": images["std"].max().item() * task.white} if "std" in images else {}
    if (truth := task.truth) is None:
        return metrics
    for name, image in (("psnr_input", task.shown), ("psnr", next(iter(images.values())))):
        metrics[name] = psnr(image, truth)
    if "lower" in images:
        metrics["coverage"] = ((images["lower"] <= truth) & (truth <= images["upper"])).double().mean().item()
    return metrics
