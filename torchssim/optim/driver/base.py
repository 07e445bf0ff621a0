"""What the proximal optimizers have in common.

A step runs through these methods, of which a new optimizer needs only the last:

1. ``_step`` goes through the groups. A sparse gradient's rows are gathered by ``_step_on_rows``, and a sharded
   parameter becomes a plain tensor in ``_step_on_shards``.
2. ``_step_on`` adds the gradient of those terms of g that have no prox, and swaps in float32 copies of half-precision
   parameters.
3. ``_update`` is the method itself. It keeps its state through ``_slots`` and ``_count``, and applies g through
   ``_prox`` or ``_forward_backward``.

The driver keeps these entries of a parameter's state, where they are needed:

==================== ==================================================================================
``count``            How many steps the parameter has taken.
``estimate``         The method's answer, where that is not the iterate. It has the parameter's shape.
``num_iterates``     How many iterates ``average_after`` has seen.
``master``           The float32 copy of a parameter in half precision.
``prox_duals``       A list of the dual variables from which an iterative prox starts.
``num_sparse_steps`` How many lazy steps the parameter has taken.
``last_visit``       For each row, the number of the last lazy step that touched it: ``(rows,)``.
==================== ==================================================================================
"""

import contextlib
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from ..._base.engine import full_precision
from ..._base.tensors import like
from ...priors.base import ClosedForm
from ...priors.splitting.terms import Term
from .penalty import Penalty, terms_of
from .precision import master_copies, widened
from .saving import PriorOptimizer, Shapes, check_prior, zero_slot
from .settings import checked
from .sharding import is_sharded, plain_form, refuse_sharded, unsharded
from .shrinkage import shrink, shrinkage_weights
from .sparse_rows import acts_on_single_rows, gathered, steps_since_last_visit

Params = Iterable[Any]
Group = dict[str, Any]
Closure = Callable[[], Any]


