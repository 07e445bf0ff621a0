"""What users have stored must open in every later release, and carry on as it did then.

tests/saved holds a small file of each kind, and what came of it. Never replace one: for a new format, add a kind here,
and write its file with TORCHSSIM_WRITE_SAVED=1.
"""

import contextlib
import functools
import os
import shutil
from pathlib import Path

import pytest
import pytorch_lightning as pl
import torch
from engine_cases import SOLVERS, name, parts
from oracles import close, short_run

import torchssim as ts

pytestmark = [short_run, pytest.mark.host_only, pytest.mark.filterwarnings("ignore::UserWarning")]
FOLDER = Path(__file__).with_name("saved")


class Stop(Exception):
    pass


def model():
    matrix = ts.operators.Matrix(torch.tensor([[1.0, 0.5, 0.0], [0.2, -1.0, 0.7]]))
    return ts.Model(matrix, ts.likelihoods.Gaussian(0.5, learnable=True), ts.priors.L1(2.0, learnable=True))


def posterior():
    return model().requires_grad_(False)(torch.tensor([1.0, -2.0]))


def load(path):
    return torch.load(path, weights_only=True)


def sampler_state(path, writing):
    sampler = ts.samplers.HMC(3, 30, num_steps=2, num_chains=2)
    return (
        torch.save(sampler(posterior()).state, path) if writing else sampler(posterior(), load(path)).samples
    )


def sampler_checkpoint(path, writing):
    def stop(progress):
        if writing and progress.phase == "sampling":
            raise Stop

    checkpoint = ts.samplers.Checkpoint(path, seconds=0)
    return ts.samplers.MALA(30, 5)(posterior(), callbacks=[stop], checkpoint=checkpoint).samples


def sampler_checkpoint_2(path, writing):
    return sampler_checkpoint(path, writing)


def graph_sampler_checkpoint(path, writing):
    def stop(progress):
        if writing and progress.phase == "sampling":
            raise Stop

    sampler, problem = ts.samplers.ChromaticGibbs(30, 2, num_chains=2), ts.graphs.ising((2, 2), 0.3)()
    return sampler(problem, callbacks=[stop], checkpoint=ts.samplers.Checkpoint(path, seconds=0)).marginals


def graph_sampler_state(path, writing):
    sampler, problem = ts.samplers.ChromaticGibbs(4, 2, num_chains=2), ts.graphs.ising((2, 2), 0.3)()
    return torch.save(sampler(problem).state, path) if writing else sampler(problem, load(path)).marginals


def weights(path, writing):
    described = model()
    kinds = ts.layers.LISTA, ts.layers.LearnedAMP, ts.layers.LearnedVAMP
    net = torch.nn.ModuleList([described, *(kind(described, 2) for kind in kinds), ts.layers.GridCRF(2)])
    if writing:
        return torch.save({key: value * (1 + torch.rand(()) / 5) if value.is_floating_point() else value
                           for key, value in net.state_dict().items()}, path)  # fmt: skip
    net.load_state_dict(load(path))
    estimates = [ts.PointEstimate()(layer(described(torch.ones(2)))) for layer in net[1:4]]
    return torch.cat([*estimates, net[4](torch.arange(8.0).reshape(1, 2, 2, 2) ** 0.5).flatten()])


def optimizer_state(path, writing):
    x = torch.ones(3, requires_grad=True)
    optimizer = ts.optim.SAGA([x], lr=0.1, num_batches=2, regularizer=ts.priors.L1(0.1))
    if not writing:
        optimizer.load_state_dict(load(path))
    for index in (0, 1, 0):
        optimizer.zero_grad()
        optimizer.select(index)
        (x - index).square().sum().backward()
        optimizer.step()
    return torch.save(optimizer.state_dict(), path) if writing else x


def optimizer_state_2(path, writing):
    """Format 2, with a master copy, and an average that has not begun."""
    x = torch.ones(3, dtype=torch.bfloat16, requires_grad=True)
    optimizer = ts.optim.ProxAdam([x], lr=1e-4, regularizer=ts.priors.L1(0.1), average_after=4)
    if not writing:
        optimizer.load_state_dict(load(path))
    for _ in range(3):
        x.grad = torch.tensor([1.0, -2.0, 0.0], dtype=x.dtype)
        optimizer.step()
    return torch.save(optimizer.state_dict(), path) if writing else optimizer.state[x]["estimate"]


