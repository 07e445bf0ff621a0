"""Gibbs blocks of each kind, the scans, and the rules of collapsing."""

import itertools

import pytest
import torch
from oracles import assert_mean, assert_moments, seeded, short_run
from torch.distributions import Bernoulli, Gamma, MultivariateNormal, Normal, constraints

import torchssim as ts
from torchssim import samplers
from torchssim.samplers import Block, Gibbs, PartiallyCollapsedGibbs

pytestmark = short_run


def zeros(*names, chains=128):
    return {name: torch.zeros(chains) for name in names}


def given(other, rho):
    return lambda v: Normal(rho * v[other], (1 - rho**2) ** 0.5)


@pytest.mark.parametrize(
    "sampler",
    [
        samplers.RandomWalkMetropolis(),
        samplers.HMC(),
        samplers.NUTS(max_depth=3),
        samplers.ManifoldMALA(simplified=True),
        samplers.MetropolisHastings(proposal=lambda x: x + torch.randn_like(x)),
    ],
    ids=lambda sampler: type(sampler).__name__,
)
def test_any_kernel_within_a_sweep(sampler):
    def log_prob(v):
        return Gamma(3.0, 2.0).log_prob(v["a"]) + Normal(v["a"], 1.0).log_prob(v["b"])

    gibbs = Gibbs(40, 40, blocks={"a": sampler, "b": lambda v: Normal(v["a"], 1.0)})
    draws = gibbs(
        log_prob, {"a": torch.ones(128), "b": torch.zeros(128)}, constraints={"a": constraints.positive}
    )
    assert_moments(draws.samples["a"], 1.5, 0.75)
    assert_moments(draws.samples["b"], 1.5, 1.75)


def test_conditionals_draw_from_the_given_generator():
    gibbs, before = (
        Gibbs(3, 0, blocks={"a": given("b", 0.5), "b": lambda v: torch.randn(4)}),
        torch.get_rng_state(),
    )
    first, second = (gibbs(None, zeros("a", "b", chains=4), generator=seeded()).samples for _ in range(2))
    assert torch.equal(first["a"], second["a"]) and torch.equal(before, torch.get_rng_state())
    assert first["b"].unique().numel() == 12


def test_chromatic_groups_on_a_discrete_field():
    potts, field = ts.priors.Potts(3), torch.randn(2, 3, 3)
    init = torch.zeros(512, 2, 3, dtype=torch.long)
    block = Block("x", lambda v: potts.conditional(v["x"], 0.9, field), groups=potts.groups(init))
    draws = Gibbs(30, 30, blocks=[block])(None, init)
    states = torch.tensor(list(itertools.product(range(3), repeat=6))).reshape(-1, 2, 3)
    pairs = (states[:, 0] == states[:, 1]).sum(-1) + (states[..., 1:] == states[..., :-1]).sum((1, 2))
    members = torch.nn.functional.one_hot(states)
    weights = (0.9 * pairs + (members * field).sum((1, 2, 3))).softmax(0)
    assert draws.samples.dtype == torch.long
    assert_mean(
        torch.nn.functional.one_hot(draws.samples, 3), (weights[:, None, None, None] * members).sum(0)
    )


def test_metropolis_steps_on_all_entries_of_a_group_at_once():
    """A Gaussian chain, whose even and odd entries are independent given each other."""
    precision = 2 * torch.eye(6) - 0.9 * (torch.ones(5).diag(1) + torch.ones(5).diag(-1))

    def conditional(v):
        pull = v["x"] @ (2 * torch.eye(6) - precision)
        return lambda x: x * pull - x.square()

    even = torch.arange(6) % 2 == 0
    block = Block("x", conditional, sampler=samplers.MALA(), groups=[even, ~even])
    samples = Gibbs(50, 50, blocks=[block])(None, torch.zeros(256, 6)).samples
    assert_mean(samples[..., :, None] * samples[..., None, :], precision.inverse())


@pytest.mark.parametrize(
    "sampler", [samplers.Cholesky, samplers.Circulant, samplers.PerturbationOptimization, samplers.RJPO]
)
def test_a_gaussian_sampler_as_a_block(sampler):
    """m ~ N(0, 1), x ~ N(m, I) and y ~ N(x, I), so that all is Gaussian."""
    y = torch.tensor([2.0, -1.0])

    def image(v):
        return ts.Model(
            ts.operators.Identity(2), ts.likelihoods.Gaussian(), ts.priors.Gaussian(v["m"][:, None])
        )(y)

    blocks = [Block("x", image, sampler=sampler()), Block("m", lambda v: Normal(v["x"].sum(-1) / 3, 3**-0.5))]
    draws = Gibbs(20, 15, blocks=blocks)(None, {"x": torch.zeros(256, 2), "m": torch.zeros(256)})
    assert_moments(draws.samples["m"], 0.25, 0.5)
    assert_moments(draws.samples["x"], (y + 0.25) / 2, 0.625)


def test_an_adaptive_scan_visits_slow_blocks_more():
    blocks = {
        "a": given("b", 0.98),
        "b": given("a", 0.98),
        "c": lambda v: Normal(0.0, 1.0),
        "d": given("c", 0.0),
    }
    start = MultivariateNormal(torch.zeros(2), torch.tensor([[1, 0.98], [0.98, 1]])).sample((256,))
    init = zeros("c", "d", chains=256) | {"a": start[:, 0], "b": start[:, 1]}
    draws = Gibbs(100, 150, blocks=blocks, scan="adaptive")(None, init)
    slow, fast = draws.state["tuning"]["probabilities"].split(2)
    assert slow.min() > 3 * fast.max()
    assert_mean(draws.samples["a"] * draws.samples["b"], 0.98)


