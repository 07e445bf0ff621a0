"""Belief propagation, the double loop and mean field, against enumeration and plain loops."""

import itertools
import math

import pytest
import torch
from graph_oracles import Plain, neighbours, plain_propagation, random_loops, random_tree, with_tables
from oracles import close, finite_difference, gradient, short_run

import torchssim as ts
from torchssim.graphs import FactorGraph
from torchssim.layers import BeliefPropagation, DoubleLoopBP, MeanField

TREES = {
    "mixed": {},
    "without zeros": {"zeros": 0.0},
    "binary pairs": {"least_states": 2, "most_states": 2, "most_arity": 2, "zeros": 0.0},
    "nearly deterministic": {"zeros": 0.7},
    "extreme": {"scale": 400.0},
}


@pytest.mark.parametrize("mode", ["unroll", "checkpoint", "implicit"])
@pytest.mark.parametrize("kind", TREES)
def test_trees_are_exact_with_their_gradients(kind, mode):
    for _ in range(4):
        model = random_tree(**TREES[kind])
        unaries = torch.randn(8, max(model.states))
        leaves = [x.requires_grad_() for x in (unaries, *(table for _, table in model.factors))]
        weights = torch.randn_like(unaries)
        beliefs = BeliefPropagation(8, gradient=mode)(model.graph()(unaries))
        marginals, log_partition = model.solve(unaries)
        assert beliefs.converged and not beliefs.impossible
        close(beliefs.marginals, marginals)
        close(beliefs.log_partition, log_partition)
        close(beliefs.log_marginals.exp(), marginals)
        for (scope, _), found in zip(model.factors, beliefs.factor_marginals, strict=True):
            close(found[0], model.joint(scope, unaries))
        for ours, exact in [
            (beliefs.log_partition, log_partition),
            ((weights * beliefs.marginals).sum(), (weights * marginals).sum()),
        ]:
            for pair in zip(
                *(torch.autograd.grad(x, leaves, retain_graph=True) for x in (ours, exact)), strict=True
            ):
                close(*pair)


@pytest.mark.parametrize("kind", TREES)
def test_max_product_is_exact_on_trees(kind):
    for _ in range(4):
        model = random_tree(**TREES[kind])
        unaries = torch.randn(8, max(model.states))
        problem = model.graph()(unaries)
        beliefs = BeliefPropagation(8, rule="max-product")(problem)
        x, score = model.scores(unaries)
        assert beliefs.mode.equal(x[score.argmax()]) and ts.PointEstimate()(beliefs) is beliefs.mode
        close(beliefs.marginals, model.max_marginals(unaries))
        close(problem.log_prob(x), score)


def test_max_product_breaks_ties_consistently():
    problem = ts.graphs.potts(9, 3, coupling=-1.0)()
    assert problem.log_prob(BeliefPropagation(rule="max-product")(problem).mode) == 0


@pytest.mark.parametrize("rule", ["sum-product", "max-product"])
@pytest.mark.parametrize("damping", [0.0, 0.4])
def test_each_sweep_with_loops_is_the_textbooks(rule, damping):
    model = random_loops(zeros=0.2)
    model.factors.pop()  # a factor on one variable acts from the start here, and a sweep later there
    unaries = torch.randn(5, 3)
    beliefs = BeliefPropagation(4, rule=rule, damping=damping)(model.graph()(unaries))
    close(beliefs.marginals, plain_propagation(model, unaries, 4, damping, rule == "max-product"))


@pytest.mark.parametrize("rule", ["sum-product", "max-product"])
@pytest.mark.parametrize(
    "kind", ["ising", "attractive", "repulsive", "strong potts", "shared", "by axis", "binary", "wide"]
)
def test_grids_equal_the_textbook(kind, rule):
    pairs, count = neighbours(2, 3), 2 if kind in ("ising", "binary") else 3
    weights, tables = torch.randn(7), torch.randn(7, count, count)
    if kind == "ising":
        graph = ts.graphs.ising((2, 3), (weights[:3].view(1, 3), weights[3:].view(2, 2)))
        tables = weights[:, None, None] * torch.tensor([[1.0, -1.0], [-1.0, 1.0]])
    elif kind in ("attractive", "repulsive", "strong potts"):
        weights = {"attractive": weights.abs(), "repulsive": -torch.rand(7), "strong potts": 30 * weights}[
            kind
        ]
        graph, tables = ts.graphs.potts((2, 3), 3, weights), weights[:, None, None] * torch.eye(3)
    elif kind == "by axis":
        graph = ts.graphs.grid((2, 3), (tables[0], tables[3:].view(2, 2, 3, 3)))
        tables[1:3] = tables[0]
    else:
        table = tables[0] - 300 * (kind == "wide") * torch.eye(count)
        graph, tables = ts.graphs.grid((2, 3), table), table.expand(7, -1, -1)
    model, unaries = Plain([count] * 6, list(zip(pairs, tables, strict=True))), torch.randn(6, count)
    unaries[2, 0] = -math.inf
    engine = BeliefPropagation(3, rule=rule, damping=0.2)
    beliefs, general = engine(graph(unaries)), engine(model.graph()(unaries))
    close(beliefs.marginals, plain_propagation(model, unaries, 3, 0.2, rule == "max-product"))
    close(torch.cat(beliefs.factor_marginals), torch.cat(general.factor_marginals))
    if rule == "sum-product":
        close(beliefs.log_partition, general.log_partition)
        close(MeanField(3)(graph(unaries)).log_partition, MeanField(3)(model.graph()(unaries)).log_partition)


