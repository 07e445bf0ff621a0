"""Message passing says when it is exact, decodes a consistent state, and leaves an unstable symmetry."""

import itertools
import math

import pytest
import torch
from graph_oracles import Plain, neighbours, random_loops, random_tree
from oracles import close

import torchssim as ts
from torchssim import graphs
from torchssim.layers import BeliefPropagation, DoubleLoopBP, JunctionTree, MeanField
from torchssim.layers.discrete import modes


def differ(count):
    return (1 - torch.eye(count)).log()


def max_product(problem, num_layers=40, **settings):
    return BeliefPropagation(num_layers, rule="max-product", **settings)(problem)


@pytest.mark.parametrize("layer", [BeliefPropagation, DoubleLoopBP, MeanField])
def test_a_result_is_right_wherever_it_claims_to_be_exact(layer):
    model = random_loops(scale=0.8)
    observed = torch.cartesian_prod(*[torch.tensor([False, True])] * 5)
    problem = model.graph()(evidence=torch.where(observed, 1, -1))
    beliefs, right = layer(400, tolerance=1e-7)(problem), JunctionTree()(problem)
    errors = (beliefs.marginals - right.marginals).abs().amax((-2, -1))
    assert beliefs.converged.all() and 0 < beliefs.exact.sum() < 32
    assert torch.equal(beliefs.exact, errors < 1e-5)


def test_a_tree_is_exact_only_once_the_messages_have_crossed_it():
    problem = graphs.ising(12, 2.0)(evidence={0: 1})
    assert BeliefPropagation(11)(problem).exact and not BeliefPropagation(5)(problem).exact
    assert ts.layers.Viterbi()(problem).exact and ts.layers.ChainForwardBackward()(problem).exact
    assert not ts.samplers.ChromaticGibbs(200, 20)(graphs.ising(2, 0.1)()).exact


def test_gaussian_variances_are_exact_only_on_a_tree():
    chain = 3 * torch.eye(4) + torch.ones(3).diag(1) + torch.ones(3).diag(-1)
    for precision, expected in ((chain, True), (chain + 0.3, False)):
        found = ts.layers.GaussianBeliefPropagation(tolerance=1e-9)(
            graphs.GaussianGraph(precision)(torch.ones(4))
        )
        assert found.exact == expected == torch.allclose(found.var, precision.inverse().diag())


@pytest.mark.parametrize("settings", [{}, {"num_layers": 2}, {"damping": 0.5, "tolerance": 1e-2}])
def test_max_product_finds_the_optimum_of_a_tree_full_of_ties(settings):
    for _ in range(10):
        tree = random_tree(7, most_states=3)
        model = Plain(tree.states, [(scope, table.round()) for scope, table in tree.factors])
        problem = model.graph()()
        close(problem.log_prob(max_product(problem, **settings).mode), model.scores()[1].max())


@pytest.mark.parametrize("length", [20, 150])
def test_max_product_colours_a_path(length, float32):
    problem = graphs.grid(length, differ(2))(torch.zeros(2, length, 2))
    assert not problem.log_prob(max_product(problem).mode).any()


@pytest.mark.parametrize(("side", "colours"), [(3, 3), (26, 2), (16, 3)])
def test_max_product_colours_a_grid_of_any_width(side, colours):
    pairs = torch.randperm(side**2)[torch.tensor(neighbours(side, side))]
    problem = graphs.FactorGraph([colours] * side**2).add_factors(pairs, differ(colours))()
    beliefs = max_product(problem, 10)
    assert problem.log_prob(beliefs.mode) == 0 and beliefs.converged and not beliefs.exact


def test_the_search_backtracks_and_agrees_with_enumeration(monkeypatch):
    monkeypatch.setattr(modes, "_TO_AVOID_ZEROS", 1)
    for _ in range(10):
        problem = random_loops(zeros=0.6, scale=0.0).graph()()
        assert problem.log_prob(max_product(problem, 1).mode) == 0


