"""Tables and LIBSVM files, as people save them."""

import bz2
import gzip

import pytest
import torch

from torchssim.io import read_libsvm, read_table

pytestmark = pytest.mark.host_only

CLEAN = "Größe,net weight,outcome\n1.75,1234.5,1\n-0.5,2e-3,0\n3,80,1\n"
FEATURES = [[1.75, 1234.5], [-0.5, 0.002], [3, 80]]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
SAME = {
    "clean": CLEAN.encode(),
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode(), 5),
    "windows": CLEAN.replace("\n", "\r\n").encode() + b"\x1a",
    "old mac": CLEAN.replace("\n", "\r").encode(),
    "tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "bars": CLEAN.replace(",", " | ").encode(),
    "spaces": CLEAN.replace("net weight", '"net weight"').replace(",", "   ").encode(),
    "decimal commas": GERMAN.encode("cp1252"),
    "quoted decimal commas": 'Größe,net weight,outcome\n"1,75","1234,5",1\n"-0,5",2e-3,0\n3,80,1'.encode(),
    "thousands": CLEAN.replace("1234.5", '"1,234.5"').encode(),
    "german thousands": GERMAN.replace("1234,5", "1.234,5").encode(),
    "french thousands": GERMAN.replace("1234,5", "1\u202f234,5").replace("-0", "\u22120").encode(),
    "declared separator": ("sep=;\n" + GERMAN).encode(),
    "title": ("Trial 7, March, by outcome\noutcome\n\n" + CLEAN).encode(),
    "padded title": ("Trial 7;;\n;;\n" + GERMAN).encode(),
    "empty rows": CLEAN.replace("\n", "\n\n,,\n  \n").encode(),
    "trailing separators": CLEAN.replace("\n", ",,\n").encode(),
    "comments": ("# " + CLEAN + "# the end\n").encode(),
    "header again": CLEAN.replace("3,80", "Größe,net weight,outcome\n3,80").encode(),
    "row numbers": ",Größe,net weight,outcome\n0,1.75,1234.5,1\n1,-0.5,2e-3,0\n2,3,80,1\n".encode(),
    "truth values": CLEAN.replace(",1\n", ",TRUE\n")
    .replace(",0\n", ",FALSE\n")
    .replace("outcome", " Outcome")
    .encode(),
}


@pytest.fixture
def saved(tmp_path):
    def save(content):
        (tmp_path / "data").write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / "data"

    return save


@pytest.mark.parametrize("form", SAME)
def test_every_form_gives_the_same_table(form, saved):
    table = read_table(saved(SAME[form]), "outcome")
    assert table.features.tolist() == FEATURES and table.labels.tolist() == [1, 0, 1]
    assert (
        table.names[0].lstrip("# ") == "Größe" and table.names[1:] == ("net weight",) and table.classes == ()
    )


@pytest.mark.parametrize("separator, decimal", [(",", "."), (";", ","), ("\t", ","), (";", ".")])
def test_random_numbers_come_back_exactly(separator, decimal, saved):
    values = torch.randn(30, 4) * 10.0 ** torch.randint(-9, 9, (30, 4))
    lines = [separator.join(repr(value).replace(".", decimal) for value in row) for row in values.tolist()]
    table = read_table(saved("\n".join([separator.join("abcd"), *lines])), "b")
    assert torch.equal(table.labels, values[:, 1]) and torch.equal(table.features, values[:, [0, 2, 3]])


def test_words_as_labels_and_columns_to_ignore(saved):
    table = read_table(saved("id,a,ill\nx1,1,yes\nx2,2,No\nx3,3,Yes \n"), "ill", ignore=["ID"])
    assert table.labels.tolist() == [1, 0, 1] and table.classes == ("No", "Yes") and table.names == ("a",)


def test_settings_settle_what_is_ambiguous(saved):
    path = saved("a;y\n1,234;0\n2,500;1\n")
    with pytest.raises(ValueError, match="'1,234' may be a fraction or a number of thousands; give decimal"):
        read_table(path, "y")
    assert [read_table(path, "y", decimal=mark).features[0].item() for mark in ",."] == [1.234, 1234]
    assert read_table(saved("a,y\n1.234,0\n"), "y").features.item() == 1.234
    assert read_table(
        saved("a:класс\n1:0\n".encode("cp1251")), "класс", separator=":", encoding="cp1251"
    ).names == ("a",)


@pytest.mark.parametrize(
    "content, message",
    [
        ("", "it is empty"),
        ("a,y\n", "no rows below the header"),
        ("Title\nsize,class\n1,0\n", "no header has the column 'y'.*'size,class'"),
        ("a,y,y\n1,0,0\n", "more than once"),
        ("a,y\n1,0\n\n,1\n", "line 4, column 'a' has no value"),
        ("a,y\n1,yes\n2,NA\n", "line 3, column 'y' has no label"),
        ("a,y\n1,0\n2,maybe\n", "line 3, column 'y' holds 'maybe'"),
        ("a,y\n1e999,0\n", "not a finite number"),
        ("a,y\n1_0,0\n", "not a finite number"),
        ("a,y\n1,5,0\n", "line 2 has 3 cells.*decimal commas need quotes"),
        ("a,b,y\n1,2,0\nTotal: 3\n", "line 3 has 1 cells"),
        ("a;b;y\n1,5;2.5;0\n", "both decimal marks"),
        ("a,,y\n1,2.5,0\n", "column 2 has no name"),
        (b"PK\x03\x04...", "save it as CSV"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(200)), "not a text file"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:30], "cut short"),
    ],
)
def test_a_fault_is_named(content, message, saved):
    with pytest.raises(ValueError, match=f"cannot read .*{message}"):
        read_table(saved(content), "y")


def test_a_missing_file(tmp_path):
    with pytest.raises(ValueError, match="No such file"):
        read_libsvm(tmp_path / "absent")


SPARSE = "+1 1:0.5 3:-2\n-1\n-1 2:1e1\n"


@pytest.mark.parametrize(
    "content",
    [
        SPARSE,
        SPARSE.replace("\n", " \r\n\r\n").encode("utf-16"),
        ("# é\n" + SPARSE.replace(" ", "\t").replace("\n", " # note\r")).encode("cp1252"),
        bz2.compress(SPARSE.encode("utf-8-sig")),
        "1 0:0.5 2:-2\n-1\n-1 1:10",
    ],
)
def test_libsvm(content, saved):
    table = read_libsvm(saved(content), num_features=4)
    assert table.features.to_dense().tolist() == [[0.5, 0, -2, 0], [0, 0, 0, 0], [0, 10, 0, 0]]
    assert table.labels.tolist() == [1, -1, -1] and read_libsvm(saved(content)).features.shape == (3, 3)


@pytest.mark.parametrize(
    "content, message",
    [
        ("", "no features"),
        ("a,y\n1,0\n", "line 1 begins with 'a,y'.*CSV"),
        ("1 1:1\n\n1 2:0,5\n", "line 3 has '2:0,5'"),
        ("1 1:nan\n", "line 1 has '1:nan'"),
        ("1 2:1 1:1\n", "indices must rise"),
        ("1 9:1\n", "9 features, but num_features is 5"),
    ],
)
def test_a_fault_in_a_libsvm_file_is_named(content, message, saved):
    with pytest.raises(ValueError, match=message):
        read_libsvm(saved(content), num_features=5)


def test_the_published_files(reference):
    assert read_libsvm(reference / "optim" / "heart_scale").features.shape == (270, 13)
    assert read_libsvm(reference / "optim" / "a1a", 123).features.shape == (1605, 123)
