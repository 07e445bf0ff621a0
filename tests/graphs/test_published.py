"""Results of libDAI, of the UAI competition and of AFF3CT."""

import math
import re

import pytest
import torch
from oracles import Z, close

import torchssim as ts
from torchssim.experiments.ldpc import count_errors
from torchssim.layers import BeliefPropagation, DoubleLoopBP, JunctionTree, MeanField


def test_libdais_grid(reference):
    problem = ts.graphs.read_fg(reference / "libdai" / "testfast.fg")()
    published = re.findall(r"\{x\d+\}, \((\S+),", (reference / "libdai" / "testfast.out").read_text())[:16]
    x = torch.cartesian_prod(*[torch.arange(2)] * 16)
    score = problem.log_prob(x)
    exact, log_partition = score.softmax(0) @ (1.0 - x), score.logsumexp(0)
    close(exact, [float(value) for value in published], 1e-4)
    for layer in (BeliefPropagation, DoubleLoopBP):
        beliefs = layer(tolerance=1e-9)(problem)
        assert f"{(beliefs.marginals[:, 0] - exact).abs().max():.3e}" == "8.924e-03"
        assert f"{beliefs.log_partition - log_partition:.3e}" == "7.187e-04"
    assert 0 < log_partition - MeanField()(problem).log_partition <= 1.235


def competition(reference, name):
    path = reference / "uai" / f"{name}.uai"
    log10 = float(path.with_suffix(".uai.PR").read_text().split()[1])
    return (
        ts.graphs.read_uai(path, f"{path}.evid"),
        ts.graphs.read_marginals(f"{path}.MAR"),
        log10 * math.log(10),
    )


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize(
    ("name", "figure"),
    [("Segmentation_12", 0.0), ("Alchemy_11", 0.0002), ("Promedus_24", 0.0006), ("CSP_12", 0.0278)],
)
def test_the_competitions_models(reference, name, figure, dtype):
    graph, exact, log_partition = competition(reference, name)
    beliefs = BeliefPropagation(120, damping=0.3, tolerance=1e-5)(graph.to(dtype)())
    assert beliefs.marginals.dtype == dtype
    assert round((beliefs.marginals - exact).abs().sum(-1).mean().item() / 2, 4) == figure
    assert abs(beliefs.log_partition - log_partition) < (2 if name == "CSP_12" else 0.05)
    assert -math.inf < MeanField(5)(graph()).log_partition < log_partition


def test_the_double_loop_converges_on_the_competitions_grid(reference):
    problem = competition(reference, "Grids_12")[0]()
    assert not BeliefPropagation(200, damping=0.3)(problem).converged
    assert DoubleLoopBP(tolerance=1e-5)(problem).converged


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    "name", ["Grids_12", "Promedus_24", "CSP_12", slow("Segmentation_12"), slow("Alchemy_11")]
)
def test_the_junction_tree_gives_the_competitions_answers(reference, name):
    graph, exact, log_partition = competition(reference, name)
    beliefs = JunctionTree()(graph())
    close(beliefs.marginals, exact, 1e-6)
    assert beliefs.log_partition.item() == pytest.approx(log_partition, rel=1e-5)


def test_the_best_state_of_libdais_graph_with_ties(reference):
    problem = ts.graphs.read_fg(reference / "libdai" / "maxprodbug3.fg")()
    for layer in (JunctionTree(), BeliefPropagation(rule="max-product", damping=0.3)):
        assert round(problem.log_prob(layer(problem).mode).item(), 4) == -27.4752


@pytest.mark.parametrize(
    ("alist", "curve", "decibels"),
    [
        ("CCSDS_64_128", "N128_K64_hlayered_SPA_i50_CCSDS", 3.0),
        ("WIMAX_288_576", "N576_K288_flooding_SPA_i100_WiMAX", 1.5),
        slow("CCSDS_64_128", "N128_K64_hlayered_SPA_i50_CCSDS", 4.0),
        slow("WIMAX_288_576", "N576_K288_flooding_SPA_i100_WiMAX", 2.5),
        slow("WIMAX_288_576", "N576_K288_hlayered_SPA_i100_WiMAX", 2.25),
        slow("MACKAY_4000_8000", "N8000_K4000_flooding_SPA_i20_MacKay", 1.6),
    ],
)
def test_frame_error_rates(reference, float32, alist, curve, decibels):
    lines = (reference / "ldpc" / f"LDPC_{curve}.txt").read_text().splitlines()
    rows = [line.split("|") for line in lines if re.match(r" +-?\d", line)]
    frames, errors = next((int(row[2]), int(row[4])) for row in rows if float(row[1]) == decibels)
    schedule, passes = re.findall(r"(layered|flooding)_SPA_i(\d+)", curve)[0]
    decoder = ts.layers.LDPCDecoder(int(passes), schedule=schedule, early_stopping=True)
    code = ts.graphs.read_alist(reference / "ldpc" / f"{alist}.alist")
    count = count_errors(decoder, code, decibels, 80, 10**6, 4096, torch.get_default_device())
    spread = math.sqrt(1 / errors + 1 / count.word_errors)
    assert abs(math.log(count.frame_error_rate * frames / errors)) < Z * spread
