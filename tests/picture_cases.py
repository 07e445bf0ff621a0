"""A small scene and its blurs, made without the library."""

import numpy as np
import scipy.ndimage
import skimage.data

SCENE = skimage.data.camera()[60:252:2, 150:342:2] / 255
STREAK = np.zeros((9, 9))
STREAK[range(9), [1, 2, 3, 4, 4, 4, 5, 7, 8]] = 1 / 9
HOOK = np.zeros((13, 13))
HOOK[2, 2:11] = np.linspace(3, 1, 9)
HOOK[3:11, 10] = np.linspace(1, 0.3, 8)
HOOK /= HOOK.sum()


def spot(side=11, std=1.5):
    line = np.exp(-((np.arange(side) - side // 2) ** 2) / (2 * std**2))
    return np.outer(line, line) / line.sum() ** 2


def photograph(psf, std=0.005, scene=SCENE, seed=0):
    return scipy.ndimage.convolve(scene, psf) + std * np.random.default_rng(seed).normal(size=scene.shape)


def psnr(image, truth=SCENE):
    return -10 * np.log10(np.mean((image - truth) ** 2))


def as_bytes(image):
    return (255 * image.clip(0, 1)).round().astype(np.uint8)
