"""Operations that are recorded as several simpler ones.

Those that models commonly use are written here. For the others, torch's own decomposition is tried.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from . import linear_algebra
from .ir import Unsupported

aten = torch.ops.aten
Axes = list[int] | None

_LONGEST_SORT = 256  # it compares all pairs


def decomposition_of(function: Any, name: str) -> Callable[..., Any] | None:
    """A function with the operator's arguments and results. It leaves the arguments as they are."""
    if name in _OWN:
        return _OWN[name]
    if function.namespace == "prims":
        return getattr(function, "impl_aten", None)
    if function._schema.is_mutable:
        function = getattr(getattr(aten, name, None), function._overloadname, None)
    return torch._decomp.decomposition_table.get(function)


def _positions(x: Tensor, dim: int) -> Tensor:
    """0, 1, … along the axis ``dim`` of ``x``."""
    return torch.arange(x.shape[dim], device=x.device).view(-1, *[1] * (x.ndim - 1 - dim % x.ndim))


def _count(x: Tensor, total: Tensor) -> int:
    return x.numel() // max(total.numel(), 1)


def _mean(x: Tensor, dim: Axes = None, keepdim: bool = False, dtype: torch.dtype | None = None) -> Tensor:
    total = x.sum(dim, keepdim, dtype=dtype)
    return total / _count(x, total)


def _var(x: Tensor, dim: Axes = None, *, correction: float | None = None, keepdim: bool = False) -> Tensor:
    total = (x - x.mean(dim, True)).square().sum(dim, keepdim)
    return total / max(_count(x, total) - (1 if correction is None else correction), 0)


def _norm(
    x: Tensor, order: float = 2, dim: Axes = None, keepdim: bool = False, dtype: torch.dtype | None = None
) -> Tensor:
    sizes = x.to(dtype or x.dtype).abs()
    if math.isinf(order):
        return (torch.amax if order > 0 else torch.amin)(sizes, dim or (), keepdim)
    if order == 0:
        return (sizes != 0).sum(dim, keepdim, dtype=sizes.dtype)
    return sizes.pow(order).sum(dim, keepdim).pow(1 / order)


def _logsumexp(x: Tensor, dim: list[int], keepdim: bool = False) -> Tensor:
    largest = x.amax(dim, True)
    largest = largest.masked_fill(largest.isinf(), 0)
    total = (x - largest).exp().sum(dim, keepdim)
    return total.log() + largest.view(total.shape)


def _softmax(x: Tensor, dim: int, half_to_float: bool) -> Tensor:
    weights = (x - x.amax(dim, True)).exp()
    return weights / weights.sum(dim, True)


def _log_softmax(x: Tensor, dim: int, half_to_float: bool) -> Tensor:
    shifted = x - x.amax(dim, True)
    return shifted - shifted.exp().sum(dim, True).log()


def _extreme(reduce: Callable[..., Tensor]) -> Callable[..., Any]:
    """``max`` or ``min``: of everything, or along an axis and with the first index at which it is taken."""

    def extreme(x: Tensor, dim: int | None = None, keepdim: bool = False) -> Any:
        if dim is None:
            return reduce(x)
        is_extreme = (x == reduce(x, dim, True)) | x.isnan()
        return reduce(x, dim, keepdim), torch.where(is_extreme, _positions(x, dim), x.shape[dim]).amin(
            dim, keepdim
        )

    return extreme


def _arg_extreme(reduce: Callable[..., Tensor]) -> Callable[..., Tensor]:
    def arg_extreme(x: Tensor, dim: int | None = None, keepdim: bool = False) -> Tensor:
        if dim is not None:
            return _extreme(reduce)(x, dim, keepdim)[1]
        return _extreme(reduce)(x.flatten(), 0)[1].view([1] * (x.ndim * keepdim))

    return arg_extreme


def _sort(
    x: Tensor, dim: int = -1, descending: bool = False, stable: bool | None = None
) -> tuple[Tensor, Tensor]:
    """An entry's place is the number of entries that go before it. NaN counts as the largest."""
    if x.shape[dim] > _LONGEST_SORT:
        raise Unsupported("it has a long sort")
    rows = x.movedim(dim, -1)
    mine = rows[..., :, None]
    other = rows[..., None, :]
    low, high = (mine, other) if descending else (other, mine)
    positions = _positions(rows, -1)
    is_tie = (low == high) | (low.isnan() & high.isnan())
    is_before = torch.where(is_tie, positions < positions[:, None], (low < high) | high.isnan())
    order = torch.zeros_like(rows, dtype=torch.int64).scatter(
        -1, is_before.sum(-1), positions.expand(rows.shape)
    )
    return rows.gather(-1, order).movedim(-1, dim), order.movedim(-1, dim)


