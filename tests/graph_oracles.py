"""Discrete models as plain lists of tables, and their answers by enumeration."""

import math
from dataclasses import dataclass

import torch

import torchssim as ts


def below(bound):
    return int(torch.randint(bound, ()))


@dataclass
class Plain:
    """``factors`` are pairs of a list of variables and a log-table."""

    states: list
    factors: list

    def graph(self):
        graph = ts.graphs.FactorGraph(self.states)
        for scope, table in self.factors:
            graph.add_factors([scope], table)
        return graph

    def scores(self, unaries=None):
        """Every configuration, and the sum of its log-potentials."""
        x = torch.cartesian_prod(*map(torch.arange, self.states)).reshape(-1, len(self.states))
        score = sum((table[tuple(x[:, scope].T)] for scope, table in self.factors), torch.zeros(len(x)))
        return x, score if unaries is None else score + unaries[torch.arange(len(self.states)), x].sum(-1)

    def solve(self, unaries=None):
        """The marginals and log Z."""
        x, score = self.scores(unaries)
        one_hot = torch.nn.functional.one_hot(x, max(self.states)).to(score.dtype)
        return torch.einsum("n,nvs->vs", score.softmax(0), one_hot), score.logsumexp(0)

    def joint(self, scope, unaries=None):
        x, score = self.scores(unaries)
        empty = torch.zeros([self.states[v] for v in scope])
        return empty.index_put(tuple(x[:, scope].T), score.softmax(0), accumulate=True)

    def max_marginals(self, unaries=None):
        x, score = self.scores(unaries)
        held = torch.nn.functional.one_hot(x, max(self.states)).bool()
        return torch.where(held, score[:, None, None], -math.inf).amax(0).softmax(-1)


def with_tables(states, scopes, zeros=0.0, scale=1.0):
    """Random tables. One configuration is spared by the zeros, so the model is possible."""
    spared, factors = [below(count) for count in states], []
    for scope in scopes:
        table = scale * torch.randn([states[v] for v in scope])
        gone = torch.rand(table.shape) < zeros
        gone[tuple(spared[v] for v in scope)] = False
        factors.append((scope, table.masked_fill(gone, -math.inf)))
    return Plain(states, factors)


def random_tree(size=8, most_states=4, most_arity=4, zeros=0.25, scale=1.0, least_states=1):
    """Factors of mixed arity, with their variables in any order, and some on one variable."""
    states = [least_states + below(most_states - least_states + 1) for _ in range(size)]
    scopes, used = [[below(size)], [below(size)]], 1
    while used < size:
        new = min(1 + below(most_arity - 1), size - used)
        scope = [below(used), *range(used, used + new)]
        scopes.append([scope[i] for i in torch.randperm(len(scope))])
        used += new
    return with_tables(states, scopes, zeros, scale)


def random_loops(zeros=0.0, scale=0.5):
    return with_tables([2, 3, 2, 3, 2], [[0, 1], [2, 1], [2, 3, 4], [4, 0], [3, 0], [1]], zeros, scale)


def neighbours(height, width):
    """The pairs of a grid: those along the first axis, then those along the second."""
    down = [[i * width + j, (i + 1) * width + j] for i in range(height - 1) for j in range(width)]
    return down + [[i * width + j, i * width + j + 1] for i in range(height) for j in range(width - 1)]


def plain_propagation(model, unaries, sweeps, damping=0.0, maximum=False):
    """Flooding, one message at a time in probabilities, as the textbook has it."""
    messages = {
        (a, v): torch.ones(model.states[v]) for a, (scope, _) in enumerate(model.factors) for v in scope
    }

    def belief(v, without=None):
        own = [m for (a, u), m in messages.items() if u == v and a != without]
        return math.prod(own, start=unaries[v, : model.states[v]].exp())

    for _ in range(sweeps):
        new = {}
        for (a, v), old in messages.items():
            scope, table = model.factors[a]
            product = table.exp()
            for axis, u in enumerate(scope):
                if u != v:
                    product = (product.movedim(axis, -1) * belief(u, a)).movedim(-1, axis)
            rows = product.movedim(scope.index(v), 0).reshape(len(old), -1)
            message = old**damping * (rows.amax(1) if maximum else rows.sum(1)) ** (1 - damping)
            new[a, v] = message / message.sum()
        messages = new
    rows = [belief(v) / belief(v).sum() for v in range(len(model.states))]
    return torch.nn.utils.rnn.pad_sequence(rows, batch_first=True)
