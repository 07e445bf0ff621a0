"""Exact chains, Gaussian belief propagation, Gibbs sampling and the CRF layer."""

import io
import math

import pytest
import scipy.sparse
import torch
from graph_oracles import Plain, neighbours, random_loops, random_tree, with_tables
from oracles import Z, array, close, finite_difference, gradient, seeded, short_run, standard_errors

import torchssim as ts
from torchssim.graphs import Chain, FactorGraph, GaussianGraph
from torchssim.layers import (
    BeliefPropagation,
    ChainForwardBackward,
    GaussianBeliefPropagation,
    GridCRF,
    Viterbi,
)
from torchssim.layers.discrete import chain as chains
from torchssim.samplers import ChromaticGibbs


@pytest.fixture(params=["scan", "loop"])
def either_way(request, monkeypatch):
    monkeypatch.setattr(chains, "_SCAN_BELOW", 10**9 if request.param == "scan" else 0)


@pytest.mark.parametrize("shared", [True, False])
def test_padded_chains_equal_enumeration(either_way, shared):
    lengths, unaries, weights = torch.tensor([6, 1, 4, 2, 5]), *torch.randn(2, 5, 6, 3)
    tables = torch.randn(1 if shared else 5, 3, 3)
    tables[:, 0, 2] = tables[:, 1, 1] = -math.inf
    unaries[torch.arange(6) >= lengths[:, None]] = math.nan
    leaves = [unaries.requires_grad_(), tables.requires_grad_()]
    problem = Chain(tables)(unaries, lengths)
    beliefs, best = ChainForwardBackward()(problem), Viterbi()(problem)
    close(BeliefPropagation(5)(problem).marginals, beliefs.marginals)
    exact = 0
    for row, length in enumerate(lengths.tolist()):
        model = Plain([3] * length, [([t, t + 1], tables[0 if shared else t]) for t in range(length - 1)])
        marginals, log_partition = model.solve(unaries[row])
        close(beliefs.marginals[row], torch.cat([marginals, torch.zeros(6 - length, 3)]))
        close(beliefs.log_partition[row], log_partition)
        x, score = model.scores(unaries[row])
        assert best.mode[row].tolist() == x[score.argmax()].tolist() + [-1] * (6 - length)
        close(problem.log_prob(best.mode)[row], score.max())
        pairs = [model.joint([t, t + 1], unaries[row]) for t in range(length - 1)]
        close(beliefs.factor_marginals[0][row], torch.stack(pairs + [torch.zeros(3, 3)] * (6 - length)))
        exact = exact + log_partition + (weights[row, :length] * marginals).sum()
    ours = beliefs.log_partition.sum() + (weights * beliefs.marginals).sum()
    for pair in zip(torch.autograd.grad(ours, leaves), torch.autograd.grad(exact, leaves), strict=True):
        close(*pair)


@pytest.mark.parametrize("length", [1, 2, 3, 1000])
def test_chains_equal_a_plain_forward_pass_in_float32(either_way, length):
    table, unaries = torch.randn(4, 4), 3 * torch.randn(length, 4)
    forward, best = unaries[0], unaries[0]
    for unary in unaries[1:]:
        forward, best = (
            (forward[:, None] + table).logsumexp(0) + unary,
            (best[:, None] + table).amax(0) + unary,
        )
    beliefs = ChainForwardBackward()(Chain(table)(unaries.float()))
    close(beliefs.log_partition, forward.logsumexp(0), 1e-5)
    close(beliefs.marginals[-1], forward.softmax(0), 1e-5)
    close(Chain(table)(unaries).log_prob(Viterbi()(Chain(table)(unaries.float())).mode), best.max(), 1e-6)


def test_viterbi_takes_one_of_tied_paths_and_reports_impossible_ones(either_way):
    chain = Chain((1 - torch.eye(2)).log())
    assert Viterbi()(chain(torch.zeros(5, 2))).mode.tolist() == [0, 1, 0, 1, 0]
    with pytest.warns(ts.ConvergenceWarning, match="impossible"):
        assert ChainForwardBackward()(chain(torch.zeros(5, 2), evidence={0: 0, 4: 1})).impossible


