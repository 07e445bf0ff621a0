"""NUTS with its default settings, against the reference draws of posteriordb."""

import pytest
import torch
from sampling_models import POSTERIORDB, effects, from_posteriordb

from torchssim import samplers


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Some trajectories diverged")  # a few do on eight schools, as in Stan
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize(
    ("name", "compiled"), [("kidiq-kidscore_momiq", False), *((name, True) for name in POSTERIORDB)]
)
def test_default_nuts_matches_the_reference(reference, name, dtype, compiled):
    torch.set_default_dtype(dtype)
    model, published = from_posteriordb(reference, name)
    sampler = samplers.NUTS().compile() if compiled else samplers.NUTS()
    draws = sampler(model.log_prob, model.init(8), constraints=model.constraints)
    assert draws.converged
    samples = draws.samples | ({"theta": effects(draws.samples)} if "z" in model.start else {})
    for label, expected in published.items():
        key, _, index = label.removesuffix("]").partition("[")
        values = samples[key][..., int(index) - 1] if index else samples[key]
        assert abs(values.mean() - expected["mean"]) < 0.1 * expected["sd"], label
        assert abs(values.std() / expected["sd"] - 1) < 0.1, label
