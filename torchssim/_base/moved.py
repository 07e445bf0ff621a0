"""Keeps the import paths of earlier releases working.

Programs import from them, and ``torch.save`` stores the path of every class in a network. An old module is served
when it is first asked for, and is the very module that took its place.
"""

import importlib
import sys
from collections.abc import Callable
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_ROOT = "torchssim."

MODULES = {
    "model": "model.model",
    "objective": "model.objective",
    "unknowns": "model.unknowns",
    "normalizer": "model.normalizer",
    "hierarchy": "model.hierarchy",
    "samplers.base": "samplers.driver.base",
    "samplers.kernel": "samplers.driver.kernel",
    "samplers.run": "samplers.driver.run",
    "samplers.binding": "samplers.driver.binding",
    "samplers.target": "samplers.driver.target",
    "samplers.coordinates": "samplers.driver.coordinates",
    "samplers.tempering": "samplers.driver.tempering",
    "samplers.intractable": "samplers.driver.intractable",
    "samplers.record": "samplers.driver.record",
    "samplers.draws": "samplers.driver.draws",
    "samplers.verdict": "samplers.driver.verdict",
    "samplers.score": "samplers.driver.score",
    "samplers.saved": "samplers.driver.saved",
    "samplers.checkpoint": "samplers.driver.checkpoint",
    "samplers.ranks": "samplers.driver.ranks",
    "samplers.metropolis": "samplers.metropolis.base",
    "samplers.geometry": "samplers.metropolis.geometry",
    "samplers.step_size": "samplers.metropolis.step_size",
    "samplers.random_walk": "samplers.metropolis.random_walk",
    "samplers.metropolis_hastings": "samplers.metropolis.metropolis_hastings",
    "samplers.exchange": "samplers.metropolis.exchange",
    "samplers.unadjusted": "samplers.langevin.unadjusted",
    "samplers.drift": "samplers.langevin.drift",
    "samplers.curvature": "samplers.langevin.curvature",
    "samplers.ula": "samplers.langevin.ula",
    "samplers.myula": "samplers.langevin.myula",
    "samplers.skrock": "samplers.langevin.skrock",
    "samplers.proximal_ula": "samplers.langevin.proximal_ula",
    "samplers.mala": "samplers.langevin.mala",
    "samplers.proximal_mala": "samplers.langevin.proximal_mala",
    "samplers.hamiltonian": "samplers.hamiltonian.base",
    "samplers.hmc": "samplers.hamiltonian.hmc",
    "samplers.chees": "samplers.hamiltonian.chees",
    "samplers.nuts": "samplers.hamiltonian.nuts",
    "samplers.tree": "samplers.hamiltonian.tree",
    "samplers.proximal_hmc": "samplers.hamiltonian.proximal_hmc",
    "samplers.quadratic": "samplers.gaussian.base",
    "samplers.cholesky": "samplers.gaussian.cholesky",
    "samplers.circulant": "samplers.gaussian.circulant",
    "samplers.perturbation": "samplers.gaussian.perturbation",
    "samplers.rjpo": "samplers.gaussian.rjpo",
    "samplers.metric": "samplers.manifold.metric",
    "samplers.manifold_mala": "samplers.manifold.mala",
    "samplers.manifold_hmc": "samplers.manifold.hmc",
    "samplers.chromatic": "samplers.gibbs.chromatic",
    "layers.mode": "layers.proximal.base",
    "layers.splitting": "layers.proximal.splitting",
    "layers.forward_backward": "layers.proximal.forward_backward",
    "layers.fista": "layers.proximal.fista",
    "layers.primal_dual": "layers.proximal.primal_dual",
    "layers.admm": "layers.proximal.admm",
    "layers.approximation": "layers.messages.approximation",
    "layers.channels": "layers.messages.channels",
    "layers.port": "layers.messages.flat_channel",
    "layers.dense": "layers.messages.dense",
    "layers.gaussian": "layers.messages.gaussian",
    "optim.base": "optim.driver.base",
    "optim.saving": "optim.driver.saving",
    "optim.settings": "optim.driver.settings",
    "optim.penalty": "optim.driver.penalty",
    "optim.shrinkage": "optim.driver.shrinkage",
    "optim.prox_sgd": "optim.online.prox_sgd",
    "optim.adaptive": "optim.online.adaptive",
    "optim.rda": "optim.online.rda",
    "optim.mirror_descent": "optim.online.mirror_descent",
    "optim.subgradient": "optim.online.subgradient",
    "optim.natural_gradient": "optim.online.natural_gradient",
    "optim.splitting": "optim.online.splitting",
    "optim.sgld": "optim.online.sgld",
    "optim.finite_sum": "optim.finite_sum.base",
    "optim.batches": "optim.finite_sum.batches",
    "optim.saga": "optim.finite_sum.saga",
    "optim.svrg": "optim.finite_sum.svrg",
    "optim.finito": "optim.finite_sum.finito",
    "optim.rows": "optim.rowwise.base",
    "optim.slabs": "optim.rowwise.row_blocks",
    "optim.sdca": "optim.rowwise.sdca",
    "optim.s3mg": "optim.rowwise.s3mg",
    "optim.douglas_rachford": "optim.rowwise.douglas_rachford",
    "optim.blocks": "optim.block.blocks",
    "optim.consensus": "optim.block.consensus",
    "optim.solution": "optim.solver.solution",
    "optim.linear": "optim.solver.problem",
    "optim.pacing": "optim.solver.passes_loop",
    "optim.passes": "optim.solver.passes",
    "optim.driven": "optim.solver.optimizer_passes",
    "priors.dual": "priors.splitting.dual",
    "priors.stencil": "priors.splitting.stencil",
    "priors.terms": "priors.splitting.terms",
    "graphs.code": "graphs.codes.code",
    "graphs.uai": "graphs.formats.uai",
    "graphs.libdai": "graphs.formats.libdai",
    "graphs.alist": "graphs.formats.alist",
    "experiments.choices": "experiments.command.choices",
    "experiments.overrides": "experiments.command.overrides",
    "experiments.spelling": "experiments.command.spelling",
    "experiments.runtime": "experiments.command.runtime",
    "experiments.sweep": "experiments.command.sweep",
    "experiments.processes": "experiments.command.processes",
    "experiments.fitting": "experiments.command.fitting",
    "experiments.tables": "experiments.command.tables",
    "experiments.imaging.noise": "imaging.noise",
    "experiments.echoes": "experiments.data.echoes",
    "experiments.recordings": "experiments.data.recordings",
    "experiments.resnet_features": "experiments.data.resnet_features",
    "experiments.sensing": "experiments.data.sensing",
}
"""The present path of each module that has moved."""

