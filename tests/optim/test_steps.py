"""Single steps against the papers' formulas, and the guards of the finite-sum methods."""

import pytest
import torch
from optim_cases import FINITE_SUMS, Run, classification, name_of
from oracles import Z, close, gradient, seeded

import torchssim as ts
from torchssim import optim
from torchssim.optim.driver.penalty import Penalty, group_prox, terms_of
from torchssim.optim.driver.shrinkage import shrink

LR, L1, L2 = 0.3, 0.2, 0.6
NET = ts.priors.ElasticNet(L1 + L2, L1 / (L1 + L2))


def prox(x, step):
    return x.sign() * (x.abs() - step * L1).relu() / (1 + step * L2)


def fed(method, start, grads, indices=None, lr=LR, regularizer=NET, **settings):
    x = start.clone().requires_grad_()
    optimizer = method([x], lr, regularizer=regularizer, **settings)
    for step, grad in enumerate(grads):
        x.grad = grad.clone()
        if indices is not None:
            optimizer.select(indices[step])
        optimizer.step()
    return x, optimizer


@pytest.fixture
def x():
    return torch.randn(7)


@pytest.fixture
def grads():
    return torch.randn(9, 7)


def test_relaxation_and_averaging(x, grads):
    found, optimizer = fed(optim.ProxSGD, x, grads, relaxation=0.6, average_after=4)
    path = [x := 0.4 * x + 0.6 * prox(x - LR * grad, LR) for grad in grads]
    with optimizer.estimate():
        close(found, torch.stack(path[4:]).mean(0))
    close(found, x)


def test_acceleration(x, grads):
    found, optimizer = fed(optim.AcceleratedProxSGD, x, grads, momentum=0.6)
    ahead = x
    for k, grad in enumerate(grads):
        old, x = x, prox(ahead - LR * grad, LR)
        ahead = x + min(0.6, k / (k + 3)) * (x - old)
    close(found, ahead)
    with optimizer.estimate():
        close(found, x)


def test_dual_averaging_restarts_from_its_centre_and_freezes_as_the_rate_falls(x, grads):
    found, optimizer = fed(optim.RDA, x, grads)
    expected = prox(x - 3 * LR * grads.mean(0), 3 * LR)
    close(found, expected)
    optimizer.param_groups[0]["lr"] = 1e-9
    optimizer.step()
    close(found, expected, 1e-7)


def test_adaptive_dual_averaging_takes_one_step_from_its_centre(x, grads):
    found, optimizer = fed(optim.ProxAdagrad, x, grads, dual_averaging=True)
    steps = LR * len(grads) / grads.norm(dim=0)
    expected = prox(x - steps * grads.mean(0), steps)
    close(found, expected, 1e-8)
    optimizer.param_groups[0]["lr"] = 1e-9
    optimizer.step()
    close(found, expected, 1e-7)


def test_the_subgradient_step_is_projected(x, grads):
    found, _ = fed(optim.ProjectedSubgradient, x, grads, regularizer=NET + ts.priors.Box(-0.5, 0.4))
    for grad in grads:
        x = (x - LR * (grad + L1 * x.sign() + L2 * x)).clamp(-0.5, 0.4)
    close(found, x)


def test_proximal_averaging(x, grads):
    parts = ts.priors.L1(L1), ts.priors.GroupL1(0.5)
    found, _ = fed(optim.ProxAverage, x, grads, regularizer=sum(parts) + ts.priors.NonNegative())
    for grad in grads:
        x = (sum(part.prox(x - LR * grad, 2 * LR) for part in parts) / 2).relu()
    close(found, x)


@pytest.mark.parametrize(
    "ours, theirs", [(optim.ProxAdam, torch.optim.Adam), (optim.ProxAdagrad, torch.optim.Adagrad)]
)
def test_without_a_regularizer_the_adaptive_methods_are_torchs(ours, theirs, x, grads):
    expected, _ = fed(lambda params, lr, regularizer: theirs(params, lr), x, grads)
    close(fed(ours, x, grads, regularizer=None)[0], expected)


@pytest.mark.parametrize(
    "prior",
    [
        NET,
        ts.priors.L1(torch.tensor([0.1, 0.2, 0.3], dtype=torch.float64)) + ts.priors.Box(-0.3, 0.9),
        ts.priors.GroupL1(0.8, dim=1) + ts.priors.Gaussian(0.1, std=2.0),
        ts.priors.L1Ball(1.5),
        ts.priors.NuclearNorm(0.4),
    ],
    ids=lambda prior: type(prior).__name__,
)
@pytest.mark.parametrize("method", [optim.ProxAdam, optim.ProxAdagrad], ids=name_of)
def test_the_optimum_is_a_fixed_point_in_any_metric(method, prior):
    """A Euclidean prox after an adaptive step would move away from it."""
    target = torch.randn(4, 3)
    optimum = prior.prox(target, 1.0)
    close(fed(method, optimum, [optimum - target] * 3, regularizer=prior, eps=1e-3)[0], optimum, 1e-5)


