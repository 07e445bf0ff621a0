"""Choosing things on the command line, and the table of a sweep."""

import csv
import inspect
import sys
from pathlib import Path

import pytest
import torch
from omegaconf import OmegaConf

from torchssim.experiments import cli
from torchssim.experiments.command import choices
from torchssim.experiments.command.runtime import choose_device

pytestmark = pytest.mark.host_only


def call(monkeypatch, *words):
    monkeypatch.setattr(sys, "argv", ["torchssim", *words])
    try:
        cli.main()
    except SystemExit as stop:
        return stop.code
    return 0


def test_help_lists_every_experiment_and_option(monkeypatch, capsys):
    assert call(monkeypatch, "--help") == 0
    words = set(capsys.readouterr().out.replace(",", " ").split())
    assert {path.stem for path in (Path(__file__).parents[2] / "conf" / "experiment").glob("*.yaml")} <= words
    for group in choices.GROUPS:
        assert {choices.option_name(kind.__name__) for _, kind in choices.classes(group)} <= words


@pytest.mark.parametrize("group", choices.GROUPS)
def test_every_option_holds_arguments_of_its_class(group):
    for target, kind in choices.classes(group):
        node = OmegaConf.create({"_target_": target} | choices.defaults(kind))
        more = {"params": [torch.zeros(1, requires_grad=True)]}
        if "num_batches" in node:
            node.num_batches = 1
        needs_more = getattr(kind, "needs_model", False) or "matrix" in inspect.signature(kind).parameters
        if not (OmegaConf.missing_keys(node) or needs_more or kind.__name__ in ("Sum", "ConsensusADMM")):
            assert type(choices.build(node, **more)) is kind


@pytest.mark.parametrize(
    "words",
    [
        ["method=gamp", "prior=bernoulli_gaussian", "likelihood=quantized", "data.measurements=128"],
        ["method=fista", "prior=total_variation", "data.shape=[1,6,6]"],
        ["method=vamp", "prior=finite_alphabet", "likelihood=laplace"],
        ["method=primal_dual", "prior=sum", "likelihood=poisson", "data.gain=50", "method.num_layers=200"],
        ["method=ula", "method.num_samples=300"],
        ["method=circulant", "data.operator=blur", "data.gain=50"],
        ["method=learned_vamp", "prior=on_operator", "prior.prior.weight=1"],
        ["estimator=em", "prior.learnable=true", "prior.std=3"],
    ],
    ids=" ".join,
)
def test_any_model_with_any_engine(command, words):
    assert command("experiment=custom", *words)["nmse_db"] < -3


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["experiment=debur"], "Did you mean deblur?"),
        (["experiment=custom", "method=learned_ldpc_decoder"], "does not fit this experiment"),
        (["experiment=structured_sparsity", "+optimizer@optimizers.mine=sdca"], "fits linear models"),
        (["experiment=structured_sparsity", "+optimizer@optimizers.mine=sgld"], "leaves no zeros"),
        (["method=VMAP"], "Did you mean vamp?"),
        (["method.num_sample=3"], "Did you mean method.num_samples?"),
        (["snr_db=3"], "Did you mean data.snr_db?"),
        (["-m", "experiment=custom", "prior=l1,gausian"], "Did you mean gaussian?"),
        (["experiment=mimo", "method=vamp"], "has no choice of method"),
        (["experiment=custom", "prior=plug_and_play"], "needs a value for prior.denoiser"),
    ],
)
def test_a_slip_gets_one_line(words, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert call(monkeypatch, *words) == 1
    error = capsys.readouterr().err
    assert message in error and len(error.splitlines()) == 1 and not list(tmp_path.glob("outputs/*/*"))


def test_a_sweep_keeps_its_sound_jobs_and_its_text_as_text(tmp_path, monkeypatch, float32):
    monkeypatch.chdir(tmp_path)
    words = "experiment=custom", "-m", "data.operator='=1+1',blur", "hydra.sweep.dir=out", "progress=false"
    assert call(monkeypatch, *words) == 1
    with open("out/results.csv", encoding="utf-8") as file:
        failed, sound = csv.DictReader(file)
    assert failed["data.operator"] == "'=1+1" and "must be one of" in failed["error"]
    assert float(sound["objective"]) == float(sound["nmse_db"]) < 0


@pytest.mark.parametrize("available", [True, False])
def test_auto_is_cuda_where_there_is_one(available, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: available)
    assert choose_device("auto").type == ("cuda" if available else "cpu")


def test_a_users_config_names_their_own_factory_and_class(command, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    for name, text in {
        "my_parts.py": "import torchssim as ts\ntight = lambda scale: ts.priors.L1(1 / scale)\n"
        "class Mine(ts.layers.FISTA): pass",
        "prior/tight.yaml": "{_target_: my_parts.tight, scale: 0.25}",
        "method/mine.yaml": "{_target_: my_parts.Mine, num_layers: 7}",
    }.items():
        Path("mine", name).parent.mkdir(parents=True, exist_ok=True)
        Path("mine", name).write_text(text)
    own = command("experiment=custom", "prior=tight", "method=mine", "--config-dir", "mine")
    same = command(
        "experiment=custom",
        "prior=l1",
        "prior.weight=4",
        "method=fista",
        "method.num_layers=7",
        "method.tolerance=null",
    )
    assert own | {"seconds": 0} == same | {"seconds": 0}
