"""What the tests and the docstrings' examples share."""

import os
import random

import numpy as np
import pytest
import torch


@pytest.fixture(autouse=True)
def _seeded():
    """Each starts from the same random numbers, whatever ran before it. TORCHSSIM_SEED tries others."""
    seed = int(os.environ.get("TORCHSSIM_SEED", 0))
    torch.manual_seed(seed)
    np.random.seed(seed)  # scikit-learn and SciPy draw from it
    random.seed(seed)
