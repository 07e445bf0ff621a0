"""Both of Lightning's packages, all four of their loops, and checkpoints that rebuild a module."""

import copy
import os

import lightning.pytorch
import pytest
import pytorch_lightning
import torch
from oracles import close, short_run
from torch.utils.data import DataLoader

import torchssim as ts
from torchssim import layers, likelihoods, operators, priors
from torchssim.training import EngineModule, FiniteSumCallback, Resumable, Simulated, architecture

pytestmark = [pytest.mark.host_only, pytest.mark.usefixtures("float32")]
both = pytest.mark.parametrize("package", [pytorch_lightning, lightning.pytorch], ids=lambda p: p.__name__)
QUIET = dict.fromkeys(
    ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False
)


def trainer(package=pytorch_lightning, **settings):
    return package.Trainer(accelerator="cpu", max_epochs=1, **QUIET, **settings)


def sensing():
    matrix = operators.Matrix(torch.randn(5, 10))
    return ts.Model(matrix, likelihoods.Gaussian(0.1), priors.BernoulliGaussian(0.5, learnable=True))


def test_both_packages_train_alike(tmp_path):
    model = sensing()
    first = EngineModule(model, layers.LISTA(model, 2))
    untrained, second = copy.deepcopy(first), copy.deepcopy(first)
    data = Simulated(model, 8, 4)
    for package, module in ((pytorch_lightning, first), (lightning.pytorch, second)):
        keeper = Resumable(tmp_path / package.__name__, 0)
        trainer(package, callbacks=[keeper, FiniteSumCallback()], accumulate_grad_batches=2).fit(
            module, data.loader()
        )
        assert keeper.saved
    torch.testing.assert_close(first.state_dict(), second.state_dict())
    assert not torch.equal(first(data[0][0]).mode, untrained(data[0][0]).mode)


@both
def test_testing_and_predicting(package):
    model = sensing()
    module = EngineModule(model, layers.VAMP(3))
    data = Simulated(model, 6, 1)
    y, x = data[0]
    mean = module(y).mean.detach()
    (found,) = trainer(package).test(module, data.loader(), verbose=False)
    assert found["test/loss"] == pytest.approx(
        10 * ((mean - x).square().sum() / x.square().sum()).log10().item(), abs=1e-3
    )
    for loader in (data.loader(), DataLoader(y, 2)):
        close(torch.cat(trainer(package).predict(module, loader)), mean, 1e-4)


@both
@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed", "scaled"])
def test_a_batch_that_is_not_finite_is_skipped(package, precision):
    model = sensing()
    module = EngineModule(model, layers.LISTA(model, 2))
    before = copy.deepcopy(module.state_dict())
    y, x = Simulated(model, 4, 1)[0]
    settings = {"precision": precision}
    if precision == "scaled":
        scaler = torch.amp.GradScaler("cpu")
        settings = {"plugins": [package.plugins.MixedPrecision("16-mixed", "cpu", scaler)]}
    trainer(package, **settings).fit(module, DataLoader([(y / 0, x)], batch_size=None))
    assert module.num_skipped == 1
    torch.testing.assert_close(module.state_dict(), before)


def saved(module, path, y, x):
    fitted = trainer()
    fitted.fit(module, DataLoader([(y, x)], batch_size=None))
    fitted.save_checkpoint(path)
    return path


@short_run
@pytest.mark.parametrize("kind", ["LISTA", "LearnedVAMP", "ADMM", "SKROCK"])
def test_a_checkpoint_rebuilds_its_module(kind, tmp_path):
    if kind in ("ADMM", "SKROCK"):
        blur = operators.Convolution(torch.ones(2, 2) / 4, (1, 8, 8), learnable=True)
        prior = (
            priors.LearnedDenoiser() if kind == "ADMM" else priors.TotalVariation(3.0) + priors.NonNegative()
        )
        model = ts.Model(blur, likelihoods.Gaussian(0.1), prior)
        module = EngineModule(
            model, layers.ADMM(2) if kind == "ADMM" else ts.samplers.SKROCK(2, 0, num_stages=2)
        )
        y, x = torch.rand(2, 3, 1, 8, 8)
    else:
        model = sensing()
        module = EngineModule(model, getattr(layers, kind)(model, 2))
        y, x = Simulated(model, 4, 1)[0]
    loaded = EngineModule.load_from_checkpoint(saved(module, tmp_path / "a.ckpt", y, x))
    estimates = []
    for each in (module, loaded):
        torch.manual_seed(0)
        estimates.append(each.predict_step(y, 0))
    close(*estimates, 1e-5)


def test_a_users_own_code_is_asked_for_and_never_loaded(tmp_path):
    def model():
        return ts.Model(
            operators.LinearFunction(lambda v: 2 * v, 4), likelihoods.Gaussian(), priors.L1(learnable=True)
        )

    module = EngineModule(model(), layers.FISTA(2))
    path = saved(module, tmp_path / "a.ckpt", *torch.randn(2, 3, 4))
    with pytest.raises(ValueError, match="pass model= and engine="):
        EngineModule.load_from_checkpoint(path)
    loaded = EngineModule.load_from_checkpoint(path, model=model(), engine=layers.FISTA(2))
    assert loaded.model.prior.weight == module.model.prior.weight != 1
    for foreign in (os.getcwd, ts.callbacks.TensorBoard):
        with pytest.raises(ValueError, match="not loaded from a file"):
            architecture.unpack(architecture.pack({"model": foreign}), "cpu")
