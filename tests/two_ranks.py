"""Runs a test's own file as two processes, which talk over loopback."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch.distributed as dist

needs_gloo = pytest.mark.skipif(
    not dist.is_available() or sys.platform == "win32", reason="needs gloo on a named loopback"
)


def run_two_ranks(script, folder, seconds):
    """Each gets the folder and its rank as arguments, and must end well."""
    environment = os.environ | {
        "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
        "PYTHONPATH": str(Path(__file__).parent),
    }
    ranks = [
        subprocess.Popen([sys.executable, script, str(folder), str(rank)], env=environment)
        for rank in range(2)
    ]
    try:
        assert [rank.wait(seconds) for rank in ranks] == [0, 0]
    finally:
        for rank in ranks:
            rank.kill()