def precision(pairs, size):
    """Diagonally dominant."""
    matrix = torch.zeros(size, size).index_put(tuple(torch.tensor(pairs).T), torch.randn(len(pairs)))
    matrix = matrix + matrix.T
    return matrix + (1.2 * matrix.abs().sum(1) + 0.1).diag()


def test_gaussian_trees_are_exact():
    matrix, information = precision([[0, 1], [2, 1], [1, 3], [4, 3]], 6), torch.randn(2, 6)
    result = GaussianBeliefPropagation(4)(GaussianGraph(matrix)(information))
    mean = torch.linalg.solve(matrix, information.T).T
    close(result.mean, mean)
    close(result.var, matrix.inverse().diag().expand(2, -1))
    close(
        result.log_evidence, ((information * mean).sum(1) + 6 * math.log(2 * math.pi) - matrix.logdet()) / 2
    )


@pytest.mark.parametrize("mode", ["unroll", "checkpoint", "implicit"])
def test_gaussian_means_and_their_gradients_equal_a_solve(mode):
    half, information, weights = precision(neighbours(3, 4), 12) / 2, *torch.randn(2, 12)
    leaves = [half.requires_grad_(), information.requires_grad_()]
    engine = GaussianBeliefPropagation(300, damping=0.1, tolerance=1e-12, gradient=mode)
    ours = engine(GaussianGraph(half + half.T)(information)).mean
    exact = torch.linalg.solve(half + half.T, information)
    close(ours, exact)
    found, wanted = (torch.autograd.grad(weights @ x, leaves) for x in (ours, exact))
    close(found[0], wanted[0] * (half != 0), 1e-8)
    close(found[1], wanted[1], 1e-8)


@pytest.mark.host_only
def test_gaussian_precisions_in_every_form():
    matrix, information = precision(neighbours(2, 2), 5), torch.randn(5)
    for form in (matrix.to_sparse(), scipy.sparse.csr_matrix(array(matrix)), array(matrix)):
        problem = GaussianGraph(form)(information)
        close(GaussianBeliefPropagation()(problem).mean, torch.linalg.solve(matrix, information))
    close(problem(information), information @ information - information @ matrix @ information / 2)
    close(GaussianBeliefPropagation(1)(GaussianGraph(2 * torch.eye(5))(information)).mean, information / 2)
    for bad, reason in [(matrix.triu(), "symmetric"), (-matrix, "positive"), (matrix[:2], "square")]:
        with pytest.raises(ValueError, match=reason):
            GaussianGraph(bad)


@short_run
def test_gaussian_propagation_never_claims_a_wrong_mean():
    outcomes = set()
    for strength in torch.linspace(0.1, 0.9, 9):
        matrix, information = strength + (1 - strength) * torch.eye(5), torch.randn(5)
        result = GaussianBeliefPropagation(300, tolerance=1e-9)(GaussianGraph(matrix)(information))
        outcomes.add(bool(result.converged))
        if result.converged:
            close(result.mean, torch.linalg.solve(matrix, information), 1e-7)
    assert outcomes == {True, False}


@pytest.mark.parametrize("kind", ["loops", "zeros", "potts", "parity"])
def test_gibbs_marginals_are_within_their_error(kind):
    model = random_loops()
    graph = model.graph()
    if kind == "zeros":  # no two neighbours are both 1; single changes connect all such states
        model = with_tables([2] * 6, neighbours(2, 3), scale=0.3)
        for _, table in model.factors:
            table[1, 1] = -math.inf
        graph = model.graph()
    elif kind == "potts":
        model = Plain([3] * 6, [(pair, 0.6 * torch.eye(3)) for pair in neighbours(2, 3)])
        graph = ts.graphs.potts((2, 3), 3, 0.6)
    elif kind == "parity":
        model = Plain([2] * 4, [([0, 1], (1 - torch.eye(2)).log()), ([0], torch.tensor([0.0, -math.inf]))])
        graph = FactorGraph([2] * 4).add_parity_checks([[0, 1]], 1).observe({0: 0})
    unaries = 0.5 * torch.randn(len(model.states), max(model.states))
    draws = ChromaticGibbs(200, 40, num_chains=200)(graph(unaries))
    exact = model.solve(unaries)[0]
    assert draws.converged and draws.standard_error.max() < 0.01
    assert ((draws.marginals - exact).abs() <= Z * draws.standard_error + 1e-12).all()
    agree = (draws.samples[..., 0] == draws.samples[..., 3]).double().mean(1)
    assert standard_errors(agree, model.joint([0, 3], unaries).diagonal().sum()) < Z