@pytest.mark.parametrize("validated", [True, False])
def test_one_chain_whose_conditional_fails_leaves_the_others_alone(validated):
    blocks = {"a": lambda v: Normal(0.0, torch.where(v["a"] > 2, -1.0, 1.0), validate_args=validated)}
    with pytest.warns(ts.ConvergenceWarning, match="NaN, or raised"):
        draws = Gibbs(20, 0, blocks=blocks)(None, zeros("a", chains=32))
    assert 0 < draws.stats["failure"].bool().sum() < 32 and draws.samples["a"].isfinite().all()


def test_collapsing_frees_a_pinned_variable():
    marginal = Block("a", lambda v: Normal(0.0, 1.0), collapsed="b")
    samples = PartiallyCollapsedGibbs(50, 0, blocks=[marginal, Block("b", given("a", 0.999))])(
        None, zeros("a", "b")
    ).samples
    plain = Gibbs(50, 0, blocks={"a": given("b", 0.999), "b": given("a", 0.999)})(
        None, zeros("a", "b")
    ).samples
    assert_mean(samples["a"] * samples["b"], 0.999)
    assert ts.diagnostics.ess(samples["a"]) > 10 * ts.diagnostics.ess(plain["a"])


def test_only_orders_that_keep_the_target_are_taken():
    """Algorithm 4 of the survey, in every order. Each is run as a linear map on the exact covariance."""
    covariance = torch.tensor([[1.0, 0.8, 0.4], [0.8, 1.0, 0.3], [0.4, 0.3, 1.0]])
    steps = {0: [2], 1: [0, 2], 2: [0, 1]}  # what each variable is drawn given
    for order in itertools.permutations(steps):
        after = covariance
        for index in order:
            seen, move = steps[index], torch.eye(3)
            move[index] = 0
            move[index, seen] = torch.linalg.solve(covariance[seen][:, seen], covariance[seen, index])
            after = move @ after @ move.T
            after[index, index] += 1 - move[index] @ covariance[index]
        blocks = [Block("abc"[i], given("c", 0), collapsed="b" if i == 0 else ()) for i in order]
        if torch.allclose(after, covariance):
            assert len(PartiallyCollapsedGibbs(blocks=blocks).blocks) == 3
        else:
            with pytest.raises(ValueError, match="changes the target"):
                PartiallyCollapsedGibbs(blocks=blocks)


def test_other_misuses_of_collapsing_are_refused():
    marginal = Block("a", given("b", 0.5), collapsed="b")
    with pytest.raises(ValueError, match="needs an exact draw"):
        PartiallyCollapsedGibbs(blocks=[marginal, Block("b", sampler=samplers.MALA())])
    with pytest.raises(ValueError, match="need PartiallyCollapsedGibbs"):
        Gibbs(blocks=[marginal])
    with pytest.raises(ValueError, match="reads 'b', which its block has collapsed"):
        PartiallyCollapsedGibbs(blocks=[marginal, Block("b", given("a", 0.5))])(None, zeros("a", "b"))


@pytest.mark.parametrize(
    ("blocks", "message"),
    [
        ({"a": given("b", 0.5)}, "none updates 'b'"),
        ({"a": given("b", 0.5), "c": given("a", 0.5)}, "names 'c'"),
        ({("a", "b"): given("b", 0.5)}, "for each variable"),
        ({"a": lambda v: torch.zeros(3), "b": given("a", 0.5)}, r"tensor of shape \(128,\)"),
        ({"a": samplers.MALA(), "b": given("a", 0.5)}, "needs a conditional"),
        ({"a": 3}, "conditional must be"),
    ],
)
def test_bad_blocks_are_named(blocks, message):
    with pytest.raises(ValueError, match=message):
        Gibbs(2, 0, blocks=blocks)(None, zeros("a", "b"))


def test_a_gradient_without_the_joint_density_raises():
    p = torch.tensor(0.3, requires_grad=True)
    draws = Gibbs(5, 0, blocks={"a": lambda v: Bernoulli(p)})(None, zeros("a"))
    with pytest.raises(RuntimeError, match="joint log-density"):
        (draws.mean["a"] + p).backward()


def test_a_block_is_judged_by_itself(float32):
    def narrow(v):
        return -(v["m"] - 1).square() * 1e4

    coin = {"z": lambda v: Bernoulli(0.5), "m": samplers.MALA(step_size=0.1)}
    with pytest.warns(ts.ConvergenceWarning, match="block of m: Some chains accept almost nothing"):
        assert not Gibbs(50, 0, blocks=coin)(narrow, zeros("z", "m")).converged
    walks = dict.fromkeys("zm", samplers.RandomWalkMetropolis())
    with pytest.warns(ts.ConvergenceWarning, match="too large for its precision"):
        Gibbs(5, 0, blocks=walks)(lambda v: -v["z"].square() - v["m"].square() - 1e8, zeros("z", "m"))


def test_an_exact_conditional_is_truncated_by_constraints():
    gibbs = Gibbs(20, 20, blocks={"x": lambda v: Normal(0.0, 1.0)})
    draws = gibbs(None, torch.ones(256), constraints=constraints.positive)
    assert_moments(draws.samples, (2 / torch.pi) ** 0.5, 1 - 2 / torch.pi)
