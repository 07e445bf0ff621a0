"""Each tutorial's script is the code on its page, runs, draws its picture, and shows what the page says."""

import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import PIL.Image
import pytest
import torch

TUTORIALS = Path(__file__).parents[1] / "docs" / "tutorials"
NAMES = sorted(script.stem for script in TUTORIALS.glob("*.py"))


def check_photograph(found, psnr_before, psnr_after, coverage, **_):
    assert found.converged
    assert psnr_after > psnr_before + 5
    assert 0.8 < coverage < 0.98


def check_hierarchical(draws, summary, **_):
    assert draws.converged
    assert summary["r_hat"].astype(float).max() < 1.05


def check_vamp_network(errors, **_):
    assert errors[-1] < 0.8 * errors[0]


def check_bayesian_network(blame, history, true_rates, **_):
    nothing, drops, weak, dry = blame
    assert (drops > nothing).all()
    assert weak[2] < drops[2] / 2
    assert dry.argmax() == 1
    torch.testing.assert_close(history[-1], true_rates, atol=0.04, rtol=0)


def check_sparse_training(units, dense_units, accuracies, **_):
    assert dense_units[-1] == 128
    assert units[-1] < 64
    assert accuracies[-1] > 0.93


def check_echo_cancellation(echo_level, microphone, cleaned, nlms_cleaned, **_):
    double_talk = slice(17, 24)
    assert (echo_level(cleaned) < echo_level(nlms_cleaned) - 10)[double_talk].all()
    assert echo_level(cleaned)[-1] < echo_level(microphone)[-1] - 20


@pytest.mark.parametrize("name", NAMES)
def test_the_page_shows_the_whole_script_and_its_picture(name):
    page = (TUTORIALS / f"{name}.md").read_text("utf-8")
    shown = "".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL))
    _docstring, *script = (TUTORIALS / f"{name}.py").read_text("utf-8").splitlines()
    assert list(filter(None, shown.splitlines())) == list(filter(None, script))
    assert f"]({name}.png)" in page


@pytest.mark.slow
@pytest.mark.host_only
@pytest.mark.parametrize("name", NAMES)
def test_the_script_shows_what_the_page_says(name, float32, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    variables = runpy.run_path(str(TUTORIALS / f"{name}.py"))
    plt.close("all")
    globals()[f"check_{name}"](**variables)
    with PIL.Image.open(f"{name}.png") as drawn, PIL.Image.open(TUTORIALS / f"{name}.png") as shown:
        assert drawn.size == shown.size
