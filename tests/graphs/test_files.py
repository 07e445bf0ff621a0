"""Readers and writers of UAI, libDAI and alist files."""

import codecs
import gzip
import math
import re

import pytest
import torch
from graph_oracles import Plain, random_tree
from oracles import close

import torchssim as ts
from torchssim.graphs import read_alist, read_fg, read_marginals, read_uai, write_marginals, write_uai

UAI = "MARKOV\n4\n2 3 1 2\n4\n2 1 0\n0\n3 2 3 1\n1 2\n\n6\n1 2\n0 0.5\n3 0.25\n\n1\n4\n\n6\n1 2 3\n4 5 6\n\n1\n0.5\n"
FG = "# made for a test\n2\n\n2\n7 3\n2 3\n5\n0 1\n1 2\n3 0.5\n4 3\n5 0.25\n\n1\n7\n2\n2\n0 2\n1 0.5\n"
ALIST = "4 2\n2 3\n1 2 1 1\n3 2\n1 0\n1 2\n2 0\n1 0\n1 2 4\n2 3 0\n"
FIRST = torch.tensor([[1, 2], [0, 0.5], [3, 0.25]], dtype=torch.float64, device="cpu").log()

SAVED = {
    "plain": str.encode,
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "CR": lambda text: text.replace("\n", "\r").encode(),
    "mark": lambda text: codecs.BOM_UTF8 + text.encode(),
    "UTF-16": lambda text: text.encode("utf-16"),
    "tabs and blank lines": lambda text: ("\n" + text.replace(" ", "\t").replace("\n", " \n\n")).encode(),
    "no last line end": lambda text: text.rstrip().encode(),
    "gzip": lambda text: gzip.compress(codecs.BOM_UTF8 + text.encode()),
    "scientific": lambda text: re.sub(r"[\d.]+", lambda m: f"{float(m[0]):.6E}", text).encode(),
    "comment in a code page": lambda text: ("# modèle\n" + text).encode("cp1252"),
}


@pytest.fixture
def file(tmp_path):
    def write(content, name="model"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write


def assert_same(problem, model):
    x, score = model.scores()
    close(problem.log_prob(x), score)


@pytest.mark.parametrize("way", SAVED)
def test_files_read_the_same_however_they_are_saved(file, way):
    first, second = FIRST.to(torch.get_default_device()), torch.arange(1.0, 7).log().view(2, 3)
    factors = [([1, 0], first), ([3, 1], second), ([2], torch.tensor([2.0]).log())]
    assert_same(read_uai(file(SAVED[way](UAI)))(), Plain([2, 3, 1, 2], factors))
    graph = read_fg(file(SAVED[way](FG)))
    assert graph.labels == [3, 7]
    assert_same(graph(), Plain([3, 2], [([0, 1], first), ([1], torch.tensor([2, 0.5]).log())]))
    for text in (ALIST, ALIST.replace(" 0", "")):
        assert read_alist(file(SAVED[way](text))).edges.tolist() == [[0, 0, 0, 1, 1], [0, 1, 3, 1, 2]]
    assert read_uai(file(UAI), file(SAVED[way]("1\n2 1 2 0 0\n"), "evidence")).evidence.tolist() == [
        0,
        2,
        -1,
        -1,
    ]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2 1 2 0 0", [0, 2, -1, -1]),
        ("2\n1 2\n0 0\n", [0, 2, -1, -1]),
        ("2\n1\n2\n0\n0\n", [0, 2, -1, -1]),
        ("1 2 1 2 0 0", [0, 2, -1, -1]),
        ("1\n2\n1 2\n0 0\n", [0, 2, -1, -1]),
        ("1\n1 0\n", [-1, 0, -1, -1]),
        ("1\n1 1 0\n", [-1, 0, -1, -1]),
        ("2\n1 0 0\n0\n", [[0, -1, -1, -1], [-1] * 4]),
        ("2\n1 0 1\n2 1 2 3 0\n", [[1, -1, -1, -1], [-1, 2, -1, 0]]),
        *((text, [-1] * 4) for text in ("0", "1\n0\n")),
    ],
)
def test_both_forms_of_evidence(file, text, expected):
    assert read_uai(file(UAI), file(text, "evidence")).evidence.tolist() == expected


def test_an_empty_evidence_file_warns(file):
    with pytest.warns(UserWarning, match="taken as no evidence"):
        assert read_uai(file(UAI), file("", "evidence")).evidence.eq(-1).all()


def test_a_bayesian_network_gives_the_chance_of_its_evidence(file):
    network = file("BAYES\n2\n2 2\n2\n1 0\n2 0 1\n2\n0.9 0.1\n4\n0.8 0.2\n0.3 0.7\n")
    beliefs = ts.layers.BeliefPropagation(2)(read_uai(network, file("1 1 1", "evidence"))())
    close(beliefs.log_partition.exp(), 0.25)
    close(beliefs.marginals[0], [0.72, 0.28])


def test_entries_beyond_float64_and_scopes_beyond_torchs_axes(file):
    text = f"MARKOV 81 {'1 ' * 80} 2 1 81 {' '.join(map(str, range(81)))} 2 1e-400 1D+400"
    graph = read_uai(file(text))
    states = torch.nn.functional.pad(torch.tensor([[0], [1]]), (80, 0))
    close(graph().log_prob(states), torch.tensor([-400.0, 400.0]) * math.log(10))
    write_uai(file(""), graph)


