"""The learned prior for pictures."""

import os

from .._base.tensors import Value
from ..networks.weights import PriorNetworks
from .plug_and_play import PlugAndPlay


class LearnedDenoiser(PlugAndPlay):
    """A :class:`PlugAndPlay` prior with the package's own small denoiser, for ``(channels, height, width)``.

    Three channels are taken as RGB, and any other number one by one. The denoiser has no units of its own. It learned
    from photographs, so it can invent detail that looks like them.

    Args:
        std: The noise level at which engines that take gradient steps use it.
        weight: Scales the prior's energy.
        learnable: Whether ``std``, ``weight`` and the denoiser's own weights are trained.
        path: A file that ``experiment=train_prior`` wrote; by default, the one in the package.

    Example:
        >>> import torch
        >>> noisy = 0.5 + 0.1 * torch.randn(1, 32, 32)
        >>> bool(LearnedDenoiser().denoise(noisy, torch.tensor(0.1)).std() < 0.02)
        True
    """

    def __init__(
        self,
        std: Value = 0.02,
        weight: Value = 1.0,
        learnable: bool = False,
        path: str | os.PathLike[str] | None = None,
    ) -> None:
        denoiser = PriorNetworks.load(path).denoiser.requires_grad_(learnable)
        super().__init__(denoiser, std, weight, learnable)
