"""Engines and their parts under ``torch.func``, copies, casts and batches of operators."""

import copy
import functools
import io
import warnings

import deepinv
import pytest
import torch
from engine_cases import SOLVERS, name, parts
from oracles import close, finite_difference, gradient, seeded, short_run

import torchssim as ts
from torchssim import layers, likelihoods, operators, priors, samplers

RANDOM = (samplers.Sampler, samplers.ChromaticGibbs, layers.GaussianVI, layers.VariationalMixture)
LAYERS = [kind for kind in SOLVERS if name(kind).startswith("layers.")]


class Solver(torch.nn.Module):
    def __init__(self, kind):
        super().__init__()
        self.description, self.engine, self.solve = parts(kind)

    def forward(self, features):
        return self.solve(self.description, self.engine, features).square().sum()


@short_run
@pytest.mark.parametrize("kind", [kind for kind in SOLVERS if not issubclass(kind, RANDOM)], ids=name)
def test_gradients_for_each_example_equal_a_loop_and_leave_no_trace(kind):
    solver = Solver(kind)
    features = torch.randn(2, 2, 4)
    weights = {key: value.detach() for key, value in solver.named_parameters()}

    loss = functools.partial(torch.func.functional_call, solver)
    by_weight, by_feature = torch.vmap(torch.func.grad(loss, (0, 1)), (None, 0))(weights, features)
    torch.save(copy.deepcopy((solver.description, solver.engine)), io.BytesIO())
    for index, example in enumerate(features.requires_grad_()):
        expected = torch.autograd.grad(solver(example), [example, *solver.parameters()])
        for found, wanted in zip([by_feature, *by_weight.values()], expected, strict=True):
            close(found[index], wanted, 1e-8)


@short_run
@pytest.mark.parametrize("kind", [kind for kind in SOLVERS if issubclass(kind, RANDOM)], ids=name)
def test_under_a_transform_a_random_engine_is_right_or_says_why_not(kind):
    solver = Solver(kind)
    features = torch.randn(2, 4)

    def repeatable(h):
        torch.manual_seed(1)
        return solver(h)

    for transformed, plain in (
        (torch.func.grad(repeatable), functools.partial(gradient, repeatable)),
        (lambda h: torch.vmap(repeatable)(h[None])[0], repeatable),
    ):
        try:
            found = transformed(features)
        except RuntimeError as error:
            assert "transform of torch.func" in str(error)
        else:
            close(found, plain(features), 1e-8)
        torch.save(copy.deepcopy((solver.description, solver.engine)), io.BytesIO())


def blur(kernel):
    """It has no fast solve."""
    return operators.Convolution(kernel[0, :3], 12, "reflect")


SOLVES = {
    "implicit": (operators.Matrix, layers.FISTA(400, tolerance=1e-10, gradient="implicit")),
    "checkpoint": (operators.Matrix, layers.FISTA(5, gradient="checkpoint")),
    "eigenvectors": (operators.Matrix, layers.ADMM(3, penalty=1.0)),
    "singular vectors": (operators.Matrix, layers.VAMP(2)),
    "conjugate gradients": (blur, layers.ADMM(2, penalty=1.0)),
}


def solving(case):
    """A loss of a matrix and of y, and values for them."""
    make, layer = SOLVES[case]

    def loss(matrix, y):
        model = ts.Model(make(matrix), likelihoods.Gaussian(), priors.Gaussian())
        return ts.PointEstimate()(layer(model(y))).square().sum()

    return loss, torch.randn(12, 5) / 2, torch.randn(12)


@pytest.mark.parametrize("case", SOLVES)
def test_solves_and_gradient_modes_under_transforms(case):
    loss, matrix, y = solving(case)
    ys = torch.stack([y, 100 * y.flip(0)])
    found = torch.vmap(torch.func.grad(loss), (None, 0))(matrix, ys)
    for index, example in enumerate(ys):
        close(found[index], gradient(lambda a, y=example: loss(a, y), matrix), 1e-7)

    expected = gradient(lambda a: loss(a, y), matrix)
    try:  # vmap hides from its function that a gradient is wanted
        close(gradient(lambda a: torch.vmap(loss)(a[None], y[None]).sum(), matrix), expected, 1e-7)
    except RuntimeError as error:
        assert "not from outside torch.vmap" in str(error)


@pytest.mark.parametrize("case", SOLVES)
@pytest.mark.parametrize("second", ["matrix", "y"])
def test_a_second_derivative_through_a_solve_is_right_or_raises(case, second):
    loss, matrix, y = solving(case)

    def slope(a, v):
        v = v if v.requires_grad else v.clone().requires_grad_()
        return torch.autograd.grad(loss(a, v), v, create_graph=True)[0].sum()

    function, point = (
        (lambda a: slope(a, y), matrix) if second == "matrix" else (lambda v: slope(matrix, v), y)
    )
    direction = torch.randn_like(point)
    try:
        found = (gradient(function, point) * direction).sum()
    except RuntimeError as error:
        assert "has no second derivative" in str(error)
        assert second == "matrix" or case in ("implicit", "conjugate gradients")
    else:
        close(
            found,
            (function(point + 1e-5 * direction) - function(point - 1e-5 * direction)).detach() / 2e-5,
            1e-5,
        )


