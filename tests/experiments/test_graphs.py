"""The experiments on factor graphs, run as a user would."""

import csv
import math

import numpy as np
import pytest
import torch
from graph_oracles import random_tree
from oracles import close

import torchssim as ts
from torchssim.experiments.data import evidence

pytestmark = pytest.mark.host_only
HAMMING = "7 3\n3 4\n1 1 2 1 2 2 3\n4 4 4\n1\n2\n1 2\n3\n1 3\n2 3\n1 2 3\n1 3 5 7\n2 3 6 7\n4 5 6 7\n"
SPRINKLER = """
variable rain { type discrete [ 2 ] { no, yes }; }
variable sprinkler { type discrete [ 2 ] { <5, >=5 }; }
variable wet { type discrete [ 2 ] { FALSE, TRUE }; }
probability ( rain ) { table 0.8, 0.2; }
probability ( sprinkler | rain ) { (no) 0.6, 0.4; (yes) 0.99, 0.01; }
probability ( wet | sprinkler, rain ) { (<5, no) 1, 0; (<5, yes) 0.2, 0.8; (>=5, no) 0.1, 0.9; (>=5, yes) 0.01, 0.99; }
"""


def test_a_network_is_solved_exactly_by_its_names(command, tmp_path):
    (tmp_path / "lawn.bif").write_text(SPRINKLER)
    metrics = command("experiment=uai", "data.path=lawn.bif", "data.evidence=wet=TRUE")
    with (tmp_path / "out" / "marginals.csv").open() as file:
        found = {(row["variable"], row["state"]): float(row["probability"]) for row in csv.DictReader(file)}
    assert metrics["exact"] and metrics["log10_partition"] == pytest.approx(math.log10(0.44838))
    assert found["rain", "yes"] == pytest.approx(0.16038 / 0.44838) and found["wet", "FALSE"] == 0


@pytest.mark.parametrize(
    "setting",
    ["method.damping=0.3", pytest.param("fallback=null", marks=pytest.mark.slow), "max_tree_entries=4"],
)
def test_a_released_key_or_a_large_tree_brings_belief_propagation(command, tmp_path, capsys, setting):
    (tmp_path / "lawn.bif").write_text(SPRINKLER)
    metrics = command("experiment=uai", "data.path=lawn.bif", setting)
    printed = capsys.readouterr().out
    assert metrics["converged"] and not metrics["exact"] and not metrics["used_fallback"]
    assert "BeliefPropagation" in printed and "approximate" in printed


@pytest.mark.parametrize(
    "given",
    [
        "wet=TRUE,sprinkler=>=5",
        "{wet: true, sprinkler: '>=5'}",
        {"wet": True, "sprinkler": ">=5"},
        b'{"wet": true, "rain": null, "sprinkler": ">=5"}',
        b"# seen today\r\nwet = TRUE\r\nsprinkler = >=5\r\n",
        b"wet,TRUE\nsprinkler,>=5\n",
        b"Lawn 3\nState,Variable,Note\nTRUE,wet,seen\n>=5,sprinkler,\n",
        b"rain;wet;sprinkler\n;TRUE;>=5\n",
    ],
)
def test_evidence_in_every_form(given, tmp_path):
    (tmp_path / "lawn.bif").write_text(SPRINKLER)
    graph = ts.graphs.read_bif(tmp_path / "lawn.bif")
    if isinstance(given, bytes):
        (tmp_path / "seen").write_bytes(given)
        given = tmp_path / "seen"
    evidence.observe(graph, given)
    assert graph.evidence.tolist() == [-1, 1, 1]


@pytest.mark.parametrize(
    ("given", "reason"),
    [
        ("wet=soaked", "it has 'FALSE', 'TRUE'"),
        ("wet=TRUE,rain", "not of the form"),
        ("wet=TRUE,wet=FALSE", "two states"),
        ("wet", "No such file"),
    ],
)
def test_bad_evidence_is_named(given, reason, tmp_path):
    (tmp_path / "lawn.bif").write_text(SPRINKLER)
    with pytest.raises(ValueError, match=reason):
        evidence.observe(ts.graphs.read_bif(tmp_path / "lawn.bif"), given)


