"""No layer's result, tuning or implicit gradient depends on the units of the data, in float32."""

import functools

import pytest
import torch
from oracles import exported, seeded

import torchssim as ts
from torchssim import graphs, layers, likelihoods, operators, priors
from torchssim.layers.proximal.base import ModeLayer

pytestmark = pytest.mark.usefixtures("float32")
# Log-potentials and log-likelihood ratios have no units.
KINDS = [k for k in exported(layers, layers.Layer) if "graph" not in k.handles] + [
    layers.GaussianBeliefPropagation
]
UNITS = [(1e-6, 1e-6), (1e6, 1e6), (1.0, 1e-6), (1.0, 1e6)]
SPARSE = (layers.AMP, layers.GAMP, layers.VAMP, layers.LearnedAMP, layers.LearnedVAMP)


def measurements(rows=60, columns=20):
    normal = functools.partial(torch.randn, generator=seeded())
    matrix, x = normal(rows, columns) / rows**0.5, normal(columns) * (torch.arange(columns) % 5 == 0)
    return matrix, x, matrix @ x + 0.02 * normal(rows)


def estimate(kind, data, x_unit, y_unit):
    """The layer's estimate from ``data``, both in the first units, after a run in the others."""
    settings = {"tolerance": 1e-5, "gradient": "implicit"}
    if kind is layers.VariationalMixture:
        found = kind(2, **settings)(x_unit * (data.view(-1, 2) + 3 * (torch.arange(30) % 2)[:, None]))
        return found.means.flatten().sort().values / x_unit
    if kind is layers.GaussianBeliefPropagation:
        precision = 3 * torch.eye(60) + torch.eye(60).roll(1, 0) + torch.eye(60).roll(-1, 0)
        return kind(**settings)(graphs.GaussianGraph(precision / x_unit**2)(data / x_unit)).mean / x_unit
    prior = priors.BernoulliGaussian(0.2, std=x_unit) if kind in SPARSE else priors.L1(3 / x_unit)
    if kind is layers.GaussianVI:
        prior = priors.Gaussian(std=0.3 * x_unit)
    matrix = operators.Matrix(measurements()[0] * (y_unit / x_unit))
    model = ts.Model(matrix, likelihoods.Gaussian(0.05 * y_unit), prior)
    if kind.needs_model:
        return ts.PointEstimate()(kind(model)(model(y_unit * data))) / x_unit
    more = {"generator": seeded()} if kind is layers.GaussianVI else {}
    engine = kind(2000 if issubclass(kind, ModeLayer) else 200, **settings)
    return ts.PointEstimate()(engine(model(y_unit * data), **more)) / x_unit


def with_gradient(function, data):
    data = data.clone().requires_grad_()
    value = function(data)
    return value.detach(), torch.autograd.grad(value @ torch.linspace(-1, 2, len(value)), data)[0]


def assert_alike(found, expected, tolerance=3e-3):
    for own, right in zip(found, expected, strict=True):
        assert (own - right).norm() < tolerance * right.norm()


SLOW = (layers.VariationalBayes, layers.DoubleLoopEP, layers.ADMMGAMP, layers.FactorizedEP)


@pytest.mark.parametrize("kind", [pytest.param(k, marks=[pytest.mark.slow] * (k in SLOW)) for k in KINDS])
def test_estimates_and_gradients(kind):
    def solve(x_unit, y_unit):
        return with_gradient(lambda data: estimate(kind, data, x_unit, y_unit), measurements()[2])

    expected = solve(1.0, 1.0)
    for units in UNITS:
        assert_alike(solve(*units), expected)


@pytest.mark.parametrize("kind", [layers.AMP, layers.GAMP, layers.VAMP])
@pytest.mark.parametrize(
    ("tune", "prior"),
    [
        (("prior", "likelihood"), lambda unit: priors.BernoulliGaussian(0.3)),
        (("prior",), lambda unit: priors.BernoulliGaussian(0.3)),
        (("likelihood",), lambda unit: priors.BernoulliGaussian(0.2, std=unit)),
        pytest.param(
            ("prior", "likelihood"),
            lambda unit: priors.GaussianMixture([0.7, 0.3], [0.0, 0.0], [0.05, 1.0]),
            marks=pytest.mark.slow,
        ),
    ],
    ids=["both", "prior", "likelihood", "mixture"],
)
def test_tuning_from_a_guess_in_other_units(kind, tune, prior):
    matrix, x, y = measurements(120, 150)
    x_units, units = torch.tensor([(1.0, 1.0), *UNITS]).T[..., None]
    noise = likelihoods.Gaussian(0.1 if "likelihood" in tune else 0.02 * units)
    model = ts.Model(operators.Matrix(matrix * (units / x_units)[..., None]), noise, prior(x_units))
    y = y.expand(5, -1).clone().requires_grad_()
    found = kind(600, tune=tune, tolerance=3e-5, gradient="implicit")(model(units * y))
    means = found.mean / x_units
    (gradients,) = torch.autograd.grad((means @ torch.linspace(-1, 2, 150)).sum(), y)
    assert (means[0] - x).norm() < 0.06 * x.norm()
    for row in range(1, 5):
        assert_alike((means[row], gradients[row]), (means[0], gradients[0]), 2e-2)
