"""Bayesian networks in BIF and UAI files, and evidence and results by name."""

import gzip
import math
import warnings

import pytest
import torch
from oracles import close

import torchssim as ts
from torchssim.graphs import read_bif, read_uai
from torchssim.layers import JunctionTree

SPRINKLER = """network garden {
}
variable rain {
  type discrete [ 2 ] { no, yes };
}
variable sprinkler {
  type discrete [ 2 ] { off, on };
}
variable grass {
  type discrete [ 2 ] { <5%, wet/soaked };
}
probability ( rain ) {
  table 0.8, 0.2;
}
probability ( sprinkler | rain ) {
  (no) 0.6, 0.4;
  (yes) 0.99, 0.01;
}
probability ( grass | sprinkler, rain ) {
  (off, no) 1.0, 0.0;
  (on, no) 0.1, 0.9;
  (off, yes) 0.2, 0.8;
  (on, yes) 0.01, 0.99;
}
"""
JAVABAYES = """// Rain, a sprinkler; and {grass}
network "garden" { property "a; b { c" ; }
/* a comment
   of two lines */
variable "rain" { //2 values
  property position = (10, 20);
  type discrete[2] { "no" "yes" };
  property "url = http://example.org" ;
}
variable "sprinkler" { type discrete[2] { "off" "on" }; }
variable "grass" { type discrete[2] { "<5%" "wet/soaked" }; }
probability ( "grass" "sprinkler" "rain" ) { table 1 .2 .1 .01 0 .8 .9 9.9e-1 ; }
probability ( "rain" ) { table 0.8 0.2 ; }
probability ( "sprinkler" "rain" ) { default 0.6 0.4; ("yes") 0.99 0.01 }
"""
WET = {"grass": "wet/soaked"}


@pytest.fixture
def read(tmp_path):
    def write_and_read(data, **settings):
        (tmp_path / "net.bif").write_bytes(data.encode() if isinstance(data, str) else data)
        return read_bif(tmp_path / "net.bif", **settings)

    return write_and_read


@pytest.mark.parametrize(
    "data",
    [
        SPRINKLER,
        JAVABAYES,
        SPRINKLER.replace("\n", " "),
        gzip.compress(SPRINKLER.replace("\n", "\r\n").encode("utf-16")),
    ],
    ids=["bnlearn", "javabayes", "one line", "windows"],
)
def test_the_sprinkler_network(read, data):
    graph = read(data)
    beliefs = JunctionTree()(graph(evidence=WET))
    assert graph.labels == ["rain", "sprinkler", "grass"] and graph.state_labels[1] == ["off", "on"]
    assert graph.by_name(beliefs.marginals)["rain"]["yes"] == pytest.approx(0.16038 / 0.44838)
    assert graph.by_name(beliefs.mode) == {"rain": "no", "sprinkler": "on"} | WET
    close(beliefs.log_partition, math.log(0.44838))


def test_names_may_hold_spaces_and_accents(read):
    graph = read(SPRINKLER.replace("rain", "pluie d'été").replace("yes", "a lot (1)"))
    assert JunctionTree()(graph(evidence={"pluie d'été": "a lot (1)"})).marginals[1, 1] == pytest.approx(0.01)


def test_a_list_of_evidence_is_a_batch(read):
    graph = read(SPRINKLER)
    beliefs = JunctionTree()(graph(evidence=[{}, {"rain": "yes"}, {0: 1, "sprinkler": 0}]))
    assert graph.by_name(beliefs.marginals)["sprinkler"]["on"] == pytest.approx([0.322, 0.01, 0])
    assert graph.by_name(beliefs.sample(2))["rain"][1][1:] == ["yes", "yes"]


@pytest.mark.parametrize(
    ("evidence", "reason"),
    [
        ({"Rain": "yes"}, "variable 'Rain'.*it has 'rain', 'sprinkler', 'grass'"),
        ({"rain": "maybe"}, "state 'maybe', which 'rain' does not have; it has 'no', 'yes'"),
        ({"sprinkler": 1}, "both a position and the name of another"),
    ],
)
def test_unknown_and_ambiguous_names_are_refused(read, evidence, reason):
    with pytest.raises(ValueError, match=reason):
        read(SPRINKLER.replace("off", "1").replace("on,", "2,").replace("on }", "2 }"))(evidence=evidence)


