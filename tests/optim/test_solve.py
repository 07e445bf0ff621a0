"""``optim.solve`` against independent solvers, and its gradients against finite differences."""

import pytest
import scipy.sparse
import torch
from optim_cases import analysis_optimum, classification, elastic_net_optimum, name_of
from oracles import array, close, finite_difference, gaussian_posterior, gradient, seeded, short_run

import torchssim as ts
from torchssim import optim
from torchssim.io import read_libsvm
from torchssim.optim.rowwise import row_blocks
from torchssim.optim.solver.optimizer_passes import OPTIMIZERS
from torchssim.optim.solver.problem import LinearProblem

WRITTEN_OUT = [optim.SAGA, optim.SAG, optim.SVRG, optim.S2GD, optim.BlockForwardBackward]
EXACT = [
    optim.Finito,
    optim.MISO,
    optim.SDCA,
    optim.BlockDouglasRachford,
    optim.BlockADMM,
    optim.BlockPrimalDual,
]
ONLINE = [method for method in OPTIMIZERS if method not in EXACT + WRITTEN_OUT]


def posterior(matrix, y, prior, likelihood=None):
    return ts.Model(ts.operators.Matrix(matrix), likelihood or ts.likelihoods.Logistic(), prior)(y)


@pytest.mark.parametrize("method", WRITTEN_OUT + EXACT, ids=name_of)
@pytest.mark.parametrize("sparse", [False, True])
def test_each_method_finds_the_mode(method, sparse):
    matrix, y = classification()
    matrix = matrix * (torch.rand_like(matrix) < 0.7)
    matrix[:, 3] = matrix[7] = 0
    given = scipy.sparse.csr_array(array(matrix)) if sparse else matrix
    found = optim.solve(posterior(given, 2 * y - 1, ts.priors.ElasticNet(5.3)), method, batch_size=14)
    optimum, _ = elastic_net_optimum(matrix, y, 0.05, 0.05)
    close(found.mode, optimum, 1e-6)
    assert found.converged and found.residual <= 1e-7 and torch.equal(found.mode == 0, optimum == 0)


@short_run
@pytest.mark.parametrize("method", ONLINE, ids=name_of)
def test_online_methods_come_close_and_do_not_claim_more(method):
    matrix, y = classification(200)
    problem = posterior(matrix, y, ts.priors.ElasticNet(20.0))
    found = optim.solve(problem, method, max_passes=40, batch_size=25)
    assert (
        not found.converged
        and problem.energy(found.mode) / 200 - elastic_net_optimum(matrix, y, 0.05, 0.05)[1] < 1e-3
    )


@pytest.mark.parametrize("name", ["heart_scale", "a1a"])
@pytest.mark.parametrize("method", [None, optim.SAGA, optim.SVRG], ids=name_of)
def test_published_data(method, name, reference):
    table = read_libsvm(reference / "optim" / name)
    size = len(table.labels)
    problem = posterior(table.features, table.labels, ts.priors.ElasticNet(0.004 * size))
    _, best = elastic_net_optimum(table.features.to_dense(), table.labels.relu(), 0.002, 0.002)
    assert abs(problem.energy(optim.solve(problem, method).mode) / size - best) < 1e-11


@pytest.mark.parametrize("method", [None, optim.SAGA], ids=name_of)
def test_many_batches_in_float32_take_few_passes(method, float32):
    matrix, y = classification(20_000, 10)
    order = y.argsort()  # as files often are
    found = optim.solve(posterior(matrix[order], y[order], ts.priors.L1(100.0)), method, batch_size=300)
    close(found.mode, elastic_net_optimum(matrix.double(), y.double(), 0.005, 0)[0], 1e-4)
    assert found.mode.dtype == torch.float32 and found.num_passes < 50


@pytest.mark.parametrize("method", [optim.SAGA, optim.SVRG, optim.BlockForwardBackward], ids=name_of)
def test_scales_of_columns_and_weights_of_rows_set_the_step(method):
    scales, std = torch.logspace(-4, 4, 6), torch.randn(80).exp()
    std[41] = 0.05
    matrix, y = torch.randn(80, 6) * scales, torch.randn(80)
    found = optim.solve(
        posterior(matrix, y, ts.priors.Gaussian(std=1 / scales), ts.likelihoods.Gaussian(std)), method
    )
    close(found.mode * scales, gaussian_posterior(matrix / scales / std[:, None], y / std, 1.0, 1.0)[0], 1e-5)


def test_a_step_that_is_far_too_long_is_put_right(monkeypatch):
    honest = LinearProblem.step_in
    monkeypatch.setattr(LinearProblem, "step_in", lambda *arguments: 100 * honest(*arguments))
    matrix, y = torch.randn(60, 4), torch.randn(60)
    found = optim.solve(posterior(matrix, y, ts.priors.Gaussian(), ts.likelihoods.Gaussian()), optim.SAGA)
    close(found.mode, gaussian_posterior(matrix, y, 1.0, 1.0)[0], 1e-5)


