"""Every filter against a plain loop, and the classic ones against padasip."""

import filter_loops as loops
import numpy as np
import pytest
import torch
from filter_signals import FILTERS, problem
from oracles import array, close

import torchssim as ts
from torchssim import filters

NUM_TAPS, LENGTH = 11, 300
DIFFERENCES = np.diff(np.eye(NUM_TAPS), axis=0)
NORMALISED = {"step_size": 0.6, "regularization": 0.02}
ATTRACTION = {"penalty": 2e-3, "reweighting": 7.0}
BALL = NORMALISED | {"error_bound": 0.04}


def lasso(w, step):
    return loops.soft(w, 0.01 * step)


# The filter, what only it is given, the loop's update, and the values that both are given.
CASES = [
    (filters.LMS, {}, lambda: loops.lms, {"step_size": 0.03}),
    (filters.NLMS, {}, lambda: loops.nlms, NORMALISED),
    (filters.AffineProjection, {"order": 3}, lambda: loops.affine, NORMALISED),
    (filters.AffineProjection, {"order": 1}, lambda: loops.nlms, NORMALISED),
    (filters.RLS, {}, loops.rls, {"forgetting": 0.98, "regularization": 0.02}),
    (filters.RLS, {}, loops.rls, {"forgetting": 0.75, "regularization": 0.02}),
    (filters.PNLMS, {}, lambda: loops.pnlms, NORMALISED | {"min_gain": 0.1, "min_peak": 0.3}),
    (filters.IPNLMS, {}, lambda: loops.ipnlms, NORMALISED | {"proportion": 0.7}),
    (
        filters.ProportionateAffineProjection,
        {"order": 3},
        lambda: loops.ipnlms,
        NORMALISED | {"proportion": 0.3},
    ),
    (filters.ZeroAttractingLMS, {}, lambda: loops.attracted(loops.lms), ATTRACTION | {"step_size": 0.03}),
    (
        filters.ZeroAttractingAffineProjection,
        {"order": 2},
        lambda: loops.attracted(loops.affine),
        ATTRACTION | NORMALISED,
    ),
    (
        filters.ForwardBackward,
        {"order": 2},
        lambda: loops.forward_backward(lasso),
        NORMALISED | {"penalty": 0.7},
    ),
    (
        filters.AcceleratedForwardBackward,
        {"order": 2},
        lambda: loops.accelerated(lasso),
        NORMALISED | {"penalty": 0.7, "momentum": 0.3},
    ),
    (
        filters.SPARLS,
        {"inner_iterations": 2},
        lambda: loops.sparls(2),
        NORMALISED | {"forgetting": 0.97, "penalty": 0.4},
    ),
    (
        filters.SetTheoretic,
        {"order": 3, "reweighting": 20.0},
        lambda: loops.set_theoretic,
        BALL | {"radius": 2.5},
    ),
    (
        filters.SetTheoretic,
        {"order": 3, "reweighting": 0},
        lambda: loops.set_theoretic,
        BALL | {"radius": 1.2},
    ),
    (
        filters.FrequencyDomain,
        {"block_size": 4},
        lambda: loops.frequency_domain(4),
        NORMALISED | {"robustness": 0.5},
    ),
    (
        filters.FrequencyDomain,
        {"block_size": 13},
        lambda: loops.frequency_domain(13),
        NORMALISED | {"robustness": 0.0},
    ),
]
real_and_complex = pytest.mark.parametrize(
    "dtype", [torch.float64, torch.complex128], ids=["real", "complex"]
)


def assert_equals_loop(out, d, errors, taps):
    close(out.error, errors)
    close(out.output, array(d) - errors)
    close(out.taps, taps)


def test_no_filter_is_left_out():
    """The Kalman filter has a file of its own."""
    assert {case[0] for case in CASES} | {filters.PrimalDual, filters.Kalman} == set(FILTERS)


@real_and_complex
@pytest.mark.parametrize("varying", [False, True], ids=["constant", "per_sample"])
@pytest.mark.parametrize(("kind", "settings", "update", "values"), CASES, ids=[c[0].__name__ for c in CASES])
def test_a_filter_equals_its_loop(kind, settings, update, values, varying, dtype):
    x, d = problem(LENGTH, num_taps=NUM_TAPS, dtype=dtype)
    prior = {"prior": ts.priors.L1(0.01)} if "Backward" in kind.__name__ else {}
    engine = kind(NUM_TAPS, **settings, **values, **prior)
    changing = {
        name: value * (1 - 0.1 * torch.rand(LENGTH))
        for name, value in values.items()
        if varying and name not in engine.fixed_values
    }
    shared = {name: settings[name] for name in ("order", "reweighting") if name in settings}
    values = values | {name: array(value) for name, value in changing.items()}
    expected = loops.run(update(), array(x), array(d), NUM_TAPS, **shared, **values)
    assert_equals_loop(engine(x, d, **changing), d, *expected)


