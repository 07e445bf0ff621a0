"""The optimizers' experiments, from the command line."""

import csv

import pytest
import torch
from optim_cases import classification, elastic_net_optimum, logistic_loss
from oracles import close

from torchssim.experiments.sparse_logistic import _is_constant

pytestmark = pytest.mark.host_only
QUICK = ("experiment=sparse_logistic", "device=cpu", "methods=[SAGA]")


def weights_in(folder):
    with (folder / "out" / "weights.csv").open(encoding="utf-8-sig") as file:
        return {name: float(weight) for name, weight in list(csv.reader(file))[1:]}


def test_a_libsvm_file(command, tmp_path):
    matrix, y = (each.double() for each in classification())
    entries = [" ".join(f"{j + 1}:{value!r}" for j, value in enumerate(row)) for row in matrix.tolist()]
    (tmp_path / "set [1].txt").write_text(
        "".join(f"{2 * int(a) - 1} {b}\n" for a, b in zip(y, entries, strict=True))
    )
    metrics = command(*QUICK, "data.path=set [1].txt", "data.intercept=false", "weight=0.05", "l1_ratio=0.8")
    optimum, best = elastic_net_optimum(matrix, y, 0.04, 0.01)
    assert abs(metrics["objective"] - best) < 1e-10 and metrics["SAGA/gap"] < 1e-10
    close(optimum, [*weights_in(tmp_path).values()][:-1], 1e-6)


@pytest.mark.slow
def test_columns_that_are_constant_up_to_rounding_and_a_rare_outcome(command, tmp_path):
    shares = torch.rand(2000, 3, dtype=torch.float64).softmax(-1)
    columns = {
        "total": shares.sum(-1),
        "single": shares.float().sum(-1),
        "remainder": 1 - shares.sum(-1),
        "day": 20240101 + (torch.arange(2000) % 2),
        "y": (torch.arange(2000) < 4).int(),
    }
    rows = [
        ",".join(map(repr, row)) for row in zip(*(each.tolist() for each in columns.values()), strict=True)
    ]
    (tmp_path / "t.csv").write_text("\n".join([",".join(columns), *rows]))
    metrics = command(*QUICK[:2], "methods=[SDCA]", "data.path=t.csv", "data.label=y", "l1_ratio=0")
    *slopes, intercept = weights_in(tmp_path).values()
    assert slopes[:3] == [0, 0, 0] and metrics["SDCA/gap"] < 1e-8
    close(torch.tensor(intercept + 20240101.5 * slopes[3], dtype=torch.float64).sigmoid(), 4 / 2000, 1e-6)
    assert [_is_constant(each.double()) for each in columns.values()] == [True, True, True, False, False]


@pytest.mark.slow
def test_a_table_gets_weights_in_its_own_units_and_keeps_its_names(command, tmp_path):
    matrix, y = (each.double() for each in classification(200, 2))
    matrix = matrix * torch.tensor([1000, 0.01]) + 5000
    rows = [f"{a!r};{b!r};{'$y_$' if c else '$n^$'}" for (a, b), c in zip(matrix.tolist(), y, strict=True)]
    text = "\n".join(["Survey", "$\\bad{$;=1+1;Result", *rows]).replace(".", ",")
    (tmp_path / "t.csv").write_text(text, encoding="utf-16")
    command(*QUICK, "data.path=t.csv", "data.label=result", "weight=1e-9")
    weights = weights_in(tmp_path)
    *slopes, intercept = weights.values()
    fitted = matrix @ torch.tensor(slopes, dtype=torch.float64) + intercept
    standard = torch.cat([(matrix - matrix.mean(0)) / matrix.std(0), torch.ones(200, 1)], 1)
    assert list(weights) == ["$\\bad{$", "'=1+1", "(intercept)"]
    close(logistic_loss(fitted[:, None], y, y.new_ones(1)), elastic_net_optimum(standard, y, 0, 0)[1], 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    "content, setting, message",
    [
        ("a,y\n1,0\n2,1\n3,2\n", "data.label=y", "must take two values, but take 3"),
        ("a,y\n1,0\n2,1\n", "weight=0.1", "name its column of labels with data.label"),
        ("a;y\n1,000;0\n2,500;1\n", "data.label=y", "data.decimal=comma"),
        ("1 1:1\n-1 1:2\n", "methods=[Adam]", "has no 'Adam'"),
    ],
)
def test_bad_input_is_named_and_leaves_no_folder(command, tmp_path, capsys, content, setting, message):
    (tmp_path / "t.csv").write_text(content)
    with pytest.raises(SystemExit):
        command(*QUICK[:2], "data.path=t.csv", setting)
    assert message in capsys.readouterr().err and not (tmp_path / "out").exists()


@pytest.mark.slow
def test_the_bundled_set(command):
    metrics = command("experiment=sparse_logistic", "methods=[ProxSGD,SAGA,BlockADMM]")
    assert max(metrics["SAGA/gap"], metrics["BlockADMM/gap"]) < 1e-9 < metrics["ProxSGD/gap"] < 1e-2
    assert metrics["accuracy"] > 0.97 and 5 < metrics["num_nonzero"] < 20


@pytest.mark.slow
def test_block_primal_dual(command, tmp_path):
    metrics = command("experiment=block_primal_dual", "probabilities=[0.5]", "num_sweeps=60")
    assert metrics["gap/0.5"] < 0.01 and metrics["psnr"] > metrics["psnr_input"] + 3
    assert (tmp_path / "out" / "mode.png").exists()


@pytest.mark.slow
def test_structured_sparsity(command):
    metrics = command(
        "experiment=structured_sparsity",
        "weights=[0,0.004]",
        "epochs=12",
        "~optimizers.ProxSGD",
        "~optimizers.SVRG",
    )
    assert metrics["ProxAdam/0/zeros"] == 0 and metrics["ProxAdam/0.004/zeros"] > 0.3
    assert metrics["ProxAdam/0.004/accuracy"] > 0.9