@pytest.mark.parametrize("limit", [1, 2**22])
def test_a_mode_of_probability_zero_warns(limit, monkeypatch):
    monkeypatch.setattr(modes, "_TO_AVOID_ZEROS", limit)
    graph = graphs.FactorGraph([4] * 4).add_factors(list(itertools.combinations(range(4), 2)), differ(4))
    unaries = torch.zeros(2, 4, 4)
    unaries[0, :, 3] = -math.inf
    with pytest.warns(ts.ConvergenceWarning, match="probability zero"):
        beliefs = max_product(graph(unaries))
    assert beliefs.converged.tolist() == [False, True] and beliefs.mode[1].sort().values.tolist() == [
        0,
        1,
        2,
        3,
    ]


@pytest.mark.parametrize("layer", [MeanField, BeliefPropagation, DoubleLoopBP])
@pytest.mark.parametrize(
    ("graph", "num_ground_states"),
    [(graphs.ising((6, 6), 1.5), 2), (graphs.ising((5, 4), -1.5), 2), (graphs.potts((4, 4), 3, 3.0), 3)],
    ids=["ferromagnet", "antiferromagnet", "potts"],
)
def test_an_unstable_symmetric_point_is_left_for_a_ground_state(layer, graph, num_ground_states):
    problem = graph.double()()
    beliefs = layer(tolerance=1e-4)(problem)
    assert beliefs.converged and beliefs.marginals.amax(-1).min() > 0.95
    gap = JunctionTree()(problem).log_partition - beliefs.log_partition
    assert abs(gap - math.log(num_ground_states)) < 0.1


def test_a_symmetry_among_variables_is_left_too():
    problem = graphs.ising((4, 4), -1.0, field=0.05)()
    beliefs = BeliefPropagation(300, damping=0.5, tolerance=1e-4)(problem)
    assert abs(JunctionTree()(problem).log_partition - beliefs.log_partition - math.log(2)) < 0.1


@pytest.mark.parametrize("layer", [MeanField, BeliefPropagation])
@pytest.mark.parametrize("gradient", ["unroll", "implicit"])
def test_a_stable_symmetric_point_stays_and_the_batch_is_independent(layer, gradient):
    unaries = torch.zeros(3, 16, 2)
    unaries[2] = torch.randn(16, 2)
    coupling, solve = torch.tensor([[0.15], [1.0], [0.3]]), layer(tolerance=1e-9, gradient=gradient)
    beliefs = solve(graphs.ising((4, 4), coupling)(unaries.requires_grad_()))
    assert (beliefs.marginals[0] - 0.5).abs().max() < 1e-15 and beliefs.marginals[1].max() > 0.99
    close(beliefs.marginals[2], solve(graphs.ising((4, 4), 0.3)(unaries[2])).marginals)
    close(torch.autograd.grad(beliefs.log_partition.sum(), unaries)[0], beliefs.marginals, 1e-6)


def test_a_run_too_short_to_leave_has_not_converged():
    assert not BeliefPropagation(2)(graphs.ising((6, 6), 0.6)()).converged


@pytest.mark.parametrize("rule", ["sum-product", "max-product"])
@pytest.mark.parametrize("in_a_table", [False, True])
def test_the_stronger_of_two_huge_preferences_wins_across_a_hard_constraint(rule, in_a_table, float32):
    graph = graphs.FactorGraph([2, 2, 2]).add_factors([[0, 1]], torch.eye(2).log())
    unaries = torch.tensor([[0.0, 0.0], [-1e7, 0.0], [0.0, 0.0]])
    if in_a_table:
        graph.add_factors([[2, 0]], torch.tensor([[0.0, -1e9], [0.0, -1e9]]))
    else:
        unaries[0, 1] = -1e9
    beliefs = BeliefPropagation(10, rule=rule)(graph(unaries))
    assert beliefs.converged
    close(beliefs.marginals[:2, 0], [1.0, 1.0])
