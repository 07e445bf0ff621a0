"""Learns a blur kernel and a prior's weight by backpropagating through a Langevin sampler's posterior mean."""

import copy
import warnings
from pathlib import Path

import torch
from hydra.utils import instantiate
from matplotlib.figure import Figure
from omegaconf import DictConfig
from torch import Tensor, nn

import torchssim as ts
from torchssim import checks
from torchssim.experiments import Job, fit
from torchssim.experiments.imaging import patches, trained
from torchssim.experiments.imaging.measures import psnr
from torchssim.training import EngineModule

_WEIGHTS = (8.0, 14.0, 24.0, 40.0)


class UnknownBlur(nn.Module):
    """A model whose kernel is a softmax, and so stays positive and sums to 1."""

    def __init__(self, kernel: Tensor, noise_std: float, weight: float, smoothing: float) -> None:
        super().__init__()
        self.logits = nn.Parameter(kernel.clamp_min(1e-12).log())
        self.likelihood = ts.likelihoods.Gaussian(noise_std)
        self.prior = ts.priors.TotalVariation(weight, smoothing, learnable=True)

    @property
    def kernel(self) -> Tensor:
        return self.logits.flatten().softmax(0).view_as(self.logits)

    def forward(self, y: Tensor) -> ts.Posterior:
        return ts.Model(ts.operators.Convolution(self.kernel, y.shape[-3:]), self.likelihood, self.prior)(y)


def run(config: DictConfig, folder: Path) -> float | None:
    """Return the PSNR of the posterior mean on held-out pictures. Given weights, restore a picture with them."""
    data = config.data
    applies = trained.is_asked_for(data)
    job = Job(config, folder, () if applies else ("weights.pt",))
    side = data.patch_size
    width = checks.count("data.blur_size", data.blur_size)
    noise = checks.positive("data.noise_std", data.noise_std)
    if applies:
        samples = checks.count("test_samples", config.test_samples)
        untrained = UnknownBlur(torch.ones(width, width), noise, config.weight, config.smoothing)
        trained.apply(job, lambda _: untrained, job.prepare(instantiate(config.sampler, num_samples=samples)))
        return None
    training, held_out = patches.load(data)
    offsets = torch.arange(width) - width // 2
    kernels = {"true": torch.eye(width) / width, "first": (-(offsets[:, None] ** 2 + offsets**2) / 3).exp()}
    kernels["first"] /= kernels["first"].sum()
    blur = ts.operators.Convolution(kernels["true"], (1, side, side))
    truth = ts.Model(blur, ts.likelihoods.Gaussian(noise), ts.priors.TotalVariation())
    y, x = patches.Patches(held_out, truth, checks.count("data.num_tests", data.num_tests)).batch(job.device)
    size = checks.count("batch_size", config.batch_size)
    length = checks.count("epoch_length", config.epoch_length)
    loader = patches.Patches(training, truth, size * length).loader(size)
    model = UnknownBlur(kernels["first"], noise, config.weight, config.smoothing)
    sampler = job.prepare(instantiate(config.sampler), quiet=True)
    # The chains are short on purpose: they are layers of a network.
    with job.logging(), warnings.catch_warnings(action="ignore", category=ts.ConvergenceWarning):
        steps = checks.count("steps", config.steps)
        curves = fit(job, "sampler", EngineModule(model, sampler, lr=config.lr), loader, max_steps=steps)
        longer = copy.copy(sampler)
        longer.num_samples = checks.count("test_samples", config.test_samples)

        def best(kernel: Tensor) -> Tensor:
            models = (UnknownBlur(kernel, noise, w, config.smoothing).to(job.device) for w in _WEIGHTS)
            return max((longer(other(y)).mean for other in models), key=lambda u: psnr(u, x))

        images = {"observed": y, "first": best(kernels["first"]), "learned": longer(model(y)).mean}
        images["true"] = best(kernels["true"])
        kernels["learned"] = model.kernel.cpu()
        metrics = {f"{name}/psnr": psnr(image, x) for name, image in images.items()}
        metrics["kernel_error"] = (kernels["learned"] - kernels["true"]).abs().sum().item() / 2
        metrics["weight"] = model.prior.weight.item()
        figure = Figure(figsize=(12, 6.5), layout="constrained")
        top, bottom = figure.subplots(2, 4)
        for above, below, (name, image) in zip(top, bottom, images.items(), strict=True):
            above.imshow(patches.mosaic(image), cmap="gray", vmin=0, vmax=1)
            above.set(title=f"{name}: {metrics[f'{name}/psnr']:.2f} dB", xticks=[], yticks=[])
            if name in kernels:
                below.imshow(kernels[name], vmin=0, vmax=1 / width)
                below.set(title=f"{name} kernel", xticks=[], yticks=[])
        bottom[0].plot(*zip(*curves.get("train/loss", []), strict=True))
        bottom[0].set(xlabel="step", ylabel="NMSE (dB)", title="training")
        torch.save(model.state_dict(), folder / "weights.pt")
        job.save(figure, metrics)
    labels = (
        "The observation",
        "The first kernel, at its best weight",
        "Learned",
        "The true kernel, at its best weight",
    )
    lines = [
        f"{label:38}{metrics[f'{name}/psnr']:6.2f} dB" for label, name in zip(labels, images, strict=True)
    ]
    job.conclude(
        [
            *lines,
            f"{metrics['kernel_error']:.0%} of the kernel's mass is misplaced; the weight is {metrics['weight']:.3g}.",
        ]
    )
    return metrics["learned/psnr"]
