"""The stochastic majorize-minimize memory gradient."""

from typing import Any, TypedDict, cast

import torch
from torch import Tensor

from ... import likelihoods
from ..._base.tensors import eps, shortening
from ...priors import Huber
from ...priors.splitting.terms import Term
from ..driver.base import Group, Params, own_arithmetic
from ..driver.penalty import terms_of
from ..driver.settings import require_memory, share
from .base import DataTerm, RowOptimizer, read_rows
from .row_blocks import RowBlock, split_rows


class _State(TypedDict):
    correlation: Tensor
    """R, the running mean of hhᵀ over the noise's variance: ``(columns, columns)``."""
    cross: Tensor
    """r, the running mean of y·h over the noise's variance: ``(columns,)``."""
    move: Tensor
    """The last change of x, ``(columns,)``."""
    weight: float
    """How many rows those means hold, after forgetting."""


class S3MG(RowOptimizer):
    """The stochastic majorize-minimize memory gradient, for least squares with a smooth penalty.

    It keeps the running means R of hhᵀ and r of y·h, and so the objective ½xᵀRx − rᵀx + g(x) of the rows so far. A step
    takes in one batch, and minimises a quadratic upper bound of that objective over the span of its gradient, x, and
    the last move. There is no step to tune, and it costs columns². Batches come from ``matrix``, epoch after epoch,
    unless :meth:`observe` supplies one. It reads no ``.grad``.

    Reference: Chouzenoux and Pesquet (2017), "A stochastic majorize-minimize subspace algorithm for online penalized
    least squares estimation".

    Args:
        params: Flattened and joined in order, they are x.
        lr: The share of the move that is made; below 2.
        matrix: The rows h, dense or sparse; for a stream, its first batch.
        y: One observation per row.
        likelihood: A ``likelihoods.Gaussian``; by default with unit noise.
        regularizer: g, for each parameter tensor. It must be smooth, as ``Huber``, ``Gaussian`` and
            ``TotalVariation`` with ``smoothing`` are.
        batch_size: How many consecutive rows of ``matrix`` a step takes.
        forgetting: The weight of a row falls by this factor with each step, so that x can be tracked.
        generator: Draws the batches, on the CPU. The default is the same in every process.
    """

    def __init__(
        self,
        params: Params,
        lr: float | Tensor = 1.0,
        *,
        matrix: Any,
        y: Any,
        likelihood: Any = None,
        regularizer: Any = None,
        batch_size: int = 64,
        forgetting: float = 1.0,
        generator: torch.Generator | None = None,
    ) -> None:
        likelihood = likelihoods.Gaussian() if likelihood is None else likelihood
        if type(likelihood) is not likelihoods.Gaussian or likelihood.std.numel() > 1:
            raise ValueError(
                "likelihood must be a Gaussian with one std for S3MG; to weight rows, scale them"
            )
        self.forgetting = share("forgetting", forgetting)
        self._observed: list[tuple[RowBlock, DataTerm]] = []
        defaults = {"lr": lr, "regularizer": regularizer}
        super().__init__(params, defaults, matrix, y, likelihood, batch_size, "mean", generator)
        x = self._joined()
        remedy = "use ProxAdagrad or SAGA, which keep no matrix"
        require_memory(f"S3MG's matrix for {len(x)} columns", 2 * len(x) * x.nbytes, x.device, remedy)

    def observe(self, matrix: Any, y: Any) -> None:
        """Have the next step take in these new rows."""
        with own_arithmetic():
            x = self._joined()
            operator, y = read_rows(matrix, y, self.likelihood, x)
            self._observed.append((split_rows(operator, 1, x)[0], DataTerm(self.likelihood, y)))

    def _check_group(self, group: Group) -> None:
        super()._check_group(group)
        for param in group["params"]:
            if rough := [
                term.name for term in terms_of(group["regularizer"], param) if term.lipschitz is None
            ]:
                raise ValueError(
                    f"regularizer must be smooth for S3MG, but {rough[0]} has no bound on its curvature; "
                    "priors.Huber is a smooth stand-in for L1"
                )

    def _advance(self, lr: float) -> None:
        x = self._joined()
        state = self._update_statistics(x)
        gradient = state["correlation"] @ x - state["cross"]
        free = torch.zeros_like(x)
        terms = []
        for (group, param, part), (_, _, flag) in zip(self._parts(gradient), self._parts(free), strict=True):
            terms.append(terms_of(group["regularizer"], param))
            part += sum(term.gradient(param) for term in terms[-1])
            flag.fill_(param.requires_grad)
        directions = free * torch.stack([gradient, x, state["move"]])
        directions = torch.nn.functional.normalize(directions, dim=-1, eps=torch.finfo(x.dtype).tiny)
        curved = directions @ state["correlation"]
        for own, (_, param, basis), (_, _, part) in zip(
            terms, self._parts(directions), self._parts(curved), strict=True
        ):
            part += sum(term.adjoint(_bound(term, param) * term.apply(basis)) for term in own)
        inverse = torch.linalg.pinv(curved @ directions.T, rtol=eps(x) ** 0.5, hermitian=True)
        state["move"] = -lr * (inverse @ (directions @ gradient)) @ directions
        torch._foreach_add_(self._params(), [part for _, _, part in self._parts(state["move"])])

    def _update_statistics(self, x: Tensor) -> _State:
        """Add the rows of :meth:`observe` to the running means, or else the matrix's next batch."""
        if "cross" not in self.shared:
            self.shared |= _State(
                correlation=x.new_zeros(len(x), len(x)), cross=0 * x, move=0 * x, weight=0.0
            )
        state = cast(_State, self.shared)
        if not self._observed:
            index = self._next_batch()
            self._observed.append((self._row_blocks[index], self._data_terms[index]))
        state["weight"] *= self.forgetting
        while self._observed:
            block, data_term = self._observed.pop(0)
            count = len(data_term.y)
            precision = data_term.curvature()[0]
            state["weight"] += count
            state["correlation"].lerp_(block.gram() * (precision / count), count / state["weight"])
            state["cross"].lerp_(block.adjoint(data_term.y) * (precision / count), count / state["weight"])
        return state

    def _layout(self) -> str:
        return "S3MG"  # a stream may be resumed with other rows

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Each group keeps the regularizer that it has."""
        super().load_state_dict(state_dict)
        self.shared["waiting"] = [
            index for index in self.shared.get("waiting", []) if index < self.num_batches
        ]


def _bound(term: Term, x: Tensor) -> Tensor:
    """The curvature of a quadratic that touches the term at ``x`` and lies above it. Huber's has a tight one."""
    if type(prior := term.function) is Huber:
        z = term.apply(x)
        return prior.lipschitz(z) * shortening(prior._square(z, term.ndim), prior.delta.to(z))
    assert term.lipschitz is not None
    return term.lipschitz
