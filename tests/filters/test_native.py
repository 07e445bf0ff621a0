"""A compiled filter: its streams, and the loop that it keeps from call to call while that computes the same."""

import copy

import pytest
import torch
from oracles import close

import torchssim as ts
from torchssim._native import loop

pytestmark = pytest.mark.host_only

SHRINKAGE = {"weight": 1e-3}


class OwnPrior:
    """Reads its weight from outside."""

    def prox(self, x, step):
        return x / (1 + step * SHRINKAGE["weight"])


@pytest.fixture
def signals():
    x = torch.randn(200)
    return x, 0.7 * x + 0.2 * x.roll(3)


def build(prior, kind=ts.filters.ForwardBackward):
    return kind(8, prior=prior, progress=False)


@pytest.mark.parametrize("kind", [ts.filters.ForwardBackward, ts.filters.PrimalDual])
@torch.no_grad()
def test_a_stream_of_short_chunks_is_not_recorded_chunk_by_chunk(kind, signals, monkeypatch):
    recordings = []
    record = loop.record
    monkeypatch.setattr(loop, "record", lambda *arguments: recordings.append(1) or record(*arguments))
    prior = ts.priors.L1(2e-3) + ts.priors.TotalVariation(1e-3)
    compiled = build(prior, kind).compile()
    state = None
    for x, d in zip(*(signal.split(20) for signal in signals), strict=True):
        result = compiled(x, d, state=state)
        state = result.state
    assert compiled.backend.name == "native"
    assert len(recordings) <= 2
    close(result.taps, build(prior, kind)(*signals).taps, 1e-10)


@torch.no_grad()
def test_a_kept_loop_follows_every_change_of_the_prior(signals):
    prior = ts.priors.L1(torch.tensor(1e-3))
    twin = copy.deepcopy(prior)
    compiled = build(prior).compile()
    first = compiled(*signals).taps
    prior.weight.data.mul_(20)  # which leaves no trace in the tensor's version
    second = compiled(*signals).taps
    assert (first - second).abs().max() > 0.01
    close(second, build(ts.priors.L1(0.02))(*signals).taps, 1e-10)
    close(build(twin).compile()(*signals).taps, first, 1e-10)


@torch.no_grad()
def test_a_prior_of_ones_own_may_read_anything(signals, monkeypatch):
    compiled = build(OwnPrior()).compile()
    first = compiled(*signals).taps
    monkeypatch.setitem(SHRINKAGE, "weight", 0.1)
    second = compiled(*signals).taps
    assert compiled.backend.name == "native"
    assert (first - second).abs().max() > 0.01
    close(second, build(OwnPrior())(*signals).taps, 1e-10)


@pytest.mark.parametrize("kind", [ts.filters.SetTheoretic, ts.filters.ForwardBackward])
@torch.no_grad()
def test_each_stream_keeps_its_own_step(kind):
    x = torch.randn(2, 3, 100)
    d = x.roll(2, -1)
    steps = torch.rand(2, 3, 100)
    together = kind(8, progress=False).compile()(x, d, step_size=steps)
    alone = kind(8, progress=False)(x[1, 2], d[1, 2], step_size=steps[1, 2])
    close(together.error[1, 2], alone.error, 1e-10)
    close(together.taps[1, 2], alone.taps, 1e-10)
