"""Deblurring by unrolled ADMM with a learned CNN prior, beside total variation at its best weight."""

import itertools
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

_WEIGHTS = (2.0, 4.0, 6.0, 9.0, 13.0, 20.0, 40.0)


class Denoiser(nn.Module):
    """A small CNN that predicts the noise, in units of its level. It starts as the identity."""

    def __init__(self, width: int, depth: int) -> None:
        super().__init__()
        sizes = [1, *[width] * (depth - 1), 1]
        self.convolutions = nn.ModuleList(
            nn.Conv2d(a, b, 3, padding=1, bias=False) for a, b in itertools.pairwise(sizes)
        )
        for index, weight in enumerate(self.parameters()):
            nn.init.zeros_(weight) if index == depth - 1 else nn.init.kaiming_normal_(weight)

    def forward(self, x: Tensor, sigma: Tensor) -> Tensor:
        padded = nn.functional.pad(x, (1, 1, 1, 1), mode="replicate")
        features = (x - nn.functional.avg_pool2d(padded, 3, stride=1)) / sigma
        *hidden, last = self.convolutions
        for convolution in hidden:
            features = nn.functional.silu(convolution(features))
        return x - sigma * last(features)


def run(config: DictConfig, folder: Path) -> float | None:
    """Return the PSNR of the trained net on held-out pictures. Given weights, restore a picture with them."""
    data = config.data
    applies = trained.is_asked_for(data)
    job = Job(config, folder, () if applies else ("weights.pt",))
    width = checks.count("data.blur_size", data.blur_size)
    noise = ts.likelihoods.Gaussian(checks.positive("data.noise_std", data.noise_std))
    network = Denoiser(checks.count("width", config.width), checks.count("depth", config.depth, minimum=2))
    layer = job.prepare(instantiate(config.layer), quiet=True)

    def make_model(shape: tuple[int, ...]) -> ts.Model:
        blur = ts.operators.Convolution(torch.ones(width, width) / width**2, shape)
        return ts.Model(blur, noise, ts.priors.PlugAndPlay(network, std=2 * data.noise_std, learnable=True))

    if applies:
        trained.apply(job, make_model, layer)
        return None
    training, held_out = patches.load(data)
    model = make_model((1, data.patch_size, data.patch_size))
    truth = ts.Model(model.operator, noise, ts.priors.TotalVariation())
    y, x = patches.Patches(held_out, truth, checks.count("data.num_tests", data.num_tests)).batch(job.device)
    size = checks.count("batch_size", config.batch_size)
    length = checks.count("epoch_length", config.epoch_length)
    loader = patches.Patches(training, truth, size * length).loader(size)
    module = EngineModule(model, layer, lr=config.lr)
    with job.logging():
        steps = checks.count("steps", config.steps)
        curves = fit(job, "unrolled", module, loader, max_steps=steps, gradient_clip_val=1.0)
        baselines = (
            ts.layers.ADMM(100)(
                ts.Model(model.operator, model.likelihood, ts.priors.TotalVariation(w))(y)
            ).mode
            for w in _WEIGHTS
        )
        # The weight is chosen on the held-out patches themselves, which can only flatter the baseline.
        images = {"observed": y, "total_variation": max(baselines, key=lambda u: psnr(u, x))}
        images["unrolled"] = module(y).mode
        metrics = {f"{name}/psnr": psnr(image, x) for name, image in images.items()}
        figure = Figure(figsize=(15, 3.6), layout="constrained")
        *panels, history = figure.subplots(1, 5)
        for axes, (name, image) in zip(panels, (images | {"truth": x}).items(), strict=True):
            axes.imshow(patches.mosaic(image), cmap="gray", vmin=0, vmax=1)
            score = f": {metrics[f'{name}/psnr']:.2f} dB" if name in images else ""
            axes.set(title=name.replace("_", " ") + score, xticks=[], yticks=[])
        history.plot(*zip(*curves.get("train/loss", []), strict=True))
        history.set(xlabel="step", ylabel="NMSE (dB)", title="training")
        torch.save(model.state_dict(), folder / "weights.pt")
        job.save(figure, metrics)
    job.conclude([f"{name:18}{metrics[f'{name}/psnr']:6.2f} dB" for name in images])
    return metrics["unrolled/psnr"]