def test_the_group_prox_in_a_diagonal_metric():
    x, steps, prior = 3 * torch.randn(400, 5), torch.randn(400, 5).mul(2).exp(), ts.priors.GroupL1(6.0)
    x[0] = 0
    u = group_prox(prior, x, steps)
    force, alive = (x - u) / steps, u.any(-1)
    assert 20 < alive.sum() < 390 and (force[~alive].norm(dim=-1) <= 6).all()
    close(force[alive], gradient(prior.energy, u)[alive], 1e-5)


@pytest.mark.parametrize(
    "prior",
    [
        ts.priors.L1(0.4) + ts.priors.Gaussian(0.3, 0.7) + ts.priors.Box(-0.2, 0.5),
        NET + ts.priors.GroupL1(0.3),
        NET + ts.priors.TotalVariation(0.3),
        ts.priors.Gaussian(std=torch.linspace(0.5, 2, 7, dtype=torch.float64)) + ts.priors.L1Ball(1.0),
    ],
)
def test_the_prox_of_a_sum_settles_on_the_priors_own(prior, x):
    penalty, duals = Penalty(terms_of(prior, x), x), []
    for _ in range(40):
        found, duals = penalty.prox(x, torch.tensor(0.7), duals)
    close(found, prior.prox(x, 0.7), 1e-5)


def test_shrinkage_off_the_cpu_uses_the_same_formula(x, monkeypatch):
    points = [x.clone()]
    monkeypatch.setattr(torch.Tensor, "is_cpu", False, raising=False)
    shrink(points, [LR], L1, L2)
    close(points[0], prox(x, LR))


def test_a_changed_weight_takes_effect(x):
    prior = ts.priors.L1(0.0)
    found, optimizer = fed(optim.ProxSGD, x, [0 * x], regularizer=prior)
    prior.weight = 100.0
    optimizer.step()
    assert not found.any()


def test_the_natural_gradient(x, grads):
    found, _ = fed(optim.NaturalGradient, x, grads, regularizer=None, forgetting=1, refresh_every=1, eps=0.01)
    for k, grad in enumerate(grads):
        fisher = (torch.eye(7) + grads[:k].T @ grads[:k]) / (k + 1)
        x = x - LR * torch.linalg.solve(fisher + 0.01 * torch.eye(7), grad)
    close(found, x)


@pytest.mark.parametrize("method", [optim.SAGA, optim.SAG, optim.Finito, optim.MISO], ids=name_of)
def test_the_table_methods(method, x, grads):
    indices = torch.randint(4, (9,)).tolist()
    found, _ = fed(method, x, grads, indices, num_batches=4)
    table, points = torch.zeros(4, 7), x.repeat(4, 1)
    for index, grad in zip(indices, grads, strict=True):
        unbiased = grad - table[index] + table.mean(0)
        table[index], points[index] = grad, x
        if method in (optim.Finito, optim.MISO):
            x = prox(points.mean(0) - 4 * LR * table.mean(0), 4 * LR)
        else:
            x = prox(x - LR * (unbiased if method is optim.SAGA else table.mean(0)), LR)
    close(found, x)


def test_miso_mixes_surrogates_of_different_steps(x, grads):
    found, optimizer = fed(optim.MISO, x, [], num_batches=3, damping=0.25)
    curvatures, pulls = torch.full((3, 1), 1 / (3 * LR)), x.repeat(3, 1) / (3 * LR)
    for step, grad in enumerate(grads):
        index, lr = step % 3, LR / (1 + step)
        optimizer.param_groups[0]["lr"], found.grad = lr, grad
        optimizer.select(index)
        optimizer.step()
        curvatures[index] = 0.25 * curvatures[index] + 0.75 / (3 * lr)
        pulls[index] = 0.25 * pulls[index] + 0.75 * (x / (3 * lr) - grad)
        x = prox(pulls.sum(0) / curvatures.sum(), 1 / curvatures.mean())
    close(found, x)


def test_s2gd_draws_its_epochs_from_the_papers_law(x):
    optimizer = optim.S2GD(
        [x], 0.5, num_batches=2, snapshot_every=5, strong_convexity=0.6, generator=seeded()
    )
    counts = torch.tensor([optimizer._steps_until_snapshot() for _ in range(4000)]).bincount()
    law = 0.7 ** torch.arange(4, -1, -1)
    expected = 4000 * law / law.sum()
    assert counts[0] == 0 and ((counts[1:] - expected).abs() < Z * expected.sqrt()).all()


