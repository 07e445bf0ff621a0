"""``optim.solve`` on ordinary tables: Newton steps, intercepts, weights, paths, and data without a mode."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import threadpoolctl
import torch
from optim_cases import classification, name_of
from oracles import array, close, finite_difference, gradient
from sklearn import datasets, linear_model

import torchssim as ts
from torchssim import optim
from torchssim.likelihoods import Gaussian, Logistic, Poisson, Probit
from torchssim.optim.newton import hessian, host, steps, subproblem
from torchssim.optim.solver import choice

pytestmark = pytest.mark.host_only
L1 = ts.priors.L1


def posterior(matrix, y, prior=None, likelihood=None):
    return ts.Model(ts.operators.Matrix(matrix), likelihood or Logistic(), prior)(y)


def with_intercept(found):
    return torch.cat([found.mode, found.intercept[..., None]], -1)


def correlated(num_rows, num_columns):
    noise = torch.randn(num_rows, num_columns + 9)
    matrix = noise.unfold(1, 10, 1).sum(-1)
    return matrix, matrix[:, ::17][:, :5].sum(-1) + torch.randn(num_rows)


def violation(problem, x, l1, ridge=0.0, lower=-torch.inf, upper=torch.inf):
    """Of the optimality conditions, from autograd's gradient of the likelihood."""
    slope = gradient(lambda u: problem.likelihood.energy(problem.operator(u), problem.y).sum(), x) + ridge * x
    moved = x - slope
    return (x - (moved.sign() * (moved.abs() - l1).relu()).clamp(lower, upper)).abs().max()


@pytest.mark.parametrize(
    "load", [datasets.load_iris, datasets.load_wine, datasets.load_breast_cancer], ids=name_of
)
def test_raw_tables_as_scikit_learn_fits_them(load):
    matrix, classes = load(return_X_y=True)
    y, weight = classes == 1, np.arange(len(classes)) % 4
    peer = linear_model.LogisticRegression(solver="newton-cholesky", tol=1e-12).fit(matrix, y, weight)
    found = optim.solve(posterior(matrix, y, ts.priors.Gaussian()), intercept=True, sample_weight=weight)
    close(with_intercept(found), np.append(peer.coef_, peer.intercept_), 1e-6)
    assert found.method == "Newton" and found.converged and found.num_passes < 30


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_path_on_the_raw_diabetes_table_is_that_of_lars(dtype):
    matrix, y = datasets.load_diabetes(return_X_y=True, scaled=False)
    problem = posterior(matrix.astype(dtype), y.astype(dtype), L1(), Gaussian())
    path = optim.solve_path(problem, 12, intercept=True)
    assert path.converged.all() and not path.mode[0].any() and path.mode[1].any()
    close(path.weights[0] / np.abs((matrix - matrix.mean(0)).T @ y).max(), 1, 1e-4)
    for weight, found in zip(path.weights.tolist(), with_intercept(path), strict=True):
        peer = linear_model.LassoLars(weight / len(y)).fit(matrix, y)
        close(found, np.append(peer.coef_, peer.intercept_), 1e-4 if dtype is np.float32 else 1e-7)


@pytest.mark.parametrize(
    "prior", [ts.priors.ElasticNet(), ts.priors.Gaussian(), ts.priors.GroupL1()], ids=str
)
def test_a_path_keeps_the_order_of_its_weights_and_starts_warm(prior):
    matrix, y = classification()
    path = optim.solve_path(posterior(matrix, y, prior), [1.0, 4.0, 1.0])
    for weight, mode in zip((1.0, 4.0), path.mode, strict=False):
        alone = type(prior)(**{"precision" if type(prior) is ts.priors.Gaussian else "weight": weight})
        close(mode, optim.solve(posterior(matrix, y, alone)).mode, 1e-5)
    assert path.num_passes.min() == 1 and path.mode.shape == (3, 6)


