"""The command in processes of its own: sweeps, two ranks on loopback, and a run that is killed."""

import csv
import json
import os
import signal
import subprocess
import sys

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_file_loader import EventFileLoader
from tensorboard.plugins.hparams.metadata import parse_session_start_info_plugin_data

pytestmark = [pytest.mark.host_only, pytest.mark.slow]

COMMAND = [sys.executable, "-m", "torchssim.experiments.cli", "progress=false", "compile=false"]
TORCHRUN = [
    sys.executable,
    "-m",
    "torch.distributed.run",
    "--standalone",
    "--local-addr=127.0.0.1",
    "--nproc-per-node=2",
]
LOOPBACK = {"GLOO_SOCKET_IFNAME": "lo"} if sys.platform == "linux" else {}
TRAINING = [
    "experiment=unrolled_restoration",
    *("data.patch_size=12", "data.num_tests=4", "width=4", "depth=2", "layer.num_layers=2", "batch_size=2"),
    *("steps=240", "epoch_length=6"),
]


def run(folder, *words, command=COMMAND):
    return subprocess.run(
        [*command, *words], cwd=folder, capture_output=True, text=True, env=os.environ | LOOPBACK, timeout=600
    )


def table(folder):
    with (folder / "results.csv").open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def hyperparameters(folder):
    events = (
        e for file in (folder / "tensorboard").glob("events*") for e in EventFileLoader(str(file)).Load()
    )
    (value,) = (v for e in events for v in e.summary.value if v.tag == "_hparams_/session_start_info")
    return parse_session_start_info_plugin_data(value.metadata.plugin_data.content).hparams


@pytest.mark.parametrize(
    "launcher",
    [["sweep=parallel"], ["sweep=slurm", "hydra/launcher=submitit_local"]],
    ids=["joblib", "submitit"],
)
def test_a_failed_job_loses_no_other(tmp_path, launcher):
    done = run(tmp_path, "-m", "experiment=custom", *launcher, "data.gain=-1,5", "hydra.sweep.dir=out")
    rows = table(tmp_path / "out")
    assert done.returncode == 1 and "data.gain must be a positive number" in rows[0]["error"]
    assert float(rows[1]["objective"]) < -5 and not rows[1]["error"] and "results.csv" in done.stdout
    assert [hyperparameters(tmp_path / "out" / job)["data.gain"].number_value for job in "01"] == [-1, 5]


def test_optuna_finds_the_best_value_past_failures(tmp_path):
    search = "sweep=search", "data.gain=interval(-5,10)", "hydra.sweeper.n_trials=12"
    done = run(tmp_path, "-m", "experiment=custom", *search, "hydra.sweep.dir=out")
    assert done.returncode == 0, done.stderr
    rows = table(tmp_path / "out")
    sound = [row for row in rows if not row["error"]]
    assert len(rows) == 12 > len(sound)
    best = max(sound, key=lambda row: float(row["data.gain"]))
    assert f"best_value: {best['objective']}" in (tmp_path / "out" / "optimization_results.yaml").read_text()


