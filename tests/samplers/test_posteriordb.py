"""NUTS with its default settings, against the reference draws of posteriordb."""

import json

import pytest
import torch
from torch.distributions import HalfCauchy, HalfNormal, Normal, constraints

from torchssim import samplers


def autoregression(data):
    order, y = data["K"], data["y"]
    lags = y.unfold(0, order, 1)[:-1].flip(-1)

    def log_prob(v):
        fit = (
            Normal(v["alpha"][:, None] + v["beta"] @ lags.T, v["sigma"][:, None]).log_prob(y[order:]).sum(-1)
        )
        wide = Normal(0.0, 10.0)
        return (
            fit
            + wide.log_prob(v["alpha"])
            + wide.log_prob(v["beta"]).sum(-1)
            + HalfCauchy(2.5).log_prob(v["sigma"])
        )

    return log_prob, {"alpha": (), "beta": (order,), "sigma": ()}, "sigma"


def eight_schools(data):
    def log_prob(v):
        fit = Normal(effects(v), data["sigma"]).log_prob(data["y"]) + Normal(0.0, 1.0).log_prob(v["z"])
        return fit.sum(-1) + Normal(0.0, 5.0).log_prob(v["mu"]) + HalfCauchy(5.0).log_prob(v["tau"])

    return log_prob, {"z": (8,), "mu": (), "tau": ()}, "tau"


def effects(v):
    return v["mu"][..., None] + v["tau"][..., None] * v["z"]


def kid_scores(data):
    def log_prob(v):
        line = v["beta"][:, :1] + v["beta"][:, 1:] * data["mom_iq"]
        fit = Normal(line, v["sigma"][:, None]).log_prob(data["kid_score"]).sum(-1)
        return fit + HalfCauchy(2.5).log_prob(v["sigma"])

    return log_prob, {"beta": (2,), "sigma": ()}, "sigma"


def regression(data):
    def log_prob(v):
        fit = Normal(v["beta"] @ data["X"].T, v["sigma"][:, None]).log_prob(data["y"]).sum(-1)
        return fit + Normal(0.0, 10.0).log_prob(v["beta"]).sum(-1) + HalfNormal(10.0).log_prob(v["sigma"])

    return log_prob, {"beta": (data["X"].shape[1],), "sigma": ()}, "sigma"


MODELS = {
    "arK-arK": autoregression,
    "eight_schools-eight_schools_noncentered": eight_schools,
    "kidiq-kidscore_momiq": kid_scores,
    "sblrc-blr": regression,
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Some trajectories diverged")  # a few do on eight schools, as in Stan
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("name", MODELS)
def test_default_nuts_matches_the_reference(reference, name, dtype):
    torch.set_default_dtype(dtype)
    record = json.loads((reference / "posteriordb" / f"{name}.json").read_text())
    data = {k: torch.tensor(v, dtype=dtype) if isinstance(v, list) else v for k, v in record["data"].items()}
    log_prob, shapes, scale = MODELS[name](data)
    init = {key: torch.full((8, *shape), float(key == scale)) for key, shape in shapes.items()}
    draws = samplers.NUTS()(log_prob, init, constraints={scale: constraints.positive})
    assert draws.converged
    samples = draws.samples | ({"theta": effects(draws.samples)} if "z" in shapes else {})
    for label, expected in record["reference"].items():
        key, _, index = label.removesuffix("]").partition("[")
        values = samples[key][..., int(index) - 1] if index else samples[key]
        assert abs(values.mean() - expected["mean"]) < 0.1 * expected["sd"], label
        assert abs(values.std() / expected["sd"] - 1) < 0.1, label
