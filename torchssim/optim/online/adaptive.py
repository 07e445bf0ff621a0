"""AdaGrad and Adam, with the prox taken in their own metric."""

import math
from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from ..._base.tensors import like
from ...priors import GroupL1
from ...priors.sparsity import group_dims
from ..driver.base import Group, Params, ProximalOptimizer
from ..driver.penalty import Penalty, group_prox, terms_of
from ..driver.shrinkage import shrink_entrywise, shrinkage_weights


class _Moments(NamedTuple):
    """What a step is made from, with one item for each parameter."""

    directions: list[Tensor]
    squares: list[Tensor]
    """The second moments, in tensors that the step may overwrite. A complex one holds those of the two parts."""
    gains: list[float]
    """The root of the second moment is at least this many times the slope of g."""


class _Adaptive(ProximalOptimizer, ABC):
    """x ← argmin over u of ⟨direction, u⟩ + g(u) + ½ Σ |u − x|² / step, with step = lr / (√moment + eps).

    A Euclidean prox after such a step would minimise a different objective. The prox in the metric is exact for
    priors on single entries and for ``GroupL1``. For any other, the entries of a tensor share their mean moment.

    The moment is at least that which the slope of g would leave. Otherwise an entry without a gradient would have the
    step lr / eps, and the prox would erase it. Under a regularizer, the two parts of a complex entry share a step.
    """

    added_settings: ClassVar = {"lazy": False}

    def _update(self, group: Group, params: list[Tensor], grads: list[Tensor], lr: float) -> None:
        # On the CPU nothing fuses, and one tensor at a time keeps the temporaries in the cache.
        size = 1 if params[0].is_cpu else len(params)
        for first in range(0, len(params), size):
            some = params[first : first + size]
            moments = self._moments(group, some, grads[first : first + size])
            if lr != 0:
                self._descend(group, some, moments, lr)

    @abstractmethod
    def _moments(self, group: Group, params: list[Tensor], grads: list[Tensor]) -> _Moments:
        """Take ``grads`` into the running moments."""

    def _descend(self, group: Group, params: list[Tensor], moments: _Moments, lr: float) -> None:
        regularizer = group["regularizer"]
        if regularizer is None:
            roots = _as_real(moments.squares)
            torch._foreach_sqrt_(roots)
            _gradient_step(_as_real(params), _as_real(moments.directions), roots, group["eps"], lr)
            return
        roots = [each.real + each.imag if each.is_complex() else each for each in moments.squares]
        torch._foreach_sqrt_(roots)
        weights = shrinkage_weights(regularizer, params)
        if weights is None or self._steps_due(params[0]) is not None:
            for each in zip(params, moments.directions, roots, moments.gains, strict=True):
                self._descend_under_any_prior(group, *each, lr)
            return
        l1, l2 = weights
        if l2:
            floors = torch._foreach_abs(params)
            torch._foreach_mul_(floors, [gain * l2 for gain in moments.gains])
            torch._foreach_add_(floors, [gain * l1 for gain in moments.gains])
            torch._foreach_maximum_(roots, floors)
        else:
            torch._foreach_clamp_min_(roots, [gain * l1 for gain in moments.gains])
        shrink_entrywise(params, _gradient_step(params, moments.directions, roots, group["eps"], lr), l1, l2)

    def _descend_under_any_prior(
        self, group: Group, param: Tensor, direction: Tensor, root: Tensor, gain: float, lr: float
    ) -> None:
        regularizer = group["regularizer"]
        due = self._steps_due(param)
        penalty = Penalty(terms_of(regularizer, param), param)
        group_lasso = _lone_group(penalty)
        root = root.maximum(gain * _slope(penalty, param))
        if not penalty.entrywise and group_lasso is None:
            root = root.square().mean().sqrt()
        (step,) = _gradient_step([param], [direction], [root], group["eps"], lr)
        step = step if due is None else step * due
        if group_lasso is None:
            param.copy_(self._prox_of(regularizer, param, param, step))
        else:
            param.copy_(group_prox(group_lasso, *penalty.apply_ridge(param, step)))

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Format 1 held one second moment for a complex entry. Each of its parts gets half."""
        super().__setstate__(state)
        for param, entries in self.state.items():
            for name in entries.keys() & {"square_sum", "mean_square"}:
                if param.is_complex() and not entries[name].is_complex():
                    entries[name] = entries[name] * (0.5 + 0.5j)


class ProxAdagrad(_Adaptive):
    """Proximal AdaGrad: each entry steps by lr / √(the sum of its squared gradients), in the prox too.

    It needs no schedule, and suits features that differ in scale or frequency.

    A parameter's state holds ``square_sum``, the sum of its squared gradients. Dual averaging adds ``centre``, the
    starting point, and ``mean_gradient``. All have the parameter's shape.

    Reference: Duchi, Hazan and Singer (2011), "Adaptive subgradient methods for online learning and stochastic
    optimization".

    Args:
        params: As for any optimizer.
        lr: About how far an entry moves in the first step.
        regularizer: g, for each parameter tensor.
        eps: Added to the square root.
        dual_averaging: Take one step from the starting point along the sum of all gradients, as :class:`RDA` does,
            in this metric. Zeros then last.
        average_after: If given, the iterates after so many steps are averaged; see :meth:`estimate`.
        lazy: With sparse gradients, whether a row takes the penalty of the steps that it missed only when it is next
            touched. A step then costs as much as its rows, and a row that is never touched stays as it is.
        maximize: Whether to maximise the loss minus g, as in ``torch.optim``.
    """

    def __init__(
        self,
        params: Params,
        lr: float | Tensor = 1e-2,
        *,
        regularizer: Any = None,
        eps: float = 1e-10,
        dual_averaging: bool = False,
        average_after: int | None = None,
        lazy: bool = False,
        maximize: bool = False,
    ) -> None:
        settings = {
            "eps": eps,
            "dual_averaging": dual_averaging,
            "average_after": average_after,
            "lazy": lazy,
        }
        super().__init__(params, {"lr": lr, "regularizer": regularizer, "maximize": maximize, **settings})

    def _update(self, group: Group, params: list[Tensor], grads: list[Tensor], lr: float) -> None:
        if not group["dual_averaging"]:
            return super()._update(group, params, grads, lr)
        centres = self._slots(params, "centre", torch.clone)
        means = self._slots(params, "mean_gradient")
        sums = self._slots(params, "square_sum")
        _add_squares(sums, grads, lr**2)  # under a schedule, each gradient counts by its lr
        for param, grad, centre, mean, squares in zip(params, grads, centres, means, sums, strict=True):
            state = self.state[param]
            state["lr_sum"] = state.get("lr_sum", 0.0) + lr
            state["lr_max"] = max(state.get("lr_max", 0.0), lr)
            total = state["lr_sum"]
            mean.lerp_(grad, lr / total)
            # The slope of g counts as one gradient, as the paper's δ does.
            moments = _Moments([mean], [squares / total**2], [state["lr_max"] / total])
            self._descend(group, [param.copy_(centre)], moments, state["lr_max"])
        return None

    def _moments(self, group: Group, params: list[Tensor], grads: list[Tensor]) -> _Moments:
        sums = self._slots(params, "square_sum")
        _add_squares(sums, grads, 1.0)
        gains = [math.sqrt(count) for count in self._count(params)]
        return _Moments(grads, list(torch._foreach_mul(sums, 1.0)), gains)

    def _has_moments(self, group: Group) -> bool:
        return not group["dual_averaging"]

    def _can_skip_rows(self, group: Group) -> bool:
        return not group["dual_averaging"]

    def _slot_names(self, group: Group) -> tuple[str, ...]:
        return ("square_sum", "centre", "mean_gradient") if group["dual_averaging"] else ("square_sum",)


class ProxAdam(_Adaptive):
    """Proximal Adam: Adam's step, then the prox in Adam's metric. Without a regularizer it is ``torch.optim.Adam``.

    Unlike AdamW's decay, a ``Gaussian`` regularizer here minimises the loss plus that very penalty. With sparse
    gradients, only the rows touched have their moments updated and move, as in ``torch.optim.SparseAdam``.

    A parameter's state holds the two running moments, ``mean_gradient`` and ``mean_square``, in its shape.

    Reference: Yun, Lozano and Yang (2021), "Adaptive proximal gradient methods for structured neural networks".

    Args:
        params: As for any optimizer.
        lr: About how far an entry moves in a step.
        regularizer: g, for each parameter tensor.
        betas: The weights on the old means of the gradient and of its square.
        eps: Added to the square root.
        average_after: If given, the iterates after so many steps are averaged; see :meth:`estimate`.
        lazy: With sparse gradients, whether a row takes the penalty of the steps that it missed only when it is next
            touched. A step then costs as much as its rows, and a row that is never touched stays as it is.
        maximize: Whether to maximise the loss minus g, as in ``torch.optim``.
    """

    def __init__(
        self,
        params: Params,
        lr: float | Tensor = 1e-3,
        *,
        regularizer: Any = None,
        betas: tuple[float, float] = (0.9, 0.999),
        eps: float = 1e-8,
        average_after: int | None = None,
        lazy: bool = False,
        maximize: bool = False,
    ) -> None:
        settings = {"betas": betas, "eps": eps, "average_after": average_after, "lazy": lazy}
        super().__init__(params, {"lr": lr, "regularizer": regularizer, "maximize": maximize, **settings})

    def _moments(self, group: Group, params: list[Tensor], grads: list[Tensor]) -> _Moments:
        first, second = group["betas"]
        counts = self._count(params)
        means = self._slots(params, "mean_gradient")
        squares = self._slots(params, "mean_square")
        torch._foreach_lerp_(means, grads, 1 - first)
        torch._foreach_mul_(squares, second)
        _add_squares(squares, grads, 1 - second)
        directions = torch._foreach_div(means, [1 - first**count for count in counts])
        moments = torch._foreach_div(squares, [1 - second**count for count in counts])
        return _Moments(list(directions), list(moments), [1.0] * len(params))

    def _has_moments(self, group: Group) -> bool:
        return True

    def _can_skip_rows(self, group: Group) -> bool:
        return True

    def _slot_names(self, group: Group) -> tuple[str, ...]:
        return ("mean_gradient", "mean_square")


def _gradient_step(
    params: list[Tensor], directions: list[Tensor], roots: list[Tensor], eps: float, lr: float
) -> list[Tensor]:
    """Move ``params`` against ``directions``. Returns the steps lr / (root + eps), which overwrite ``roots``."""
    torch._foreach_add_(roots, [max(eps, torch.finfo(root.dtype).tiny) for root in roots])
    torch._foreach_reciprocal_(roots)
    torch._foreach_mul_(roots, lr)
    torch._foreach_addcmul_(params, roots, directions, value=-1)
    return roots


def _slope(penalty: Penalty, x: Tensor) -> Tensor:
    """The size of the penalty's force on each entry of ``x``. A group lasso's is spread evenly over each group."""
    ridge = like(0.0, x) if penalty.precision is None else penalty.precision * x - penalty.ridge_information
    if (prior := _lone_group(penalty)) is not None:
        size = math.prod(x.shape[dim] for dim in group_dims(prior.dim, x.ndim, prior.weight))
        return ridge.abs() + like(prior.weight, x) / math.sqrt(size)
    slopes = [term.gradient(x) for term in penalty.rest if term.has_grad and not term.is_constraint]
    return sum((slope.abs().nan_to_num(0, 0) for slope in slopes), ridge.abs())


def _lone_group(penalty: Penalty) -> GroupL1 | None:
    """The prior, if the penalty is a group lasso with at most a ridge beside it."""
    prior = penalty.rest[0].function if len(penalty.rest) == 1 and penalty.rest[0].operator is None else None
    return prior if type(prior) is GroupL1 else None


def _as_real(tensors: list[Tensor]) -> list[Tensor]:
    return [torch.view_as_real(each.resolve_conj()) if each.is_complex() else each for each in tensors]


def _add_squares(sums: list[Tensor], grads: list[Tensor], weight: float) -> None:
    parts = _as_real(grads)
    torch._foreach_addcmul_(_as_real(sums), parts, parts, value=weight)