@pytest.mark.parametrize(
    ("old", "new", "reason"),
    [
        ("0.6, 0.4", "0.6, 0.5", "line 16: the probabilities of 'sprinkler' sum to 1.1"),
        ("0.6, 0.4", "0,6, 0,4", "line 16: .* needs 2 numbers here, got 4"),
        ("0.6, 0.4", "-0.6, 1.6", "line 16: a probability must be"),
        ("(yes) 0.99", "(no) 0.99", "line 17: .* this row twice"),
        ("(yes) 0.99", "(Yes) 0.99", "line 17: 'Yes' is not a state of 'rain'"),
        ("  (on, no) 0.1, 0.9;\n", "", r"line 19: .* lacks the row \(on, no\)"),
        ("[ 2 ] { off", "[ 3 ] { off", "line 6: .* announces 3 states"),
        ("sprinkler | rain", "sprinkler | snow", "line 15: .*'snow'"),
        ("0.01, 0.99;\n}\n", "0.0", "line 19: .* cut short"),
        ("probability ( rain ) {\n  table 0.8, 0.2;\n}", "", "'rain' has no table"),
        ("( rain ) {\n  table", "( rain | grass ) {\n  default", "its own ancestor"),
        ("network garden", "<?xml version", "line 1: .* XML"),
        (SPRINKLER, "", "no variable"),
    ],
    ids=range(13),
)
def test_a_fault_is_named_with_its_line(read, old, new, reason):
    with pytest.raises(ValueError, match=f"net.bif.*{reason}"):
        read(SPRINKLER.replace(old, new))


def test_a_table_beyond_the_limit_is_refused(read):
    with pytest.raises(ValueError, match=r"line 19: .*max_entries=15"):
        read(SPRINKLER, max_entries=15)


def test_bayes_tables_in_either_layout(tmp_path):
    first, second, child = (
        torch.rand(2).softmax(0),
        torch.rand(3).softmax(0),
        torch.randn(2, 3, 4).softmax(-1),
    )
    right = torch.einsum("a,b,abc->c", first, second, child)

    def marginal(table):
        tables = (
            f"{part.numel()} {' '.join(map(repr, part.flatten().tolist()))}"
            for part in (first, second, table)
        )
        (tmp_path / "net.uai").write_text(f"BAYES 3 2 3 4 3 1 0 1 1 3 0 1 2 {' '.join(tables)}")
        return JunctionTree()(read_uai(tmp_path / "net.uai")()).marginals[2]

    with warnings.catch_warnings(action="error"):
        close(marginal(child), right)
        close(marginal(child.round(decimals=3)), right, 2e-3)
    with pytest.warns(UserWarning, match="as pgmpy writes them"):
        close(marginal(child.permute(2, 1, 0)), right)
    with pytest.warns(UserWarning, match="table 2 sums to 2, .* taken as they are"):
        close(marginal(2 * child), right)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["asia", "child", "alarm"])
@pytest.mark.slow
def test_against_pgmpy(reference, name, tmp_path):
    formats, inference = pytest.importorskip("pgmpy.readwrite"), pytest.importorskip("pgmpy.inference")
    path = reference / "bayes_nets" / f"{name}.bif"
    graph, model = ts.graphs.read_bif(path), formats.BIFReader(str(path)).get_model()
    drawn = graph.by_name(JunctionTree()(graph()).sample(1)[0])
    evidence = {label: drawn[label] for label in graph.labels[1::4]}
    found = graph.by_name(JunctionTree()(graph(evidence=evidence)).marginals)
    for label in set(graph.labels) - set(evidence):
        factor = inference.VariableElimination(model).query([label], evidence, show_progress=False)
        assert found[label] == pytest.approx(
            dict(zip(factor.state_names[label], factor.values, strict=True)), abs=1e-6
        )
    formats.UAIWriter(model).write(str(tmp_path / "net.uai"))
    peaks = [
        JunctionTree()(g()).marginals.amax(-1).sort().values for g in (graph, read_uai(tmp_path / "net.uai"))
    ]
    close(*peaks, 1e-6)


def test_the_order_of_parents_in_pyagrums_uai_files(tmp_path):
    # P(c = 0 | a, b) is 0.1, 0.2, 0.3 and 0.4, with a varying fastest.
    scopes = "1 0   # a\n1 1   # b\n3 0 1 2   # c\n"
    text = f"BAYES\n3\n2 2 2\n3\n{scopes}\n2 .5 .5\n2 .5 .5\n8 .1 .9 .2 .8 .3 .7 .4 .6\n"
    (tmp_path / "net.uai").write_text(text)
    with pytest.warns(UserWarning, match="pyAgrum"):
        graph = read_uai(tmp_path / "net.uai")
    close(JunctionTree()(graph(evidence={0: 1, 1: 0})).marginals[2, 0], 0.2)