@pytest.mark.parametrize("method", [optim.BlockForwardBackward, optim.BlockPrimalDual], ids=name_of)
def test_blocks_move_whole_and_at_their_rate(method):
    x = torch.randn(1000, 2)
    found, _ = fed(method, x, [torch.ones_like(x)], num_blocks=1000, probability=0.3)
    moved = (found != x).any(-1)
    close(found, torch.where(moved[:, None], prox(x - LR, LR), x))
    assert abs(moved.sum() - 300) < Z * 210**0.5


def test_block_sgd_sweeps_with_fresh_gradients():
    """On (x₁ + x₂ − 1)²/2, the first block solves it all, and the second then has nothing to do."""
    x = torch.zeros(2, requires_grad=True)
    optim.BlockSGD([x], 1.0, num_blocks=2).step(lambda: ((x.sum() - 1).square() / 2).backward())
    assert sorted(x.tolist()) == [0, 1]


def test_the_primal_dual_step_and_its_bound(x, grads):
    transform, dual = torch.randn(3, 7) / 4, torch.zeros(3)
    prior = NET + ts.priors.OnOperator(ts.priors.L1(0.1), ts.operators.Matrix(transform))
    found, _ = fed(optim.BlockPrimalDual, x, grads, regularizer=prior, penalty=0.2, probability=1)
    for grad in grads:
        old, dual = dual, (dual + 0.2 * transform @ x).clamp(-0.1, 0.1)
        x = prox(x - LR * (grad + transform.T @ (2 * dual - old)), LR)
    close(found, x)
    for method in (optim.BlockPrimalDual, optim.StochasticADMM):
        with pytest.raises(ValueError, match="penalty must be below"):
            fed(method, x, [], regularizer=prior, penalty=1e3)


@pytest.mark.parametrize("method", FINITE_SUMS, ids=name_of)
def test_select_is_needed_before_every_step(method):
    run = Run(method, *classification(), [torch.zeros(6, requires_grad=True)]).steps(1)
    before = run.answer()
    with pytest.raises(RuntimeError, match=r"optimizer\.select\(index\)"):
        run.optimizer.step()
    assert torch.equal(run.x, before)
    for index in (6, -1, 1.5, True, torch.arange(3), next(optim.FixedBatches(9, 1).numbered())[0]):
        with pytest.raises(ValueError, match=r"index must|num_batches is 6"):
            run.optimizer.select(index)
    with pytest.raises(ValueError, match="num_batches"):
        method(run.params)


def test_what_a_method_lacks_is_named(x, grads):
    with pytest.raises(RuntimeError, match="pass batch_loss"):
        fed(optim.SVRG, x, grads, [0], num_batches=2)
    with pytest.raises(ValueError, match="positive for geometry"):
        fed(optim.MirrorDescent, 0 * x, [], geometry="entropic")
    data = {"matrix": grads, "y": torch.ones(9), "likelihood": ts.likelihoods.Gaussian()}
    with pytest.raises(ValueError, match="strongly convex"):
        fed(optim.SDCA, x, [], regularizer=ts.priors.L1(), **data)
    with pytest.raises(ValueError, match="must be smooth"):
        fed(optim.S3MG, x, [], **data)
    with pytest.raises(ValueError, match="7 columns, but params have 6"):
        fed(optim.BlockADMM, x[:6], [], **data)
    with pytest.raises(ValueError, match="labels 0 and 1"):
        fed(optim.SDCA, x, [], **data | {"y": 2 * torch.ones(9), "likelihood": ts.likelihoods.Logistic()})


def test_state_too_large_for_memory_is_refused_at_once():
    x = torch.zeros(10**6, requires_grad=True)
    for method in (optim.SAGA, optim.SAG, optim.Finito, optim.MISO):
        with pytest.raises(ValueError, match=r"GiB free; use fewer and larger batches, or SVRG"):
            method([x], num_batches=10**8)
    with pytest.raises(ValueError, match="use ProxAdam"):
        optim.NaturalGradient([x])
    assert optim.SVRG([x], num_batches=10**8).num_batches == 10**8


@pytest.mark.parametrize("order", ["shuffled", "cyclic", "independent"])
def test_an_index_always_names_the_same_rows(order):
    batches = optim.FixedBatches(50, 4, order=order, seed=3)
    loader = torch.utils.data.DataLoader(torch.arange(50), batch_sampler=batches, generator=seeded())
    epochs = [[(index, rows.tolist()) for index, rows in batches.numbered(loader)] for _ in range(3)]
    assert all(rows == batches[index] for epoch in epochs for index, rows in epoch)
    assert sorted(row for index in range(13) for row in batches[index]) == list(range(50))
    assert set(batches.batch_sizes) == {3, 4} and (epochs[0] == epochs[1]) == (order == "cyclic")
    batches.set_epoch(1)
    assert list(batches.numbered()) == epochs[1]
    with pytest.raises(ValueError, match="batch_sampler"):
        next(batches.numbered(torch.utils.data.DataLoader(range(50), shuffle=True)))