class Cauchy:
    def energy(self, z, y):
        return ((z - y) / 3).square().log1p()


@pytest.mark.slow
@pytest.mark.parametrize(
    "likelihood", [ts.likelihoods.Probit(), ts.likelihoods.Poisson(link="log"), Cauchy()]
)
@pytest.mark.parametrize(
    "prior", [ts.priors.Huber(2.0, 0.1), ts.priors.GaussianMixture([0.5, 0.5], [0.0, 0.0], [0.5, 1.0])]
)
def test_other_models_have_no_slope_at_the_mode(likelihood, prior):
    matrix, y = classification()
    y = torch.poisson((2 + matrix[:, 0]).exp()) if isinstance(likelihood, ts.likelihoods.Poisson) else y
    problem = posterior(matrix, y, prior, likelihood)
    assert gradient(problem.energy, optim.solve(problem).mode).abs().max() < 1e-4


def test_total_variation_constraints_and_more_columns_than_rows():
    matrix, y, noise = torch.randn(40, 6), torch.randn(40), ts.likelihoods.Gaussian()
    found = optim.solve(posterior(matrix, y, ts.priors.TotalVariation(3.0), noise))
    close(found.mode, analysis_optimum(matrix, y, torch.eye(6).diff(dim=0), 3 / 40), 1e-5)
    found = optim.solve(posterior(matrix, y, ts.priors.Box(0.05, 1.0), noise))
    close(found.mode, scipy.optimize.lsq_linear(array(matrix), array(y), (0.05, 1), "bvls").x, 1e-6)
    x = optim.solve(posterior(matrix.T, y[:6], ts.priors.L1(1.0), noise)).mode
    force = matrix @ (y[:6] - matrix.T @ x)
    assert force.abs().max() < 1 + 1e-5
    close(force[x != 0], x[x != 0].sign(), 1e-5)


@pytest.mark.parametrize("method", [None, optim.SAGA, optim.BlockForwardBackward], ids=name_of)
@pytest.mark.parametrize("layout", ["shared", "sparse", "own"])
def test_problems_of_a_batch_do_not_influence_each_other(method, layout):
    matrix = torch.randn(3, 40, 5) if layout == "own" else torch.randn(40, 5)
    y, weights = (
        torch.randn(3, 40) * torch.tensor([[1e-3], [1], [1e3]]),
        torch.tensor([[1e-3], [4.0], [10.0]]),
    )

    def solved(which):
        given = {"shared": matrix, "sparse": matrix.to_sparse(), "own": matrix[which]}[layout]
        problem = posterior(given, y[which], ts.priors.L1(weights[which]), ts.likelihoods.Gaussian())
        return optim.solve(problem, method, tolerance=1e-3, generator=seeded())

    together = solved(slice(None))
    for index in range(3):
        alone = solved(index)
        close(together.mode[index], alone.mode)
        assert together.num_passes[index] == alone.num_passes


@pytest.mark.parametrize(
    "kind", ["weight", pytest.param("variation", marks=pytest.mark.slow), "y", "matrix", "std"]
)
def test_implicit_gradients(kind):
    matrix, y, direction = torch.randn(30, 5), torch.randn(30), torch.randn(5)

    def outcome(value):
        at = dict.fromkeys(("weight", "variation", "y", "matrix", "std"), 1.0) | {kind: value}
        prior = ts.priors.TotalVariation(2 * value) if kind == "variation" else ts.priors.L1(2 * at["weight"])
        rows = (matrix * at["matrix"]).to_sparse()
        problem = posterior(rows, y * at["y"], prior, ts.likelihoods.Gaussian(at["std"]))
        return optim.solve(problem, tolerance=1e-11, batch_size=10).mode @ direction

    close(gradient(outcome, torch.tensor(1.0)), finite_difference(outcome, torch.tensor(1.0), 1e-5), 1e-4)


def test_a_learnable_weight_and_a_users_own_prior_get_gradients():
    class Ridge:
        def energy(self, x):
            return scale * x.square().sum()

    (matrix, y), scale, lasso = (
        classification(),
        torch.tensor(1.0, requires_grad=True),
        ts.priors.L1(0.3, True),
    )
    for prior, parameter in ((lasso, lasso.log_weight), (ts.priors.L1(0.1) + Ridge(), scale)):
        size = optim.solve(posterior(matrix, y, prior)).mode.abs().sum()
        assert torch.autograd.grad(size, parameter)[0] < 0