@pytest.mark.parametrize("route", ["formed", "gradient steps", "conjugate gradients", "few rows"])
@pytest.mark.parametrize("kind", ["lasso", "net", "box"])
@pytest.mark.parametrize("sparse", [False, True])
def test_wide_correlated_problems_meet_the_optimality_conditions(route, kind, sparse, monkeypatch):
    if route != "formed":
        for name in ("_ALWAYS_FORMED", "_CHEAPLY_FORMED"):
            monkeypatch.setattr(hessian, name, 0)
        monkeypatch.setattr(hessian, "_DENSE_SHARE", 1)
        monkeypatch.setattr(hessian, "_MAX_WOODBURY_ROWS", 1000 * (route == "few rows"))
    if route == "conjugate gradients":
        monkeypatch.setattr(subproblem, "_MAX_GRADIENT_STEPS", 0)
        monkeypatch.setattr(subproblem, "_SWEEPS_BETWEEN_CHECKS", ())
        monkeypatch.setattr(steps, "_CHEAP_STEPS", 0)
        monkeypatch.setattr(steps, "_CHEAP_COORDINATE_STEPS", 0)
    matrix, y = correlated(20, 250)
    matrix[:, 3], matrix[:, 4] = 0, matrix[:, 0]
    prior, values = {
        "lasso": (L1(4.0), {"l1": 4}),
        "net": (ts.priors.ElasticNet(8.0, 0.25), {"l1": 2, "ridge": 6}),
        "box": (L1(4.0) + ts.priors.Box(-0.05, 0.3), {"l1": 4, "lower": -0.05, "upper": 0.3}),
    }[kind]
    problem = posterior(matrix.to_sparse() if sparse else matrix, y, prior, Gaussian())
    assert violation(problem, optim.solve(problem, max_passes=150).mode, **values) < 1e-4


@pytest.mark.parametrize("likelihood", [Gaussian(2.0), Logistic(), Probit(), Poisson(link="log")], ids=str)
@pytest.mark.parametrize("method", [None, optim.SAGA, optim.SDCA], ids=name_of)
def test_a_weight_counts_a_row_that_often(likelihood, method):
    matrix, y = classification(40, 3)
    counts, ridge = torch.arange(40) % 3, ts.priors.Gaussian(std=0.3)
    copies = posterior(matrix.repeat_interleave(counts, 0), y.repeat_interleave(counts), ridge, likelihood)
    expected = optim.solve(copies, optim.SAGA).mode
    settings = {} if method is None else {"batch_size": 10}
    found = optim.solve(posterior(matrix, y, ridge, likelihood), method, sample_weight=counts, **settings)
    close(found.mode, expected, 1e-5)
    assert method is not None or found.num_passes < 15
    if type(likelihood) in (Logistic, Probit):
        own = posterior(matrix, y, ridge, type(likelihood)(weight=counts))
        close(optim.solve(own, method, **settings).mode, expected, 1e-5)
        close(own.energy(expected), copies.energy(expected))


def test_a_weighted_likelihood_has_a_prox_and_refuses_moments():
    weighted, z, y = Logistic(weight=torch.tensor([0.0, 3.0])), torch.randn(2), torch.ones(2)
    close(weighted.prox(z, y, 0.5), [z[0], Logistic().prox(z, y, 1.5)[1]])
    with pytest.raises(ValueError, match="no moments with a weight"):
        weighted.moments(z, 1.0, y)


@pytest.mark.parametrize(
    "prior",
    [
        L1(5.0),
        ts.priors.Gaussian(0.5, 0.2) + ts.priors.NonNegative(),
        ts.priors.Huber(9.0, 0.1),
        ts.priors.GroupL1(5.0),
        ts.priors.L1Ball(0.2),
        pytest.param(ts.priors.TotalVariation(3.0), marks=pytest.mark.slow),
    ],
    ids=lambda prior: type(prior).__name__,
)
@pytest.mark.parametrize("sparse", [False, True])
def test_under_least_squares_an_intercept_is_the_same_as_centring(prior, sparse):
    matrix, y = torch.randn(40, 4).relu(), torch.randn(40) + 7
    expected = optim.solve(posterior(matrix - matrix.mean(0), y - y.mean(), prior, Gaussian())).mode
    found = optim.solve(
        posterior(matrix.to_sparse() if sparse else matrix, y, prior, Gaussian()), intercept=True
    )
    close(with_intercept(found), [*expected, (y - matrix @ expected).mean()], 1e-5)


