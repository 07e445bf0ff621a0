import os
from pathlib import Path

import pytest
import torch


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help="the default device of the tests' tensors, such as cuda")


@pytest.fixture(autouse=True)
def _seeded_float64(request, _seeded):
    """Tests run in float64 unless they ask otherwise."""
    device = request.config.getoption("--device")
    torch.set_default_dtype(torch.float64)
    torch.set_default_device(None if device == "cpu" or "host_only" in request.keywords else device)
    yield
    torch.set_default_dtype(torch.float32)
    torch.set_default_device(None)


@pytest.fixture
def float32(_seeded_float64):
    torch.set_default_dtype(torch.float32)


@pytest.fixture
def reference():
    """The folder of published results, which is no part of the project."""
    folder = Path(os.environ.get("TORCHSSIM_REFERENCE", Path(__file__).parents[2] / "shared" / "reference"))
    if not folder.is_dir():
        pytest.skip("set TORCHSSIM_REFERENCE to the folder of reference data")
    return folder