@short_run
def test_gibbs_gradient_is_the_covariance():
    model, (unaries, weights) = random_loops(), torch.randn(2, 5, 3)
    exact = gradient(lambda u: (weights * model.solve(u)[0]).sum(), unaries / 2)
    sampler = ChromaticGibbs(50, 20, num_chains=40)
    found = gradient(
        lambda u: (weights * sampler(model.graph()(u)).marginals).sum(), unaries.expand(100, 5, 3) / 2
    )
    assert ((found.mean(0) - exact).abs() <= Z * found.std(0) / 10 + 2e-3 * exact.abs() + 1e-12).all()


@short_run
def test_gibbs_resumes_and_thins():
    problem = random_tree(zeros=0.0).graph()()
    whole, first = (ChromaticGibbs(count, 5)(problem, generator=seeded()) for count in (12, 6))
    torch.save(first.state, file := io.BytesIO())
    rest = ChromaticGibbs(6, 5)(problem, torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert torch.cat([first.samples, rest.samples], 1).equal(whole.samples)
    thinned = ChromaticGibbs(12, 5, max_stored_bytes=4 * 8 * 8 * 8)(problem, generator=seeded())
    assert thinned.thinning == 3 and thinned.samples.equal(whole.samples[:, 2::3])
    close(thinned.marginals, whole.marginals)


def test_gibbs_warns_of_stuck_chains_and_impossible_evidence():
    graph = FactorGraph([2, 2]).add_factors([[0, 1]], torch.eye(2).log())
    with pytest.warns(ts.ConvergenceWarning, match="not mixed"):
        assert not ChromaticGibbs(20, 10, num_chains=64)(graph()).converged
    with pytest.warns(ts.ConvergenceWarning, match="impossible"):
        assert not ChromaticGibbs(20, 10)(graph(evidence={0: 0, 1: 1})).converged


@pytest.mark.parametrize("compatibility", ["potts", "full"])
def test_crf_on_a_row_is_the_exact_field(compatibility):
    layer = GridCRF(3, compatibility=compatibility, coupling=0.8, contrast=0.5)
    logits, guide = torch.randn(2, 3, 1, 5), torch.randn(2, 4, 1, 5)
    steps = guide[1, :, 0].diff().square().sum(0)
    weights = 0.8 * (-0.5 * steps / steps.mean()).exp()
    model = Plain([3] * 5, [([t, t + 1], weight * torch.eye(3)) for t, weight in enumerate(weights)])
    output = layer(logits, guide)
    close(output[1, :, 0].T.exp(), model.solve(logits[1, :, 0].T)[0])
    torch.nn.functional.cross_entropy(output, torch.randint(3, (2, 1, 5))).backward()
    assert all(parameter.grad.abs().sum() > 0 for parameter in layer.parameters())


@pytest.mark.parametrize("engine", [None, ts.layers.MeanField(3)])
@pytest.mark.parametrize("classes", [2, 3])
def test_crf_gradients_reach_the_logits_of_a_volume(engine, classes):
    layer, (logits, weights) = GridCRF(classes, engine), torch.randn(2, 1, classes, 2, 2, 2)

    def loss(x):
        return (weights * layer(x)).sum()

    close(gradient(loss, logits), finite_difference(loss, logits), 1e-6)
