"""Operators made of other operators."""

import math
from typing import Self, cast

import torch
from torch import Tensor, nn

from .._base.tensors import trailing
from .base import Operator
from .convolution import Convolution
from .downsample import Downsample
from .gram import CirculantGram, DiagonalGram, Gram, RotatedGram, WoodburyGram


def _check_operators(*operators: object) -> None:
    for operator in operators:
        if not isinstance(operator, Operator):
            raise ValueError(f"operators must be torchssim operators, got {type(operator).__name__}")


class Composition(Operator):
    """``outer @ inner``: first ``inner``, then ``outer``.

    The fast solve survives an isometry outside, an orthogonal transform inside, and a circular
    convolution inside another one, inside Fourier sampling or inside downsampling.
    """

    def __init__(self, outer: Operator, inner: Operator) -> None:
        _check_operators(outer, inner)
        if outer.input_shape != inner.output_shape:
            raise ValueError(f"outer takes shape {outer.input_shape}, but inner gives {inner.output_shape}")
        super().__init__(inner.input_shape, outer.output_shape)
        self.outer = outer
        self.inner = inner
        self.isometric = outer.isometric and inner.isometric
        self.unitary = outer.unitary and inner.unitary
        self.real_input = outer.real_input or inner.real_input

    def _forward(self, x: Tensor) -> Tensor:
        return self.outer.forward(self.inner.forward(x))

    def _adjoint(self, y: Tensor) -> Tensor:
        return self.inner.adjoint(self.outer.adjoint(y))

    def prepared(self, x: Tensor) -> Self:
        return self.replace(outer=self.outer.prepared(x), inner=self.inner.prepared(x))

    def gram(self, x: Tensor) -> Gram:
        outer = self.outer
        inner = self.inner
        if outer.isometric:
            return inner.gram(x)
        if inner.unitary:
            return RotatedGram(self.prepared(x), outer.gram(x), inner)
        if isinstance(inner, Convolution) and isinstance(first := inner.gram(x), CirculantGram):
            if isinstance(outer, Downsample) and outer.tiles_exactly:
                return self._aliased_gram(x, first)
            if isinstance(second := outer.gram(x), CirculantGram):
                symmetric = first.symmetric and second.symmetric
                return CirculantGram(first.values * second.values, first.shape, first.num_spatial, symmetric)
        return super().gram(x)

    def _aliased_gram(self, x: Tensor, blur: CirculantGram) -> Gram:
        """AAᵀ is circulant on the coarse grid, so its response to an impulse gives its spectrum."""
        prepared = self.prepared(x)
        impulse = x.real.new_zeros(self.output_shape)
        impulse[trailing((0,) * blur.num_spatial)] = 1
        response = prepared.forward(prepared.adjoint(impulse))
        power = torch.fft.fftn(response, dim=tuple(range(-blur.num_spatial, 0))).real.clamp_min(0)
        return WoodburyGram(
            prepared, CirculantGram(power, self.output_shape, blur.num_spatial, blur.symmetric)
        )


class Stack(Operator):
    """Several observations of one input, flattened and joined into one vector.

    The fast solve survives if all parts are diagonal, or all are circulant or isometries.
    """

    def __init__(self, *operators: Operator) -> None:
        _check_operators(*operators)
        shapes = {operator.input_shape for operator in operators}
        if len(shapes) != 1:
            raise ValueError(f"operators must be one or more with the same input shape, got {sorted(shapes)}")
        self._lengths = [math.prod(operator.output_shape) for operator in operators]
        super().__init__(operators[0].input_shape, sum(self._lengths))
        self.operators = nn.ModuleList(operators)
        self.real_input = any(operator.real_input for operator in operators)

    def split(self, y: Tensor) -> list[Tensor]:
        """Split an output ``y`` of the stack into the outputs of its operators.

        Returns:
            One tensor for each operator, of shape ``(*batch, *operator.output_shape)``.
        """
        parts = zip(y.split(self._lengths, -1), self._parts(), strict=True)
        return [part.unflatten(-1, operator.output_shape) for part, operator in parts]

    def _parts(self) -> list[Operator]:
        return cast(list[Operator], list(self.operators))

    def _forward(self, x: Tensor) -> Tensor:
        outputs = [part.forward(x).flatten(-len(part.output_shape)) for part in self._parts()]
        batch = torch.broadcast_shapes(*(output.shape[:-1] for output in outputs))
        return torch.cat([output.expand(*batch, -1) for output in outputs], -1)

    def _adjoint(self, y: Tensor) -> Tensor:
        pieces = [operator.adjoint(part) for operator, part in zip(self._parts(), self.split(y), strict=True)]
        total = sum(pieces[1:], pieces[0])
        return total.real if self.real_input else total

    def prepared(self, x: Tensor) -> Self:
        return self.replace(operators=nn.ModuleList(part.prepared(x) for part in self._parts()))

    def gram(self, x: Tensor) -> Gram:
        grams = [part.gram(x) for part in self._parts()]
        diagonal = [gram.values for gram in grams if isinstance(gram, DiagonalGram)]
        circulant = [gram for gram in grams if isinstance(gram, CirculantGram)]
        values = diagonal + [gram.values for gram in circulant]
        if len(diagonal) == len(grams):
            return DiagonalGram(sum(values[1:], values[0]), self.input_shape)
        symmetric = all(gram.symmetric for gram in circulant)
        if (
            len(values) == len(grams)
            and all(v.ndim == 0 for v in diagonal)
            and (symmetric or not self.real_input)
        ):
            return CirculantGram(
                sum(values[1:], values[0]), self.input_shape, circulant[0].num_spatial, symmetric
            )
        return super().gram(x)