@real_and_complex
def test_primal_dual_equals_its_loop(dtype):
    x, d = problem(LENGTH, num_taps=NUM_TAPS, dtype=dtype)
    operator = ts.operators.FiniteDifference((NUM_TAPS,))
    prior = ts.priors.L1(0.01) + ts.priors.TotalVariation(0.02)
    values = {
        "step_size": torch.rand(LENGTH),
        "penalty": torch.rand(LENGTH),
        "dual_step_size": 0.4 + 0 * x.real,
    }
    out = filters.PrimalDual(NUM_TAPS, prior=prior, order=2, regularization=0.02)(x, d, **values)
    bound = operator.gram(x[:NUM_TAPS]).largest().item()
    assert bound >= np.linalg.norm(DIFFERENCES, 2) ** 2 - 1e-9
    values = {name: array(value) for name, value in values.items()} | {
        "regularization": 0.02,
        "norm_square": bound,
    }
    update = loops.primal_dual(0.01, DIFFERENCES, 0.02)
    assert_equals_loop(out, d, *loops.run(update, array(x), array(d), NUM_TAPS, 2, **values))


@real_and_complex
@pytest.mark.parametrize(
    ("num_streams", "num_taps", "length"), [(1, 128, 4200), (1, 150, 400), (8, 97, 400), (40, 128, 500)]
)
def test_each_block_size_of_nlms_equals_the_loop(num_streams, num_taps, length, dtype):
    x, d = problem(num_streams, length, num_taps=num_taps, dtype=dtype)
    errors, taps = loops.run(loops.nlms, array(x[-1]), array(d[-1]), num_taps, **NORMALISED)
    out = filters.NLMS(num_taps, **NORMALISED)(x, d)
    close(out.error[-1], errors)
    close(out.taps[-1], taps)


@pytest.mark.parametrize("num_taps", [8, 70])
@pytest.mark.parametrize("name", ["LMS", "NLMS", "AffineProjection", "RLS"])
def test_the_classic_filters_equal_padasip(name, num_taps):
    peers = pytest.importorskip("padasip").filters
    ours, peer = {
        "LMS": (filters.LMS(num_taps, 0.005), peers.FilterLMS(num_taps, 0.005, w="zeros")),
        "NLMS": (filters.NLMS(num_taps, 0.5), peers.FilterNLMS(num_taps, 0.5, w="zeros")),
        "AffineProjection": (
            filters.AffineProjection(num_taps, 0.5),
            peers.FilterAP(num_taps, 0.5, order=4, w="zeros"),
        ),
        "RLS": (
            filters.RLS(num_taps, 0.995, regularization=0.1),
            peers.FilterRLS(num_taps, 0.995, eps=0.1, w="zeros"),
        ),
    }[name]
    x, d = problem(1200, num_taps=num_taps)
    oldest_first = np.lib.stride_tricks.sliding_window_view(np.r_[np.zeros(num_taps - 1), array(x)], num_taps)
    _, errors, _ = peer.run(array(d), oldest_first)
    assert_equals_loop(ours(x, d), d, errors, peer.w[::-1].copy())


def test_rls_minimises_its_cost():
    x, d = problem(150, dtype=torch.complex128)
    rows = torch.nn.functional.pad(x, (5, 0)).unfold(0, 6, 1).flip(-1)
    weights = 0.97 ** torch.arange(149.0, -1, -1)
    normal = rows.mH * weights @ rows + 0.97**150 * 5 * torch.eye(6)
    close(
        filters.RLS(6, 0.97, regularization=5.0)(x, d).taps, torch.linalg.solve(normal, rows.mH * weights @ d)
    )


def test_sparls_reaches_the_lasso():
    lasso = pytest.importorskip("sklearn.linear_model").Lasso(3.0 / 200, fit_intercept=False, tol=1e-12)
    x, d = problem(200)
    lasso.fit(array(torch.nn.functional.pad(x, (5, 0)).unfold(0, 6, 1).flip(-1)), array(d))
    close(filters.SPARLS(6, 1.0, penalty=3.0, inner_iterations=25)(x, d).taps, lasso.coef_, 1e-6)
