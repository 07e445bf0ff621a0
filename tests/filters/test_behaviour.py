"""Steady states against theory, speed of convergence, hard signals, and memory."""

import json

import pytest
import torch
from filter_signals import convolve, every_filter, in_chunks, misalignment, problem, sparse_response
from oracles import close
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchssim as ts
from torchssim import filters


@pytest.mark.parametrize(
    ("engine", "misadjustment"),
    [
        (filters.LMS(32, 0.01), 0.01 * 32 / (2 - 0.01 * 34)),
        (filters.NLMS(32, 0.2), 0.2 / (2 - 0.2) * 32 / 30),
        (filters.NLMS(32, 1.0), 1.0 / (2 - 1.0) * 32 / 30),
        (filters.RLS(32, 0.996), 32 * (1 - 0.996) / (1 + 0.996)),
    ],
    ids=["LMS", "NLMS-0.2", "NLMS-1", "RLS"],
)
def test_the_steady_error_is_the_textbooks(engine, misadjustment):
    """The formulas take successive regressors as independent, which is good to several percent."""
    x = torch.randn(24, 8000)
    echo = convolve(x, sparse_response(32))
    excess = (engine(x, echo + 0.1 * torch.randn_like(x)).output - echo)[:, 2000:].square().mean()
    assert excess / 0.1**2 == pytest.approx(misadjustment, rel=0.1)


def test_proportionate_filters_beat_nlms_on_the_g168_paths(reference, float32):
    paths = torch.zeros(8, 512)
    for row, path in zip(
        paths, json.loads((reference / "optim/g168_echo_paths.json").read_text()).values(), strict=True
    ):
        row[100 : 100 + len(path["taps"])] = path["gain"] * torch.tensor(path["taps"])
    x = torch.randn(8, 10_000)
    echo = convolve(x, paths)
    d = echo + 10**-1.5 * echo.std(-1, keepdim=True) * torch.randn_like(x)

    def measure(engine):
        taps = torch.stack([out.taps for out in in_chunks(engine, x, d, [100] * 100)])
        errors = (taps - paths).square().sum(-1) / paths.square().sum(-1)
        samples, level = 100 * ((errors < 0.01).int().argmax(0) + 1), 10 * errors[-30:].mean().log10()
        print(f"{type(engine).__name__}: {samples.float().mean():.0f} samples, then {level:.1f} dB")
        return samples, level

    slow, steady = measure(filters.NLMS(512, 0.5))
    for engine in (
        filters.PNLMS(512, 0.5),
        filters.IPNLMS(512, 0.5),
        filters.ProportionateAffineProjection(512, 0.27, order=2),
    ):
        fast, level = measure(engine)
        assert abs(level - steady) < 0.7 and level < -33
        assert (fast < slow).all() and fast.sum() < 0.65 * slow.sum()


@pytest.mark.parametrize(
    ("sparse", "plain"),
    [
        (filters.ZeroAttractingLMS(64, 0.005, penalty=4e-3), filters.LMS(64, 0.005)),
        (
            filters.ZeroAttractingLMS(64, 0.005, penalty=0.01, reweighting=10.0),
            filters.ZeroAttractingLMS(64, 0.005, penalty=4e-3),
        ),
        (
            filters.ZeroAttractingAffineProjection(64, order=2, penalty=6e-4, reweighting=10.0),
            filters.AffineProjection(64, order=2),
        ),
        (filters.ForwardBackward(64, prior=ts.priors.L1(1.5e-4)), filters.NLMS(64)),
        (filters.SPARLS(64, 0.99, penalty=1.0), filters.RLS(64, 0.99)),
        (filters.SetTheoretic(64, radius=4.0), filters.SetTheoretic(64, radius=1e3)),
    ],
    ids=lambda engine: type(engine).__name__,
)
def test_sparsity_lowers_the_steady_error(sparse, plain):
    x, d = problem(12, 1500, num_taps=64, noise=0.1)
    assert (
        misalignment(sparse(x, d).taps, sparse_response(64))
        < misalignment(plain(x, d).taps, sparse_response(64)) - 1
    )


def test_momentum_speeds_forward_backward_up():
    x, d = problem(8, 300, num_taps=64, noise=0.01)
    fast, slow = (
        kind(64, 0.2)(x, d).taps for kind in (filters.AcceleratedForwardBackward, filters.ForwardBackward)
    )
    assert misalignment(fast, sparse_response(64)) < misalignment(slow, sparse_response(64)) - 3