def _topk(x: Tensor, k: int, dim: int = -1, largest: bool = True, *_: Any) -> tuple[Tensor, ...]:
    return tuple(part.narrow(dim, 0, k) for part in _sort(x, dim, largest))


def _median(x: Tensor, dim: int | None = None, keepdim: bool = False) -> Any:
    if dim is None:
        return _median(x.flatten(), 0)[0]
    middle = _sort(x, dim)[1].narrow(dim, (x.shape[dim] - 1) // 2, 1)
    index = torch.where(x.isnan().any(dim, True), x.argmax(dim, True), middle)
    return tuple(part if keepdim else part.squeeze(dim) for part in (x.gather(dim, index), index))


def _clamp(x: Tensor, low: Any = None, high: Any = None) -> Tensor:
    x = x if low is None else x.clamp_min(low)
    return x if high is None else x.clamp_max(high)


def _nan_to_num(
    x: Tensor, nan: float | None = None, high: float | None = None, low: float | None = None
) -> Tensor:
    if not x.is_floating_point():
        return x
    limits = torch.finfo(x.dtype)
    result = x.masked_fill(x.isnan(), nan or 0).masked_fill(
        x.isposinf(), limits.max if high is None else high
    )
    return result.masked_fill(x.isneginf(), limits.min if low is None else low)


def _divide(x: Tensor, y: Any, rounding_mode: str) -> Tensor:
    if rounding_mode == "floor":
        return x.floor_divide(y)
    return (x.double() / y).trunc().to(torch.result_type(x, y))


def _cross_entropy_with_logits(
    x: Tensor, y: Tensor, weight: Tensor | None = None, positive: Tensor | None = None, reduction: int = 1
) -> Tensor:
    log_sigmoid = aten.log_sigmoid_forward(x)[0]
    loss = (1 - y) * x - (log_sigmoid if positive is None else ((positive - 1) * y + 1) * log_sigmoid)
    loss = loss if weight is None else loss * weight
    return loss if reduction == 0 else loss.mean() if reduction == 1 else loss.sum()


def _backward_of(view: Any) -> Callable[..., Tensor]:
    """The gradient of a view that takes no entry twice."""

    def backward(gradient: Tensor, shape: Sequence[int], *args: Any) -> Tensor:
        result = gradient.new_zeros(shape)
        view(result, *args).copy_(gradient)
        return result

    return backward


def _unfold_backward(gradient: Tensor, shape: Sequence[int], dim: int, size: int, step: int) -> Tensor:
    dim %= len(shape)
    index = torch.arange(shape[dim], device=gradient.device).unfold(0, size, step).flatten()
    return gradient.new_zeros(shape).index_add(
        dim, index, gradient.movedim(-1, dim + 1).flatten(dim, dim + 1)
    )


def _flip(x: Tensor, dims: Sequence[int]) -> Tensor:
    for dim in dims if x.ndim else ():
        x = x.index_select(dim, torch.arange(x.shape[dim] - 1, -1, -1, device=x.device))
    return x


def _pad(x: Tensor, widths: Sequence[int], value: float = 0) -> Tensor:
    for axis, (before, after) in enumerate(zip(widths[::2], widths[1::2], strict=True), 1):
        kept = x.narrow(-axis, max(-before, 0), x.shape[-axis] + min(before, 0) + min(after, 0))
        shape = list(x.shape)
        shape[-axis] += before + after
        x = x.new_full(shape, value)
        x.narrow(-axis, max(before, 0), kept.shape[-axis]).copy_(kept)
    return x


def _windows(x: Tensor, kernel: Tensor, *settings: Any) -> tuple[Tensor, Tensor]:
    """A signal ``(batch, groups, channels, times, taps)`` as a 1-D convolution sees it, and where it is read."""
    stride, padding, dilation, transposed, _, groups = settings
    if x.ndim != 3 or transposed:
        raise Unsupported("it has a convolution that is not a plain one of signals")
    padded = _pad(x, [padding[0], padding[0]]).unflatten(1, (groups, -1))
    reach = dilation[0] * (kernel.shape[-1] - 1) + 1
    windows, places = (
        v.unfold(-1, reach, stride[0])[..., :: dilation[0]] for v in (padded, _positions(padded, -1))
    )
    return windows, places


def _convolve(x: Tensor, kernel: Tensor, bias: Tensor | None, *settings: Any) -> Tensor:
    windows, _ = _windows(x, kernel, *settings)
    filters = kernel.unflatten(0, (windows.shape[1], -1))
    result = (windows[:, :, None] * filters[..., None, :]).sum((3, 5)).flatten(1, 2)
    return result if bias is None else result + bias[:, None]


def _convolve_backward(
    gradient: Tensor, x: Tensor, kernel: Tensor, _: Any, *settings: Any
) -> tuple[Tensor, ...]:
    windows, places = _windows(x, kernel, *settings[:-1])
    filters = kernel.unflatten(0, (windows.shape[1], -1))
    grouped = gradient.unflatten(1, filters.shape[:2])[:, :, :, None, :, None]
    spread = (grouped * filters[..., None, :]).sum(2).flatten(1, 2).flatten(2)
    padding = settings[1][0]
    padded = x.new_zeros(*x.shape[:2], x.shape[2] + 2 * padding).index_add(2, places.flatten(), spread)
    of_kernel = (grouped * windows[:, :, None]).sum((0, 4)).flatten(0, 1)
    return padded.narrow(2, padding, x.shape[2]), of_kernel, gradient.sum((0, 2))


def _triangle(keep: Callable[[Tensor, int], Tensor]) -> Callable[..., Tensor]:
    return lambda x, diagonal=0: x.masked_fill(~keep(x.new_ones(x.shape[-2:], dtype=torch.bool), diagonal), 0)


def _added(product: Callable[[Tensor, Tensor], Tensor]) -> Callable[..., Tensor]:
    def added(start: Tensor, a: Tensor, b: Tensor, beta: float = 1, alpha: float = 1) -> Tensor:
        result = product(a, b) if alpha == 1 else alpha * product(a, b)
        return result.add(start, alpha=beta) if beta else result

    return added


def _masked_put(
    x: Tensor, indices: Sequence[Tensor | None], values: Tensor, accumulate: bool = False, *_: Any
) -> Tensor:
    """``x[mask] = number``, for a mask that varies."""
    mask = indices[-1]
    if mask is None or values.numel() != 1 or any(index is not None for index in indices[:-1]):
        raise Unsupported("the shape of a tensor depends on its values")
    mask = mask.view(*mask.shape, *[1] * (x.ndim - len(indices) + 1 - mask.ndim))
    return torch.where(mask, x + values.view(()) if accumulate else values.view(()), x)


_OWN: dict[str, Callable[..., Any]] = {
    "mean": _mean,
    "var": _var,
    "std": lambda *args, **kwargs: _var(*args, **kwargs).sqrt(),
    "linalg_vector_norm": _norm,
    "logsumexp": _logsumexp,
    "_softmax": _softmax,
    "_log_softmax": _log_softmax,
    "_softmax_backward_data": lambda g, y, dim, _: y * (g - (g * y).sum(dim, True)),
    "_log_softmax_backward_data": lambda g, y, dim, _: g - y.exp() * g.sum(dim, True),
    "max": _extreme(torch.amax),
    "min": _extreme(torch.amin),
    "argmax": _arg_extreme(torch.amax),
    "argmin": _arg_extreme(torch.amin),
    "sort": _sort,
    "topk": _topk,
    "_is_all_true": torch.all,
    "_is_any_true": torch.any,
    "equal": lambda a, b: a.shape == b.shape and bool((a == b).all()),
    "clamp": _clamp,
    "nan_to_num": _nan_to_num,
    "div": _divide,
    "bitwise_not": lambda x: x.logical_not() if x.dtype == torch.bool else -1 - x,
    "binary_cross_entropy_with_logits": _cross_entropy_with_logits,
    "select_backward": _backward_of(aten.select),
    "slice_backward": _backward_of(aten.slice),
    "diagonal_backward": _backward_of(aten.diagonal),
    "unfold_backward": _unfold_backward,
    "stack": lambda parts, dim=0: torch.cat([part.unsqueeze(dim) for part in parts], dim),
    "flip": _flip,
    "constant_pad_nd": _pad,
    "tril": _triangle(torch.tril),
    "triu": _triangle(torch.triu),
    "dot": lambda a, b: (a * b).sum(),
    "mv": lambda a, b: a.mm(b[:, None])[:, 0],
    "addmv": _added(torch.mv),
    "addmm": _added(torch.mm),
    "baddbmm": _added(torch.bmm),
    "index_put": _masked_put,
    "_index_put_impl": _masked_put,
    "median": _median,
    "convolution": _convolve,
    "convolution_backward": _convolve_backward,
    **linear_algebra.DECOMPOSITIONS,
}
