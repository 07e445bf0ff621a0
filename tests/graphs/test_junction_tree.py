"""The junction tree, against enumeration."""

import copy
import itertools
import math
import pickle

import pytest
import torch
from graph_oracles import below, neighbours, random_loops, with_tables
from oracles import Z, close, finite_difference, gradient, seeded
from torch.autograd import forward_ad

import torchssim as ts
from torchssim.layers import JunctionTree
from torchssim.layers.junction import plan, solver


@pytest.fixture(params=["indexed", "strided", "mixed"])
def every_path(request, monkeypatch):
    """Small models take the code of large ones: cliques of their own, evidence taken out, and batches in parts."""
    if request.param != "indexed":
        monkeypatch.setattr(plan, "_SMALL_CLIQUE", 0 if request.param == "strided" else 12)
        monkeypatch.setattr(solver, "_SMALL_GRAPH", 0)
        monkeypatch.setattr(solver, "_CACHED_ENTRIES", 200)
    plan.plan_for.cache_clear()
    yield
    plan.plan_for.cache_clear()


def random_model(size=8, zeros=0.15):
    states = [1 + below(3) for _ in range(size)]
    scopes = [torch.randperm(size)[: 1 + below(3)].tolist() for _ in range(2 + below(10))]
    return with_tables(states, scopes, zeros)


def with_evidence(unaries, evidence):
    ruled_out = (evidence[..., None] >= 0) & (evidence[..., None] != torch.arange(unaries.shape[-1]))
    return unaries.masked_fill(ruled_out, -math.inf)


def possible_evidence(model, count, observed):
    x, score = model.scores()
    return torch.where(observed, x[score.softmax(0).multinomial(count, replacement=True)], -1)


def test_everything_on_random_graphs(every_path):
    for _ in range(12):
        model = random_model()
        unaries = torch.randn(3, 8, max(model.states))
        evidence = possible_evidence(model, 3, (torch.rand(8) < 0.3) | (torch.rand(3, 8) < 0.1))
        problem = model.graph()(unaries, evidence)
        beliefs, best = JunctionTree()(problem), JunctionTree(rule="max-product")(problem)
        assert beliefs.exact.all() and beliefs.converged.all() and best.log_partition is None
        for row, own in enumerate(with_evidence(unaries, evidence)):
            marginals, log_partition = model.solve(own)
            alone = model.graph()(unaries[row], evidence[row])
            for rule, batched in (("sum-product", beliefs), ("max-product", best)):
                close(JunctionTree(rule=rule)(alone).log_marginals, batched.log_marginals[row])
            close(JunctionTree()(alone).log_partition, log_partition)
            close(beliefs.marginals[row], marginals)
            assert torch.equal(beliefs.log_marginals[row].isinf(), marginals == 0)
            close(beliefs.log_partition[row], log_partition)
            close(best.marginals[row], model.max_marginals(own))
            for found in (beliefs, best):
                close(problem.log_prob(found.mode)[row], model.scores(own)[1].max())
            for (scope, _), joint in zip(model.factors, beliefs.factor_marginals, strict=True):
                close(joint[row, 0], model.joint(scope, own))


def test_samples_follow_the_joint_distribution(every_path):
    model, count = random_loops(zeros=0.2), 20_000
    evidence = possible_evidence(model, 2, torch.arange(5) == 1)
    beliefs = JunctionTree()(model.graph()(evidence=evidence))
    samples = beliefs.sample(count, seeded())
    assert samples.shape == (count, 2, 5) and torch.equal(samples, beliefs.sample(count, seeded()))
    for row, own in enumerate(with_evidence(torch.zeros(5, 3), evidence)):
        x, score = model.scores(own)
        expected = count * score.softmax(0)
        seen = (samples[:, row, None] == x).all(-1).sum(0)
        assert not seen[expected == 0].any()
        assert ((seen - expected).abs() <= Z * (expected.sqrt() + 1)).all()


