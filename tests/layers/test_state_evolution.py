"""State evolution, beside published tables and measured errors."""

import csv

import pytest
import torch
from oracles import Z, close

import torchssim as ts
from torchssim import layers, likelihoods, operators, priors


def table(reference, name, **wanted):
    with (reference / "amp" / name).open() as file:
        return [row for row in csv.DictReader(file) if all(row[key] == wanted[key] for key in wanted)]


def limit(likelihood, prior, ratios, layer):
    """Rows of unit norm, as entries of variance 1/N give."""
    model = ts.Model(operators.Matrix(torch.full((2, 4), 0.5)), likelihood, prior)
    return layers.state_evolution(layer, model, ratio=ratios)[-1]


def assert_follows(rows, errors_at):
    """Next to a threshold, a change of the ratio by 1% changes the error by more than the tolerance."""
    ratios, published = (torch.tensor([float(row[key]) for row in rows]) for key in ("alpha", "v"))
    above = published > 1e-3
    away = above & above.roll(-1) & above.roll(-2)
    assert away.sum() > 10
    assert ((errors_at(ratios[away]) / published[away] - 1).abs() < 0.02).all()
    past = ~above & ~above.roll(1) & ~above.roll(2)
    assert (errors_at(ratios[past][::4]) < 1e-3).all()


@pytest.mark.parametrize(
    "index", [1, *(pytest.param(i, marks=pytest.mark.slow) for i in (0, *range(2, 19, 2)))]
)
def test_thresholds(reference, index):
    row = table(reference, "cs_critical_lines.csv")[index]
    ratios = float(row["alpha"]) + torch.tensor([-0.004, 0.004])
    prior = priors.BernoulliGaussian(float(row["prior_rho"]))
    below, above = limit(likelihoods.Gaussian(1e-11**0.5), prior, ratios, layers.VAMP(400))
    assert below > 1e-3 and above < 1e-8


@pytest.mark.parametrize(
    "share", ["0.25", *(pytest.param(v, marks=pytest.mark.slow) for v in ("0.5", "0.75"))]
)
@pytest.mark.parametrize("layer", [layers.AMP(200), layers.VAMP(80)], ids=["AMP", "VAMP"])
def test_compressed_sensing_table(reference, share, layer):
    rows = table(reference, "compressed_sensing_ep_vs_se.csv", source="SE", prior_rho=share)
    parts = likelihoods.Gaussian(1e-11**0.5), priors.BernoulliGaussian(float(share))
    assert_follows(rows, lambda ratios: limit(*parts, ratios, layer))


@pytest.mark.parametrize(
    "share", ["0.25", *(pytest.param(v, marks=pytest.mark.slow) for v in ("0.5", "0.75"))]
)
def test_perceptron_table(reference, share):
    rows = table(reference, "perceptron_ep_vs_se.csv", source="SE", p_pos=share)
    parts = likelihoods.Quantized(), priors.FiniteAlphabet([-1.0, 1.0], [1 - float(share), float(share)])
    assert_follows(rows, lambda ratios: limit(*parts, ratios, layers.GAMP(60)))


def test_a_gaussian_prior_ends_at_the_error_of_ridge_regression():
    matrix = torch.randn(30, 40)
    model = ts.Model(operators.Matrix(matrix), likelihoods.Gaussian(0.5), priors.Gaussian())
    exact = torch.linalg.inv(matrix.T @ matrix / 0.25 + torch.eye(40)).diagonal().mean()
    close(layers.state_evolution(layers.VAMP(2), model)[-1], exact, 1e-5)


SPARSE, NOISE = priors.BernoulliGaussian(0.1), likelihoods.Gaussian(0.05)
MEASURED = {
    "AMP": (layers.AMP(8), NOISE, SPARSE),
    "soft threshold": (layers.AMP(8, threshold=1.3), NOISE, SPARSE),
    "VAMP": (layers.VAMP(5), NOISE, SPARSE),
    "probit GAMP": (layers.GAMP(6, damping=0.0), likelihoods.Quantized(std=0.1), SPARSE),
    "probit VAMP": (layers.VAMP(5), likelihoods.Quantized(std=0.1), SPARSE),
    "Laplace GAMP": (layers.GAMP(5, damping=0.0), likelihoods.Laplace(0.1), SPARSE),
    "QAM": (layers.AMP(4), likelihoods.Gaussian(0.7), priors.FiniteAlphabet.qam(4)),
}


@pytest.mark.parametrize(
    "name", [name if name == "AMP" else pytest.param(name, marks=pytest.mark.slow) for name in MEASURED]
)
def test_measured_errors_follow(name, float32):
    layer, likelihood, prior = MEASURED[name]
    x = prior.sample((48, 2000))
    model = ts.Model(operators.Matrix(torch.randn(1000, 2000, dtype=x.dtype) / 1000**0.5), likelihood, prior)
    posterior, predicted = model(model.simulate(x)), layers.state_evolution(layer, model)
    depth = layer.num_layers
    for layer.num_layers in sorted({1, 2, depth // 2 + 1, depth}):
        errors = (layer(posterior).mean - x).abs().square().mean(-1)
        finite_size = 0.03 * errors.mean()
        assert abs(errors.mean() - predicted[layer.num_layers - 1]) < Z * errors.std() / 48**0.5 + finite_size


@pytest.mark.parametrize(
    ("layer", "prior", "message"),
    [
        (layers.FISTA(), SPARSE, "layer must be"),
        (layers.AMP(), priors.Gaussian(std=torch.tensor([1.0, 2.0])), "one std for all entries"),
    ],
)
def test_what_it_cannot_predict_is_refused(layer, prior, message):
    with pytest.raises(ValueError, match=message):
        layers.state_evolution(layer, ts.Model(operators.Identity(2), NOISE, prior))


def test_a_mismatched_prior(float32):
    matrix, x = operators.Matrix(torch.randn(500, 1000) / 500**0.5), SPARSE.sample((40, 1000))
    model = ts.Model(matrix, likelihoods.Gaussian(0.02), priors.BernoulliGaussian(0.5, 3.0))
    layer = layers.AMP(4, variance_from="model")
    measured = (layer(model(model.simulate(x))).mean - x).square().mean().item()
    assert layers.state_evolution(layer, model, signal=SPARSE)[-1].item() == pytest.approx(measured, rel=0.2)