@pytest.mark.parametrize("make", [operators.Matrix, blur])
def test_a_second_derivative_of_variances_in_a_learned_operator_raises(make):
    matrix = torch.randn(12, 5, requires_grad=True)
    operator = make(matrix)
    variances = operator.gram(torch.zeros(operator.input_shape)).inverse_diagonal(torch.tensor(0.5))
    (slope,) = torch.autograd.grad(variances.sum(), matrix, create_graph=True)
    with pytest.raises(RuntimeError, match="has no second derivative"):
        slope.square().sum().backward()


@short_run
def test_an_unrolled_gradient_follows_the_step_lengths_of_variational_inference():
    matrix = 3 * torch.randn(6, 4)
    y = torch.randn(6)

    def loss(std):
        model = ts.Model(operators.Matrix(matrix), likelihoods.Laplace(std), priors.Gaussian())
        return layers.GaussianVI(5)(model(y), torch.ones(4), generator=seeded()).mean.square().sum()

    std = torch.tensor(0.05)
    close(gradient(loss, std), finite_difference(loss, std, 1e-8), 1e-4)


def test_a_hessian_by_transforms_through_an_implicit_gradient_raises():
    loss, matrix, y = solving("implicit")
    for hessian in (torch.func.hessian, lambda f: torch.func.jacrev(torch.func.grad(f))):
        with pytest.raises(RuntimeError, match="no second derivative"):
            hessian(functools.partial(loss, matrix))(y)


@pytest.mark.slow
@pytest.mark.host_only
@short_run
@pytest.mark.parametrize(
    ("kind", "backend"),
    [
        *((kind, "eager") for kind in LAYERS),
        (layers.FISTA, "aot_eager"),
        (layers.GaussianBeliefPropagation, "inductor"),
    ],
    ids=lambda value: value if isinstance(value, str) else name(value),
)
def test_a_layer_is_part_of_a_full_graph(kind, backend):
    torch.compiler.reset()
    solver = Solver(kind)
    compiled = torch.compile(solver, fullgraph=True, backend=backend)
    features = torch.randn(2, 4, requires_grad=True)
    if kind is layers.JunctionTree:
        with pytest.raises(RuntimeError, match="JunctionTree cannot be part of a full graph"):
            compiled(features)
        return
    results = []
    for function in (compiled, solver):
        torch.manual_seed(1)
        loss = function(features)
        results.append([loss, *torch.autograd.grad(loss, [features, *solver.parameters()])])
    for found, expected in zip(*results, strict=True):
        close(found, expected, 1e-8)
    torch.save(copy.deepcopy((solver.description, solver.engine)), io.BytesIO())


@pytest.mark.slow
@pytest.mark.host_only
@pytest.mark.parametrize(
    ("engine", "reason"),
    [
        (samplers.MALA(2, 1), "Samplers, filters and estimators cannot"),
        (layers.FISTA(2, step_size=0.1, gradient="implicit"), "use gradient='unroll'"),
        (layers.VAMP(1, solver="cg"), "needs conjugate gradients"),
    ],
)
def test_what_cannot_be_in_a_full_graph_says_why(engine, reason):
    torch.compiler.reset()
    model = ts.Model(operators.Matrix(torch.randn(3, 3)), likelihoods.Gaussian(), priors.Gaussian())
    with pytest.raises(RuntimeError, match=reason):
        torch.compile(lambda y: engine(model(y)).converged, fullgraph=True, backend="eager")(torch.randn(3))


@pytest.mark.slow
@pytest.mark.host_only
def test_a_full_graph_keeps_no_schedule_of_another_graph():
    torch.compiler.reset()
    layer = layers.MeanField(1)
    unaries = torch.randn(3, 2)

    def solve(graph):
        return layer(graph(unaries)).marginals

    compiled = torch.compile(solve, fullgraph=True, backend="eager")
    for pairs in ([[0, 1], [1, 2]], [[0, 2], [1, 2]]):
        graph = ts.graphs.FactorGraph([2] * 3).add_factors(pairs, torch.eye(2))
        graph.groups[0].is_finite = True
        close(compiled(graph), solve(graph))


@pytest.mark.parametrize("learned", [layers.LISTA, layers.LearnedAMP, layers.LearnedVAMP, layers.AMP])
def test_parameters_that_a_layer_does_not_read_get_a_gradient_of_zero(learned):
    """DistributedDataParallel would wait for them."""
    prior = priors.BernoulliGaussian(learnable=True)
    model = ts.Model(operators.Matrix(torch.randn(4, 6)), likelihoods.Gaussian(learnable=True), prior)
    layer = learned(3, threshold=1.0) if learned is layers.AMP else learned(model, 3, tied=False)
    layer.num_layers = 2
    ts.PointEstimate()(layer(model(torch.randn(4)))).sum().backward()
    assert all(parameter.grad is not None for parameter in (*model.parameters(), *layer.parameters()))
    assert not prior.log_std.grad