def filter_state(path, writing):
    x, rls = torch.arange(9.0).square().sin(), ts.filters.RLS(3)
    return torch.save(rls(x, x.roll(1)).state, path) if writing else rls(x, -x, load(path)).error


def kalman_state(path, writing):
    x = torch.arange(99.0).square().sin()
    kalman = ts.filters.Kalman(6, block_size=4)
    if writing:
        return torch.save(kalman(x, x.roll(1)).state, path)
    return kalman(x[:20], x.roll(2)[:20], load(path)).error


def training_checkpoint(path, writing):
    class Stopper(pl.Callback):
        def on_train_batch_start(self, trainer, *_):
            if writing and trainer.global_step == 3:
                raise Stop

    module, keeper = (
        ts.training.EngineModule(model(), ts.layers.FISTA(2)),
        ts.training.Resumable(path, seconds=0),
    )
    quiet = dict.fromkeys(
        ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False
    )
    trainer = pl.Trainer(
        accelerator="cpu", precision=64, max_epochs=2, callbacks=[keeper, Stopper()], **quiet
    )
    trainer.fit(
        module, ts.training.Simulated(model(), 2, 2).loader(), ckpt_path=keeper.saved, weights_only=True
    )
    return torch.stack(list(module.parameters()))


@pytest.mark.parametrize(
    "kind",
    [
        sampler_state,
        sampler_checkpoint,
        sampler_checkpoint_2,
        graph_sampler_checkpoint,
        graph_sampler_state,
        weights,
        optimizer_state,
        optimizer_state_2,
        filter_state,
        kalman_state,
        training_checkpoint,
    ],
)
def test_it_opens_and_carries_on(kind, tmp_path):
    stored, outcome = (FOLDER / f"{kind.__name__}{suffix}.pt" for suffix in ("", "_outcome"))
    is_new = os.environ.get("TORCHSSIM_WRITE_SAVED") and not stored.exists()
    if is_new:
        with contextlib.suppress(Stop):
            kind(stored, writing=True)
    torch.manual_seed(123)
    found = kind(Path(shutil.copy(stored, tmp_path)), writing=False).detach()
    if is_new:
        torch.save(found.clone(), outcome)
    close(found, load(outcome), 1e-6)


@functools.cache
def whole_networks():
    """Every engine and every part of a model as ``torch.save`` pickles them, each with an input and its output."""
    return torch.load(FOLDER / "whole_networks.pt", weights_only=False)


@pytest.mark.parametrize("kind", SOLVERS, ids=name)
def test_a_whole_network_opens_and_runs(kind, float32):
    stored = whole_networks()["engines"].get(name(kind))
    if stored is None:
        pytest.skip("it is newer than the file")
    description, engine, solve = parts(kind)
    assert type(stored["engine"]) is kind
    if isinstance(description, torch.nn.Module):
        description.load_state_dict(stored["description"].state_dict())
    engine.load_state_dict(stored["engine"].state_dict())
    torch.manual_seed(1)
    found = solve(stored["description"], stored["engine"], stored["input"])
    torch.manual_seed(1)
    close(found, solve(description, engine, stored["input"]), 1e-5)
    if name(kind).startswith("filters"):  # elsewhere, random numbers or better defaults may change the result
        close(found, stored["output"], 1e-4)


def test_whole_operators_priors_and_likelihoods_open_and_run():
    for label, stored in whole_networks()["parts"].items():
        module, given = stored["module"], stored["input"]
        if label.startswith("operators"):
            found = module(given)
            assert module.norm() > 0
        elif label.startswith("likelihoods"):
            found = module.energy(*given)
        else:
            found = module.grad(given) if label == "priors.PlugAndPlay" else module.prox(given, 0.3)
        close(found, stored["output"], 1e-6)


def test_whole_optimizers_that_hold_their_rows_carry_on():
    stored = torch.load(FOLDER / "whole_row_optimizers.pt", weights_only=False)
    for optimizer, expected in zip(stored["optimizers"], stored["two_steps_later"], strict=True):
        optimizer.step()
        optimizer.step()
        close(optimizer.param_groups[0]["params"][0].detach(), expected)
