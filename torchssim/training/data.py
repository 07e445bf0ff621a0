"""Training data that a model draws for itself."""

import copy
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, Sampler

from .._base import checks
from ..layers.amp.system import blank_objective
from ..model import Model
from ..priors.splitting.terms import offers


class Simulated(Dataset[tuple[Tensor, Tensor]]):
    """Batches (y, x), with x from a model's prior and y from its likelihood. An index always gives the same batch.

    :meth:`loader` gives new batches in every epoch of a ``Trainer``.

    Args:
        model: It is copied, so training it does not change the data.
        batch_size: Problems in each batch.
        num_batches: The length of an epoch.
        seed: Data with another seed are independent.
        dtype: That of x, by default the one that engines infer; a complex one gives circular signals.
    """

    def __init__(
        self,
        model: Model,
        batch_size: int,
        num_batches: int,
        *,
        seed: int = 0,
        dtype: torch.dtype | None = None,
    ) -> None:
        if not offers(model.prior, "sample"):
            raise ValueError(
                f"model needs a prior with a method sample, which {type(model.prior).__name__} lacks"
            )
        self.model = copy.deepcopy(model).cpu().requires_grad_(False)
        self.dtype = dtype or blank_objective(self.model).zero.dtype
        self.batch_size = checks.count("batch_size", batch_size)
        self.num_batches = checks.count("num_batches", num_batches)
        self.seed = checks.count("seed", seed, minimum=0)

    def __len__(self) -> int:
        return self.num_batches

    def __iter__(self) -> Iterator[tuple[Tensor, Tensor]]:
        return map(self.__getitem__, range(self.num_batches))

    def __getitem__(self, index: int) -> tuple[Tensor, Tensor]:
        generator = torch.Generator().manual_seed(
            int(np.random.SeedSequence([self.seed, index]).generate_state(1)[0])
        )
        shape = (self.batch_size, *self.model.operator.input_shape)
        x = self.model.prior.sample(shape, dtype=self.dtype, generator=generator)
        return self.model.simulate(x, generator), x

    def loader(self) -> DataLoader[tuple[Tensor, Tensor]]:
        """Wrap the data for a ``Trainer``, which divides each epoch's batches among its ranks.

        Returns:
            A loader of the simulated batches.
        """
        return DataLoader(self, batch_size=None, sampler=_Onward(self.num_batches))


class _Onward(Sampler[int]):
    """Each epoch takes the next indices."""

    def __init__(self, length: int) -> None:
        self.length = length
        self.epoch = 0

    def set_epoch(self, epoch: int) -> None:
        self.epoch = epoch

    def __len__(self) -> int:
        return self.length

    def __iter__(self) -> Iterator[int]:
        yield from range(self.epoch * self.length, (self.epoch + 1) * self.length)
