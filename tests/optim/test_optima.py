"""Each method reaches the optimum that an independent solver finds."""

import functools

import pytest
import scipy.optimize
import torch
from optim_cases import (
    METHODS,
    Run,
    analysis_optimum,
    classification,
    elastic_net_optimum,
    logistic_loss,
    name_of,
    squared_loss,
)
from oracles import array, close

import torchssim as ts
from torchssim import optim
from torchssim.io import read_libsvm

WEIGHT = 0.02
# Settings and steps, for a loss of curvature 1. The online methods' rate falls, unless they need no schedule.
ONLINE = {
    optim.ProxSGD: ({"lr": 0.5}, 800),
    optim.AcceleratedProxSGD: ({"lr": 0.1}, 800),
    optim.ProjectedSubgradient: ({"lr": 0.5}, 800),
    optim.RDA: ({"lr": 8.0}, 1500),
    optim.MirrorDescent: ({"lr": 0.5}, 800),
    optim.ProxAverage: ({"lr": 0.5}, 800),
    optim.StochasticADMM: ({"lr": 0.5}, 800),
    optim.ProxAdagrad: ({"lr": 0.1}, 1500),
    optim.ProxAdam: ({"lr": 0.03}, 800),
    optim.NaturalGradient: ({"lr": 0.005}, 800),
    optim.BlockSGD: ({"lr": 1.0, "num_blocks": 3}, 1500),
    optim.IncrementalGradient: ({"lr": 0.5, "order": "cyclic"}, 800),
}
EXACT = {
    optim.SAGA: ({"lr": 0.6}, 1500),
    optim.SAG: ({"lr": 0.4, "order": "independent"}, 2500),
    optim.SVRG: ({"lr": 0.7}, 1200),
    optim.S2GD: ({"lr": 0.7, "strong_convexity": WEIGHT / 2}, 1200),
    optim.Finito: ({"lr": 0.6}, 1500),
    optim.MISO: ({"lr": 0.6}, 1500),
    optim.BlockForwardBackward: ({"lr": 1.5}, 1200),
    optim.BlockPrimalDual: ({"lr": 0.99, "num_blocks": 3, "probability": 0.7}, 1200),
    optim.ConsensusADMM: ({"lr": 1.0}, 1500),
    optim.SDCA: ({"batch_size": 8}, 6000),
    optim.BlockDouglasRachford: ({"batch_size": 100}, 800),
    optim.BlockADMM: ({"batch_size": 100}, 800),
}
UNSCHEDULED = (optim.RDA, optim.ProxAdagrad)
ABSOLUTE = (optim.ProxAdagrad, optim.ProxAdam, optim.NaturalGradient)


@functools.cache
def published(path, device):
    table = read_libsvm(path)
    matrix, y = table.features.to_dense(), table.labels.relu()
    return matrix, y, *elastic_net_optimum(matrix, y, WEIGHT / 2, WEIGHT / 2)


def test_no_method_is_left_out():
    assert {*ONLINE, *EXACT, optim.S3MG} == set(METHODS)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["heart_scale", "a1a"])
