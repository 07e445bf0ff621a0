"""What the key ``data.evidence`` says of a graph's variables."""

import os
import re
import warnings
from collections.abc import Mapping
from typing import Any

import torchssim as ts


def is_file(evidence: Any) -> bool:
    """Whether the setting names a file, rather than holding pairs itself."""
    if isinstance(evidence, Mapping):
        return False
    text = str(evidence)
    return os.path.exists(os.path.expanduser(text)) or not re.search("[=:]", os.path.splitdrive(text)[1])


def observe(graph: ts.graphs.FactorGraph, evidence: Any) -> None:
    """Fix the variables that ``evidence`` names: a mapping, ``name=state`` pairs, or a file of those or a table."""
    states = ts.graphs.read_evidence(evidence if isinstance(evidence, Mapping) else str(evidence), graph)
    if not states:
        warnings.warn("data.evidence names no variable, and is taken as no evidence", stacklevel=2)
    graph.observe(states)
