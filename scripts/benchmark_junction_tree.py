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
_MAX_FOR_PGMPY = 10


def pgmpy_solvers(path: Path, names: list[str]) -> dict[str, Solver]:
    """Variable elimination, once for each variable. Its junction tree, and one query for all, are slower."""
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
    """Each is timed from evidence by names to the marginals. pgmpy's time is scaled up from a few of the cases."""
    engine = ts.layers.JunctionTree()

    def ours() -> torch.Tensor:
        return engine(graph(evidence=cases if len(cases) > 1 else cases[0])).marginals

    first = seconds(ours, arguments.device)
    marginals = ours().reshape(len(cases), graph.num_variables, -1).numpy(force=True)
    rows = {name: marginals[:, number] for number, name in enumerate(graph.labels or ())}
    taken = {name: cases[:_MAX_FOR_PGMPY] if name == "pgmpy" else cases for name in peers}
    jobs = {name: (functools.partial(peer, taken[name]), len(taken[name])) for name, peer in peers.items()}
    times = milliseconds_per_step({"ours": (ours, len(cases)), **jobs}, arguments.device, arguments.repeats)
    print(f"\n{len(cases)} set(s) of evidence on {len(cases[0])} variables")
    print(f"  {'JunctionTree':32} {len(cases) * times['ours']:10.2f} ms   first call {1e3 * first:.0f} ms")
    for name, peer in peers.items():
        gap = max(
            np.abs(rows[variable][case, : len(own)] - own).max()
            for case, found in enumerate(peer(taken[name]))
            for variable, own in found.items()
        )
        ratio = times[name] / times["ours"]
        print(
            f"  {name:32} {len(cases) * times[name]:10.2f} ms   {ratio:.1f}× ours, within {gap:.0e}",
            flush=True,
        )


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
        compare(graph, cases[:1], peers, arguments)
        compare(graph, cases, peers, arguments)


if __name__ == "__main__":
    main()
