import os
import subprocess
import sys

import pytest
import torch
from oracles import close, seeded, short_run

import torchssim as ts


@short_run
def test_an_untraceable_density_warns_once_and_runs_eagerly():
    def log_prob(x):
        return -x.square().sum(-1) * (1 if x.sum().item() < 1e9 else 2)

    with pytest.warns(RuntimeWarning, match="runs eagerly") as caught:
        draws = ts.samplers.MALA(5, 5).compile()(log_prob, torch.zeros(2, 3), generator=seeded())
    assert sum("runs eagerly" in str(warning.message) for warning in caught) == 1
    close(draws.samples, ts.samplers.MALA(5, 5)(log_prob, torch.zeros(2, 3), generator=seeded()).samples)


@pytest.mark.slow
def test_everything_runs_without_a_c_compiler(tmp_path):
    program = """
import torch, torchssim as ts
model = ts.Model(ts.operators.Identity(1), ts.likelihoods.Gaussian(), ts.priors.L1())
ts.layers.PrimalDual(2).compile()(model(torch.ones(1)))
print(ts.layers.FISTA(20).compile()(model(torch.tensor([3.0]))).mode.item())
"""
    environment = os.environ | {"CXX": str(tmp_path / "absent"), "TORCHINDUCTOR_CACHE_DIR": str(tmp_path)}
    result = subprocess.run(
        [sys.executable, "-Walways", "-c", program], env=environment, capture_output=True, text=True
    )
    assert float(result.stdout) == 2.0
    assert result.stderr.count("runs eagerly") == 1
