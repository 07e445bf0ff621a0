"""Training that is stopped anywhere, and started again, ends with the weights of an unbroken run."""

import random

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from torch.utils.data import DataLoader

import torchssim as ts
from torchssim.training import EngineModule, Resumable, Simulated

pytestmark = pytest.mark.host_only


class Killed(Exception):
    pass


class Killer(pl.Callback):
    def __init__(self, step):
        self.step = step

    def on_train_batch_start(self, trainer, *_):
        if trainer.global_step == self.step:
            raise Killed


class Noisy(torch.utils.data.Dataset):
    """It draws on all three global generators."""

    def __len__(self):
        return 6

    def __getitem__(self, index):
        x = torch.randn(4) + index + random.random() + np.random.rand()
        return x[:3], x


def seed_all(seed):
    """Lightning's own function would leave the seed in the environment, for later tests to find."""
    torch.manual_seed(seed)
    np.random.seed(seed)
    random.seed(seed)


def train(path, kind, seed, kill=None, **settings):
    seed_all(0)
    model = ts.Model(ts.operators.Matrix(torch.randn(3, 4)), ts.likelihoods.Gaussian(), ts.priors.L1())
    module, keeper = EngineModule(model, ts.layers.LISTA(model, 2)), Resumable(path, seconds=0)
    loader = Simulated(model, 2, 3).loader() if kind == "simulated" else DataLoader(Noisy(), 2, shuffle=True)
    seed_all(seed)
    quiet = dict.fromkeys(
        ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False
    )
    trainer = pl.Trainer(accelerator="cpu", callbacks=[keeper, Killer(kill)], **quiet, **settings)
    validation = DataLoader(Noisy(), 6) if kind == "validated" else None
    trainer.fit(module, loader, validation, ckpt_path=keeper.saved, weights_only=True)
    return module.state_dict()


@pytest.mark.filterwarnings("ignore::torchssim.ConvergenceWarning", "ignore::UserWarning")
@pytest.mark.parametrize("length", [{"max_epochs": 4}, {"max_steps": 11}], ids=str)
@pytest.mark.parametrize("kind", ["simulated", "shuffled", "validated"])
def test_it_carries_on_exactly(kind, length, tmp_path):
    whole = train(tmp_path / "whole.ckpt", kind, 1, **length)
    for seed, step in enumerate((4, 9), 1):
        with pytest.raises(Killed):
            train(tmp_path / "broken.ckpt", kind, seed, step, **length)
    for _ in range(2):  # the second time, it has finished already
        torch.testing.assert_close(train(tmp_path / "broken.ckpt", kind, 7, **length), whole, rtol=0, atol=0)