def test_a_users_model_with_evidence(command, tmp_path):
    model, path = random_tree(6, zeros=0.0, least_states=2), tmp_path / "réseau (1) $x$.uai.gz"
    ts.graphs.write_uai(path, model.graph())
    (tmp_path / "seen").write_text("1 0 1")
    unaries = torch.zeros(6, max(model.states))
    unaries[0, :1] = unaries[0, 2:] = -math.inf
    marginals, log_partition = model.solve(unaries)
    metrics = command("experiment=uai", f"data.path={path}", "data.evidence=seen")
    assert metrics["converged"] and not metrics["used_fallback"]
    close(ts.graphs.read_marginals(tmp_path / "out" / "marginals.MAR"), marginals, 1e-4)
    close(
        log_partition / math.log(10), float((tmp_path / "out" / "partition.PR").read_text().split()[1]), 1e-4
    )


@pytest.mark.slow
def test_the_demonstration_falls_back_on_the_double_loop(command):
    metrics = command("experiment=uai", "method.num_layers=2", "fallback.tolerance=1e-3")
    assert metrics["used_fallback"] and metrics["converged"] and metrics["mean_total_variation"] < 0.15


@pytest.mark.parametrize("method", ["mean_field", "double_loop_bp", "chromatic_gibbs"])
def test_any_engine_solves_a_file(method, command, tmp_path):
    (tmp_path / "product.uai").write_text("MARKOV 2 2 2 1 2 0 1 4 1 3 4 12")
    assert not command("experiment=uai", "data.path=product.uai", f"method={method}")["used_fallback"]
    close(ts.graphs.read_marginals(tmp_path / "out" / "marginals.MAR"), [[0.2, 0.8], [0.25, 0.75]], 1e-4)


@pytest.mark.parametrize(
    ("arguments", "reason"),
    [
        (["experiment=uai", "data.path=equal.uai", "data.evidence=differ"], "evidence is impossible"),
        pytest.param(["experiment=uai", "data.path=differ"], "line 1", marks=pytest.mark.slow),
        pytest.param(["experiment=uai", "data.evidence=differ"], "need the model", marks=pytest.mark.slow),
        pytest.param(["experiment=ldpc", "data.path=equal.uai"], "line 1", marks=pytest.mark.slow),
        pytest.param(["experiment=ldpc", "ebn0_db=high"], "ebn0_db", marks=pytest.mark.slow),
        pytest.param(["experiment=stereo", "data.path=left.png"], "together", marks=pytest.mark.slow),
    ],
)
def test_bad_input_ends_with_its_cause(command, tmp_path, capsys, arguments, reason):
    (tmp_path / "equal.uai").write_text("MARKOV 2 2 2 1 2 0 1 4 1 0 0 1")
    (tmp_path / "differ").write_text("2 0 0 1 1")
    with pytest.raises(SystemExit):
        command(*arguments)
    assert reason in capsys.readouterr().err and not (tmp_path / "out" / "metrics.json").exists()


def test_error_rates_of_a_users_code(command, tmp_path):
    (tmp_path / "hamming.alist").write_text(HAMMING)
    settings = ["ebn0_db=[0,4,20]", "max_words=1000", "method.num_layers=5", "decoders.min_sum=null"]
    assert command("experiment=ldpc", "data.path=hamming.alist", *settings)["rate"] == 4 / 7
    with (tmp_path / "out" / "error_rates.csv").open() as file:
        rates = [
            float(row["frame_error_rate"]) for row in csv.DictReader(file) if row["decoder"] == "flooding"
        ]
    assert 0.35 > rates[0] > 0.08 > rates[1] > rates[2] == 0


def test_stereo_finds_the_shift_between_a_users_views(command, tmp_path):
    scene = torch.rand(3, 16, 43)
    ts.io.write_image(tmp_path / "left.png", scene[..., :40])
    ts.io.write_image(tmp_path / "right.png", scene[..., 3:])
    command("experiment=stereo", "data.path=left.png", "data.observed=right.png", "num_disparities=6")
    assert (np.load(tmp_path / "out" / "disparity.npy")[:, 4:] == 3).all()


@pytest.mark.slow
def test_the_field_improves_on_matching_each_pixel(command):
    metrics = command("experiment=stereo", "data.max_width=200", "num_disparities=16", "method.num_layers=20")
    assert metrics["bad_pixels"] < metrics["bad_pixels_alone"] / 2


@pytest.mark.slow
def test_the_crf_improves_on_the_network_alone(command):
    metrics = command("experiment=crf", "data.side=32", "max_steps=120", "depth=1")
    assert metrics["accuracy_crf"] > metrics["accuracy_alone"] + 0.05