@pytest.mark.parametrize("kind", ["matrix", "sparse", "y", "weight", "sample_weight"])
def test_gradients_pass_through_the_intercept_and_the_weights(kind):
    matrix, y, direction, shift = torch.randn(30, 3) + 2, torch.randn(30), torch.randn(4), torch.rand(30)

    def outcome(value):
        def changed(name, plain):
            return plain + value * shift.view(-1, *(1,) * (plain.ndim - 1)) if kind in name else plain

        rows = changed(("matrix", "sparse"), matrix)
        prior = L1(1 + value if kind == "weight" else 1.0)
        problem = posterior(
            rows.to_sparse() if kind == "sparse" else rows, changed(("y",), y), prior, Gaussian()
        )
        weights = changed(("sample_weight",), torch.ones(30))
        return with_intercept(optim.solve(problem, intercept=True, sample_weight=weights)) @ direction

    close(gradient(outcome, torch.tensor(0.5)), finite_difference(outcome, torch.tensor(0.5), 1e-5), 1e-4)


def test_without_a_prior_it_is_least_squares_even_with_dependent_or_constant_columns():
    years = torch.linspace(1990, 2020, 50)
    matrix = torch.stack([years, years**2, years, torch.full_like(years, 0.1)], 1)
    y = torch.randn(50)
    found = optim.solve(posterior(matrix, y, likelihood=Gaussian()), intercept=True)
    close(
        matrix @ found.mode + found.intercept,
        np.polynomial.Polynomial.fit(array(years), array(y), 2)(array(years)),
        1e-6,
    )
    assert found.mode[3] == 0


def test_other_engines_take_a_model_without_a_prior():
    matrix, y = torch.randn(30, 2), torch.randn(30)
    problem = ts.Model(ts.operators.Matrix(matrix), Gaussian())(y)
    expected = np.linalg.lstsq(array(matrix), array(y), rcond=None)[0]
    close(ts.layers.FISTA(200)(problem).mode, expected, 1e-6)
    close(optim.solve(problem, optim.SVRG).mode, expected, 1e-6)


def test_data_frames_and_series_are_read_by_position():
    pandas = pytest.importorskip("pandas")
    table = pandas.DataFrame({"a": [9, 1, 0, 2], "b": [True, False, True, True], "y": [9.0, 2.0, -1.0, 3.0]})
    table = table.astype({"a": "Int64"})[1:]
    found = optim.solve(
        posterior(table[["a", "b"]], table.y, likelihood=Gaussian()), sample_weight=table.a + 1
    )
    close(found.mode, [2, -1])
    for column, message in (
        ([1, None, 2], "<NA> in row 1 of the column 'c'"),
        (["x", "1", "z"], "'x' in row 0"),
    ):
        with pytest.raises(ValueError, match=message):
            ts.operators.Matrix(table.assign(c=pandas.array(column)))


@pytest.mark.parametrize("method", [None, optim.SAGA], ids=name_of)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("kind", ["complete", "quasi", "one class", "zero counts", "probit"])
def test_data_without_a_mode_is_never_called_converged(method, dtype, kind):
    matrix, y = (each.to(dtype) for each in classification(60, 3))
    prior, likelihood = None, {"zero counts": Poisson(link="log"), "probit": Probit()}.get(kind)
    if kind in ("complete", "probit"):
        y = (matrix[:, 0] > 0).to(dtype)
    elif kind == "one class":
        y, prior = torch.ones_like(y), ts.priors.GroupL1()
    else:  # a rare category, whose outcomes are all the same
        matrix[:, 2], y[:3], prior = torch.arange(60) < 3, 0, L1(torch.tensor([1.0, 1.0, 0.0]))
    settings = {"tolerance": 1e-2, "max_passes": 60, "batch_size": method and 20}
    with pytest.warns(ts.ConvergenceWarning, match="no mode") as caught:
        found = optim.solve(posterior(matrix, y, prior, likelihood), method, intercept=True, **settings)
    assert not found.converged and found.mode.isfinite().all() and len(caught) == 1


