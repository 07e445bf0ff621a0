"""Callbacks for engines: ``engine(problem, callbacks=[...])`` calls each with a :class:`Progress`."""

import os
from typing import Any

from torch import Tensor

from ._base import checks
from ._base.devices import widen
from ._base.events import open_writer
from ._base.progress import Progress

__all__ = ["Progress", "TensorBoard", "open_writer"]


class TensorBoard:
    """Logs a run's metrics, averaged over chains and problems, and pictures of its iterate.

    Args:
        writer: A ``SummaryWriter`` (in Lightning, ``self.logger.experiment``), or a folder for a new one.
        prefix: The group under which the tags appear.
        num_images: How many pictures to log over the run, of the first chain and problem. The iterate
            must be ``(..., 1 or 3, height, width)``; values are clipped to [0, 1].
    """

    def __init__(self, writer: Any, prefix: str = "torchssim", num_images: int = 0) -> None:
        self._owns_writer = isinstance(writer, str | os.PathLike)
        self.writer = open_writer(writer) if self._owns_writer else writer
        self.prefix = prefix
        self.num_images = checks.count("num_images", num_images, minimum=0)
        self._last_iteration = 0

    def __call__(self, progress: Progress) -> None:
        for name, value in progress.metrics.items():
            self.writer.add_scalar(f"{self.prefix}/{name}", widen(value).mean().item(), progress.iteration)
        before = self._last_iteration if self._last_iteration < progress.iteration else 0
        self._last_iteration = progress.iteration
        if (
            progress.iteration * self.num_images // progress.total
            > before * self.num_images // progress.total
        ):
            self.writer.add_image(f"{self.prefix}/iterate", _picture(progress.position), progress.iteration)
        if self._owns_writer:
            self.writer.flush()


def _picture(position: Tensor | dict[str, Tensor]) -> Tensor:
    if not isinstance(position, Tensor) or position.ndim < 3 or position.shape[-3] not in (1, 3):
        raise ValueError("num_images needs an iterate of shape (..., 1 or 3, height, width)")
    image = position.reshape(-1, *position.shape[-3:])[0]
    return (image.abs() if image.is_complex() else image).nan_to_num().clamp(0, 1).cpu()
