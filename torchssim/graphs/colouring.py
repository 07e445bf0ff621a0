"""Splits the nodes of a hypergraph into sets that can be updated at once."""

import torch
from torch import Tensor

from .._base.tracing import constant_in_graph


def colour(nodes: Tensor, cliques: Tensor, num_nodes: int) -> Tensor:
    """A colour for each node, different within every clique. ``nodes[i]`` belongs to ``cliques[i]``.

    Each node in turn takes the first colour that is free, in time linear in the memberships. That gives a grid two
    colours, and the checks of a quasi-cyclic code their rows of circulants, or fewer.
    """
    return torch.tensor(_first_free_colours(nodes, cliques, num_nodes), device="cpu")


@constant_in_graph
def _first_free_colours(nodes: Tensor, cliques: Tensor, num_nodes: int) -> list[int]:
    members = cliques[nodes.argsort()].tolist()
    ends = nodes.bincount(minlength=num_nodes).cumsum(0).tolist()
    taken = [0] * (max(members, default=0) + 1)  # one bit per colour
    colours = []
    start = 0
    for end in ends:
        own = members[start:end]
        start = end
        used = 0
        for clique in own:
            used |= taken[clique]
        first_free = ~used & (used + 1)
        for clique in own:
            taken[clique] |= first_free
        colours.append(first_free.bit_length() - 1)
    return colours


def positions_by_value(values: Tensor) -> dict[int, Tensor]:
    """For each distinct integer of ``values``, in rising order, where it stands."""
    distinct, counts = _tally(values)
    return dict(zip(distinct, values.argsort(stable=True).split(counts), strict=True))


@constant_in_graph
def _tally(values: Tensor) -> tuple[list[int], list[int]]:
    distinct, counts = values.unique(return_counts=True)
    return distinct.tolist(), counts.tolist()