def test_one_overlap_a_bound_or_a_slight_prior_gives_a_mode():
    x = torch.linspace(-1, 1, 200)[:, None]
    y = (x[:, 0] > 0).double()
    assert optim.solve(posterior(x, y, ts.priors.Gaussian(std=1e4))).converged
    assert optim.solve(posterior(x, y, ts.priors.Box(-torch.inf, 3.0))).mode == 3
    overlapping = y.clone()
    overlapping[[99, 100]] = y[[100, 99]]
    with pytest.warns(ts.ConvergenceWarning, match="There is no mode"):
        found = optim.solve(posterior(x, torch.stack([y, overlapping, 1 - y]), ts.priors.NonNegative()))
    assert found.converged.tolist() == [False, True, True]
    with pytest.warns(ts.ConvergenceWarning, match="There is no mode"):
        optim.solve(posterior(x, overlapping), sample_weight=overlapping == y)


@pytest.mark.filterwarnings("ignore::torchssim.ConvergenceWarning")
def test_the_verdict_on_small_random_tables_is_that_of_a_linear_program():
    verdicts = []
    for _ in range(25):
        matrix = torch.randint(-1, 2, (9, 3)) * torch.tensor([1e-3, 1.0, 1e3])
        signs = 2.0 * torch.randint(2, (9,)) - 1
        # A mode exists if positive multiples of the signed rows cancel.
        rows = array(matrix.sign() * signs[:, None])
        exists = scipy.optimize.linprog(np.zeros(9), A_eq=rows.T, b_eq=np.zeros(3), bounds=(1, None)).success
        verdicts.append(exists)
        assert optim.solve(posterior(matrix, signs), tolerance=1e-3).converged == exists
    assert len(set(verdicts)) == 2


@pytest.mark.parametrize("offset, method", [(0.0, "SAGA"), (300.0, "Newton")])
def test_on_a_large_table_newton_takes_over_where_stochastic_passes_are_slow(offset, method, monkeypatch):
    monkeypatch.setattr(choice, "_MANY_ENTRIES", 1000)
    matrix, y = classification(2000, 33)
    problem, seen = posterior(matrix + offset, y, L1(10.0)), []
    found = optim.solve(problem, tolerance=1e-4, callbacks=[seen.append])
    assert found.method == method and violation(problem, found.mode, 10.0) < 0.05
    counts = [each.iteration for each in seen]
    assert counts == sorted(set(counts)) and counts[-1] == found.num_passes < 50


def test_a_large_sparse_table_is_read_in_pieces_and_on_few_columns(monkeypatch):
    for module in (hessian, host):
        monkeypatch.setattr(module, "ENTRIES_IN_CACHE", 70)
    monkeypatch.setattr(steps, "_MANY_ENTRIES", 0)
    matrix = torch.rand(300, 500) * (torch.rand(300, 500) < 0.02)
    matrix[:, [0, 7, -1]] = 0
    problem = posterior(matrix.to_sparse(), torch.randn(300), L1(0.5), Gaussian())
    assert violation(problem, optim.solve(problem).mode, 0.5) < 1e-5
    columns = host.host_matrix(problem.operator, torch.Size(), ())
    close(torch.arange(300.0) @ matrix.square(), hessian.column_squares(columns, np.arange(300.0)))


@pytest.mark.parametrize("ridge", [0.0, 0.01])
def test_words_that_always_come_together_are_settled_by_coordinate_descent(ridge, monkeypatch):
    monkeypatch.setattr(hessian, "_CHEAPLY_FORMED", 0)
    monkeypatch.setattr(subproblem, "_MAX_GRADIENT_STEPS", 0)
    words = (torch.rand(700, 600) < 4 / (torch.arange(600) + 8)) * (1 + torch.rand(700, 600))
    matrix = torch.cat([words, words * (1 + 0.01 * torch.randn(700, 600))], 1) / 8
    y = (torch.rand(700) < (words @ torch.randn(600) + 1).sigmoid()).to(matrix)
    prior = L1(0.01) + ts.priors.Gaussian(precision=ridge) if ridge else L1(0.01)
    found = optim.solve(posterior(matrix.to_sparse(), y, prior, Logistic()), intercept=True, max_passes=120)
    slopes = (matrix @ found.mode + found.intercept).sigmoid() - y
    gradient = slopes @ matrix + ridge * found.mode
    is_used = found.mode != 0
    assert found.converged and is_used.sum() > 150 and slopes.sum().abs() < 1e-5
    close(gradient[is_used], -0.01 * found.mode[is_used].sign(), 1e-5)
    assert gradient[~is_used].abs().max() < 0.01 + 1e-5


