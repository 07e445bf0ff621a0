"""Sweeps of belief propagation on grids, beside PGMax, and how building and sweeping grow with the graph."""

import argparse
import resource
from typing import Any

import numpy as np
import torch
from timing import Work, empty_compile_cache, in_new_process, milliseconds_per_step, seconds, start
from torch import Tensor

import torchssim as ts

DAMPING = 0.5


def pgmax_run(pairs: Tensor, tables: Tensor, unaries: Tensor, sweeps: int) -> Work | None:
    """One jitted call from the unaries to the marginals, or ``None`` without PGMax."""
    try:
        import jax
        import jax.extend.backend

        jax.lib.xla_bridge = jax.extend.backend  # type: ignore[attr-defined, unused-ignore]  # PGMax 0.6.1 reads it
        from pgmax import fgraph, fgroup, infer, vgroup
    except ImportError:
        return None
    variables = vgroup.NDVarArray(num_states=unaries.shape[1], shape=(len(unaries),))
    graph = fgraph.FactorGraph(variable_groups=variables)
    joined = [[variables[first], variables[second]] for first, second in pairs.tolist()]
    graph.add_factors(fgroup.PairwiseFactorGroup(joined, log_potential_matrix=tables.numpy(force=True)))
    solver = infer.build_inferer(graph.bp_state, backend="bp")
    arrays = solver.init(evidence_updates={variables: unaries.numpy(force=True)})

    @jax.jit
    def run(arrays: Any) -> Any:
        solved = solver.run(arrays, num_iters=sweeps, damping=DAMPING, temperature=1.0)
        return infer.get_marginals(solver.get_beliefs(solved))[variables]

    return lambda: np.array(run(arrays))


def compare(side: int, states: int, shared: bool, arguments: argparse.Namespace) -> None:
    """Both get the same dense tables, so neither knows more about them than the other."""
    device = arguments.device
    sweeps = arguments.sweeps
    tables = 0.5 * torch.randn(*(() if shared else (2 * side * (side - 1),)), states, states, device=device)
    graph = ts.graphs.grid((side, side), tables)
    unaries = torch.randn(side**2, states, device=device)
    pairs = torch.cat([group.variables for group in graph().groups])
    general = ts.graphs.FactorGraph([states] * side**2).add_factors(pairs, tables)
    eager, compiled = (ts.layers.BeliefPropagation(sweeps, damping=DAMPING, progress=False) for _ in range(2))
    compiled.compile()
    works: dict[str, Work] = {
        "compiled": lambda: compiled(graph(unaries)).marginals,
        "eager": lambda: eager(graph(unaries)).marginals,
        "eager, as a general graph": lambda: eager(general(unaries)).marginals,
    }
    if (peer := pgmax_run(pairs, tables, unaries, sweeps)) is not None:
        works["PGMax"] = peer
    first = {name: seconds(work, device) for name, work in works.items()}
    times = milliseconds_per_step(
        {name: (work, sweeps) for name, work in works.items()}, device, arguments.repeats
    )
    print(
        f"\n{side}² grid, {states} states, {'one table' if shared else 'a table per pair'}, {sweeps} sweeps"
    )
    expected = None if peer is None else peer()
    for name, time in times.items():
        line = f"  {name:26} {time:8.3f} ms a sweep   first call {first[name]:5.1f} s"
        if peer is not None and name != "PGMax":
            gap = np.abs(works[name]().numpy(force=True) - expected).max()
            line += f"   {times['PGMax'] / time:5.1f}× PGMax, marginals within {gap:.0e}"
        print(line, flush=True)


def growth(side: int, device: str) -> str:
    """A binary grid given as a list of pairs with a table each, which is the general case."""
    pairs = ts.graphs.ising((side, side), 0.0)().groups[0].variables
    tables = 0.3 * torch.randn(len(pairs), 2, 2, device=device)
    unaries = torch.randn(side**2, 2, device=device)
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    built = []
    build = seconds(
        lambda: built.append(ts.graphs.FactorGraph([2] * side**2).add_factors(pairs, tables)(unaries)), device
    )
    engine = ts.layers.BeliefPropagation(40, damping=DAMPING, progress=False)
    sweep = milliseconds_per_step({"": (lambda: engine(built[0]), 40)}, device, 3)[""]
    memory = 1024 * (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before)
    return (
        f"  {side**2:9} variables: built in {build:5.2f} s, {sweep:7.2f} ms a sweep; for each factor "
        f"{1e6 * sweep / len(pairs):5.1f} ns and {memory / len(pairs):4.0f} bytes at the peak"
    )


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("--sweeps", type=int, default=100)
    arguments = start(__doc__, parser)
    with empty_compile_cache(), torch.no_grad():
        for side, states, shared in [(128, 2, True), (128, 2, False), (64, 16, True), (64, 16, False)]:
            compare(side, states, shared, arguments)
    print("\nGrowth, eager")
    for side in (250, 500, 1000, 2000):
        print(in_new_process(growth, side, arguments.device), flush=True)


if __name__ == "__main__":
    main()
