"""``experiment=custom`` on a user's own A and y."""

import csv

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import torch
from omegaconf import OmegaConf

from torchssim.experiments.data import measurements
from torchssim.experiments.data.scales import fit_scales

pytestmark = pytest.mark.host_only
A = np.array([[1.5, -2.25, 0.0], [0.5, 1.0, 3.75], [-1.0, 0.125, 2.0], [4.0, 0.0, -0.5]])
Y = np.array([0.25, -1.5, 2.0, 3.5])


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def load(path, observed=None, **keys):
    defaults = {"label": None, "ignore": [], "decimal": None, "intercept": False}
    return measurements.load(OmegaConf.create({"path": path, "observed": observed} | defaults | keys))


def write(name, text):
    with open(name, "w", encoding="utf-8") as file:
        file.write(text)
    return name


def as_text(array, separator, before=lambda row: ""):
    rows = array.reshape(len(array), -1).tolist()
    return "".join(before(number) + separator.join(map(repr, row)) + "\n" for number, row in enumerate(rows))


def table():
    with open("out/estimates.csv", encoding="utf-8-sig") as file:
        header, *rows = csv.reader(file)
    return dict(zip(header, zip(*rows, strict=True), strict=True))


def save_as_matlab_73(path, sparse):
    with h5py.File(path, "w", userblock_size=512) as file:
        file.create_dataset("y", data=Y[None]).attrs["MATLAB_class"] = np.bytes_("double")
        file.create_dataset("note", data=np.uint16([[104], [105]])).attrs["MATLAB_class"] = np.bytes_("char")
        if sparse:
            matrix = scipy.sparse.csc_array(A)
            group = file.create_group("A")
            group.attrs.update(MATLAB_class=np.bytes_("double"), MATLAB_sparse=np.uint64(len(A)))
            group.update(data=matrix.data, ir=np.uint64(matrix.indices), jc=np.uint64(matrix.indptr))
        else:
            file["A"] = A.T
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def test_arrays_in_every_container():
    np.save("A.npy", np.asfortranarray(A).astype(">f4"))
    np.save("y.npy", Y[:, None])
    np.savez("unnamed.npz", A, Y)
    np.savez_compressed("named.npz", x=np.ones(3), Phi=A, b=Y, notes=np.array([{}]))
    np.savez("two.npz", clean=2 * A, rough=A, before=-Y, after=Y)
    scipy.sparse.save_npz("sparse.npz", scipy.sparse.csr_array(A))
    scipy.io.savemat("plain.mat", {"A": scipy.sparse.csc_array(A), "y": Y, "sigma": 0.1, "note": "text"})
    scipy.io.savemat("struct.mat", {"run": {"A": A, "y": Y}})
    scipy.io.savemat("old.mat", {"A": A, "y": Y}, format="4")
    save_as_matlab_73("dense73.mat", sparse=False)
    save_as_matlab_73("sparse73.mat", sparse=True)
    pairs = [("A.npy", "y.npy"), ("sparse.npz", "plain.mat"), ("two.npz[rough]", "two.npz[after]")]
    alone = ["unnamed.npz", "named.npz", "plain.mat", "struct.mat", "old.mat", "dense73.mat", "sparse73.mat"]
    for files in pairs + [(name,) for name in alone]:
        found = load(*files)
        assert found.matrix.tolist() == A.tolist() and found.y.tolist() == Y.tolist(), files


TEXTS = {
    "plain": (as_text(A, ","), as_text(Y, ",")),
    "spaces and comments": ("# made by hand\n" + as_text(A, "  "), as_text(Y[None], " ")),
    "headers": ("Run 3\n\na,b,c\n" + as_text(A, ","), "level\n" + as_text(Y, ",")),
    "decimal commas": (as_text(A, ";").replace(".", ","), "y\n" + as_text(Y, ";").replace(".", ",")),
    "a margin": (as_text(A, ",", lambda row: ","), as_text(Y, ",", lambda row: ",")),
    "pandas": (",0,1,2\n" + as_text(A, ",", "{},".format), ",0\n" + as_text(Y, ",", "{},".format)),
    "pandas without an index": ("0,1,2\n" + as_text(A, ","), "0\n" + as_text(Y, ",")),
    "R": ('"a" "b" "c"\n' + as_text(A, " ", '"{}" '.format), '"","x"\n' + as_text(Y, ",", '"{}",'.format)),
    "named rows": (as_text(A, "\t", "row {}\t".format), "day,site,y\n" + as_text(Y, ",", "May {},A,".format)),
}


@pytest.mark.parametrize("kind", TEXTS)
def test_text_as_programs_write_it(kind):
    found = load(write("A.csv", TEXTS[kind][0]), write("y.csv", TEXTS[kind][1]))
    assert found.matrix.tolist() == A.tolist() and found.y.tolist() == Y.tolist()