def test_chains_on_two_ranks(tmp_path):
    (tmp_path / "chains.py").write_text(
        """
import torch, torch.distributed as dist, torchssim as ts
dist.init_process_group("gloo")
torch.manual_seed(0)
sampler, rank = ts.samplers.MALA(400, 100, distributed=True), dist.get_rank()
normal = sampler(lambda x: -x.square().sum(-1) / 2, torch.zeros(4, 2), checkpoint="run.pt")
apart = sampler(lambda x: -(x.abs() - 30).square().sum(-1) / 2, torch.full((4, 1), 60.0 * rank - 30))
spins = ts.graphs.ising((2, 2), 0.3)()
gibbs = ts.samplers.ChromaticGibbs(400, 20, num_chains=4, distributed=True)(spins)
torch.save([gibbs.samples, gibbs.marginals, ts.layers.JunctionTree()(spins).marginals], f"spins{rank}.pt")
names = "samples", "mean", "var", "converged", "acceptance_rate"
torch.save({name: getattr(normal, name) for name in names} | {"apart": apart.converged}, f"{rank}.pt")
dist.destroy_process_group()
"""
    )
    done = run(tmp_path, "chains.py", command=TORCHRUN)
    assert done.returncode == 0, done.stderr
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in range(2))
    torch.testing.assert_close(first, second, rtol=0, atol=0)
    samples = first["samples"]
    assert samples.shape == (8, 400, 2) and first["acceptance_rate"].shape == (8,)
    torch.testing.assert_close(first["mean"], samples.mean((0, 1)))
    torch.testing.assert_close(first["var"], samples.var((0, 1)))
    assert (samples[:4] * samples[4:]).mean().abs() < 0.15  # it would be 1 on a shared stream
    assert first["converged"] and not first["apart"]  # each rank alone has mixed, in a mode of its own
    assert (tmp_path / "run-1.pt").is_file()

    first, second = (torch.load(tmp_path / f"spins{rank}.pt") for rank in range(2))
    torch.testing.assert_close(first, second, rtol=0, atol=0)
    spins, marginals, exact = first
    assert len(spins) == 8 and not torch.equal(spins[:4], spins[4:])
    torch.testing.assert_close(marginals, exact, rtol=0, atol=0.03)


def test_experiments_on_two_ranks(tmp_path):
    two = [*TORCHRUN, *COMMAND[1:]]
    done = run(tmp_path, "experiment=custom", "method=cholesky", command=two)
    assert done.returncode == 0 and done.stdout.count("Results are in") == 1, done.stderr
    assert len(list(tmp_path.glob("outputs/*/*"))) == 1
    done = run(tmp_path, *TRAINING, "checkpoint_seconds=0", "hydra.run.dir=out", command=two)
    assert done.returncode == 0, done.stderr
    metrics = json.loads((tmp_path / "out" / "metrics.json").read_text())
    assert metrics["unrolled/psnr"] > metrics["observed/psnr"] + 1


SAMPLING = [
    "data.path=small.npy",
    "method.num_samples=300",
    "method.num_stages=3",
    "estimator.num_iterations=10",
]


# It dies with its third checkpoint written, but not yet in place.
KILLED_WHILE_SAVING = """
import itertools, os, runpy, signal, sys
saves = itertools.count(1)
def watch(event, arguments):
    if event == "os.rename" and "checkpoints" in str(arguments[0]) and str(arguments[0]).endswith(".partial"):
        if next(saves) == 3:
            os.kill(os.getpid(), signal.SIGKILL)
sys.addaudithook(watch)
runpy.run_module("torchssim.experiments.cli", run_name="__main__", alter_sys=True)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
@pytest.mark.parametrize(
    ("words", "result"), [(SAMPLING, "mean.npy"), (TRAINING, "weights.pt")], ids=["sampling", "training"]
)
def test_a_killed_run_ends_as_an_unbroken_one(tmp_path, words, result):
    np.save(tmp_path / "small.npy", np.kron(np.random.default_rng(0).random((3, 3)), np.ones((6, 6))))
    assert run(tmp_path, *words, "hydra.run.dir=whole").returncode == 0
    again = [*words, "checkpoint_seconds=0", "hydra.run.dir=broken"]
    killed = run(tmp_path, *again, command=[sys.executable, "-c", KILLED_WHILE_SAVING, *COMMAND[3:]])
    assert killed.returncode == -signal.SIGKILL, killed.stderr
    assert not (tmp_path / "broken" / "metrics.json").exists()
    done = run(tmp_path, *again)
    assert done.returncode == 0 and "Carrying on from" in done.stdout, done.stderr
    whole, broken = (
        (torch.load if result.endswith(".pt") else np.load)(tmp_path / name / result)
        for name in ("whole", "broken")
    )
    torch.testing.assert_close(broken, whole, rtol=0, atol=0)
    assert not (tmp_path / "broken" / "checkpoints").exists()