def test_ising_field_and_a_third_axis():
    field = torch.randn(2, 1, 3)
    spins = torch.tensor([-1.0, 1.0])
    factors = [(pair, 0.3 * spins[:, None] * spins) for pair in neighbours(2, 3)]
    model = Plain([2] * 6, factors + [([v], h * spins) for v, h in enumerate(field.flatten())])
    x, score = model.scores()
    close(ts.graphs.ising((2, 1, 3), 0.3, field)().log_prob(x), score)


@pytest.mark.parametrize("rule", ["sum-product", "max-product"])
def test_parity_checks_equal_their_tables(rule):
    scopes, parity = [[0, 1, 2], [2, 3, 4], [5, 4, 0]], [0, 1, 1]
    bits = torch.cartesian_prod(*[torch.arange(2)] * 3).sum(1).view(2, 2, 2) % 2
    model = Plain([2] * 6, [(s, (bits == p).double().log()) for s, p in zip(scopes, parity, strict=True)])
    graph, unaries = FactorGraph([2] * 6).add_parity_checks(scopes, parity), torch.randn(6, 2)
    unaries[1, 1] = -math.inf
    beliefs = BeliefPropagation(4, rule=rule)(graph(unaries))
    close(beliefs.marginals, plain_propagation(model, unaries, 4, 0.0, rule == "max-product"))
    x, score = model.scores(unaries)
    close(graph(unaries).log_prob(x), score)
    start = torch.nn.functional.one_hot(x[score.argmax()], 2)
    for problem in (graph(unaries), model.graph()(unaries)):
        assert score.max() - 1e-9 <= MeanField(3)(problem, start).log_partition <= score.logsumexp(0) + 1e-9


def test_a_long_parity_check_is_never_a_table():
    chance = torch.rand(200) / 100
    unaries = torch.stack([1 - chance, chance], 1).log()
    beliefs = BeliefPropagation(1)(FactorGraph([2] * 200).add_parity_checks([list(range(200))])(unaries))
    close(beliefs.log_partition.exp(), (1 + (1 - 2 * chance).prod()) / 2)
    with pytest.raises(ValueError, match="too many states"):
        _ = beliefs.factor_marginals


def test_many_shapes_are_pooled_and_stay_exact():
    states = [3, 5, 6, 7, 2, 9, 10, 11, 4, 12, 13, 8, 5]
    model = with_tables(states, [[v, v + 1][:: (-1) ** v] for v in range(12)], zeros=0.2)
    problem = model.graph()()
    assert len(problem.layout().blocks) < 8
    beliefs = BeliefPropagation(12)(problem)
    close(beliefs.marginals, plain_propagation(model, torch.zeros(13, 13), 12))
    for (scope, _), joint in zip(model.factors, beliefs.factor_marginals, strict=True):
        close(joint[0].sum(1), beliefs.marginals[scope[0], : states[scope[0]]])


def test_one_call_may_mix_state_counts():
    states, scopes, tables = [2, 3, 3, 2], [[0, 1], [1, 2], [2, 3]], torch.randn(3, 3, 3)
    model = Plain(
        states, [(s, t[: states[s[0]], : states[s[1]]]) for s, t in zip(scopes, tables, strict=True)]
    )
    unaries = torch.randn(4, 3)
    unaries[0, 2] = math.nan
    beliefs = BeliefPropagation(3)(FactorGraph(states).add_factors(scopes, tables)(unaries))
    close(beliefs.marginals, model.solve(unaries)[0])
    close(beliefs.log_partition, model.solve(unaries)[1])


