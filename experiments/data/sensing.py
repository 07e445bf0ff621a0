"""What the compressed-sensing experiments share: the problem, and the error of each layer."""

import copy
import warnings
from typing import Any

import torch
from omegaconf import DictConfig
from torch import Tensor

import torchssim as ts
from torchssim import checks


def random_matrix(rows: int, columns: int, condition: float | None = None) -> Tensor:
    """Entries N(0, 1/rows); or as much power, in singular values that fall geometrically by ``condition``."""
    matrix = torch.randn(rows, columns) / rows**0.5
    if condition is None:
        return matrix
    left, values, right = torch.linalg.svd(matrix, full_matrices=False)
    values = checks.positive("data.condition", condition) ** -torch.linspace(0, 1, len(values))
    return left * (values * (columns / values.square().sum()).sqrt()) @ right


def sparse_model(data: DictConfig, likelihood: Any = None) -> ts.Model:
    """A Bernoulli-Gaussian signal behind a random matrix."""
    shape = checks.count("data.measurements", data.measurements), checks.count("data.size", data.size)
    return ts.Model(
        ts.operators.Matrix(random_matrix(*shape, data.get("condition"))),
        likelihood or ts.likelihoods.Gaussian(checks.positive("data.noise_std", data.noise_std)),
        ts.priors.BernoulliGaussian(checks.fraction("data.p_nonzero", data.p_nonzero)),
    )


def draw(model: ts.Model, count: int, device: torch.device) -> tuple[ts.Posterior, Tensor]:
    """``count`` signals from the model's prior, and their posteriors. The model moves to ``device``."""
    x = model.prior.sample((checks.count("data.num_signals", count), *model.operator.input_shape)).to(device)
    return model.to(device)(model.simulate(x)), x


def decibels(error: Tensor, power: Tensor | float) -> Any:
    """A ratio of powers, as a float or a list."""
    return (10 * (error / power).log10()).tolist()


def nmse(result: Any, x: Tensor) -> float:
    """Total squared error over total energy, in dB."""
    return decibels((ts.PointEstimate()(result) - x).abs().square().sum(), x.abs().square().sum())


def errors_by_layer(layer: Any, posterior: ts.Posterior, x: Tensor) -> tuple[list[float], Any]:
    """The NMSE after each layer, and the result of the last, which alone may warn."""
    shallow = copy.copy(layer)
    errors = []
    with warnings.catch_warnings(action="ignore", category=ts.ConvergenceWarning):
        for depth in range(1, layer.num_layers):
            shallow.num_layers = depth
            errors.append(nmse(shallow(posterior), x))
    result = layer(posterior)
    return [*errors, nmse(result, x)], result


def predicted_errors(layer: Any, model: ts.Model) -> list[float] | None:
    """The same by state evolution, for the layers that have one."""
    if type(layer) not in (ts.layers.AMP, ts.layers.GAMP, ts.layers.VAMP) or layer.tune:
        return None
    power = (model.prior.p_nonzero * model.prior.std.square()).item()
    return decibels(ts.layers.state_evolution(layer, model), power)