@pytest.mark.parametrize(
    "make",
    [
        lambda value: (likelihoods.Gaussian(value), None),
        lambda value: (likelihoods.Laplace(value, learnable=True), None),
        lambda value: (likelihoods.Gaussian(), priors.NonNegative() + priors.TotalVariation(value)),
    ],
)
def test_a_value_for_each_problem_is_never_silently_one_for_each_column(make):
    values = torch.linspace(0.1, 1, 4)

    def posterior(value, batch, event):
        return ts.Model(operators.Identity(event), *make(value))(torch.ones(*batch, *event))

    with pytest.raises(ValueError, match=r"\(4, 1, 1, 1\) for the first, or \(1, 4\) for the second"):
        posterior(values, (4,), (1, 4, 4))
    with pytest.warns(UserWarning, match="read as the second"):
        posterior(values, (4,), (4,))
    with warnings.catch_warnings(action="error"):
        posterior(values, (3,), (1, 4, 4))
        posterior(values[None], (4,), (1, 4, 4))
        posterior(values.view(4, 1, 1, 1), (4,), (1, 4, 4))


def test_cached_factors_are_not_saved_and_do_not_outlive_a_transform():
    model = ts.Model(operators.Matrix(torch.randn(30, 40)), likelihoods.Gaussian(), priors.L1())

    def size():
        torch.save(model, file := io.BytesIO())
        return file.tell()

    before, y = size(), torch.randn(30)
    found = torch.func.grad(lambda v: layers.ADMM(3)(model(v)).mode.sum())(y)
    close(found, gradient(lambda v: layers.ADMM(3)(model(v)).mode.sum(), y))
    assert size() == before


@pytest.mark.parametrize(
    "make",
    [operators.Mask, lambda m, s: operators.Fourier(s, m), lambda m, s: operators.Fourier(s, m, real=True)],
)
def test_a_mask_for_each_example_equals_a_loop(make):
    shape = (2, 4, 6)
    masks, x = torch.rand(3, 1, 4, 6) > 0.5, torch.randn(3, *shape)

    def solve(operator, x):
        model = ts.Model(operator, likelihoods.Gaussian(0.2), priors.L1(0.5))
        return layers.ADMM(30, penalty=3.0)(model(operator(x)), torch.zeros(shape)).mode

    assert make(masks, shape).has_fast_solve
    close(
        solve(make(masks, shape), x),
        torch.stack([solve(make(m, shape), one) for m, one in zip(masks, x, strict=True)]),
    )


def test_a_predicted_kernel_can_be_copied_and_stored():
    blur, other = (operators.Convolution(torch.ones(3, 3), (1, 8, 8)) for _ in range(2))
    blur.kernel = torch.rand(4, 1, 3, 3, requires_grad=True).softmax(-1)
    other.load_state_dict(blur.state_dict())
    x = torch.randn(4, 1, 8, 8)
    close(other(x), blur(x))
    close(copy.deepcopy(blur)(x), blur(x))
    with pytest.raises(ValueError, match="must keep its size"):
        blur.kernel = torch.ones(5, 5)


@pytest.mark.host_only
@pytest.mark.parametrize("cast", [lambda part: part.double(), lambda part: part.to(torch.float64)])
def test_complex_physics_survives_a_cast(cast, float32):
    x = torch.randn(1, 4, 4, dtype=torch.cfloat)
    with warnings.catch_warnings(action="ignore"):
        physics = deepinv.physics.CompressedSensing(10, x.shape, dtype=x.dtype)
    operator = operators.DeepInvPhysics(physics, x.shape, x.dtype)
    expected = operator(x).cdouble()
    close(cast(operator)(x.cdouble()), expected, 1e-5)


def test_a_real_denoiser_takes_both_parts_of_a_complex_picture():
    network, x = torch.nn.Conv2d(1, 1, 3, padding=1), torch.randn(1, 5, 5, dtype=torch.cdouble)
    close(
        priors.PlugAndPlay(network).denoise(x, torch.tensor(0.1)),
        torch.complex(network(x.real), network(x.imag)),
    )


def test_a_second_derivative_is_right_or_raises():
    matrix, y = torch.randn(6, 4), torch.randn(6)
    model = ts.Model(operators.Matrix(matrix), likelihoods.Gaussian(), priors.Gaussian())
    solution = torch.linalg.solve(matrix.T @ matrix + torch.eye(4), matrix.T)

    def hessian(mode):
        layer = layers.FISTA(300, gradient=mode)
        return torch.autograd.functional.hessian(lambda v: layer(model(v)).mode.square().sum(), y)

    close(hessian("unroll"), 2 * solution.T @ solution, 1e-5)
    with pytest.raises(RuntimeError, match="no second derivative"):
        hessian("implicit")
