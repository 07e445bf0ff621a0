"""Whether a problem has a mode at all. A small residual does not show it: on separated data it falls for ever."""

import numpy as np
import torch
from torch import Tensor

from ... import likelihoods
from ..._base.tensors import like
from ...model.objective import Objective
from ...operators import Matrix
from ...priors import Box, Gaussian
from ...priors.flat import Flat
from ...priors.sparsity import Weighted
from ...priors.splitting.terms import Term
from ..rowwise.weights import unweighted
from .intercept import OnAllButLast

_MAY_RECEDE = (likelihoods.Logistic, likelihoods.Probit, likelihoods.Poisson)


def lacks_a_mode(
    objective: Objective, operator: Matrix, x: Tensor, candidates: Tensor, has_intercept: bool
) -> Tensor:
    """For each problem among the ``candidates``, whether the columns without a penalty separate its rows.

    Args:
        objective: The terms.
        operator: The matrix.
        x: The points at which the method stopped, ``(*batch, columns)``.
        candidates: ``(*batch,)``; the others get ``False``, as does every problem with a user's likelihood.
        has_intercept: Whether the last column is free, whatever the prior looks like.
    """
    separated = torch.zeros_like(candidates, device="cpu")
    if type(unweighted(objective.data.function)) not in _MAY_RECEDE:
        return separated.to(x.device)
    free = torch.ones(2, *x.shape, dtype=torch.bool, device=x.device)
    for term in objective.priors:
        free &= _free_directions(term, x)
    free[..., -1] |= has_intercept
    may_fall, may_rise = (free & candidates[..., None]).numpy(force=True)
    if not (may_fall | may_rise).any():
        return separated.to(x.device)

    from ..newton.host import HostLikelihood, host_matrix, of_problem  # these load SciPy
    from ..newton.separation import is_separated

    z = operator(x)
    for index in np.ndindex(*objective.batch_shape):
        if len(columns := np.flatnonzero(may_fall[index] | may_rise[index])):
            separated[index] = is_separated(
                host_matrix(operator, objective.batch_shape, index, columns),
                HostLikelihood(objective, index),
                of_problem(z, z.shape, index).numpy(),
                may_fall[index][columns],
                may_rise[index][columns],
            )
    return separated.to(x.device)


def _free_directions(term: Term, x: Tensor) -> Tensor:
    """Whether each entry may fall, and whether it may rise, for ever at no cost. It is ``(2, *x.shape)``."""
    prior = term.function
    if isinstance(prior, OnAllButLast):
        inner = _free_directions(Term(prior.prior, None, x[..., :-1], 1), x[..., :-1])
        return torch.nn.functional.pad(inner, (0, 1), value=True)
    if isinstance(prior, Box) and term.operator is None:
        return torch.stack([like(bound, x).isinf().expand_as(x) for bound in (prior.lower, prior.upper)])
    strength = like(0.0 if type(prior) is Flat else 1.0, x)
    if isinstance(prior, Weighted | Gaussian):
        strength = like(prior.precision if isinstance(prior, Gaussian) else prior.weight, x)
    return ((strength if term.operator is None else strength.max()) == 0).expand(2, *x.shape)