@pytest.mark.parametrize("method", [*ONLINE, *EXACT], ids=name_of)
def test_elastic_net_on_published_data(method, name, reference):
    matrix, y, optimum, best = published(reference / "optim" / name, torch.empty(0).device)
    settings, count = (ONLINE | EXACT)[method]
    if "lr" in settings and method not in ABSOLUTE:
        settings = settings | {
            "lr": settings["lr"] * 4 * len(y) / torch.linalg.matrix_norm(matrix, 2).item() ** 2
        }
    penalty = ts.priors.ElasticNet(WEIGHT, 0.5)
    if method in (optim.ProxAverage, optim.StochasticADMM, optim.BlockPrimalDual):  # something to split
        ridge = ts.priors.Gaussian(precision=WEIGHT / 2)
        doubled = ts.operators.Diagonal(torch.full_like(optimum, 2.0))
        lasso = ts.priors.OnOperator(ts.priors.L1(WEIGHT / 4), doubled)
        penalty = ridge + (ts.priors.L1(WEIGHT / 2) if method is optim.ProxAverage else lasso)
    x = torch.zeros_like(optimum, requires_grad=True)
    run = Run(method, matrix, y, [x], regularizer=penalty, **({"batch_size": 32} | settings))
    x = run.steps(
        count * (3 if name == "a1a" else 1), cooling=method in ONLINE and method not in UNSCHEDULED
    ).answer()
    gap = logistic_loss(matrix, y, x) + ts.priors.ElasticNet(WEIGHT, 0.5).energy(x) - best
    assert -1e-10 < gap < (1e-3 if method in ONLINE else 1e-8)
    assert (optimum == 0).any()
    if method in EXACT and method is not optim.BlockPrimalDual:
        assert torch.equal(x == 0, optimum == 0)
    if method is optim.RDA:
        assert (x[optimum == 0] == 0).double().mean() > 0.6


@pytest.mark.slow
@pytest.mark.parametrize(
    "method, settings, count, tolerance",
    [
        (optim.BlockPrimalDual, {"lr": 0.3}, 1000, 1e-6),
        (optim.BlockPrimalDual, {"lr": 0.3, "num_blocks": 3}, 1000, 1e-6),
        (optim.StochasticADMM, {"lr": 0.3, "batch_size": 53}, 500, 1e-6),
        (optim.SAGA, {"lr": 0.1, "batch_size": 20}, 400, 1e-6),
        (optim.BlockADMM, {"lr": 1.0, "batch_size": 30}, 200, 1e-6),
        (optim.ProjectedSubgradient, {"lr": 0.01, "batch_size": 53, "average_after": 700}, 900, 3e-2),
    ],
    ids=name_of,
)
def test_total_variation(method, settings, count, tolerance):
    matrix = torch.randn(53, 6)
    y = matrix @ torch.tensor([0.0, 0, 0, 1, 1, 1]) + 0.3 * torch.randn(53)
    x, prior = torch.zeros(6, requires_grad=True), ts.priors.TotalVariation(0.1)
    run = Run(method, matrix, y, [x], loss=squared_loss, regularizer=prior, **settings).steps(count)
    close(run.answer(), analysis_optimum(matrix, y, torch.eye(6).diff(dim=0), 0.1), tolerance)


def by_slsqp(objective, start, **settings):
    def value_and_slope(point):
        x = torch.as_tensor(point.copy()).requires_grad_()
        return (value := objective(x)).item(), array(torch.autograd.grad(value, x)[0])

    found = scipy.optimize.minimize(
        value_and_slope, array(start), jac=True, method="SLSQP", tol=1e-15, **settings
    )
    return torch.as_tensor(found.x)


@pytest.mark.parametrize(
    "prior",
    [
        None,
        ts.priors.Gaussian(0.3, precision=2.0),
        ts.priors.Gaussian(precision=300.0),
        ts.priors.Huber(0.5, 0.2),
    ],
)
def test_entropic_mirror_descent_on_the_simplex(prior):
    matrix, y = torch.randn(53, 5), torch.randn(53)
    x = torch.full((5,), 0.2, requires_grad=True)
    optimum = by_slsqp(
        lambda x: squared_loss(matrix, y, x) + (0 if prior is None else prior.energy(x)),
        x,
        bounds=[(0, 1)] * 5,
        constraints={"type": "eq", "fun": lambda x: x.sum() - 1},
    )
    run = Run(
        optim.MirrorDescent, matrix, y, [x], 53, squared_loss, lr=1.5, geometry="entropic", regularizer=prior
    )
    close(run.steps(300).answer(), optimum, 5e-3 if optimum.min() < 0.02 else 1e-5)
    close(x.sum(), 1.0)


