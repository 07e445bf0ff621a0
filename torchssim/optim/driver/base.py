"""What the proximal optimizers have in common."""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from ..._base.engine import full_precision
from ..._base.tensors import like
from ...priors.base import ClosedForm
from ...priors.terms import Term
from .penalty import Penalty, terms_of
from .saving import PriorOptimizer, check_prior
from .settings import checked
from .shrinkage import shrink, shrinkage_weights

Params = Iterable[Any]
Group = dict[str, Any]
Closure = Callable[[], Any]


class ProximalOptimizer(PriorOptimizer, ABC):
    """Minimises a loss, averaged over batches, plus a regularizer g on each parameter tensor.

    g is any prior of :mod:`torchssim.priors`, or an object with ``prox``, ``grad`` or ``energy``. It enters by its
    prox where it has one, and otherwise by its gradient; do not add it to the loss. Settings may differ by parameter
    group. A parameter without a gradient is left alone, and so is a group while its ``lr`` is 0.
    """

    def add_param_group(self, param_group: Group) -> None:
        group = checked(param_group, self.defaults)
        check_prior("regularizer", group["regularizer"])
        super().add_param_group(group)
        try:
            with torch.no_grad():
                self._check_group(group)
        except ValueError:
            self.param_groups.pop()
            raise

    def step(self, closure: Closure | None = None) -> Any:
        """One update, after calling ``closure`` if there is one; returns its result."""
        with torch.enable_grad():
            loss = None if closure is None else closure()
        # A step counts and draws on the host, so a compiled training step leaves it out of its graph.
        (torch.compiler.disable(self._step) if torch.compiler.is_compiling() else self._step)(closure)
        return loss

    @contextlib.contextmanager
    def estimate(self) -> Iterator[None]:
        """A context in which the parameters hold the method's answer, to be evaluated or saved.

        That differs from the iterate with ``average_after``, in ``AcceleratedProxSGD``, and between the rounds of
        ``ConsensusADMM``. Everywhere else this changes nothing.
        """
        answers = {param: state["estimate"] for param, state in self.state.items() if "estimate" in state}
        with holding(list(answers), list(answers.values())):
            yield

    def _step(self, closure: Closure | None) -> None:
        with own_arithmetic():
            for group, params, lr in self._moving():
                self._update(group, params, self._gradients(group, params), lr)
                if group.get("average_after") is not None:
                    self._average(params, group["average_after"])

    @abstractmethod
    def _update(self, group: Group, params: list[Tensor], grads: list[Tensor], lr: float) -> None:
        """Move ``params`` in place. ``grads`` may be the user's own tensors, and must stay as they are."""

    def _check_group(self, group: Group) -> None:
        """Raise now what the first step would raise."""
        regularizer = group["regularizer"]
        for param in group["params"] if shrinkage_weights(regularizer, group["params"]) is None else ():
            try:
                penalty = Penalty(terms_of(regularizer, param), param)
                shape = (penalty.prox(param, like(1.0, param), (), 1)[0] + penalty.gradient(param)).shape
                if shape != param.shape:
                    raise ValueError(f"its values broadcast to {tuple(shape)}")
            except (ValueError, RuntimeError, IndexError) as error:
                raise ValueError(
                    f"regularizer {type(regularizer).__name__} does not fit a parameter of shape "
                    f"{tuple(param.shape)}: {error}. Give that parameter a group with a regularizer of its own."
                ) from error

    def _moving(self) -> Iterator[tuple[Group, list[Tensor], float]]:
        """Each group that moves in this step, with the parameters that do, and its learning rate."""
        for group in self.param_groups:
            params, lr = [param for param in group["params"] if self._takes_part(param)], float(group["lr"])
            if params and lr != 0:
                yield group, params, lr

    def _takes_part(self, param: Tensor) -> bool:
        return param.grad is not None

    def _gradients(
        self, group: Group, params: list[Tensor], raw: Sequence[Tensor | None] | None = None
    ) -> list[Tensor]:
        """The loss's dense gradients, ``raw`` or else ``.grad``, plus those of the terms of g that have no prox."""
        raw = [param.grad for param in params] if raw is None else raw
        grads = [torch.zeros_like(p) if g is None else g.to_dense() for p, g in zip(params, raw, strict=True)]
        if is_simple(group["regularizer"]):
            return grads
        for index, param in enumerate(params):
            for term in terms_of(group["regularizer"], param):
                grads[index] = grads[index] if term.has_prox else grads[index] + term.gradient(param)
        return grads

    def _forward_backward(self, group: Group, params: list[Tensor], grads: list[Tensor], lr: float) -> None:
        weights = shrinkage_weights(group["regularizer"], params) if params[0].is_cpu else None
        if weights is None:
            torch._foreach_add_(params, grads, alpha=-lr)
            self._prox(group, params, lr)
            return
        for param, grad in zip(params, grads, strict=True):  # each is shrunk while it is still in the cache
            shrink([param.add_(grad, alpha=-lr)], [lr], *weights)

    def _prox(
        self,
        group: Group,
        params: list[Tensor],
        step: float | list[float],
        points: list[Tensor] | None = None,
    ) -> None:
        """Replace ``points``, by default the ``params`` themselves, by their prox under step·g."""
        regularizer, points = group["regularizer"], params if points is None else points
        if regularizer is None:
            return
        steps = step if isinstance(step, list) else [step] * len(params)
        if (weights := shrinkage_weights(regularizer, points)) is not None:
            shrink(points, steps, *weights)
            return
        for param, point, size in zip(params, points, steps, strict=True):
            point.copy_(self._prox_of(regularizer, param, point, like(size, point)))

    def _prox_of(self, regularizer: Any, param: Tensor, point: Tensor, step: Tensor) -> Tensor:
        if isinstance(regularizer, ClosedForm):
            return regularizer.prox(point, step)
        return self._prox_of_terms(terms_of(regularizer, point), param, point, step)

    def _prox_of_terms(
        self, terms: Sequence[Term], param: Tensor, point: Tensor, step: Tensor, key: str = "prox_duals"
    ) -> Tensor:
        """Where the prox is iterative, it starts from the duals that ``param``'s state holds under ``key``."""
        penalty, state = Penalty(terms, point), self.state[param]
        duals = state.get(key, [])
        if [dual.shape for dual in duals] != [zero.shape for zero in penalty.zeros()]:
            duals = []
        result, duals = penalty.prox(point, step, duals)
        if duals:
            state[key] = duals
        return result

    def _slots(
        self, params: list[Tensor], name: str, start: Callable[[Tensor], Any] = torch.zeros_like
    ) -> list[Any]:
        """The entry ``name`` of each parameter's state, which begins as ``start(param)``."""
        for param in params:
            if name not in self.state[param]:
                self.state[param][name] = start(param)
        return [self.state[param][name] for param in params]

    def _count(self, params: list[Tensor], name: str = "count") -> list[int]:
        """Count one more step of each parameter; the first is number 1."""
        for param in params:
            self.state[param][name] = self.state[param].get(name, 0) + 1
        return [self.state[param][name] for param in params]

    def _average(self, params: list[Tensor], after: int) -> None:
        counts = self._count(params, "num_iterates")
        late = [(param, count - after) for param, count in zip(params, counts, strict=True) if count > after]
        if late:
            params = [param for param, _ in late]
            means = self._slots(params, "estimate", torch.clone)
            torch._foreach_lerp_(means, params, [1 / count for _, count in late])