def test_a_factor_of_large_arity():
    model = with_tables([2] * 14 + [1] * 3, [list(range(17))], zeros=0.9)
    close(BeliefPropagation(1)(model.graph()()).marginals, model.solve()[0])


@pytest.mark.parametrize(
    "engine", [BeliefPropagation(200, damping=0.2, tolerance=1e-12), DoubleLoopBP(tolerance=1e-12)]
)
def test_log_partition_is_bethes_and_its_gradient_the_beliefs(engine):
    model, unaries = random_loops(), torch.randn(5, 3)
    leaves = [x.requires_grad_() for x in (unaries, *(table for _, table in model.factors))]
    beliefs = engine(model.graph()(unaries))
    close(beliefs.marginals, plain_propagation(model, unaries.detach(), 60, 0.2), 1e-7)
    degree = torch.tensor([sum(v in scope for scope, _ in model.factors) for v in range(5)])
    entropies = torch.special.entr(beliefs.marginals).sum(-1)
    energy = ((degree - 1) * entropies).sum() - (beliefs.marginals * unaries).sum()
    for (_, table), joint in zip(model.factors, beliefs.factor_marginals, strict=True):
        energy = energy - (joint * table + torch.special.entr(joint)).sum()
    close(beliefs.free_energy, energy)
    expected = (beliefs.marginals, *(joint[0] for joint in beliefs.factor_marginals))
    for pair in zip(torch.autograd.grad(beliefs.log_partition, leaves), expected, strict=True):
        close(*pair)


@pytest.mark.parametrize("mode", ["unroll", "checkpoint", "implicit"])
@pytest.mark.parametrize("layer", [BeliefPropagation, MeanField, DoubleLoopBP])
def test_gradients_with_loops_match_finite_differences(layer, mode):
    model, (unaries, direction, weights) = random_loops(scale=0.3), torch.randn(3, 5, 3)
    unaries[1, 0] = -math.inf
    engine = layer(300, tolerance=1e-11, gradient=mode) if mode == "implicit" else layer(4, gradient=mode)

    def loss(values):
        scaled = Plain(model.states, [(scope, values[0] * table) for scope, table in model.factors])
        beliefs = engine(scaled.graph()(unaries + values[1] * direction))
        return (weights * beliefs.marginals).sum() + beliefs.log_partition

    values = torch.tensor([1.0, 0.0])
    close(gradient(loss, values), finite_difference(loss, values, 1e-5), 1e-5)


def test_the_double_loop_is_exact_on_trees():
    for _ in range(3):
        model = random_tree(6)
        beliefs = DoubleLoopBP(3000, tolerance=1e-11)(model.graph()())
        close(beliefs.marginals, model.solve()[0], 1e-8)
        close(beliefs.log_partition, model.solve()[1])


def test_the_double_loop_converges_where_propagation_oscillates():
    pairs = list(itertools.combinations(range(6), 2))
    graph = FactorGraph([2] * 6).add_factors(pairs, -4 * torch.eye(2))
    problem = graph(0.1 * torch.randn(6, 2))
    with pytest.warns(ts.ConvergenceWarning, match="did not converge"):
        assert not BeliefPropagation(200, tolerance=1e-6)(problem).converged
    beliefs = DoubleLoopBP(tolerance=1e-6)(problem)
    assert beliefs.converged
    close(beliefs.factor_marginals[0].sum(-1), beliefs.marginals[[first for first, _ in pairs]], 2e-6)


@pytest.mark.parametrize("zeros", [0.0, 0.15])
def test_mean_field_climbs_a_bound_on_log_z(zeros):
    model = random_tree(6, zeros=zeros) if zeros else random_loops(scale=1.0)
    problem, (x, score) = model.graph()(), model.scores()
    bounds = torch.stack([MeanField(layers)(problem).log_partition for layers in range(1, 6)])
    assert (bounds.diff() > -1e-12).all() and bounds[-1] <= score.logsumexp(0) + 1e-12
    beliefs = MeanField(2000, tolerance=1e-11)(problem)
    each = beliefs.marginals[torch.arange(len(model.states)), x]
    q = each.prod(1)
    close(beliefs.log_partition, (q * (score - q.log()))[q > 0].sum())
    for v, count in enumerate(model.states):
        others = each.index_fill(1, torch.tensor(v), 1).prod(1)
        means = torch.stack([(others * score)[(x[:, v] == s) & (others > 0)].sum() for s in range(count)])
        close(beliefs.marginals[v, :count], means.softmax(0), 1e-8)