@pytest.mark.parametrize(
    ("reader", "text", "line", "reason"),
    [
        (read_uai, "", 1, "ends early"),
        (read_uai, UAI.replace("MARKOV", "MARKOF"), 1, "MARKOV or BAYES"),
        (read_uai, UAI.replace("2 3 1 2", "2 0 1 2"), 3, "at least 1"),
        (read_uai, UAI.replace("2 1 0", "2 1 4"), 5, "from 0 to 3"),
        (read_uai, UAI.replace("2 1 0", "2 1 1"), 5, "twice"),
        (read_uai, UAI.replace("6\n1 2\n", "5\n1 2\n"), 10, "must be 6"),
        *(
            (read_uai, UAI.replace("0.25", bad), 13, "not negative")
            for bad in ("-1", "nan", "inf", "0,25", "1_0")
        ),
        (read_uai, UAI[:-14], 19, "table of factor 2, after 3 of 6"),
        (read_uai, UAI + "\n7\n", 25, "should end"),
        (read_uai, "MARKOV\n99999999999\n", 2, "max_entries"),
        (read_uai, "MARKOV\n1\n99999999999\n0\n", 3, "max_entries"),
        (read_uai, "MARKOV\n3\n9999 9999 9999\n1\n3 0 1 2\n", 5, "max_entries"),
        (read_fg, FG.replace("7\n2\n2", "7\n3\n2"), 16, "3 states here"),
        (read_fg, FG.replace("4 3", "3 3"), 11, "twice"),
        (read_fg, FG.replace("5 0.25", "6 0.25"), 12, "from 0 to 5"),
        (read_fg, FG.replace("3 0.5", "3 -0.5"), 10, "not negative"),
        (read_fg, "1\n2\n0 1\n99999 99999\n0\n", 4, "max_entries"),
        (read_alist, ALIST.replace("2 3 0", "2 4 0"), 10, "does not list"),
        (read_alist, ALIST.replace("3 2\n", "3 3\n"), 4, "add up"),
        (read_alist, ALIST.replace("\n1 2\n", "\n1 1\n"), 6, "twice"),
        (read_alist, "99999999999 5\n", 1, "max_entries"),
        (read_marginals, "MAR\n2 2 0.5 0.5\n2 0.5", 3, "ends early"),
    ],
)
def test_errors_name_their_line(file, reader, text, line, reason):
    with pytest.raises(ValueError, match=f"model': line {line}: .*{reason}"):
        reader(file(text))


@pytest.mark.parametrize(
    ("text", "reason"), [("1 1 3", "from 0 to 2"), ("2 0 0 0 1", "two states"), ("3 0 0", "ends")]
)
def test_bad_evidence(file, text, reason):
    with pytest.raises(ValueError, match=f"evidence': line 1: .*{reason}"):
        read_uai(file(UAI), file(text, "evidence"))


@pytest.mark.parametrize(
    ("reader", "text"), [(read_uai, UAI), (read_fg, FG), (read_alist, ALIST.replace(" 0", ""))]
)
def test_every_truncation_is_refused(file, reader, text):
    for word in re.finditer(r"\S+", text):
        with pytest.raises(ValueError, match=r"line \d+"):
            reader(file(text[: word.start()]))


def test_files_that_cannot_be_read_at_all(file, tmp_path):
    for path, reason in [
        (tmp_path / "missing", "(?i)no such file"),
        (file(gzip.compress(UAI.encode())[:-9], "cut"), "damaged"),
        (file(b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "image"), "not a text file"),
        (file(gzip.compress(b" " * 2**22), "inflating"), "max_entries"),
    ]:
        with pytest.raises(ValueError, match=reason):
            read_uai(path, max_entries=100)


@pytest.mark.parametrize("name", ["model.uai", "model.uai.gz"])
def test_what_is_written_reads_back(tmp_path, name):
    model = random_tree(6, scale=500.0)
    unaries = torch.randn(6, max(model.states))
    write_uai(tmp_path / name, model.graph()(unaries))
    model.factors += [([v], unaries[v, :count]) for v, count in enumerate(model.states)]
    assert_same(read_uai(tmp_path / name)(), model)
    marginals = model.solve()[0]
    write_marginals(tmp_path / name, marginals, model.states)
    close(read_marginals(tmp_path / name), marginals)


def test_special_factors_and_evidence_are_written_as_tables(tmp_path):
    graph = ts.graphs.ising((2, 2), 0.3, field=0.2).add_parity_checks([[0, 1, 3]], 1).observe({2: 1})
    write_uai(tmp_path / "model", graph)
    x = torch.cartesian_prod(*[torch.arange(2)] * 4)
    close(read_uai(tmp_path / "model")().log_prob(x), graph().log_prob(x))
    with pytest.raises(ValueError, match="batch"):
        write_uai(tmp_path / "model", graph(torch.zeros(3, 4, 2)))


def test_marginals_with_a_count_of_samples(file):
    close(read_marginals(file("MAR\n1\n2 1 1 2 0.25 0.75\n")), [[1, 0], [0.25, 0.75]])
    close(read_marginals(file("MAR\n1 2 0.25 0.75\n")), [[0.25, 0.75]])