def test_a_small_table_takes_one_blas_thread_and_gives_the_others_back():
    pools = threadpoolctl.ThreadpoolController().select(user_api="blas")
    seen = []

    def fewest_threads():
        return min(pool["num_threads"] for pool in pools.info())

    with pools.limit(limits=2):
        optim.solve(posterior(*classification(), L1()), callbacks=[lambda _: seen.append(fewest_threads())])
        assert set(seen) == {1} and fewest_threads() == 2


def test_bad_weights_and_paths_are_named():
    matrix, y = classification()
    problem = posterior(matrix, y, L1())
    for weight in (-y, 0 * y, y[:5], y[:, None], y / 0):
        with pytest.raises(ValueError, match="sample_weight must"):
            optim.solve(problem, sample_weight=weight)
    with pytest.raises(ValueError, match="intercept must be True or False"):
        optim.solve(problem, intercept="no")
    for weights in (0, [], [1.0, -1.0], 0.5):
        with pytest.raises(ValueError, match="weights must"):
            optim.solve_path(problem, weights)
    with pytest.raises(ValueError, match="given as a sequence"):
        optim.solve_path(posterior(matrix, y, ts.priors.Gaussian()))
    with pytest.raises(ValueError, match="needs a prior with a weight"):
        optim.solve_path(posterior(matrix, y), [1.0])


@pytest.mark.parametrize("ratio", [0.0, 0.5, 1.0])
def test_words_of_unequal_frequency_meet_the_optimality_conditions_under_their_own_weights(ratio):
    frequencies = 1 / (1 + torch.randperm(1500) / 8)
    counts = torch.poisson(frequencies.expand(600, -1))
    y = torch.bernoulli((counts @ torch.randn(1500) / 4).sigmoid())
    weights = 0.05 + torch.rand(1500) / 5
    prior = ts.priors.ElasticNet(weights, ratio)
    model = ts.Model(ts.operators.Matrix(counts.to_sparse()), ts.likelihoods.Logistic(), prior)
    found = ts.optim.solve(model(y), init=torch.randn(1500) / 100, intercept=True, tolerance=1e-9)
    slopes = (counts @ found.mode + found.intercept).sigmoid() - y
    force = -(slopes @ counts) / weights - (1 - ratio) * found.mode
    close(force, torch.where(found.mode == 0, force.clamp(-ratio, ratio), ratio * found.mode.sign()), 1e-5)
    close(slopes.sum(), 0.0, 1e-6)


def test_a_wide_table_far_from_centred_under_a_weak_ridge():
    matrix = 2000 + torch.randn(8, 40, 350)
    y = torch.randint(2, (8, 40)).double()
    model = ts.Model(
        ts.operators.Matrix(matrix), ts.likelihoods.Logistic(), ts.priors.Gaussian(precision=0.01)
    )
    mode = ts.optim.solve(model(y)).mode
    slopes = (matrix @ mode[..., None]).sigmoid() - y[..., None]
    close(-100 * (matrix.mT @ slopes)[..., 0], mode, 1e-4)


def test_large_counts_that_can_be_fitted_almost_exactly():
    matrix = torch.randn(8, 7, 20)
    y = torch.poisson((8 + torch.randn(8, 7)).exp())
    likelihood = ts.likelihoods.Poisson(link="log")
    model = ts.Model(ts.operators.Matrix(matrix), likelihood, ts.priors.Gaussian(precision=1e-3))
    found = ts.optim.solve(model(y))
    assert found.converged.all()
    close(found.mode, (torch.linalg.pinv(matrix) @ y.log()[..., None])[..., 0], 1e-4)