def test_gradients_under_hard_zeros(every_path):
    model = random_loops(zeros=0.2)
    evidence, weights = possible_evidence(model, 1, torch.arange(5) == 3)[0], torch.randn(5, 3)

    def loss(table):
        beliefs = JunctionTree()(model.graph().add_factors([[1, 3]], table)(evidence=evidence))
        return (weights * beliefs.marginals).sum() + beliefs.factor_marginals[2].square().sum()

    def log_partition(unaries):
        return JunctionTree()(model.graph()(unaries)).log_partition

    table, unaries = torch.randn(3, 3), torch.randn(5, 3)
    close(gradient(loss, table), finite_difference(loss, table), 1e-7)
    close(gradient(log_partition, unaries), model.solve(unaries)[0])
    hessian = torch.autograd.functional.hessian
    close(hessian(log_partition, unaries), hessian(lambda u: model.solve(u)[1], unaries))


def test_forward_derivatives_and_transforms_of_a_single_problem(every_path):
    model = random_loops(zeros=0.2)
    unaries, direction = torch.randn(2, 5, 3)
    marginals = model.solve(unaries)[0]

    def log_partition(unaries):
        return JunctionTree()(model.graph()(unaries)).log_partition

    close(torch.func.grad(log_partition)(unaries), marginals)
    close(torch.func.jvp(log_partition, (unaries,), (direction,))[1], (marginals * direction).sum())
    with forward_ad.dual_level():
        found = forward_ad.unpack_dual(log_partition(forward_ad.make_dual(unaries, direction)))
    close(found.tangent, (marginals * direction).sum())


def test_every_kind_of_factor_with_batched_tables(every_path):
    graph = ts.graphs.ising((2, 3), torch.randn(2, 1, 7), field=0.3)
    graph.add_parity_checks([[0, 2, 4], [1, 3, 5]], torch.tensor([[0, 1], [1, 1], [0, 0]]))
    problem = graph.add_factors([[0, 5], [2, 3]], torch.randn(2, 2))(evidence={4: 1})
    x = torch.cartesian_prod(*[torch.arange(2)] * 6)
    score = problem.log_prob(x[:, None, None])
    beliefs = JunctionTree()(problem)
    close(beliefs.log_partition, score.logsumexp(0))
    close(beliefs.marginals[..., 1], torch.einsum("nab,nv->abv", score.softmax(0), x.double()))
    close(problem.log_prob(beliefs.mode), score.amax(0))
    close(beliefs.factor_marginals[-1][..., 1, :, :].sum(-1), beliefs.marginals[..., 2, :])


def test_a_contradiction_around_a_loop_is_found_and_spares_the_batch(every_path):
    triangle = ts.graphs.FactorGraph([3] * 3).add_factors([[0, 1], [1, 2], [0, 2]], (1 - torch.eye(3)).log())
    unaries = torch.zeros(2, 3, 3)
    unaries[0, :, 2] = -math.inf
    with pytest.warns(ts.ConvergenceWarning, match="impossible"):
        beliefs = JunctionTree()(triangle(unaries.requires_grad_()))
    assert beliefs.impossible.tolist() == [True, False] and not beliefs.marginals[0].any()
    close(beliefs.log_partition, [-math.inf, math.log(6)])
    assert (beliefs.sample(4)[:, 0] == -1).all() and beliefs.mode.shape == (2, 3)
    assert torch.autograd.grad(beliefs.marginals.square().sum(), unaries)[0].isfinite().all()


def test_float32_on_a_long_chain_with_large_potentials(float32):
    problem = ts.graphs.Chain(3 * torch.randn(3, 3) + 500)
    unaries, lengths = 60 * torch.randn(2, 300, 3), torch.tensor([300, 120])
    found = JunctionTree()(problem(unaries, lengths))
    right = ts.layers.ChainForwardBackward()(problem(unaries.double(), lengths))
    close(found.marginals.double(), right.marginals, 1e-3)
    close(found.log_marginals.double(), right.log_marginals, 1e-3)
    close(found.log_partition.double(), right.log_partition, 1e-6)
    assert torch.equal(found.mode, ts.layers.Viterbi()(problem(unaries.double(), lengths)).mode)
    assert (found.sample(2)[:, 1, 120:] == -1).all()


