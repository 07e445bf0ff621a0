import os
from pathlib import Path

import pytest
import simulated_device
import torch


def pytest_addoption(parser):
    parser.addoption(
        "--device", default="cpu", help="the default device of the tests' tensors: cuda, or simulated"
    )


def pytest_configure(config):
    if config.getoption("--device") == simulated_device.NAME:
        simulated_device.install()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    try:
        return (yield)
    except simulated_device.NotSimulated as limit:
        pytest.skip(str(limit))


@pytest.fixture
def device(request, _seeded_float64):
    """A second device. The test's tensors start on the CPU, as a user's do."""
    chosen = request.config.getoption("--device")
    if chosen == "cpu":
        pytest.skip("needs --device simulated, or a card")
    torch.set_default_device(None)
    return torch.empty(0, device=chosen).device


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
