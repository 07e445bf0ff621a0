"""All exact marginals of a Bayesian network, for one set of evidence and for a batch, beside pgmpy and pyAgrum."""

import argparse
import functools
import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from timing import milliseconds_per_step, seconds, start

import torchssim as ts

Evidence = dict[str, str]
Solver = Callable[[list[Evidence]], list[dict[str, np.ndarray]]]
"""For each set of evidence, the marginal of each free variable."""

_REFERENCE = Path(os.environ.get("TORCHSSIM_REFERENCE", "../shared/reference"))
_NUM_SINGLE = 20


def pgmpy_solvers(path: Path, names: list[str]) -> dict[str, Solver]:
    """Variable elimination, once for each variable."""
    try:
        from pgmpy.inference import VariableElimination
        from pgmpy.readwrite import BIFReader
    except ImportError:
        return {}
    engine = VariableElimination(BIFReader(str(path)).get_model())

    def marginals(evidence: Evidence) -> dict[str, np.ndarray]:
        free = (name for name in names if name not in evidence)
        return {name: engine.query([name], evidence, show_progress=False).values for name in free}

    return {"pgmpy": lambda cases: [marginals(evidence) for evidence in cases]}


def pyagrum_solvers(path: Path, names: list[str]) -> dict[str, Solver]:
    """Both of its junction trees, each kept for all sets of evidence."""
    try:
        import pyagrum
    except ImportError:
        return {}
    network = pyagrum.loadBN(str(path))

    def solve(engine: Any, cases: list[Evidence]) -> list[dict[str, np.ndarray]]:
        found = []
        for evidence in cases:
            engine.updateEvidence(evidence)
            engine.makeInference()
            found.append({name: engine.posterior(name).toarray() for name in names if name not in evidence})
        return found

    solvers: dict[str, Solver] = {}
    for kind in (pyagrum.LazyPropagation, pyagrum.ShaferShenoyInference):
        engine = kind(network)
        engine.setNumberOfThreads(1)  # more are slower on tables this small
        solvers[f"pyAgrum, {kind.__name__}"] = functools.partial(solve, engine)
    return solvers


def draw_evidence(graph: ts.graphs.FactorGraph, count: int, num_observed: int) -> list[Evidence]:
    """Cases from the network itself, in which the same variables are observed."""
    states = graph.by_name(ts.layers.JunctionTree()(graph()).sample(count))
    names = list(states)
    observed = [names[index] for index in torch.randperm(len(names))[:num_observed]]
    return [{name: states[name][case] for name in observed} for case in range(count)]


def compare(
    graph: ts.graphs.FactorGraph,
    cases: list[Evidence],
    peers: dict[str, Solver],
    arguments: argparse.Namespace,
) -> None:
    """Each is timed from evidence by names to the marginals. The peers take one set of evidence at a time."""
    engine = ts.layers.JunctionTree()
    few = cases[:_NUM_SINGLE]

    def singly() -> list[torch.Tensor]:
        return [engine(graph(evidence=evidence)).marginals for evidence in few]

    def together() -> torch.Tensor:
        return engine(graph(evidence=cases)).marginals

    print(f"The first batch, with its plan, takes {1e3 * seconds(together, arguments.device):.0f} ms.")
    marginals = together().numpy(force=True)
    rows = {name: marginals[:, number] for number, name in enumerate(graph.labels or ())}
    taken = {name: few if name == "pgmpy" else cases for name in peers}
    jobs = {name: (functools.partial(peer, taken[name]), len(taken[name])) for name, peer in peers.items()}
    ours = {"one at a time": (singly, len(few)), f"a batch of {len(cases)}": (together, len(cases))}
    times = milliseconds_per_step({**ours, **jobs}, arguments.device, arguments.repeats)
    print(f"\nFor each set of evidence on {len(cases[0])} variables")
    for name in ours:
        print(f"  {f'JunctionTree, {name}':32} {times[name]:8.3f} ms")
    for name, peer in peers.items():
        gap = max(
            np.abs(rows[variable][case, : len(own)] - own).max()
            for case, found in enumerate(peer(few))
            for variable, own in found.items()
        )
        ratios = " and ".join(f"{times[name] / times[own]:.1f}×" for own in ours)
        print(f"  {name:32} {times[name]:8.3f} ms   {ratios} ours, within {gap:.0e}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("--network", type=Path, default=_REFERENCE / "bayes_nets" / "alarm.bif")
    parser.add_argument("--observed", type=int, default=5)
    arguments = start(__doc__, parser)
    if not arguments.network.is_file():
        print(f"skipped: there is no {arguments.network}; give a BIF file as --network")
        return
    print("The tables are in float64.")
    warnings.simplefilter("ignore", FutureWarning)
    graph = ts.graphs.read_bif(arguments.network)
    names = list(graph.labels or ())
    cases = draw_evidence(graph, 1000, arguments.observed)
    peers = pgmpy_solvers(arguments.network, names) | pyagrum_solvers(arguments.network, names)
    graph.to(arguments.device)
    with torch.no_grad():
        compare(graph, cases, peers, arguments)


if __name__ == "__main__":
    main()
