"""A conditional random field on top of a segmentation network."""

import torch
from torch import Tensor

from ..._base import checks
from ..._base.parameters import Parametrized
from ..._base.tensors import like, spread, tiny
from ...graphs.grids import grid, potts
from ...graphs.problem import DiscreteProblem, working_precision
from .beliefs import DiscreteLayer
from .propagation import BeliefPropagation


class GridCRF(Parametrized):
    """Turns a network's logits into the log-marginals of a field in which neighbours tend to agree:

        p(x) ∝ exp(Σᵢ logits[xᵢ, i] + Σᵢⱼ coupling·wᵢⱼ·compatibility[xᵢ, xⱼ]).

    The output has the layout of the logits, so it goes into ``cross_entropy`` as they did. Without a guide image
    wᵢⱼ = 1. With one, wᵢⱼ = exp(−contrast·dᵢⱼ / mean d), for the squared differences d between its neighbouring
    pixels, so that labels change more freely across its edges.

    Args:
        num_classes: The channels of the logits.
        engine: A layer for discrete graphs; by default, 5 layers of belief propagation.
        compatibility: ``"potts"`` rewards equal labels alone. ``"full"`` starts so, and has a symmetric entry for
            each pair of classes.
        coupling: The first strength of the pairs. From about 1, an untrained network's field is all one class.
        contrast: The first sensitivity to the guide. ``None`` for a layer that takes no guide.
        learnable: Whether these are parameters.

    Example:
        >>> GridCRF(num_classes=3)(torch.zeros(2, 3, 16, 16)).shape
        torch.Size([2, 3, 16, 16])
    """

    coupling: Tensor
    contrast: Tensor
    compatibility: Tensor

    def __init__(
        self,
        num_classes: int,
        engine: DiscreteLayer | None = None,
        *,
        compatibility: str = "potts",
        coupling: float = 0.5,
        contrast: float | None = None,
        learnable: bool = True,
    ) -> None:
        super().__init__()
        self.num_classes = checks.count("num_classes", num_classes, minimum=2)
        if not (engine is None or isinstance(engine, DiscreteLayer)):
            raise ValueError(
                f"engine must be a BeliefPropagation, MeanField or DoubleLoopBP, got {type(engine).__name__}"
            )
        self.engine = BeliefPropagation(5) if engine is None else engine
        self.full = checks.one_of("compatibility", compatibility, ("potts", "full")) == "full"
        self.guided = contrast is not None
        self.register_value("coupling", coupling, "non-negative", learnable)
        if self.guided:
            self.register_value("contrast", contrast, "positive", learnable)
        if self.full:
            self.register_value("compatibility", torch.eye(num_classes), "any", learnable)

    def forward(self, logits: Tensor, guide: Tensor | None = None) -> Tensor:
        """Refine ``logits``, ``(batch, classes, *spatial)``, along the edges of ``guide``, ``(batch, any, *spatial)``.

        Returns:
            Log-marginals, shaped like ``logits``.
        """
        return self.engine._traced_or_isolated(self._refine, logits, guide)

    def problem(self, logits: Tensor, guide: Tensor | None = None) -> DiscreteProblem:
        """Pose the field without solving it: for log Z, or for another engine.

        Returns:
            The problem, with its pixels in row-major order. Its marginals are ``(batch, pixels, classes)``.
        """
        logits = working_precision("logits", logits)
        if logits.ndim < 3 or logits.shape[1] != self.num_classes:
            raise ValueError(
                f"logits must have shape (batch, {self.num_classes}, *spatial), got {tuple(logits.shape)}"
            )
        if self.guided != (guide is not None):
            raise ValueError("guide must be given if, and only if, the layer was built with a contrast")
        shape = tuple(logits.shape[2:])
        weights = like(self.coupling, logits)
        if guide is not None:
            weights = weights * self._affinities(like(working_precision("guide", guide), logits), logits)
        if self.full:
            table = like(self.compatibility, logits)
            graph = grid(shape, spread(weights, 2) * (table + table.mT) / 2)
            for group in graph.groups:
                group.is_finite = True  # type: ignore[assignment]
        else:
            graph = potts(shape, self.num_classes, weights)
        return graph(logits.flatten(2).mT)

    def _refine(self, logits: Tensor, guide: Tensor | None) -> Tensor:
        return self.engine(self.problem(logits, guide)).log_marginals.mT.reshape(logits.shape)

    def _affinities(self, guide: Tensor, logits: Tensor) -> Tensor:
        if guide.shape[2:] != logits.shape[2:] or len(guide) != len(logits):
            wanted = ", ".join(map(str, (len(logits), "channels", *logits.shape[2:])))
            raise ValueError(f"guide must have shape ({wanted}), got {tuple(guide.shape)}")
        checks.finite("guide", guide)
        steps = torch.cat([guide.diff(dim=dim).square().sum(1).flatten(1) for dim in range(2, guide.ndim)], 1)
        return (-like(self.contrast, logits) * steps / (steps.mean(1, keepdim=True) + tiny(steps))).exp()