@pytest.mark.parametrize(
    ("matrix", "y", "reason"),
    [
        ("1,2\n3,\n5,6", "1\n2\n3", "line 2, column '2' has no value"),
        ("1,2\n3,4\nfive,6", "1\n2\n3", "line 3, column '1' holds 'five'"),
        ("1,2\n3,4,5\n5,6", "1\n2\n3", "line 2 has 3 cells"),
        ("1,NaN\n3,4\n5,6", "1\n2\n3", "line 1, column '2' has no value"),
        ("1,2\n3,4\n5,6", "1\n2", "transposed"),
        ("1,2\n3,4\n5,6", "1,5\n2,5\n3,25", "decimal commas"),
        ("1,2\n3,4\n5,6", "u,v\n1,2\n3,4\n5,6", "data.label=u"),
        ("1,2\n3,4\n5,6", "y\nNaN\n2\n3", "'NaN' was taken as its header"),
        ("1,,2\n3,,4\n5,,6", "1\n2\n3", "column '2' has no value"),
        ("", "1", "no row of numbers"),
    ],
)
def test_bad_text_is_named(matrix, y, reason):
    with pytest.raises(ValueError, match=reason):
        load(write("A.csv", matrix), write("y.csv", y))


def test_bad_arrays_are_named():
    np.savez("two.npz", clean=A, rough=A, y=Y)
    np.savez("gap.npz", A=A, y=np.where(Y > 3, np.nan, Y))
    np.save("A.npy", A)
    np.save("objects.npy", np.array([{}]))
    with open("two.npz", "rb") as whole, open("short.npz", "wb") as part:
        part.write(whole.read(300))
    for path, reason in [
        ("two.npz", r"which is A, as in data.path=FILE\[clean\]"),
        ("two.npz[other]", "no 'other'"),
        ("gap.npz", r"1 NaN or infinite values, the first at index \(3,\)"),
        ("A.npy", "data.observed"),
        ("objects.npy", "Python objects"),
        ("short.npz", "cut short"),
        ("absent.npy", "No such file"),
    ]:
        with pytest.raises(ValueError, match=reason):
            load(path)


@pytest.mark.parametrize("method", ["expectation_propagation", pytest.param("vamp", marks=pytest.mark.slow)])
def test_the_table_holds_the_exact_posterior(command, method):
    write("my data.csv", "id,=a,größe,c,Y\n" + as_text(np.column_stack([A, Y]), ",", "no. {},".format))
    scales = "likelihood.std=0.7", "prior.std=2"
    command("experiment=custom", "data.path=my data.csv", "data.ignore=[id]", f"method={method}", *scales)
    covariance = np.linalg.inv(A.T @ A / 0.49 + np.eye(3) / 4)
    found = table()
    assert found["entry"] == ("'=a", "größe", "c")
    np.testing.assert_allclose(np.float64(found["mean"]), covariance @ A.T @ Y / 0.49, rtol=1e-6)
    np.testing.assert_allclose(np.float64(found["std"]), covariance.diagonal() ** 0.5, rtol=1e-6)


def test_without_scales_it_agrees_with_least_squares_in_any_units(command):
    random = np.random.default_rng(0)
    matrix = random.normal(size=(300, 3)) * [1e-3, 1, 1e3]
    y = 1e5 * (matrix @ [2e3, -1, 3e-3] + 4 + 0.1 * random.normal(size=(2, 300)))
    np.savez("data.npz", A=matrix, y=y.T)
    metrics = command("experiment=custom", "data.path=data.npz", "data.intercept=true")
    design = np.column_stack([matrix, np.ones(300)])
    errors = np.tile(1e4 * np.linalg.inv(design.T @ design).diagonal() ** 0.5, 2)
    found = table()
    assert abs(metrics["likelihood.std"] / 1e4 - 1) < 0.1 and found["problem"] == (*"0000", *"1111")
    assert (
        abs(np.float64(found["mean"]) - np.linalg.lstsq(design, y.T, None)[0].T.ravel()) < errors / 10
    ).all()
    np.testing.assert_allclose(np.float64(found["std"]), errors, rtol=0.1)


def test_scales_that_the_data_cannot_tell_apart_are_known_as_such():
    y = torch.randn(50)
    assert not fit_scales(torch.eye(50), y, None, None).is_determined
    signal = fit_scales(torch.eye(50), 10 * y, 6.0, None).prior
    assert abs(signal**2 + 36 - 100 * y.square().mean()) < 3


@pytest.mark.slow
def test_a_noise_level_that_the_fit_contradicts_warns(command, capsys):
    np.savez("data.npz", A=A, y=Y)
    command("experiment=custom", "data.path=data.npz", "likelihood.std=0.001")
    assert "error bars are too short" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("words", "reason"),
    [
        (["data.path=data.npz", "data.gain=2"], "data.gain has no effect"),
        (["data.label=y"], "without data.path"),
    ],
)
def test_a_setting_without_effect_is_refused(command, capsys, words, reason):
    with pytest.raises(SystemExit):
        command("experiment=custom", *words)
    assert reason in capsys.readouterr().err