def test_a_wide_graph_is_refused_with_its_size_and_the_alternatives():
    with pytest.raises(ValueError, match=r"needs more than .* entries.*268435456.*BeliefPropagation"):
        JunctionTree()(ts.graphs.ising((200, 200), 0.1)())
    complete = ts.graphs.FactorGraph([2] * 10).add_factors(
        list(itertools.combinations(range(10), 2)), torch.eye(2)
    )
    with pytest.raises(ValueError, match=r"2\^10\.0"):
        JunctionTree(max_entries=1023)(complete())
    assert JunctionTree(max_entries=1024)(complete()).exact


def test_evidence_is_absorbed_even_if_each_problem_has_its_own():
    model = with_tables([2] * 12, [list(pair) for pair in itertools.combinations(range(12), 2)])
    observed = torch.stack([torch.arange(12) < 7, torch.arange(12) > 4, torch.arange(12) < 7])
    evidence = possible_evidence(model, 3, observed)
    unaries = torch.randn(3, 12, 2, requires_grad=True)
    beliefs = JunctionTree(max_entries=32)(model.graph()(unaries, evidence))
    right = torch.stack([model.solve(own)[0] for own in with_evidence(unaries.detach(), evidence)])
    close(beliefs.marginals, right)
    close(torch.autograd.grad(beliefs.log_partition.sum(), unaries)[0], right)
    assert torch.equal(beliefs.sample(1)[0][observed], evidence[observed])


def test_evidence_that_is_written_as_factors_is_absorbed():
    graph = ts.graphs.FactorGraph([2] * 40).add_factors(
        list(itertools.combinations(range(40), 2)), torch.eye(2)
    )
    graph.add_factors(torch.arange(1, 40)[:, None], torch.tensor([0.0, -math.inf]))
    close(JunctionTree()(graph()).log_marginals[0].diff(), [-39.0])


def test_a_new_batch_or_an_equal_graph_reuses_the_plan():
    def solve(batch):
        evidence = torch.where(torch.arange(300) % 7 == 0, torch.randint(2, (batch, 300)), -1)
        JunctionTree()(ts.graphs.ising((3, 100), torch.randn(()))(evidence=evidence))
        return plan.plan_for.cache_info().misses

    assert solve(2) == solve(5)


@pytest.mark.slow
def test_a_strip_is_eliminated_along_its_length_however_it_is_numbered():
    pairs = torch.randperm(8 * 30)[torch.tensor(neighbours(8, 30))]
    graph = ts.graphs.FactorGraph([2] * 240).add_factors(pairs, 0.3 * torch.eye(2))
    rows = ts.graphs.potts((30, 8), 2, 0.3).merge(torch.arange(240).view(30, 8))
    right = ts.layers.BeliefPropagation(30)(rows()).log_partition
    close(JunctionTree(max_entries=240 * 2**9)(graph()).log_partition, right)


def test_a_result_outlives_training_and_pickling():
    graph = ts.graphs.ising((2, 2), 0.5, field=1.0, learnable=True)
    with torch.no_grad():
        beliefs = JunctionTree()(graph())
        graph.groups[1].weight.neg_()
    for kept in (pickle.loads(pickle.dumps(beliefs)), copy.deepcopy(beliefs), beliefs):
        assert kept.mode.tolist() == [1] * 4 and kept.exact


def test_other_results_cannot_be_sampled():
    with pytest.raises(ValueError, match="JunctionTree"):
        ts.layers.BeliefPropagation()(ts.graphs.ising(3, 0.1)()).sample(1)
