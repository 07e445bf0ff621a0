"""Every import path of the first release still works. tests/released_paths.txt lists each module with its names."""

import importlib
import subprocess
import sys
from pathlib import Path

import pytest

ROWS = [
    line.split() for line in Path(__file__).with_name("released_paths.txt").read_text("utf-8").splitlines()
]


def test_every_module_has_its_names():
    missing = [
        f"{path}.{name}"
        for path, *names in ROWS
        for module in [importlib.import_module(path)]
        for name in names
        if not hasattr(module, name)
    ]
    assert missing == []


def test_old_paths_lead_to_the_same_objects_in_a_new_process():
    program = """
import torchssim as ts
assert ts.samplers.nuts.NUTS is ts.samplers.NUTS
assert ts.objective.Objective is ts.model.objective.Objective
assert ts.priors.terms.Term is ts.priors.splitting.terms.Term
from torchssim.samplers.nuts import *
from torchssim.optim import saga
import torchssim.layers.fista
assert NUTS is ts.samplers.NUTS and saga.SAGA is ts.optim.SAGA and torchssim.layers.fista.FISTA is ts.layers.FISTA
assert saga.__spec__.name == saga.__name__
"""
    subprocess.run([sys.executable, "-c", program], check=True)


def test_a_path_that_never_existed_is_refused():
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("torchssim.samplers.walnuts")
    assert not hasattr(importlib.import_module("torchssim.samplers.metropolis"), "Walnuts")