def test_mean_field_says_when_it_cannot_avoid_the_zeros():
    triangle = FactorGraph([2] * 3).add_factors([[0, 1], [1, 2], [0, 2]], (1 - torch.eye(2)).log())
    with pytest.warns(ts.ConvergenceWarning, match="avoids the zeros"):
        beliefs = MeanField(5)(triangle())
    assert beliefs.log_partition == -math.inf and not beliefs.converged


@pytest.mark.parametrize(
    "engine", [BeliefPropagation(5), BeliefPropagation(5, rule="max-sum"), DoubleLoopBP(9), MeanField(5)]
)
def test_impossible_evidence_is_reported_for_its_problem_alone(engine):
    graph = FactorGraph([2] * 3).add_factors([[0, 1], [1, 2]], torch.eye(2).log())
    unaries = torch.zeros(3, 2, requires_grad=True)
    with pytest.warns(ts.ConvergenceWarning, match="evidence is impossible"):
        beliefs = engine(graph(unaries, evidence=torch.tensor([[0, -1, 1], [1, -1, 1]])))
    assert beliefs.impossible.tolist() == [True, False] and beliefs.converged.tolist() == [False, True]
    close(beliefs.marginals, [[[0, 0]] * 3, [[0, 1]] * 3])
    assert beliefs.log_partition is None or beliefs.log_partition.tolist() == [-math.inf, 0]
    assert torch.autograd.grad(beliefs.marginals[..., 0].sum(), unaries)[0].isfinite().all()


@short_run
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_runaway_messages_are_not_taken_for_zeros(dtype):
    clique = FactorGraph([2] * 5).add_factors(list(itertools.combinations(range(5), 2)), torch.eye(2).log())
    beliefs = BeliefPropagation(200)(clique(torch.tensor([[0.0, 0.1]] * 5, dtype=dtype)))
    assert not beliefs.impossible and beliefs.mode.eq(1).all()
    close(beliefs.log_partition, 0.5, 1e-5)


def test_evidence_in_every_form():
    model = random_tree(6, zeros=0.0, least_states=2)
    unaries = torch.zeros(6, max(model.states))
    unaries[2, :1] = unaries[2, 2:] = unaries[4, 1:] = -math.inf
    listed = torch.tensor([-1, -1, 1, -1, 0, -1])
    for problem in (
        model.graph()(evidence={2: 1, 4: 0}),
        model.graph()(evidence=listed),
        model.graph().observe({2: 1})(evidence={4: 0}),
    ):
        beliefs = BeliefPropagation(6)(problem)
        close(beliefs.marginals, model.solve(unaries)[0])
        close(beliefs.log_partition, model.solve(unaries)[1])


def test_merging_removes_loops():
    model = with_tables([2, 3, 2, 2, 3, 2, 2], [*neighbours(3, 2), [5], [6, 4, 5]], zeros=0.1)
    unaries = torch.randn(2, 7, 3)
    leaves = [table.requires_grad_() for _, table in model.factors]
    merged = model.graph().merge([[1, 0], [2, 3], [4, 5]])
    assert merged.clusters == [[1, 0], [2, 3], [4, 5], [6]]
    beliefs = BeliefPropagation(4)(merged(unaries))
    marginals, log_partition = model.solve(unaries[1])
    close(merged.split(beliefs.marginals)[1], marginals)
    close(beliefs.marginals[1, 0], model.joint([1, 0], unaries[1]).flatten())
    for pair in zip(
        *(torch.autograd.grad(x, leaves) for x in (beliefs.log_partition[1], log_partition)), strict=True
    ):
        close(*pair)
    x, score = model.scores(unaries[1])
    assert merged.split(BeliefPropagation(4, rule="max-product")(merged(unaries)).mode)[1].equal(
        x[score.argmax()]
    )


def test_learned_potentials_reach_the_maximum_likelihood():
    graph, wanted = (
        FactorGraph([2, 3]).add_factors([[0, 1]], torch.zeros(2, 3), learnable=True),
        torch.rand(2, 3) + 0.5,
    )
    wanted /= wanted.sum()
    x = torch.cartesian_prod(torch.arange(2), torch.arange(3))
    optimizer = torch.optim.SGD(graph.parameters(), lr=3.0)
    for _ in range(100):
        optimizer.zero_grad()
        (BeliefPropagation(1)(graph()).log_partition - graph().log_prob(x) @ wanted.flatten()).backward()
        optimizer.step()
    close(BeliefPropagation(1)(graph()).factor_marginals[0][0], wanted, 1e-6)
