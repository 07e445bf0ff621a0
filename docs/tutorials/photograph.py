"""Restoring a photograph. photograph.md explains each step."""

import matplotlib.pyplot as plt
import numpy as np
import scipy.ndimage
import skimage

import torchssim as ts

random = np.random.default_rng(0)
sharp = skimage.transform.rescale(skimage.data.camera(), 0.5)
psf = ts.imaging.psf.motion(length=13, angle=30)

photo = scipy.ndimage.convolve(sharp, psf) + random.normal(0, 0.005, sharp.shape)
photo[random.random(sharp.shape) < 0.0005] = 1.0  # hot pixels

found = ts.imaging.restore(photo, psf)
print(*found.notes, sep="\n")
print(f"converged: {found.converged}, noise level: {found.noise_std:.4f}")

lower, upper = found.interval(0.9)
coverage = np.mean((lower <= sharp) & (sharp <= upper))
psnr_before = skimage.metrics.peak_signal_noise_ratio(sharp, photo, data_range=1)
psnr_after = skimage.metrics.peak_signal_noise_ratio(sharp, found.mean, data_range=1)
print(f"{psnr_before:.1f} dB to {psnr_after:.1f} dB; the intervals hold {coverage:.0%} of the pixels")

figure, axes = plt.subplots(1, 4, figsize=(10, 2.8), layout="constrained")
axes[0].imshow(photo, cmap="gray", vmin=0, vmax=1)
axes[1].imshow(found.mean, cmap="gray", vmin=0, vmax=1)
axes[2].imshow(found.std, cmap="magma", vmin=0, vmax=0.06)
errors = axes[3].imshow(abs(found.mean - sharp), cmap="magma", vmin=0, vmax=0.06)
figure.colorbar(errors, shrink=0.8)
for panel, title in zip(axes, ["Observed", "Restored", "Predicted error", "Actual error"], strict=True):
    panel.set(title=title, xticks=[], yticks=[])
figure.savefig("photograph.png")
