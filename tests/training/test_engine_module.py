"""Training any engine with Lightning."""

import pytest
import pytorch_lightning as pl
import torch
from oracles import close, short_run

import torchssim as ts
from torchssim import layers, likelihoods, operators, priors
from torchssim.training import EngineModule, Simulated

pytestmark = [pytest.mark.host_only, pytest.mark.usefixtures("float32")]


def train(module, truth, steps, batch_size=32, callbacks=()):
    quiet = dict.fromkeys(
        ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False
    )
    trainer = pl.Trainer(accelerator="cpu", max_epochs=1, callbacks=list(callbacks), **quiet)
    held_out = Simulated(truth, 256, 1, seed=1).loader()
    before = trainer.validate(module, held_out, verbose=False)[0]["validation/loss"]
    trainer.fit(module, Simulated(truth, batch_size, steps).loader(), held_out)
    return before, trainer.callback_metrics["validation/loss"].item()


def sensing():
    matrix = operators.Matrix(torch.randn(20, 40) / 20**0.5)
    return ts.Model(matrix, likelihoods.Gaussian(0.02), priors.BernoulliGaussian())


def test_a_net_grows_layer_by_layer_and_improves():
    model, depths = sensing(), []
    engine = layers.LISTA(model, 3)
    engine.register_forward_pre_hook(
        lambda self, _: depths.append(self.num_layers) if self.training else None
    )
    before, after = train(EngineModule(model, engine, layerwise=True), model, 80)
    assert after < before - 2
    assert depths == [1] * 20 + [2] * 20 + [3] * 40 and engine.num_layers == 3


@short_run
@pytest.mark.parametrize("engine", [layers.VAMP(2), layers.FISTA(5), ts.samplers.Cholesky(50)], ids=str)
def test_a_prior_is_learned_through_any_engine(engine):
    truth = ts.Model(operators.Identity(20), likelihoods.Gaussian(1.0), priors.Gaussian(std=1.0))
    model = ts.Model(truth.operator, truth.likelihood, priors.Gaussian(std=0.3, learnable=True))
    train(EngineModule(model, engine, lr=0.1), truth, 60)
    assert model.prior.std.item() == pytest.approx(1.0, rel=0.15)


def test_a_step_that_is_not_finite_changes_nothing():
    model = sensing()
    module = EngineModule(
        model, layers.LISTA(model, 2), loss=lambda result, x: (0 * result.mode.sum()).sqrt()
    )
    first = [weight.clone() for weight in module.parameters()]
    train(module, model, 3)
    assert module.num_skipped == 3
    assert all(torch.equal(a, b) for a, b in zip(first, module.parameters(), strict=True))


def test_nothing_to_train_is_an_error():
    model = sensing()
    with pytest.raises(ValueError, match="learnable=True"):
        train(EngineModule(model, layers.AMP(1, threshold=2.0)), model, 1)


def test_an_index_names_one_batch():
    model = sensing()
    data = Simulated(model, 4, 3)
    close(data[2][0], Simulated(model, 4, 9)[2][0], 0)
    assert not torch.equal(data[1][0], data[2][0]) and len(list(data.loader())) == 3