@pytest.mark.parametrize(
    "prior",
    [ts.priors.Huber(3.0, 0.05), ts.priors.TotalVariation(0.2, smoothing=0.1) + ts.priors.Gaussian(std=3.0)],
)
def test_s3mg_on_a_smooth_penalty(prior):
    matrix, y, x = torch.randn(53, 6), torch.randn(53), torch.zeros(6, requires_grad=True)
    noise = ts.likelihoods.Gaussian(0.5)

    def objective(x):
        return 4 * squared_loss(matrix, y, x) + prior.energy(x)

    run = Run(optim.S3MG, matrix, y, [x], regularizer=prior, likelihood=noise).steps(120)
    assert objective(x) - objective(by_slsqp(objective, 0 * x)) < 1e-4
    run = Run(optim.S3MG, matrix, y, [x], 53, regularizer=prior, likelihood=noise)
    x.data.normal_()
    values = torch.stack([objective(run.steps(1).answer()) for _ in range(60)])
    assert (values.diff() < 1e-12).all()  # each step minimises an upper bound
    close(x.detach(), by_slsqp(objective, 0 * x), 1e-5)


def test_s3mg_tracks_a_stream():
    x, rows = torch.zeros(4, requires_grad=True), torch.randn(8, 4)
    optimizer = optim.S3MG([x], matrix=rows, y=torch.zeros(8), forgetting=0.7)
    for truth in torch.randn(2, 4):
        for rows in torch.randn(60, 8, 4):
            optimizer.observe(rows, rows @ truth)
            optimizer.step()
        close(x.detach(), truth, 1e-6)


@pytest.mark.parametrize("method", [optim.SDCA, optim.BlockDouglasRachford, optim.BlockADMM], ids=name_of)
def test_a_likelihood_that_is_not_smooth(method):
    """Least absolute deviations with a ridge, from its dual: least squares within a box."""
    matrix, y, x = torch.randn(12, 3), torch.randn(12), torch.zeros(3, requires_grad=True)
    dual = by_slsqp(
        lambda a: (matrix.T @ a / 12).square().sum() / 2 + a @ y / 12, 0 * y, bounds=[(-1, 1)] * 12
    )
    settings = {"likelihood": ts.likelihoods.Laplace(), "regularizer": ts.priors.Gaussian(), "lr": 1.0}
    close(
        Run(method, matrix.to_sparse(), y, [x], 4, **settings).steps(1500).answer(),
        -matrix.T @ dual / 12,
        2e-3,
    )


@pytest.mark.parametrize("method", [m for m in EXACT if hasattr(m, "select")], ids=name_of)
def test_batches_count_by_their_size(method):
    matrix, y = classification(24, 3)
    data, x = (
        list(zip(matrix.split([14, 8, 2]), y.split([14, 8, 2]), strict=True)),
        torch.zeros(3, requires_grad=True),
    )
    extra = (
        {"batch_loss": lambda index: logistic_loss(*data[index], x)} if issubclass(method, optim.SVRG) else {}
    )
    optimizer = method([x], 0.4, batch_sizes=[14, 8, 2], regularizer=ts.priors.ElasticNet(0.3, 0.1), **extra)
    for index in torch.randint(3, (250,)):
        optimizer.zero_grad()
        optimizer.select(index)
        logistic_loss(*data[index], x).backward()
        optimizer.step()
    close(x.detach(), elastic_net_optimum(matrix, y, 0.03, 0.27)[0], 1e-5)


class OnlyEnergy:
    def energy(self, x):
        return 0.15 * x.square().sum()


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", [optim.SVRG, optim.Finito, optim.ProxAdam, optim.BlockPrimalDual], ids=name_of
)
def test_a_users_prior_without_a_prox(method):
    matrix, y = classification()
    adam = method is optim.ProxAdam
    x, prior = torch.zeros(6, requires_grad=True), ts.priors.L1(0.03) + OnlyEnergy()
    run = Run(method, matrix, y, [x], 53 if adam else 20, lr=0.03 if adam else 0.5, regularizer=prior)
    close(run.steps(300).answer(), elastic_net_optimum(matrix, y, 0.03, 0.3)[0], 1e-5)
