"""A term's operator as an explicit matrix."""

import torch
from torch import Tensor

from ...operators import Matrix
from ...priors.splitting.terms import Term


def matrix_of(term: Term, x: Tensor) -> Tensor:
    """K over the flat entries of problems like ``x``, as ``(..., outputs, inputs)``, with only its own batch axes."""
    operator = term.operator
    event = x.shape[x.ndim - term.input_ndim :]
    if type(operator) is Matrix and operator.pattern is None:
        return operator.matrix.to(x.device, term.zero.dtype)
    units = torch.eye(event.numel(), dtype=x.dtype, device=x.device)
    columns = term.apply(units.reshape(-1, *(1,) * (x.ndim - term.input_ndim), *event))
    return columns.flatten(-term.ndim).movedim(0, -1)


def times(matrix: Tensor, x: Tensor) -> Tensor:
    """The product with each vector; one matrix product if the batch shares the matrix."""
    dtype = torch.promote_types(matrix.dtype, x.dtype)
    matrix = matrix.to(dtype)
    x = x.to(dtype)
    if matrix.shape[:-2].numel() == 1:
        return x @ matrix.reshape(matrix.shape[-2:]).mT
    return (matrix @ x[..., None])[..., 0]
