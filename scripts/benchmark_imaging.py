"""The main job: its quality on pictures that no network saw, its error bars, and the time of whole commands.

Run it with nothing else on the machine. docs/benchmarks.md has the method. Most parts need the reference pictures in
TORCHSSIM_REFERENCE, and are skipped without them.
"""

import argparse
import itertools
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import PIL.Image
import scipy.ndimage
import scipy.signal
import scipy.stats
import skimage.data
import skimage.restoration
import tifffile
from timing import empty_compile_cache, start

import torchssim as ts

PICTURES = (
    Path(os.environ.get("TORCHSSIM_REFERENCE", Path(__file__).parents[2] / "shared" / "reference")) / "images"
)
BORDER = 20  # of real photographs, which is left out of their scores
Array = np.ndarray


def read(path: Path) -> Array:
    return np.asarray(PIL.Image.open(path)) / 255


def psnr(image: Array, truth: Array) -> float:
    return float(-10 * np.log10(np.mean((image - truth) ** 2)))


def command(*overrides: str, **files: Array) -> tuple[dict[str, Any], dict[str, Array]]:
    """The metrics, with the process's seconds and gigabytes, and the arrays of a run from an empty cache."""
    with empty_compile_cache(), tempfile.TemporaryDirectory() as top:
        words = [*overrides, "progress=false", f"device={DEVICE}", f"hydra.run.dir={top}/run"]
        for key, array in files.items():
            path = Path(top, f"{key}.png" if array.dtype == np.uint8 else f"{key}.npy")
            PIL.Image.fromarray(array).save(path) if array.dtype == np.uint8 else np.save(path, array)
            words.append(f"data.{key}={path}")
        began = time.perf_counter()
        process = subprocess.Popen(
            [sys.executable, "-m", "torchssim.experiments.cli", *words], stdout=subprocess.DEVNULL
        )
        _, status, usage = os.wait4(process.pid, 0)
        cost = {"seconds": time.perf_counter() - began, "gigabytes": usage.ru_maxrss * 1024 / 1e9}
        if status:
            raise RuntimeError(f"the command failed: {' '.join(words)}")
        metrics = json.loads(Path(top, "run", "metrics.json").read_text())
        return metrics | cost, {path.stem: np.load(path) for path in Path(top, "run").glob("*.npy")}


def peers(observed: Array, psf: Array, score: Callable[[Array], float], pad: str = "edge") -> str:
    """The best scores of scikit-image's filters, whose settings are chosen with the truth in hand."""
    margins = [(size, size) if observed.ndim == 2 else (0, 0) for size in psf.shape]
    padded = np.pad(observed, margins, pad)  # type: ignore[call-overload]
    inside = tuple(
        slice(before, before + side) for (before, _), side in zip(margins, observed.shape, strict=True)
    )
    psf = psf / psf.sum()
    wiener = (
        skimage.restoration.wiener(padded, psf, weight, clip=False) for weight in np.geomspace(1e-4, 1, 13)
    )
    lucy = (
        skimage.restoration.richardson_lucy(padded.clip(0), psf, count, clip=False)
        for count in (5, 10, 20, 40, 80, 160)
    )
    best = [max(score(result[inside]) for result in results) for results in (wiener, lucy)]
    return f"Wiener {best[0]:.2f}, Richardson-Lucy {best[1]:.2f}"


def demonstration() -> None:
    for overrides in ([], ["learned=false"], ["experiment=inpaint"], ["experiment=super_resolution"]):
        found, _ = command(*overrides)
        print(
            f"{' '.join(overrides) or 'default'}: {found['psnr_input']:.2f} to {found['psnr']:.2f} dB, "
            f"coverage {found['coverage']:.1%}, {found['seconds']:.1f} s"
        )
    truth = skimage.data.camera().reshape(256, 2, 256, 2).mean((1, 3)) / 255
    psf = np.ones((5, 5)) / 25
    blurred = scipy.ndimage.convolve(truth, psf, mode="wrap")
    observed = blurred + blurred.std() / 100 * np.random.default_rng(0).normal(size=truth.shape)
    print(peers(observed, psf, lambda image: psnr(image, truth), "wrap"))


