"""What the tests and the docstrings' examples share."""

import os

import pytest
import torch


@pytest.fixture(autouse=True)
def _seeded():
    """Each starts from the same random numbers, whatever ran before it. TORCHSSIM_SEED tries others."""
    torch.manual_seed(int(os.environ.get("TORCHSSIM_SEED", 0)))
