"""A run folder loses nothing and mixes nothing."""

import collections
import errno
import json
import shutil
import tempfile
from pathlib import Path

import numpy as np
import pytest
import torch

from torchssim._base.files import replacing
from torchssim.experiments.command import run_folder
from torchssim.experiments.command.runtime import Job

pytestmark = pytest.mark.host_only

SAMPLING = (
    "data.path=a.npy",
    "method.num_samples=4",
    "method.warmup=0",
    "prior.weight=5",
    "checkpoint_seconds=0",
)


@pytest.fixture(autouse=True)
def picture(command):
    np.save("a.npy", np.random.default_rng(0).random((12, 12)))


def names(folder):
    return {path.name for path in Path(folder).iterdir()}


def refusal(command, capsys, *overrides):
    with pytest.raises(SystemExit):
        command(*overrides)
    return capsys.readouterr().err.strip().splitlines()[-1]


def test_a_second_run_sets_the_first_aside(command, capsys):
    first = command(*SAMPLING)
    written = names("out")
    Path("out/notes.txt").write_text("mine")
    command("experiment=custom", "method=fista")
    assert "earlier/1" in capsys.readouterr().out
    assert (
        names("out/earlier/1") == written
        and json.loads(Path("out/earlier/1/metrics.json").read_text()) == first
    )
    assert not names("out") & {"mean.npy", "std.png", "restored.npy"} and "notes.txt" in names("out")
    assert len(list(Path("out/tensorboard").glob("events*"))) == 1


@pytest.mark.parametrize("changes", [False, True])
def test_checkpoints_serve_only_the_same_data(command, capsys, monkeypatch, changes):
    with monkeypatch.context() as patch:
        patch.setattr(Job, "save", lambda *_: (_ for _ in ()).throw(OSError("killed")))
        refusal(command, capsys, *SAMPLING)
    np.save("a.npy", np.load("a.npy") + 0.01 * changes)
    command(*SAMPLING)
    output = capsys.readouterr().out
    assert ("data.path has changed" in output, "Carrying on" in output) == (changes, not changes)
    assert bool(list(Path("out").glob("earlier/1/checkpoints/*/*.pt"))) == changes


def test_two_writers_do_not_share_a_partial_file(tmp_path):
    with replacing(tmp_path / "x") as first, replacing(tmp_path / "x") as second:
        first.write_text("first")
        second.write_text("second")
    assert (tmp_path / "x").read_text() == "first" and not list(tmp_path.glob(".*"))


def test_two_runs_do_not_share_a_folder(command, capsys):
    Path("out").mkdir()
    with run_folder.alone_in(Path("out")):
        assert "another run is writing to" in refusal(command, capsys, *SAMPLING)


@pytest.mark.parametrize("made", [False, True])
def test_a_failed_run_removes_only_its_own_empty_folder(command, capsys, made):
    if made:
        Path("out").mkdir()
    refusal(command, capsys, "data.path=absent.png")
    assert Path("out").exists() == made


def test_a_folder_that_cannot_be_written(command, capsys, monkeypatch):
    def read_only(**_):
        raise OSError(errno.EROFS, "Read-only file system")

    monkeypatch.setattr(tempfile, "TemporaryFile", read_only)
    assert refusal(command, capsys, *SAMPLING) == "error: cannot write to out: read-only file system"


def test_a_full_disk_is_named_where_torch_does_not(command, capsys, monkeypatch):
    def fail(*_):
        raise RuntimeError("[enforce fail at inline_container.cc] unexpected pos")

    monkeypatch.setattr(torch, "save", fail)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: collections.namedtuple("Usage", "free")(0))
    assert refusal(command, capsys, *SAMPLING).startswith("error: the disk is full")
