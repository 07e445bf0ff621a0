import json
import sys
import warnings

import pytest
from torch._inductor.runtime.cache_dir_utils import cache_dir

from torchssim.experiments import cli


@pytest.fixture(autouse=True)
def _the_users_cache_is_left_alone(monkeypatch):
    monkeypatch.setenv("TORCHINDUCTOR_CACHE_DIR", cache_dir())


@pytest.fixture
def command(tmp_path, monkeypatch, float32):
    """Runs ``torchssim`` in an empty folder, without compilation, and returns its metrics."""
    monkeypatch.chdir(tmp_path)

    def run(*overrides):
        arguments = ["torchssim", "hydra.run.dir=out", "compile=false", "progress=false", *overrides]
        monkeypatch.setattr(sys, "argv", arguments)
        with warnings.catch_warnings(action="default"):
            cli.main()
        return json.loads((tmp_path / "out" / "metrics.json").read_text())

    return run