@pytest.mark.parametrize("method", [None, optim.SAGA], ids=name_of)
def test_it_says_when_it_has_not_converged_and_reports_as_it_goes(method):
    problem, seen = posterior(*classification(), ts.priors.L1()), []
    with pytest.warns(ts.ConvergenceWarning, match="Raise max_passes"):
        found = optim.solve(problem, method, max_passes=6, callbacks=[seen.append])
    assert not found.converged and found.num_passes == seen[-1].iteration <= 6
    close(seen[-1].metrics["objective"], problem.energy(seen[-1].position))
    assert optim.solve(problem, method, init=optim.solve(problem, tolerance=1e-9).mode).num_passes == 1


@pytest.mark.parametrize("method", [None, optim.SAGA], ids=name_of)
def test_seeds_and_modes(method, float32):
    problem = posterior(*classification(), ts.priors.L1())
    plain = optim.solve(problem, method, generator=seeded()).mode
    with torch.inference_mode(), torch.autocast("cpu"):
        assert torch.equal(optim.solve(problem, method, generator=seeded()).mode, plain)
    inside = torch.compile(lambda: 2 * optim.solve(problem, method, generator=seeded()).mode, backend="eager")
    assert torch.equal(inside(), 2 * plain)


@pytest.mark.parametrize("method", [None, *WRITTEN_OUT, optim.SDCA, optim.ProxSGD], ids=name_of)
@pytest.mark.parametrize("sparse", [False, True])
def test_the_meta_device(method, sparse):
    matrix, y = classification()
    operator = ts.operators.Matrix(matrix.to_sparse() if sparse else matrix)
    model = ts.Model(operator, ts.likelihoods.Logistic(), ts.priors.ElasticNet(learnable=True)).to("meta")
    optim.solve(model(y.to("meta")), method).mode.sum().backward()
    assert model.prior.log_weight.grad.is_meta


@pytest.mark.parametrize("portable", [False, True])
@pytest.mark.parametrize("transposed", [False, True])
def test_sparse_row_blocks_are_the_matrix(portable, transposed, monkeypatch):
    if portable:  # what runs on a GPU
        monkeypatch.setattr(row_blocks, "_HostSparse", row_blocks._Sparse)
    matrix = torch.randn(11, 7) * (torch.rand(11, 7) < 0.3)
    matrix[:4] = 0
    whole = matrix.T if transposed else matrix
    for block in row_blocks.split_rows(ts.operators.Matrix(matrix.to_sparse()), 3, matrix, transposed):
        rows = whole[block.rows]
        close(block.times(torch.eye(rows.shape[1])), rows.T)
        close(block.squared().adjoint(torch.eye(len(rows))), rows.square())
        close(block.gram(), rows.T @ rows)


@pytest.mark.host_only
@pytest.mark.parametrize("sparse", [False, True])
def test_it_holds_one_number_per_row_and_no_copy_of_the_data(sparse):
    matrix, y = classification(20_000, 40)
    problem = posterior(matrix.to_sparse() if sparse else matrix, y, ts.priors.L1(50.0))
    with torch.profiler.profile(profile_memory=True) as profile, pytest.warns(ts.ConvergenceWarning):
        optim.solve(problem, optim.SAGA, batch_size=500, max_passes=3)
    events = [event for event in profile.profiler.kineto_results.events() if event.name() == "[memory]"]
    held = torch.tensor(
        [event.nbytes() for event in sorted(events, key=lambda event: event.start_ns())]
    ).cumsum(0)
    batch = 500 * 40 * 8  # squared, while the steps are chosen
    assert y.nbytes <= held.max() <= (3 if sparse else 2) * y.nbytes + 1.5 * batch


def test_what_it_cannot_solve_is_named():
    matrix, y = classification()
    good, lasso = posterior(matrix, y, ts.priors.L1()), ts.priors.L1()
    identity = ts.Model(ts.operators.Identity(3), ts.likelihoods.Gaussian(), lasso)
    for message, arguments, settings in (
        ("condition it first", (identity,), {}),
        ("operators.Matrix, got Identity", (identity(torch.ones(3)),), {}),
        ("smooth likelihood", (posterior(matrix, y, lasso, ts.likelihoods.Laplace()),), {}),
        ("real matrix", (posterior(1j * matrix, y + 0j, lasso, ts.likelihoods.Gaussian()),), {}),
        ("Use a sampler", (posterior(matrix, y, ts.priors.BernoulliGaussian()),), {}),
        ("one problem at a time", (posterior(matrix, y.expand(2, -1), lasso), optim.Finito), {}),
        ("strongly convex", (good, optim.SDCA), {}),
        ("method must be", (good, torch.optim.SGD), {}),
        ("tolerance", (good,), {"tolerance": 0}),
        ("max_passes", (good,), {"max_passes": 0}),
        ("init", (good,), {"init": torch.zeros(5)}),
    ):
        with pytest.raises(ValueError, match=message):
            optim.solve(*arguments, **settings)