def is_simple(regularizer: Any) -> bool:
    """Whether it is one term whose prox is a formula, so that there is nothing to split."""
    return regularizer is None or isinstance(regularizer, ClosedForm)


@contextlib.contextmanager
def own_arithmetic() -> Iterator[None]:
    """No gradients and no autocast, and state that stays usable after an ``inference_mode`` has ended."""
    with full_precision(), torch.no_grad():
        yield


@contextlib.contextmanager
def holding(params: list[Tensor], values: list[Tensor]) -> Iterator[None]:
    """A context in which ``params`` have these ``values``."""
    with own_arithmetic():
        kept = [param.clone() for param in params]
        if params:
            torch._foreach_copy_(params, values)
    try:
        yield
    finally:
        if params:
            with own_arithmetic():
                torch._foreach_copy_(params, kept)


def own_generator(generator: torch.Generator | None) -> torch.Generator:
    """The stream that picks blocks. By default it is the same in every process, as data-parallel training needs."""
    if generator is None:
        return torch.Generator().manual_seed(0)
    if not isinstance(generator, torch.Generator) or generator.device.type != "cpu":
        raise ValueError(f"generator must be a torch.Generator on the CPU, got {generator!r}")
    return generator


def uniform(count: int, generator: torch.Generator | None) -> list[float]:
    """Draws from [0, 1), on the host."""
    return torch.rand(count, generator=generator, dtype=torch.float64, device="cpu").tolist()


def shuffled(count: int, generator: torch.Generator | None) -> list[int]:
    """0, …, count − 1 in a random order."""
    device = "cpu" if generator is None else generator.device
    return torch.randperm(count, generator=generator, device=device).tolist()
