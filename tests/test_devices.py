"""Every exported engine on a second device. These tests run under ``--device simulated``, or on a card."""

import contextlib
import functools
import inspect
import io

import benchmark_launches
import pytest
import simulated_device
import torch
from engine_cases import SOLVERS, name, parts
from oracles import close, exported, short_run
from torch import nn
from torch.utils._pytree import tree_leaves, tree_map_only

import torchssim as ts
from torchssim import estimation, layers, likelihoods, operators, priors, samplers
from torchssim._base import compilation
from torchssim._base.engine import Engine

pytestmark = short_run
every = pytest.mark.parametrize("kind", SOLVERS, ids=name)

# They call code that takes no generator, and so draws on the device, from a stream that the generator seeds.
DRAW_ON_THE_DEVICE = (samplers.Exchange, samplers.MetropolisHastings)
NEED_FLOAT64 = (
    samplers.Cholesky,
    layers.DoubleLoopEP,
    layers.ExpectationConsistent,
    layers.ExpectationPropagation,
    layers.FactorizedEP,
    layers.VariationalBayes,
    layers.VariationalMixture,
)


class Solver(nn.Module):
    """An engine with its problem. It draws from a CPU generator, seeded alike at each call."""

    def __init__(self, kind):
        super().__init__()
        self.description, self.engine, self.solve = parts(kind)

    def forward(self, features):
        engine = self.engine
        if "generator" in inspect.signature(engine.forward).parameters:
            engine = functools.partial(engine, generator=torch.Generator().manual_seed(1))
        return self.solve(self.description, engine, features)


def value_and_gradient(solver, features):
    features = features.detach().requires_grad_()
    output = solver(features)
    return output, *torch.autograd.grad(output.square().sum(), features)


@pytest.fixture
def simulated(device):
    if device.type != simulated_device.NAME:
        pytest.skip("needs --device simulated")
    return device


@contextlib.contextmanager
def tf32():
    torch.set_float32_matmul_precision("high")
    try:
        yield
    finally:
        torch.set_float32_matmul_precision("highest")


@every
def test_a_cpu_generator_gives_the_cpus_result_and_nothing_stays_behind(kind, device):
    solver = Solver(kind)
    features = torch.randn(2, 4)
    expected = value_and_gradient(solver, features)
    found = value_and_gradient(solver.to(device), features.to(device))
    assert found[0].device == device
    if kind in DRAW_ON_THE_DEVICE:
        expected = value_and_gradient(solver, features.to(device))
    for actual, wanted in zip(found, expected, strict=True):
        close(actual.cpu(), wanted.cpu(), 1e-8)

    file = io.BytesIO()
    locations = set()
    torch.save((solver.cpu().description, solver.engine), file)
    file.seek(0)
    torch.load(file, lambda storage, location: locations.add(location) or storage, weights_only=False)
    assert locations <= {"cpu"}


@every
def test_without_float64_an_engine_runs_or_says_why_not(kind, simulated, float32):
    solver = Solver(kind)
    features = torch.randn(2, 4)
    expected = solver(features)
    with simulated_device.without_float64():
        solver.to(simulated)
        if kind in NEED_FLOAT64:
            with pytest.raises(ValueError, match=f"{kind.__name__} needs float64"):
                solver(features.to(simulated))
            return
        output, gradient = value_and_gradient(solver, features.to(simulated))
    assert gradient.isfinite().all()
    if kind not in DRAW_ON_THE_DEVICE:
        close(output.cpu(), expected, 1e-3)


@every
def test_tf32_changes_no_result(kind, simulated, float32):
    solver = Solver(kind).to(simulated)
    features = torch.randn(2, 4).to(simulated)
    expected = solver(features)
    with tf32():
        assert torch.equal(solver(features), expected)
        assert torch.get_float32_matmul_precision() == "high"


@pytest.mark.parametrize(
    "engine",
    [layers.FISTA(20, gradient="checkpoint"), layers.VAMP(4), samplers.SKROCK(4, 1, num_stages=2)],
    ids=repr,
)
def test_tf32_leaves_a_dense_problem_exact_and_its_gradient_close(engine, simulated, float32):
    model = ts.Model(operators.Matrix(torch.randn(20, 10)), likelihoods.Gaussian(0.01), priors.Gaussian())
    model.to(simulated)
    y = torch.randn(8, 20).to(simulated)

    def solve(y):
        torch.manual_seed(1)
        return ts.PointEstimate()(engine(model(y)))

    expected = value_and_gradient(solve, y)
    product = model.operator.adjoint(y)
    with tf32():
        assert not torch.equal(model.operator.adjoint(y), product)  # outside an engine, it does round
        found = value_and_gradient(solve, y)
    assert torch.equal(found[0], expected[0])
    assert (found[1] - expected[1]).norm() < 1e-2 * expected[1].norm()