def test_the_frequency_domain_filter_finds_thousands_of_taps_under_coloured_input(float32):
    response = torch.zeros(3000)
    response[torch.randperm(3000)[:20]] = torch.randn(20)
    x = convolve(torch.randn(60_000), 0.9 ** torch.arange(40))
    d = convolve(x, response) + 0.01 * torch.randn_like(x)
    assert misalignment(filters.FrequencyDomain(3000)(x, d).taps, response) < -25
    assert misalignment(filters.NLMS(3000)(x, d).taps, response) > -15


def hard_signals(length):
    """Silence, three kinds of near-silence, a tone, a constant, clipped noise and a clipped tone."""
    times, noise = torch.arange(length).double(), torch.randn(length)
    tone, square = (0.3 * times).sin().float(), (30 * (0.05 * times).sin()).clamp(-1, 1).float()
    return torch.stack(
        [
            0 * noise,
            1e-22 * noise,
            1e-6 * noise,
            1e-3 * noise,
            tone,
            1 + 0 * noise,
            (10 * noise).clamp(-1, 1),
            square,
        ]
    )


def assert_recovers(engine, length, scale=1):
    x = torch.cat([torch.randn(8, 200), hard_signals(length), torch.randn(8, 1200)], -1)
    d = convolve(x, sparse_response(16)) + 0.01 * torch.randn_like(x)
    d[-2:, 200 : 200 + length].clamp_(-0.7, 0.7)
    during, after = in_chunks(engine, scale * x, scale * d, [200 + length, 1200])
    assert all(value.isfinite().all() for value in during.state["memory"].values())
    assert max(misalignment(taps, sparse_response(16)) for taps in after.taps) < -28


def forgetful(kind):
    return kind(16, forgetting=0.95) if kind in (filters.RLS, filters.SPARLS) else kind(16)


@every_filter
def test_it_recovers_from_hard_signals(kind, float32):
    """The textbook RLS would overflow within these 2000 samples."""
    assert_recovers(forgetful(kind), 2000)


@pytest.mark.parametrize(
    "kind", [filters.AffineProjection, filters.ProportionateAffineProjection, filters.RLS]
)
def test_solves_survive_hard_signals_on_the_scale_of_integers(kind, float32):
    assert_recovers(forgetful(kind), 1000, scale=32768)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:RLS made the signal louder")  # it does, with so short a memory
@every_filter
def test_it_recovers_from_long_hard_signals(kind, float32):
    assert_recovers(forgetful(kind), 10_000)


@pytest.mark.slow
def test_a_million_samples_of_rls_in_float32(float32):
    """Coloured input, with 100,000 samples of silence and as many of a tone, and a change of sign at the end."""
    x, response = convolve(torch.randn(1_000_000), 0.95 ** torch.arange(60)), sparse_response(128)
    x[300_000:400_000], x[600_000:700_000] = 0, (0.3 * torch.arange(100_000).double()).sin()
    d = convolve(x, response) + 0.01 * torch.randn_like(x)
    d[-10_000:] *= -1
    results = in_chunks(filters.RLS(128, 0.998), x, d, [300_000, 110_000, 300_000, 280_000, 10_000])
    for out, sign in zip(results, (1, 1, 1, 1, -1), strict=True):
        assert misalignment(out.taps, sign * response) < -35


def test_the_floor_of_rls_does_not_depend_on_chunks_or_other_streams():
    x, d = problem(2, 900)
    x[0, 100:700] = 0
    engine = filters.RLS(6, 0.95)
    whole = engine(x, d)
    pivots = engine(x[0, :640], d[0, :640]).state["memory"]
    assert 1 < pivots["factor"].diagonal().abs().min() / (1e-4 * pivots["largest_pivot"]) < 1.5
    close(
        torch.cat([out.error for out in in_chunks(engine, x, d, [37, 500, 101, 262])], -1), whole.error, 1e-8
    )
    close(whole.error[1], filters.RLS(6, 0.95, floor=1e-20)(x[1], d[1]).error)


class LargeTensors(TorchDispatchMode):
    """Collects the storage of every result of at least ``size`` bytes."""

    def __init__(self, size):
        super().__init__()
        self.size, self.seen = size, {}

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        for storage in (
            leaf.untyped_storage() for leaf in tree_leaves(result) if isinstance(leaf, torch.Tensor)
        ):
            if storage.nbytes() >= self.size:
                self.seen[storage.data_ptr()] = storage
        return result


@pytest.mark.host_only
def test_only_the_results_are_as_long_as_the_signal():
    x, steps = torch.randn(64, 40_000), torch.rand(64, 40_000)
    with LargeTensors(x.nbytes // 4) as large:
        out = filters.NLMS(2)(x, x, step_size=steps)
    assert large.seen.keys() == {tensor.data_ptr() for tensor in (x, steps, out.error, out.output)}
    assert sum(value.untyped_storage().nbytes() for value in out.state["memory"].values()) < 64 * 100
