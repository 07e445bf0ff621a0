"""The optimizers in a Lightning ``Trainer``."""

import pytest
import pytorch_lightning as pl
import torch
from optim_cases import (
    BY_ROWS,
    FINITE_SUMS,
    METHODS,
    classification,
    elastic_net_optimum,
    logistic_loss,
    name_of,
)
from oracles import close
from torch.utils.data import DataLoader, TensorDataset

import torchssim as ts
from torchssim import optim
from torchssim.training import FiniteSumCallback

pytestmark = [
    pytest.mark.host_only,
    pytest.mark.filterwarnings("ignore:.*(many workers|LeafSpec|resuming from a checkpoint)"),
]
PENALTY = ts.priors.ElasticNet(0.5, 0.1)


class Regression(pl.LightningModule):
    def __init__(self, method, data, num_batches=3, lr=0.5):
        super().__init__()
        self.x, self.norm = (
            torch.nn.Parameter(torch.zeros(data[0].shape[1])),
            torch.nn.BatchNorm1d(1, affine=False),
        )
        self.method, self.settings = method, {"lr": lr, "regularizer": PENALTY}
        if method in FINITE_SUMS:
            self.settings["num_batches"] = num_batches
        if method in BY_ROWS:
            self.settings |= {"matrix": data[0], "y": data[1], "likelihood": ts.likelihoods.Logistic()}
        if method is optim.S3MG:
            self.settings |= {
                "regularizer": ts.priors.Gaussian(std=0.7),
                "likelihood": ts.likelihoods.Gaussian(2.0),
            }
            self.settings["y"] = 4 * data[1] - 2  # the quadratic bound of the logistic loss at zero

    def training_step(self, batch, batch_idx):
        self.norm(batch[0][:, :1])
        self.log("rows", float(len(batch[1])), on_step=False, on_epoch=True, reduce_fx="sum", batch_size=1)
        return {"loss": logistic_loss(*batch, self.x)}

    def configure_optimizers(self):
        return self.method([self.x], **self.settings)


def fit(module, loader, ckpt_path=None, **settings):
    quiet = {"enable_checkpointing": False, "enable_progress_bar": False, "enable_model_summary": False}
    defaults = {"accelerator": "cpu", "logger": False, "callbacks": [FiniteSumCallback()], "max_epochs": 1}
    trainer = pl.Trainer(**(quiet | defaults | settings))
    trainer.fit(module, loader, ckpt_path=ckpt_path)
    return trainer


def fixed(data, **settings):
    return DataLoader(TensorDataset(*data), batch_sampler=optim.FixedBatches(len(data[1]), 18), **settings)


@pytest.fixture
def data():
    return classification(53, 3)


@pytest.mark.parametrize("method", METHODS, ids=name_of)
def test_every_method_trains(method, data):
    module = Regression(method, data, lr={optim.ProxAdam: 0.02, optim.NaturalGradient: 0.05}.get(method, 0.3))
    with fit(module, fixed(data), max_epochs=10).optimizers[0].estimate():
        value = logistic_loss(*data, module.x) + PENALTY.energy(module.x)
    start, best = logistic_loss(*data, torch.zeros(3)), elastic_net_optimum(*data, 0.05, 0.45)[1]
    assert value - best < 0.5 * (start - best)


@pytest.mark.parametrize("method", [optim.SAGA, optim.SVRG, optim.Finito], ids=name_of)
@pytest.mark.parametrize("sequential", [False, True])
def test_the_callback_brings_indices_sizes_and_snapshots(method, sequential, data):
    """The sequential loader's last batch has 3 rows, and the others 25."""
    module = Regression(method, data)
    trainer = fit(module, DataLoader(TensorDataset(*data), 25) if sequential else fixed(data), max_epochs=35)
    close(module.x.detach(), elastic_net_optimum(*data, 0.05, 0.45)[0], 1e-6)
    assert module.norm.num_batches_tracked == 105 and trainer.callback_metrics["rows"] == 53


@pytest.mark.parametrize("method", [optim.SAGA, optim.S2GD], ids=name_of)
def test_a_checkpoint_resumes_bit_for_bit(method, data, tmp_path):
    whole, resumed = Regression(method, data), Regression(method, data)
    fit(whole, fixed(data), max_epochs=5)
    fit(Regression(method, data), fixed(data), max_epochs=2).save_checkpoint(tmp_path / "run.ckpt")
    assert torch.load(tmp_path / "run.ckpt", weights_only=True)["optimizer_states"][0]["format_version"] == 2
    fit(resumed, fixed(data), tmp_path / "run.ckpt", max_epochs=5)
    assert torch.equal(whole.x, resumed.x)


def test_a_loader_that_reads_ahead_changes_nothing(data):
    plain, ahead = Regression(optim.SAGA, data), Regression(optim.SAGA, data)
    fit(plain, fixed(data), max_epochs=3)
    fit(ahead, fixed(data, num_workers=1, persistent_workers=True), max_epochs=3)
    assert torch.equal(plain.x, ahead.x)


@pytest.mark.parametrize("method", [optim.SVRG, optim.BlockSGD, optim.ProxAdam], ids=name_of)
def test_mixed_precision_with_a_scaler_which_passes_no_closure(method, float32):
    data = classification(53, 3)
    plugin = pl.plugins.MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu", init_scale=16.0))
    module = Regression(method, data, lr=0.02 if method is optim.ProxAdam else 0.2)
    fit(module, fixed(data), max_epochs=20, plugins=[plugin])
    close(module.x.detach(), elastic_net_optimum(*(each.double() for each in data), 0.05, 0.45)[0], 0.1)


@pytest.mark.parametrize("method, algorithm", [(optim.SVRG, "norm"), (optim.SAGA, "value")], ids=name_of)
def test_clipping_bounds_the_steps_and_keeps_the_optimum(method, algorithm, data):
    clipping = {"gradient_clip_val": 0.05, "gradient_clip_algorithm": algorithm}
    first, module = Regression(method, data), Regression(method, data)
    fit(first, fixed(data), max_steps=1, **clipping)
    close(first.x.detach().norm(2 if algorithm == "norm" else torch.inf), 0.5 * 0.05)
    fit(module, fixed(data), max_epochs=40, **clipping)
    close(module.x.detach(), elastic_net_optimum(*data, 0.05, 0.45)[0], 1e-6)


def test_what_would_miss_the_optimum_is_refused(data):
    for error, message, loader, settings in (
        (RuntimeError, "FiniteSumCallback", fixed(data), {"callbacks": []}),
        (ValueError, "FixedBatches", DataLoader(TensorDataset(*data), 18, shuffle=True), {}),
        (ValueError, "one DataLoader", {"first": fixed(data)}, {}),
        (ValueError, "num_batches is 3, but there are 6", DataLoader(TensorDataset(*data), 10), {}),
        (ValueError, "accumulate_grad_batches", fixed(data), {"accumulate_grad_batches": 2}),
        (ValueError, "limit_train_batches", fixed(data), {"limit_train_batches": 2}),
    ):
        with pytest.raises(error, match=message):
            fit(Regression(optim.SAGA, data), loader, **settings)