def aligned(truth: Array, image: Array) -> Array:
    """``truth``, shifted onto ``image`` to a quarter of a pixel."""

    def score(moved: Array) -> float:
        return psnr(inner(image), inner(moved))

    whole = max(
        itertools.product(range(-7, 8), repeat=2), key=lambda shift: score(np.roll(truth, shift, (0, 1)))
    )
    shifts = itertools.product(np.arange(-0.75, 0.8, 0.25), repeat=2)
    return max((scipy.ndimage.shift(truth, np.add(whole, shift), order=1) for shift in shifts), key=score)


def inner(image: Array) -> Array:
    return image[BORDER:-BORDER, BORDER:-BORDER]


def shake(*overrides: str) -> None:
    rows = []
    for path in sorted(PICTURES.glob("shake/*_kernel*.png")):
        psf = np.load(PICTURES / f"kernels/{path.stem[-1]}.npy")
        metrics, found = command(*overrides, observed=np.asarray(PIL.Image.open(path)), psf=psf)
        truth = inner(aligned(read(path.with_name(f"{path.stem[0]}_truth.png")), found["mean"]))
        covered = (inner(found["lower"]) <= truth) & (truth <= inner(found["upper"]))
        scores = [psnr(inner(image).clip(0, 1), truth) for image in (read(path), found["mean"])]
        rows.append([*scores, covered.mean(), metrics["seconds"]])
        others = peers(read(path), psf, lambda image: psnr(inner(image).clip(0, 1), truth))  # noqa: B023
        print(f"{path.name}: {scores[1]:.2f} dB, coverage {covered.mean():.1%}; {others}")
    print("mean: {:.2f} to {:.2f} dB, coverage {:.1%}, {:.1f} s".format(*np.mean(rows, 0)))


def coverage() -> None:
    """Each picture under three blurs, with each noise level once."""
    rng = np.random.default_rng(0)
    named = [ts.imaging.psf.gaussian(1.6), ts.imaging.psf.disk(3), ts.imaging.psf.motion(13, 30)]
    psfs = itertools.cycle(
        [*(psf.numpy() for psf in named), *(np.load(PICTURES / f"kernels/{n}.npy") for n in (1, 4))]
    )
    for folder in ("set12", "colour"):
        rows = []
        for path, std in itertools.product(sorted(PICTURES.glob(f"{folder}/*.png")), (0.003, 0.01, 0.03)):
            psf = next(psfs)
            scene = np.atleast_3d(read(path))
            blurred = scipy.signal.convolve(scene, psf[..., None] / psf.sum(), "valid")
            reach = len(psf) // 2
            truth = scene[reach:-reach, reach:-reach]
            found = ts.imaging.restore((blurred + std * rng.normal(size=truth.shape)).astype(np.float32), psf)
            lower, upper = found.interval(0.9)
            correlation = scipy.stats.spearmanr(found.std.ravel(), abs(found.mean - truth).ravel())[0]
            rows.append(
                [
                    np.mean((lower <= truth) & (truth <= upper)),
                    correlation,
                    psnr(found.mean, truth),
                    found.converged,
                ]
            )
        shares, correlations, scores, passed = np.transpose(rows)
        print(
            f"{folder}: coverage {shares.mean():.1%} ({shares.min():.1%} to {shares.max():.1%}), rank correlation "
            f"{correlations.mean():.2f}, {scores.mean():.2f} dB, {passed.sum():.0f} of {len(rows)} converged"
        )


