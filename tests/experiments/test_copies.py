"""An experiment is a script that a user could have written, and can copy."""

import ast
import importlib
import re
import shutil
import sys
from pathlib import Path

import pytest

FOLDER = Path(__file__).parents[2] / "experiments"
FILES = sorted(FOLDER.rglob("*.py"))
SCRIPTS = [path for path in FILES if path.parent == FOLDER and path.stem not in ("__init__", "cli")]


def library_names(source):
    """The dotted name of all that ``source`` imports from torchssim, or reaches through ``ts``."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names if alias.name.startswith("torchssim"))
        elif isinstance(node, ast.ImportFrom) and not node.level and node.module.startswith("torchssim"):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Attribute) and re.fullmatch(r"ts(\.\w+)+", text := ast.unparse(node)):
            yield text.replace("ts", "torchssim", 1)


def is_public(name):
    parts = name.split(".")[1:]
    if any(part.startswith("_") and not part.endswith("__") for part in parts):
        return False
    if name.startswith("torchssim.experiments") or name == "torchssim.training":
        return True
    value = importlib.import_module("torchssim")
    for part in parts:
        is_listed = part in (*getattr(value, "__all__", ()), "training", "__all__")
        if isinstance(value, type(sys)) and not is_listed:
            return False
        value = getattr(value, part)
    return True


def private_names(source):
    return [name for name in library_names(source) if not is_public(name)]


def test_experiments_use_only_public_names():
    found = {path.name: names for path in FILES if (names := private_names(path.read_text("utf-8")))}
    assert len(FILES) > 50
    assert found == {}


@pytest.mark.parametrize(
    "line",
    [
        "from torchssim._base import checks",
        "from torchssim.optim.driver.base import ProximalOptimizer",
        "from torchssim.imaging.noise import Noise",
        "from torchssim.experiments.deblur import _kernel",
        "import torchssim.layers.base",
        "ts.operators.convolution.BOUNDARIES",
    ],
)
def test_a_private_name_would_be_found(line):
    assert private_names(line)


def test_scripts_import_nothing_by_a_relative_path():
    relative = [
        path.name
        for path in SCRIPTS
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.ImportFrom) and node.level
    ]
    assert relative == []


def test_a_copy_runs_outside_the_package_with_the_users_change(command, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "mine").mkdir()
    copy = Path(shutil.copy(FOLDER / "mimo.py", tmp_path / "mine" / "my_mimo.py"))
    copy.write_text(copy.read_text("utf-8").replace("ser_at_", "errors_at_"), "utf-8")
    settings = ("experiment=mimo", "data.num_channels=50", "data.snr_db=[17]")
    original = command(*settings)
    changed = command(*settings, "entry=my_mimo.run", "--config-dir", "mine")
    assert changed["ep/errors_at_17_db"] == original["ep/ser_at_17_db"] > 0