def test_tf32_refuses_no_exact_adjoint(device, float32):
    for kernel in torch.randn(10, 8, 8, 3, 3).to(device):
        forward = functools.partial(nn.functional.conv2d, weight=kernel, padding=1)
        adjoint = functools.partial(nn.functional.conv_transpose2d, weight=kernel, padding=1)
        operators.LinearFunction(forward, (8, 16, 16), adjoint, batched=True, device=device)
    with pytest.raises(ValueError, match="not the adjoint"):
        operators.LinearFunction(forward, (8, 16, 16), forward, batched=True, device=device)


def test_a_run_with_a_cpu_generator_resumes_on_the_device(device):
    def log_prob(x):
        return -x.square().sum(-1) / 2

    def run(num_samples, init):
        generator = None if isinstance(init, dict) else torch.Generator().manual_seed(0)
        return samplers.MALA(num_samples, 3)(log_prob, init, generator=generator)

    start = torch.zeros(2, 3, device=device)
    close(run(2, run(2, start).state).samples, run(4, start).samples[:, 2:])


@pytest.mark.parametrize("lacks_float64", [False, True])
@pytest.mark.parametrize("kind", exported(estimation, Engine), ids=name)
def test_estimators(kind, lacks_float64, simulated, float32):
    prior = priors.L1() if kind is estimation.SAPG else priors.Gaussian(learnable=True)
    model = ts.Model(operators.Identity(3), likelihoods.Gaussian(), prior)
    estimator = kind(16) if kind is estimation.EM else kind(16, sampler=samplers.MALA(2, 1))
    with simulated_device.without_float64() if lacks_float64 else contextlib.nullcontext():
        posterior = model.to(simulated)(torch.ones(3, device=simulated))
        try:
            assert estimator(posterior, generator=torch.Generator()).converged.device == simulated
        except ValueError as error:
            assert lacks_float64 and "needs float64" in str(error)


@pytest.mark.parametrize(
    "prior", [priors.L1(), priors.Gaussian(), priors.BernoulliGaussian(), priors.FiniteAlphabet.pam(4)]
)
@pytest.mark.parametrize("likelihood", exported(likelihoods, likelihoods.Likelihood))
def test_a_cpu_generator_simulates_the_same_data(prior, likelihood, device):
    def simulate(model):
        generator = torch.Generator().manual_seed(0)
        return model.simulate(model.prior.sample(5, generator=generator).abs(), generator)

    model = ts.Model(operators.Identity(5), likelihood(), prior).cpu()
    expected = simulate(model)
    close(simulate(model.to(device)).cpu(), expected)
    model.cpu()


@every
def test_a_replay_that_overwrites_its_outputs_changes_no_result(kind, device, monkeypatch):
    """As a CUDA graph's does, under ``mode="reduce-overhead"``."""
    outputs = []

    def compile_as_cuda_graph(function, options, **settings):
        assert not options.get("cpp_wrapper")

        def replay(*arguments):
            result = tree_map_only(torch.Tensor, torch.clone, function(*arguments))
            while outputs:
                outputs.pop().zero_()
            if options["triton.cudagraphs"]:
                outputs.extend(leaf for leaf in tree_leaves(result) if isinstance(leaf, torch.Tensor))
            return result

        return replay

    solver = Solver(kind).to(device)
    features = torch.randn(2, 4).to(device)
    monkeypatch.setattr(torch, "compile", compile_as_cuda_graph)
    monkeypatch.setattr(compilation, "_compiled", compilation._compiled.__wrapped__)
    with torch.no_grad():
        expected = solver(features)
        getattr(solver.engine, "engine", solver.engine).compile("reduce-overhead")
        close(solver(features), expected)


def test_sk_rock_launches_few_kernels_and_never_waits(simulated, float32):
    launches, waits = benchmark_launches.per_iteration(benchmark_launches.CASES["SKROCK"])
    assert launches < 800 and waits == 0