def faults() -> None:
    truth = read(PICTURES / "set12/01.png")[30:126, 70:166]
    rng = np.random.default_rng(0)
    spot = ts.imaging.psf.gaussian(1.5).numpy()
    streak = ts.imaging.psf.motion(11, 50).numpy()
    noise = rng.normal(size=truth.shape)
    grain = scipy.ndimage.gaussian_filter(noise, 0.7)
    blurred = scipy.ndimage.convolve(truth, spot)
    clean = blurred + 0.005 * noise
    chosen = rng.random(truth.shape) < 0.0005
    lit = np.where(scipy.ndimage.binary_dilation(chosen), 10, truth)
    cases: dict[str, tuple[Array, Array, dict[str, Any]]] = {
        "clean control": (clean, spot, {}),
        "hot pixels": (np.where(chosen, 1, clean), spot, {}),
        "NaN pixels": (np.where(chosen, np.nan, clean), spot, {}),
        "PSF on an offset": (clean, np.pad(spot, 9) + spot.max() / 40, {}),
        "PSF in FFT order": (clean, np.fft.ifftshift(np.pad(spot, 9)), {}),
        "correlated noise": (blurred + 0.01 * grain / grain.std(), spot, {}),
        "saturation": ((scipy.ndimage.convolve(lit, streak) + 0.003 * noise).clip(0, 1), streak, {}),
        "gamma": (
            scipy.ndimage.convolve(truth**2.2, streak) ** (1 / 2.2) + 0.004 * noise,
            streak,
            {"gamma": 2.2},
        ),
        "30 photons": (rng.poisson(30 * blurred) / 30, spot, {"likelihood": "poisson"}),
    }
    for name, (observed, psf, options) in cases.items():
        wanted = lit.clip(0, 1) if name == "saturation" else truth
        found = ts.imaging.restore(observed.astype(np.float32), psf, **options)
        before = psnr(np.where(np.isnan(observed), clean, observed), wanted)
        print(f"{name}: {before:.1f} to {psnr(found.mean.clip(0, 1), wanted):.1f} dB")


def hubble() -> None:
    galaxy, psf = (
        ts.io.read_stack(PICTURES / f"hubble/{name}.fits[1]").pixels.squeeze().numpy()
        for name in ("galaxies", "psfs")
    )
    galaxy = galaxy[38:118, 31:111]
    metrics, found = command(observed=galaxy, psf=psf)
    radius = np.hypot(*np.mgrid[-40:40, -40:40])
    scatter = found["mean"][radius > 32].std() / galaxy[radius > 32].std()
    flux = found["mean"][radius < 25].sum() / galaxy[radius < 25].sum()
    print(f"noise {metrics['noise_std']:.5f}, {metrics['seconds']:.0f} s")
    print(f"the sky's scatter × {scatter:.2f}, the galaxy's flux × {flux:.3f}")


def microscopy() -> None:
    stack, psf, truth = (
        tifffile.imread(PICTURES / f"microscopy/bars{end}.tif") for end in ("", "_psf", "_truth")
    )

    def correlation(image: Array) -> float:
        return float(np.corrcoef(image.ravel(), truth.ravel())[0, 1])

    metrics, found = command(observed=stack, psf=psf)
    print(
        f"correlation {correlation(stack):.3f} to {correlation(found['mean']):.3f}, {metrics['seconds']:.0f} s"
    )
    print(peers(stack / stack.max(), psf, correlation))


def large() -> None:
    truth = np.tile(skimage.data.coffee(), (8, 7, 1))[:3000, :4000].astype(np.float32) / 255
    psf = ts.imaging.psf.motion(15, 30).numpy()
    observed = scipy.ndimage.convolve(truth, psf[..., None]) + np.random.default_rng(0).normal(
        0, 0.005, truth.shape
    )
    metrics, found = command(observed=(255 * observed.clip(0, 1)).round().astype(np.uint8), psf=psf)
    print(
        f"{psnr(observed, truth):.1f} to {psnr(found['mean'], truth):.1f} dB, {metrics['seconds']:.0f} s, "
        f"{metrics['gigabytes']:.1f} GB"
    )


PARTS: dict[str, Callable[[], None]] = {
    "demonstration": demonstration,
    "shake": shake,
    "shake_total_variation": lambda: shake("learned=false"),
    "coverage": coverage,
    "faults": faults,
    "hubble": hubble,
    "microscopy": microscopy,
    "large": large,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    arguments = start(__doc__, parser)
    DEVICE = arguments.device
    for part in arguments.parts:
        print(f"\n{part}", flush=True)
        if part in ("demonstration", "large") or PICTURES.is_dir():
            PARTS[part]()
        else:
            print("skipped: set TORCHSSIM_REFERENCE")
