"""The interface that all samplers share."""

import os
from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any, ClassVar, TypedDict

import torch
from torch.distributions import MixtureSameFamily

from ..._base import checks
from ..._base.autodiff import require_differentiable
from ..._base.engine import Engine
from ..._base.progress import Callback
from ...model import Posterior
from ...model.objective import Objective, lacking
from . import ranks
from . import saved as saving
from .binding import bind, with_declared_supports
from .checkpoint import Checkpoint, OtherTarget
from .coordinates import as_variables
from .draws import Draws
from .intractable import Intractable
from .kernel import Info, Kernel, State, Tuning, contiguous_copies
from .observed import observations_of
from .run import Plan, Run
from .saved import Saved
from .score import Score
from .target import Target
from .verdict import check_start


class Settings(TypedDict, total=False):
    """The keyword arguments of :class:`Sampler`."""

    num_chains: int
    thinning: int
    store_samples: bool
    max_stored_bytes: int
    gradient: str
    distributed: bool
    progress: bool | None


class Sampler(Engine, ABC):
    """A Markov chain Monte Carlo method. Chains and problems are tensor axes.

    Args:
        num_samples: Draws per chain, after warm-up.
        warmup: Iterations that tune the sampler, and are discarded.
        num_chains: How many chains run, unless ``init`` has a chain axis.
        thinning: Store one draw in this many. The mean and the variance use every draw regardless.
        store_samples: Whether to store any. Without them, memory does not grow with ``num_samples``.
        max_stored_bytes: Thinning is raised until the stored draws fit in this, by default 1 GiB.
        gradient: ``"pathwise"`` differentiates the iterations, and is for unadjusted and Gaussian samplers. ``"score"``
            uses the covariance with ∂ log π/∂θ over the stored draws; it holds for every sampler, but its noise
            grows with the dimension. ``"auto"`` is pathwise where that is valid.
        distributed: Whether every rank of ``torch.distributed`` runs ``num_chains`` chains, on a random stream and with
            a warm-up of its own. Each gets the draws and the diagnostics of all; ``state`` stays the rank's.
        progress: Whether to draw a bar; by default, for long runs on a terminal.
    """

    has_pathwise_gradient: ClassVar[bool] = False
    needs_gradient: ClassVar[bool] = True
    independent: ClassVar[bool] = False
    """Whether each draw is exact by itself, so that mixing is not in question."""
    transformed: ClassVar[bool] = True
    """Whether the kernel moves on unconstrained real numbers. If not, variables may also be discrete."""
    disperses: ClassVar[bool] = True
    """Whether chains without ``init`` start apart. That is of no use where the target can have only one mode."""

    def __init__(
        self,
        num_samples: int = 1000,
        warmup: int = 500,
        *,
        num_chains: int = 1,
        thinning: int = 1,
        store_samples: bool = True,
        max_stored_bytes: int = 2**30,
        gradient: str = "auto",
        distributed: bool = False,
        progress: bool | None = None,
    ) -> None:
        super().__init__(progress)
        self.num_samples = checks.count("num_samples", num_samples)
        self.warmup = checks.count("warmup", warmup, minimum=0)
        self.num_chains = checks.count("num_chains", num_chains)
        self.thinning = checks.count("thinning", thinning)
        self.store_samples = store_samples
        self.distributed = bool(distributed)
        self.max_stored_bytes = checks.count("max_stored_bytes", max_stored_bytes)
        self.gradient = checks.one_of("gradient", gradient, ("auto", "pathwise", "score"))
        if thinning > num_samples:
            raise ValueError(f"thinning must be at most num_samples, {num_samples}; got {thinning}")
        if gradient == "pathwise" and not self.has_pathwise_gradient:
            raise ValueError(
                f"gradient='pathwise' is biased for {type(self).__name__}; use 'score' or 'auto'"
            )

    @abstractmethod
    def kernel(self, target: Target) -> Kernel:
        """Set the method up for ``target``.

        Returns:
            The method's transition on that target.
        """

    def _reason_against(self, problem: Any) -> str | None:
        if not isinstance(problem, Objective | Target):
            return "it needs a model's posterior, or a log-density"
        return super()._reason_against(problem)

    def objection(self, problem: Any) -> str | None:
        if isinstance(problem, Objective):
            return lacking(problem.terms, "has no energy for the accept step", lambda term: term.has_energy)
        if isinstance(problem.problem, Intractable):
            return "its likelihood has an unknown normalising constant"
        return None if problem.has_density else "it needs a log-density"

    def forward(
        self,
        target: Any,
        init: Any = None,
        *,
        constraints: Any = None,
        generator: torch.Generator | None = None,
        callbacks: Iterable[Callback] = (),
        checkpoint: Checkpoint | str | os.PathLike[str] | None = None,
    ) -> Draws:
        """Sample ``target``. Ctrl-C writes the checkpoint, and returns the draws so far.

        Args:
            target: A posterior, a ``Distribution``, a :class:`NetworkPosterior` or a :class:`PyroModel`; or a
                callable or module that maps ``(chains, *batch, *event)`` to a log-density ``(chains, *batch)``.
            init: Where the chains start: a tensor or a dict of them, which only a log-density needs; by
                default they start far apart. Or the ``state`` of earlier draws, to carry on with no second warm-up.
            constraints: A ``torch.distributions`` constraint, or a dict of them by variable. The density,
                the start and the draws are all in the constrained space.
            generator: The source of randomness. By default a resumed run continues its saved stream, and
                a new one uses the global generator.
            callbacks: Each is called with a ``Progress`` after every chunk of iterations.
            checkpoint: A :class:`Checkpoint`, or its path: the run saves itself there, and carries on from there.

        Returns:
            The draws. Their ``samples`` are ``(chains, draws, *batch, *event)``, and their ``mean`` and ``var`` are
            ``(*batch, *event)``. With several variables, each of these is a dict.
        """
        if not (checkpoint is None or isinstance(checkpoint, Checkpoint)):
            checkpoint = Checkpoint(checkpoint)
        return self._isolated(self._drive, target, init, constraints, generator, callbacks, checkpoint)

    def init(self, target: Any, init: Any = None, *, constraints: Any = None) -> Saved:
        """Start the chains, for a loop of your own.

        Returns:
            The state to give :meth:`step` first. Its ``position`` is ``(chains, *batch, *event)``.
        """
        return self._isolated(self._init, target, init, constraints)

    def step(
        self,
        target: Any,
        state: Saved,
        *,
        adapt: bool = False,
        constraints: Any = None,
        generator: torch.Generator | None = None,
    ) -> tuple[Saved, Info]:
        """Make one transition of every chain.

        The target, and ``state["position"]``, may change between calls, as in a Gibbs sweep. Each call
        therefore sets the method up again, which costs more than a step inside a run. Pass ``adapt=True``
        during your warm-up.

        Returns:
            The new state, and statistics such as ``acceptance``, which is ``(chains, *batch)``.
        """
        if not saving.is_saved(state):
            raise ValueError("state must come from init(), step() or draws.state")
        return self._isolated(self._step, target, state, adapt, constraints, generator)

    def extra_repr(self) -> str:
        return f"num_samples={self.num_samples}, warmup={self.warmup}"

    def _init(self, problem: Any, init: Any, constraints: Any) -> Saved:
        kernel, state, tuning = self._set_up(problem, init, constraints)
        return self._save(kernel, state, tuning, init["num_adapted"] if saving.is_saved(init) else 0, None)

    def _step(
        self, problem: Any, saved: Saved, adapt: bool, constraints: Any, generator: torch.Generator | None
    ) -> tuple[Saved, Info]:
        kernel, state, tuning = self._set_up(problem, saved, constraints)
        own_stream = generator is None and saved["generator"] is not None
        index = saved["num_adapted"]
        generator = generator or saving.random_stream(saved, kernel.target.start.device)
        with torch.set_grad_enabled(torch.is_grad_enabled() and self.has_pathwise_gradient):
            if adapt:
                state, tuning, info = kernel.learn(state, tuning, generator, index)
            else:
                tuning = kernel.settle(tuning)
                state, info = kernel.move(state, tuning, generator)
        stats = {key: info[key] for key in kernel.statistics}
        return self._save(kernel, state, tuning, index + adapt, generator if own_stream else None), stats

    def _drive(
        self,
        problem: Any,
        init: Any,
        constraints: Any,
        generator: torch.Generator | None,
        callbacks: Iterable[Callback],
        checkpoint: Checkpoint | None,
    ) -> Draws:
        resumed = saving.is_saved(init)
        kernel, state, tuning = self._set_up(problem, init, constraints)
        target = kernel.target
        warmup = 0 if resumed else self.warmup
        generator = ranks.stream_for(
            generator, init if resumed else None, target.start.device, self.distributed
        )
        anchor = kernel.anchor(state) if torch.is_grad_enabled() else None
        anchor = anchor if anchor is not None and anchor.requires_grad else None
        pathwise = self.has_pathwise_gradient and self.gradient != "score"
        if anchor is not None and self.has_pathwise_gradient and not (pathwise or target.has_density):
            raise ValueError("gradient='score' needs the energy of every part of the model; use 'pathwise'")
        if anchor is not None and (self.distributed or (pathwise and checkpoint is not None)):
            what = "chains on other ranks" if self.distributed else "a checkpoint on disk"
            raise ValueError(f"gradients cannot pass through {what}; sample under torch.no_grad()")
        with torch.set_grad_enabled(pathwise and anchor is not None):
            run = Run(self._plan(warmup), kernel, state, tuning, generator, checkpoint)
            try:
                converged = run(callbacks, keeps_partial=anchor is None)
            except OtherTarget:
                if (declared := with_declared_supports(target, constraints)) is None:
                    raise
                return self._drive(problem, init, declared, generator, callbacks, checkpoint)
        record = run.record
        samples = {name: trace.collect() for name, trace in record.traces.items()} or None
        num_adapted = init["num_adapted"] if resumed else warmup
        score = None if pathwise or anchor is None else Score(target, samples, anchor, kernel.score_obstacle)
        if score is not None and not isinstance(target.problem, Posterior) and not target.constraints:
            score.doubt(record.totals)
        return Draws(
            record,
            samples,
            target.coordinates,
            score,
            converged=converged,
            state=saving.detached(self._save(kernel, run.state, run.tuning, num_adapted, generator)),
            step_size=kernel.step_size(run.tuning).detach(),
            observations=observations_of(target),
        )

    def _plan(self, warmup: int) -> Plan:
        return Plan(
            name=type(self).__name__,
            num_samples=self.num_samples,
            warmup=warmup,
            max_stored_bytes=self.max_stored_bytes,
            distributed=self.distributed,
            progress=self.progress,
            thinning=self.thinning,
            store_samples=self.store_samples,
            independent=self.independent,
        )

    def _bind(self, problem: Any, init: Any, constraints: Any, trusted: bool) -> Target:
        target = bind(
            problem,
            init,
            constraints,
            self.num_chains,
            check=self._check_pairing,
            trusted=trusted,
            transformed=self.transformed,
            disperses=self.disperses,
        )
        if not trusted and target.coordinates.discrete and (continuous := self._continuous_variables(target)):
            variables = as_variables(target.position(target.start))
            variables |= {name: variables[name].to(target.start.real.dtype) for name in continuous}
            return self._bind(problem, target.coordinates.structure(variables), constraints, trusted)
        may_have_steps = isinstance(problem, MixtureSameFamily)  # they would look like a missing gradient
        if not trusted and self.needs_gradient and target.objective is None and not may_have_steps:
            require_differentiable(
                "the log-density", lambda x: target.log_density(target.position(x)), target.start
            )
        return target

    def _continuous_variables(self, target: Target) -> set[str]:
        """The variables that ``init`` gives as integers, but that this sampler would move off them."""
        return set()

    def _kernel(self, target: Target, warmup: int) -> Kernel:
        kernel = self.kernel(target)
        kernel.compiler = self._compiler
        kernel.warmup = warmup
        return kernel

    def _set_up(self, problem: Any, init: Any, constraints: Any) -> tuple[Kernel, State, Tuning]:
        saved = init if saving.is_saved(init) else None
        if saved is not None:
            saving.check(saved, type(self).__name__)
        position = init if saved is None else saved["position"]
        kernel = self._kernel(self._bind(problem, position, constraints, saved is not None), self.warmup)
        with torch.set_grad_enabled(torch.is_grad_enabled() and self.has_pathwise_gradient):
            x = kernel.target.start if saved is None else saving.exact_start(saved, kernel.target)
            state = contiguous_copies(kernel.state_at(x))
            if saved is None:
                check_start(kernel, state, self.needs_gradient)
            if saved is not None and saved["tuning"]:
                return kernel, state, saving.tuning_for(saved, x)
            return kernel, state, contiguous_copies(kernel.first_tuning(state))

    def _save(
        self,
        kernel: Kernel,
        state: State,
        tuning: Tuning,
        num_adapted: int,
        generator: torch.Generator | None,
    ) -> Saved:
        name = type(self).__name__
        return saving.save(name, kernel.target, state["position"], tuning, num_adapted, generator)