NAMES: dict[str, dict[str, str]] = {
    "samplers.driver.kernel": {
        "standing": "samplers.driver.kernel:contiguous_copies",
        "Trouble": "samplers.driver.kernel:Finding",
    },
    "samplers.hamiltonian.tree": {
        "Walker": "samplers.hamiltonian.tree:Endpoint",
        "leap": "samplers.hamiltonian.tree:leapfrog",
    },
    "_base.engine": {"distrust": "_base.engine:warn_about_result"},
    "layers.messages.flat_channel": {"Port": "layers.messages.flat_channel:FlatChannel"},
    "samplers.driver.verdict": {"step_troubles": "samplers.driver.verdict:step_findings"},
    "samplers.driver.record": {"Digest": "samplers.driver.record:ChunkSummary"},
    "samplers.driver.checkpoint": {"Keeper": "samplers.driver.checkpoint:CheckpointWriter"},
    "samplers.metropolis.geometry": {
        "color": "samplers.metropolis.geometry:unwhiten",
        "pull": "samplers.metropolis.geometry:whiten_gradient",
    },
    "samplers.metropolis.base": {"slack": "samplers.metropolis.base:rounding_tolerance"},
    "samplers.metropolis.step_size": {"voices": "samplers.metropolis.step_size:pooling_weights"},
    "optim.rowwise.base": {"Misfit": "optim.rowwise.base:DataTerm"},
    "optim.rowwise.row_blocks": {
        "Slab": "optim.rowwise.row_blocks:RowBlock",
        "cut": "optim.rowwise.row_blocks:split_rows",
    },
    "optim.solver.optimizer_passes": {"Driven": "optim.solver.optimizer_passes:OptimizerPasses"},
    "optim.solver.passes": {
        "Table": "optim.solver.passes:LinearSAGA",
        "AverageTable": "optim.solver.passes:LinearSAG",
        "Snapshots": "optim.solver.passes:LinearSVRG",
        "RandomSnapshots": "optim.solver.passes:LinearS2GD",
        "Columns": "optim.solver.passes:BlockCoordinate",
    },
}
"""By the present path of a module, the names that have left it, each with its present ``module:name``."""


def former_names(module: str) -> Callable[[str], Any]:
    """A ``__getattr__`` for a module that has lost names or submodules, or a package that has replaced a module."""
    path = f"{module}.".removeprefix(_ROOT).removesuffix(".")

    def find(name: str) -> Any:
        if place := NAMES.get(path, {}).get(name):
            home, _, present = place.partition(":")
            return getattr(importlib.import_module(_ROOT + home), present)
        if f"{module}.{name}".removeprefix(_ROOT) in MODULES:
            return importlib.import_module(f"{module}.{name}")
        if path in MODULES and not name.startswith("__"):
            return getattr(importlib.import_module(_ROOT + MODULES[path]), name)
        raise AttributeError(f"module {module!r} has no attribute {name!r}")

    return find


class _OldPaths(MetaPathFinder, Loader):
    """Python asks this finder last, so a package that has taken an old module's name is found first."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        is_old = name.startswith(_ROOT) and name.removeprefix(_ROOT) in MODULES
        return ModuleSpec(name, self) if is_old else None

    def exec_module(self, module: ModuleType) -> None:
        present = _ROOT + MODULES[module.__name__.removeprefix(_ROOT)]
        sys.modules[module.__name__] = importlib.import_module(present)


sys.meta_path.append(_OldPaths())
