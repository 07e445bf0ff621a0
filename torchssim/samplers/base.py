"""The interface that all samplers share."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any, ClassVar, TypedDict

import torch

from .._base import checks
from .._base.autodiff import require_differentiable
from .._base.engine import Engine
from .._base.progress import Callback, Reporter
from .._base.tensors import like
from . import saved as saving
from .binding import bind
from .coordinates import Variables
from .draws import Draws
from .kernel import Info, Kernel
from .record import Record
from .run import Chains, Run, advance, standing
from .saved import Saved
from .score import Score, dependence
from .target import Target
from .verdict import check_start, judge


class Settings(TypedDict, total=False):
    """The keyword arguments of :class:`Sampler`."""

    num_chains: int
    thinning: int
    store_samples: bool
    max_stored_bytes: int
    gradient: str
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
        gradient: ``"pathwise"`` differentiates the iterations, and is for unadjusted samplers. ``"score"``
            uses the covariance with ∂ log π/∂θ over the stored draws; it holds for every sampler, but its noise
            grows with the dimension. ``"auto"`` is pathwise where that is valid.
        progress: Whether to draw a bar; by default, for long runs on a terminal.
    """

    has_pathwise_gradient: ClassVar[bool] = False
    needs_gradient: ClassVar[bool] = True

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
        progress: bool | None = None,
    ) -> None:
        super().__init__(progress)
        self.num_samples = checks.count("num_samples", num_samples)
        self.warmup = checks.count("warmup", warmup, minimum=0)
        self.num_chains = checks.count("num_chains", num_chains)
        self.thinning = checks.count("thinning", thinning)
        self.store_samples = store_samples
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
        """Set the method up for ``target``."""

    def forward(
        self,
        target: Any,
        init: Any = None,
        *,
        constraints: Any = None,
        generator: torch.Generator | None = None,
        callbacks: Iterable[Callback] = (),
    ) -> Draws:
        """Sample ``target``.

        Args:
            target: A posterior, a ``Distribution``, or a callable or module that maps
                ``(chains, *batch, *event)`` to a log-density ``(chains, *batch)``.
            init: Where the chains start: a tensor or a dict of them, optional for the first two kinds of
                target. Or the ``state`` of earlier draws, to carry on with no second warm-up.
            constraints: A ``torch.distributions`` constraint, or a dict of them by variable. The density,
                the start and the draws are all in the constrained space.
            generator: The source of randomness. By default a resumed run continues its saved stream, and
                a new one uses the global generator.
            callbacks: Each is called with a ``Progress`` after every chunk of iterations.
        """
        return self._isolated(self._drive, target, init, constraints, generator, callbacks)

    def init(self, target: Any, init: Any = None, *, constraints: Any = None) -> Saved:
        """The state to give :meth:`step` first, for a loop of your own."""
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
        """One transition: the new state, and statistics such as ``acceptance``.

        The target, and ``state["position"]``, may change between calls, as in a Gibbs sweep. Each call
        therefore sets the method up again, which costs more than a step inside a run. Pass ``adapt=True``
        during your warm-up.
        """
        if not saving.is_saved(state):
            raise ValueError("state must come from init(), step() or draws.state")
        return self._isolated(self._step, target, state, adapt, constraints, generator)

    def extra_repr(self) -> str:
        return f"num_samples={self.num_samples}, warmup={self.warmup}"

    def _init(self, problem: Any, init: Any, constraints: Any) -> Saved:
        kernel, chains = self._set_up(problem, init, constraints)
        return self._save(kernel, chains, None)

    def _step(
        self, problem: Any, saved: Saved, adapt: bool, constraints: Any, generator: torch.Generator | None
    ) -> tuple[Saved, Info]:
        kernel, chains = self._set_up(problem, saved, constraints)
        own_stream = generator is None and saved["generator"] is not None
        generator = generator or saving.random_stream(saved, kernel.target.start.device)
        with torch.set_grad_enabled(torch.is_grad_enabled() and self.has_pathwise_gradient):
            chains = chains if adapt else chains._replace(tuning=kernel.settle(chains.tuning))
            chains, info = advance(kernel, self._compiler, chains, generator)
        if adapt:
            with torch.no_grad():
                chains = chains._replace(tuning=kernel.adapt(chains.tuning, chains.state, info))
        return self._save(kernel, chains, generator if own_stream else None), info

    def _drive(
        self,
        problem: Any,
        init: Any,
        constraints: Any,
        generator: torch.Generator | None,
        callbacks: Iterable[Callback],
    ) -> Draws:
        resumed = saving.is_saved(init)
        kernel, chains = self._set_up(problem, init, constraints)
        target, warmup = kernel.target, 0 if resumed else self.warmup
        generator = generator or saving.random_stream(init if resumed else None, target.start.device)
        mode = self._gradient_mode(kernel, chains)
        example = target.coordinates.constrain(target.start)
        record = Record(example, len(target.lead_shape), self.num_samples, self._stored_thinning(example))
        total = warmup + self.num_samples
        with Reporter(type(self).__name__, total, self.progress, callbacks) as reporter:
            run = Run(kernel, self._compiler, generator, reporter, total)
            with torch.set_grad_enabled(mode == "pathwise"):
                chains = run.warm_up(standing(kernel, chains.state, chains.tuning), warmup)
                chains = run.sample(chains, self.num_samples, record)
        samples = {name: trace.collect() for name, trace in record.traces.items()} or None
        stats = {key: value / self.num_samples for key, value in chains.totals.items()}
        return Draws(
            record,
            samples,
            target.coordinates,
            Score(target, samples) if mode == "score" else None,
            converged=judge(type(self).__name__, kernel, record, chains.state, stats),
            state=saving.detached(self._save(kernel, chains, generator)),
            step_size=kernel.step_size(chains.tuning).detach(),
            stats=stats,
        )

    def _set_up(self, problem: Any, init: Any, constraints: Any) -> tuple[Kernel, Chains]:
        saved = init if saving.is_saved(init) else None
        if saved is not None:
            saving.check(saved, type(self).__name__)
        position = init if saved is None else saved["position"]
        target = bind(problem, position, constraints, self.num_chains, trusted=saved is not None)
        self._check_pairing(target.objective or target)
        if saved is None and self.needs_gradient and target.objective is None:
            require_differentiable(
                "the log-density", lambda x: target.log_density(target.position(x)), target.start
            )
        kernel = self.kernel(target)
        with torch.set_grad_enabled(torch.is_grad_enabled() and self.has_pathwise_gradient):
            x = target.start if saved is None else saving.exact_start(saved, target)
            state = kernel.state_at(x)
            if saved is None:
                check_start(kernel, state)
            if saved is not None and saved["tuning"]:
                tuning = {key: like(value, x) for key, value in saved["tuning"].items()}
            else:
                tuning = kernel.first_tuning(state)
            return kernel, standing(kernel, state, tuning)

    def _save(self, kernel: Kernel, chains: Chains, generator: torch.Generator | None) -> Saved:
        return saving.save(
            type(self).__name__, kernel.target, chains.state["position"], chains.tuning, generator
        )

    def _gradient_mode(self, kernel: Kernel, chains: Chains) -> str | None:
        """How gradients pass through this run; ``None`` if nothing needs them."""
        if not torch.is_grad_enabled():
            return None
        x, target = chains.state["position"], kernel.target
        if self.has_pathwise_gradient and self.gradient != "score":
            moved, _ = kernel.transition(chains.state, chains.tuning, (torch.zeros_like(x),))
            return "pathwise" if moved["position"].requires_grad else None
        if not target.has_density:
            raise ValueError("gradient='score' needs the energy of every part of the model; use 'pathwise'")
        return "score" if dependence(target).requires_grad else None

    def _stored_thinning(self, example: Variables) -> int | None:
        if not self.store_samples:
            return None
        room = max(
            1,
            self.max_stored_bytes // sum(value.numel() * value.element_size() for value in example.values()),
        )
        return max(self.thinning, math.ceil(self.num_samples / room))