class ProximalOptimizer(PriorOptimizer, ABC):
    """Minimises a loss, averaged over batches, plus a regularizer g on each parameter tensor.

    g is any prior of :mod:`torchssim.priors`, or an object with ``prox``, ``grad`` or ``energy``. It enters by its
    prox where it has one, and otherwise by its gradient; do not add it to the loss. Settings may differ by parameter
    group. A parameter without a gradient is left alone, and so is a group while its ``lr`` is 0. Parameters in
    half precision have a master copy and a state in float32.
    """

    _objection_to_shards: ClassVar[str | None] = None
    """Why the method cannot step on one sharded parameter at a time."""

    def add_param_group(self, param_group: Group) -> None:
        group = checked(param_group, self.defaults)
        check_prior("regularizer", group["regularizer"])
        super().add_param_group(group)
        try:
            with torch.no_grad():
                self._check_plain_forms(group)
        except ValueError:
            self.param_groups.pop()
            raise

    def step(self, closure: Closure | None = None) -> Any:
        """Update the parameters once, after calling ``closure`` if there is one.

        Returns:
            What ``closure`` returned, or ``None``.
        """
        with torch.enable_grad():
            loss = None if closure is None else closure()
        # A step counts and draws on the host, so a compiled training step leaves it out of its graph.
        (torch.compiler.disable(self._step) if torch.compiler.is_compiling() else self._step)(closure)
        return loss

    @contextlib.contextmanager
    def estimate(self) -> Iterator[None]:
        """Let the parameters hold the method's answer for a while, to be evaluated or saved.

        That differs from the iterate with ``average_after``, in ``AcceleratedProxSGD``, and between the rounds of
        ``ConsensusADMM``. Everywhere else this changes nothing.

        Returns:
            A context manager, which puts the iterate back when it ends.
        """
        answers = {param: state["estimate"] for param, state in self.state.items() if "estimate" in state}
        with holding(list(answers), list(answers.values())):
            yield

    def _step(self, closure: Closure | None) -> None:
        with own_arithmetic():
            for group, params, lr in self._moving():
                dense = []
                for param in params:
                    if is_sharded(param):
                        self._step_on_shards(group, param, lr)
                    elif self._steps_on_rows(group, param):
                        self._step_on_rows(group, param, lr)
                    else:
                        dense.append(param)
                if dense:
                    self._step_on(group, dense, [param.grad for param in dense], lr)

    def _step_on(self, group: Group, params: list[Tensor], raw: Sequence[Tensor | None], lr: float) -> None:
        """Update ``params`` in working precision, given the ``raw`` gradients of autograd."""
        grads = self._step_gradients(group, params, raw)
        with master_copies(params, self.state) as points:
            self._update(group, points, grads, lr)
            if group.get("average_after") is not None and lr != 0:
                self._average(points, group["average_after"])

    def _step_on_rows(self, group: Group, param: Tensor, lr: float) -> None:
        """Update only the rows that a sparse gradient touches, as if they were a parameter of their own."""
        assert param.grad is not None
        grad = param.grad.coalesce()
        state = self.state[param]
        for name, shape in self._slot_shapes(group, param).items():
            if name not in state:
                state[name] = zero_slot(param, shape)
        is_lazy = group["regularizer"] is not None
        if is_lazy and "last_visit" not in state:
            state["last_visit"] = param.new_zeros(len(param), dtype=torch.long)
        with gathered(param, grad.indices()[0], self.state) as part:
            if is_lazy:
                self.state[part]["steps_due"] = steps_since_last_visit(widened(part), self.state[part])
            self._step_on(group, [part], [grad.values()], lr)
            self.state[part].pop("steps_due", None)

    def _step_on_shards(self, group: Group, param: Tensor, lr: float) -> None:
        """Each rank updates its own shard. If entries depend on each other, each updates the whole tensor."""
        whole = not self._treats_entries_alike(group, param)
        grad = plain_form(param.grad, param, whole)
        with unsharded(param, self.state, self._slot_shapes(group, param), whole) as part:
            self._step_on(group, [part], [grad], lr)

    def _treats_entries_alike(self, group: Group, param: Tensor) -> bool:
        """Whether a step does the same to each entry, and reads no other."""
        return group["regularizer"] is None or shrinkage_weights(group["regularizer"], [param]) is not None

    def _steps_on_rows(self, group: Group, param: Tensor) -> bool:
        """Whether ``param`` has a sparse gradient, and the step may leave out the other rows. Warns if it may not."""
        if param.grad is None or not param.grad.is_sparse:
            return False
        if param.grad.sparse_dim() != 1:
            reason = "the gradient does not consist of whole rows"
        elif not self._can_skip_rows(group) or group.get("average_after") is not None:
            reason = "with these settings it moves rows that have no gradient"
        elif group["regularizer"] is not None and not group.get("lazy"):
            reason = "the regularizer moves every row"
        else:
            return True
        warnings.warn(
            f"{type(self).__name__} makes a sparse gradient dense, as {reason}. ProxSGD, ProxAdagrad and ProxAdam "
            "step on the rows touched alone; under a regularizer they need lazy=True.",
            stacklevel=2,
        )
        return False

    def _can_skip_rows(self, group: Group) -> bool:
        """Whether the method can leave out a row without a gradient. Its slots must then start at zero."""
        return False

    def _has_moments(self, group: Group) -> bool:
        """Whether gradients enter running moments, which as in torch's methods they do while ``lr`` is 0 too."""
        return False

    def _slot_shapes(self, group: Group, param: Tensor) -> Shapes:
        averaged = () if group.get("average_after") is None else ("estimate",)
        names = (*self._slot_names(group), *averaged)
        return super()._slot_shapes(group, param) | dict.fromkeys(names, param.shape)

    def _slot_names(self, group: Group) -> tuple[str, ...]:
        """The method's entries of a parameter's state that have the parameter's shape."""
        return ()

    @abstractmethod
    def _update(self, group: Group, params: list[Tensor], grads: list[Tensor], lr: float) -> None:
        """Move ``params`` in place. ``grads`` may be the user's own tensors, and must stay as they are."""

    def _check_plain_forms(self, group: Group) -> None:
        """:meth:`_check_group`, with sharded parameters gathered one at a time."""
        if not any(map(is_sharded, group["params"])):
            self._check_group(group)
            return
        if self._objection_to_shards is not None:
            refuse_sharded(type(self).__name__, group["params"], self._objection_to_shards)
        for param in group["params"]:
            whole = plain_form(param, param, whole=True) if is_sharded(param) else param
            self._check_group(group | {"params": [whole]})

    def _check_group(self, group: Group) -> None:
        """Raise now what the first step would raise."""
        regularizer = group["regularizer"]
        params = group["params"]
        is_lazy = group.get("lazy") and regularizer is not None
        if is_lazy and not all(
            param.ndim == 0 or acts_on_single_rows(regularizer, param) for param in params
        ):
            raise ValueError(
                "lazy=True needs a regularizer that treats each row alike and by itself: L1, ElasticNet, Gaussian, or "
                "GroupL1 within rows"
            )
        for param in map(widened, params) if shrinkage_weights(regularizer, params) is None else ():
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

    def _params(self) -> list[Tensor]:
        return [param for group in self.param_groups for param in group["params"]]

    def _moving(self) -> Iterator[tuple[Group, list[Tensor], float]]:
        """Each group that moves in this step, with the parameters that do, and its learning rate."""
        for group in self.param_groups:
            params = [param for param in group["params"] if self._takes_part(param)]
            lr = float(group["lr"])
            if params and (lr != 0 or self._has_moments(group)):
                yield group, params, lr

    def _is_at_rest(self) -> bool:
        """Whether every ``lr`` is 0. Such a step must use nothing up: ``torch.distributed.checkpoint`` takes one."""
        return all(float(group["lr"]) == 0 for group in self.param_groups)

    def _takes_part(self, param: Tensor) -> bool:
        return param.grad is not None

    def _step_gradients(
        self, group: Group, params: list[Tensor], raw: Sequence[Tensor | None]
    ) -> list[Tensor]:
        """The gradients that :meth:`_update` is given, from the ``raw`` ones of autograd."""
        return self._gradients(group, params, raw)

    def _gradients(self, group: Group, params: list[Tensor], raw: Sequence[Tensor | None]) -> list[Tensor]:
        """The loss's dense gradients in working precision, plus those of the terms of g that have no prox."""
        grads = [
            zero_slot(param, param.shape) if grad is None else widened(grad.to_dense())
            for param, grad in zip(params, raw, strict=True)
        ]
        if group.get("maximize") and grads:
            grads = list(torch._foreach_neg(grads))
        if is_simple(group["regularizer"]):
            return grads
        for index, param in enumerate(map(widened, params)):
            for term in terms_of(group["regularizer"], param):
                if not term.has_prox:
                    grads[index] = grads[index] + term.gradient(param)
        return grads

    def _forward_backward(self, group: Group, params: list[Tensor], grads: list[Tensor], lr: float) -> None:
        """x ← prox_{lr·g}(x − lr·gradient), in place."""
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
        regularizer = group["regularizer"]
        points = params if points is None else points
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
        penalty = Penalty(terms, point)
        state = self.state[param]
        duals = state.get(key, [])
        if [dual.shape for dual in duals] != [zero.shape for zero in penalty.zeros()]:
            duals = []
        result, duals = penalty.prox(point, step, duals)
        if duals:
            state[key] = duals
        return result

    def _steps_due(self, param: Tensor) -> Tensor | None:
        """In a lazy step on gathered rows, how many steps of the penalty each row takes; otherwise ``None``."""
        return self.state.get(param, {}).get("steps_due")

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
        """Update the running mean of the iterates that follow step number ``after``."""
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
        for param, value in zip(params, values, strict=True):
            param.copy_(value)
    try:
        yield
    finally:
        with own_arithmetic():
            for param, value in zip(params, kept, strict=True):
                param.copy_(value)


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
