import arviz
import numpy as np
import pytest
import torch
from oracles import array, close

from torchssim import diagnostics
from torchssim.diagnostics.moments import Moments, Sums


@pytest.fixture(autouse=True)
def _without_numba(monkeypatch):
    """Where Numba is installed, ArviZ takes a path that recent NumPy rejects."""
    if hasattr(arviz, "Numba"):
        monkeypatch.setattr(arviz.Numba, "numba_flag", False)


def autoregressive(correlation, chains, draws):
    x = torch.randn(chains, draws)
    for t in range(1, draws):
        x[:, t] = correlation * x[:, t - 1] + (1 - correlation**2) ** 0.5 * x[:, t]
    return x


SERIES = {
    "independent": lambda: torch.randn(4, 500),
    "sticky": lambda: autoregressive(0.95, 4, 301),
    "antithetic": lambda: autoregressive(-0.6, 2, 400),
    "apart": lambda: torch.randn(3, 100) + torch.arange(3.0)[:, None],
    "heavy tails": lambda: torch.randn(4, 200) / torch.randn(4, 200),
    "ties": lambda: autoregressive(0.5, 4, 200).round(),
    "short": lambda: torch.randn(2, 10),
}


@pytest.mark.parametrize("name", SERIES)
def test_estimators(name):
    x = SERIES[name]()
    for method, settings in {"bulk": {}, "tail": {"prob": (0.05, 0.95)}, "mean": {}}.items():
        close(diagnostics.ess(x, method), float(arviz.ess(array(x), method=method, **settings)), 1e-7)
    close(diagnostics.rhat(x), float(arviz.rhat(array(x))), 1e-7)
    for ours, theirs in (("mean", "mean"), ("std", "sd")):
        close(diagnostics.mcse(x, ours), np.asarray(arviz.mcse(array(x), method=theirs)).item(), 1e-7)
    close(torch.stack(diagnostics.credible_interval(x, 0.8)), np.quantile(array(x), [0.1, 0.9]))


def test_autocorrelation_of_a_known_process():
    x = autoregressive(0.8, 200, 2000)
    close(diagnostics.autocorrelation_time(x), 1.8 / 0.2, 0.1)
    close(diagnostics.autocorrelation(x).mean(0)[:4], 0.8 ** torch.arange(4.0), 0.01)


def test_a_broken_quantity_leaves_the_others_alone():
    x = torch.randn(4, 50, 3)
    x[0, 3, 1] = torch.nan
    assert diagnostics.ess(x).isnan().tolist() == [False, True, False]
    close(diagnostics.rhat(x)[2], diagnostics.rhat(x[..., 2]))


def test_summary_has_a_row_for_each_scalar():
    samples = {"mu": torch.randn(4, 50), "theta": torch.randn(4, 50, 30)}
    table = diagnostics.summary(samples)
    assert table.labels[:2] == ["mu", "theta[0]"]
    close(table["mean"][3], samples["theta"][..., 2].mean())
    assert "31 rows in all" in str(table)


def test_streaming_moments_survive_a_large_offset_in_float32():
    draws = (1e4 + 0.1 * torch.randn(20, 10, 3, 2)).float()
    moments = Moments(draws[0, 0])
    for chunk in draws:
        sums = Sums.around(chunk[0])
        for draw in chunk:
            sums = sums.add(draw[None])
        moments.merge(sums, len(chunk))
    torch.testing.assert_close(moments.var.double(), draws.double().var((0, 1, 2)), rtol=1e-5, atol=0)


def test_draws_need_a_chain_axis():
    with pytest.raises(ValueError, match=r"\(chains, draws"):
        diagnostics.ess(torch.randn(100))
