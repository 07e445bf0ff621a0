"""Samplers that run as one native loop give what they give eagerly."""

import copy

import pytest
import torch
from sampling_models import eight_schools, garch, gaussian_mixture, hidden_markov
from torch.distributions import Normal, Uniform

import torchssim as ts
from torchssim import samplers
from torchssim._base.compilation import Compiler

pytestmark = [pytest.mark.host_only, pytest.mark.filterwarnings("ignore::torchssim.ConvergenceWarning")]

CENTRE = torch.tensor([1.0, -2.0, 0.5], dtype=torch.float64)


def bent(x):
    return -0.5 * (x - CENTRE).square().sum(-1) - 0.1 * (x[..., 0] * x[..., 1]).square()


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def assert_native_equals_eager(sampler, target, init, tolerance=1e-6, **options):
    compiled = copy.deepcopy(sampler).compile()
    found, expected = (each(target, init, generator=seeded(), **options) for each in (compiled, sampler))
    assert compiled.backend.name == "native", compiled.backend.reason
    torch.testing.assert_close(found.samples, expected.samples, rtol=tolerance, atol=tolerance)
    torch.testing.assert_close(found.step_size, expected.step_size, rtol=tolerance, atol=0)
    assert torch.equal(found.num_divergences, expected.num_divergences)
    return found


@pytest.fixture
def without_inductor(monkeypatch):
    """What falls to Inductor runs eagerly, which spares the test its compilation."""
    monkeypatch.setattr(Compiler, "__call__", lambda self, function, *args, loops=False: function(*args))


@pytest.mark.parametrize("kind", [samplers.NUTS, samplers.HMC, samplers.MALA, samplers.RandomWalkMetropolis])
@pytest.mark.parametrize(
    "lead_shape",
    [(3,), *(pytest.param(shape, marks=pytest.mark.slow) for shape in [(1,), (37,), (2, 5)])],
    ids=str,
)
def test_warm_up_and_draws(kind, lead_shape):
    assert_native_equals_eager(kind(10, 30), bent, torch.randn(*lead_shape, 3), 1e-5)


def test_the_mass_of_many_entries_is_learned_from_a_chunk_in_pieces():
    """A Gaussian would hide a lost piece, as any few of its draws give the exact mass."""
    scales = torch.linspace(0.5, 2, 3000)
    sampler = samplers.MALA(5, 50)  # the shortest warm-up that has a window
    assert_native_equals_eager(sampler, lambda x: -(x / scales).cosh().sum(-1), torch.randn(3, 3000), 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("make", [garch, hidden_markov, gaussian_mixture])
def test_models_as_users_write_them(make):
    model = make(30)
    sampler = samplers.NUTS(5, 12, max_depth=4)
    assert_native_equals_eager(sampler, model.log_prob, model.init(4), constraints=model.constraints)


@pytest.mark.parametrize(
    "density",
    [
        lambda x: Uniform(-1.0, 1.0).log_prob(x).sum(-1),
        lambda x: Uniform(-1.0, 1.0).log_prob(x.T).sum(0),
        lambda x: (1 - x.square()).log().sum(-1),
        lambda x: -x.square().sum(-1) if (x > -1).all() else -x.abs().sum(-1),
    ],
    ids=["a check by chain", "a check across chains", "NaN", "a branch"],
)
def test_errors_and_branches_of_the_density(density):
    sampler = samplers.RandomWalkMetropolis(30, 0, step_size=0.5)
    draws = assert_native_equals_eager(sampler, density, torch.zeros(1, 2))
    assert 0 < draws.acceptance_rate.mean() < 1


def test_draws_do_not_depend_on_the_chunks():
    whole = samplers.NUTS(40, 30).compile()(bent, torch.zeros(3, 3), generator=seeded())
    first = samplers.NUTS(13, 30).compile()(bent, torch.zeros(3, 3), generator=seeded())
    rest = samplers.NUTS(27, 30).compile()(bent, first.state)
    assert torch.equal(torch.cat([first.samples, rest.samples], 1), whole.samples)


def test_ctrl_c_and_resuming(tmp_path):
    def interrupt(progress):
        if progress.phase == "sampling":
            raise KeyboardInterrupt

    sampler = samplers.NUTS(1500, 30).compile()
    whole = sampler(bent, torch.zeros(3, 3), generator=seeded())
    options = {"generator": seeded(), "checkpoint": tmp_path / "run.pt"}
    part = sampler(bent, torch.zeros(3, 3), callbacks=[interrupt], **options)
    assert 0 < part.samples.shape[1] < 1500
    assert torch.equal(sampler(bent, torch.zeros(3, 3), **options).samples, whole.samples)


def test_the_score_gradient():
    centre = torch.tensor([2.0], requires_grad=True)
    sampler = samplers.MALA(4000, 200).compile()
    sampler(lambda x: -0.5 * (x - 3 * centre).square().sum(-1), torch.zeros(4, 1)).mean.sum().backward()
    assert sampler.backend.name == "native"
    assert centre.grad.item() == pytest.approx(3, rel=0.1)


@pytest.mark.parametrize("in_place", [True, False])
def test_a_target_that_a_callback_changes(in_place, without_inductor):
    values = {"centre": torch.zeros(1)}

    def move(progress):
        if progress.phase == "warmup" and in_place:
            values["centre"].fill_(2)
        elif progress.phase == "warmup":
            values["centre"] = torch.full((1,), 2.0)

    sampler = samplers.MALA(300, 200).compile()
    draws = sampler(
        lambda x: -0.5 * (x - values["centre"]).square().sum(-1), torch.ones(4, 1), callbacks=[move]
    )
    assert draws.mean.item() == pytest.approx(2, abs=0.3)


def test_new_data_are_used_by_the_next_call():
    sampler = samplers.MALA(1000, 200).compile()
    for centre in (0.0, 1.0):
        draws = sampler(lambda x, centre=centre: Normal(centre, 1.0).log_prob(x).sum(-1), torch.ones(4, 1))
        assert sampler.backend.name == "native"
        assert draws.mean.item() == pytest.approx(centre, abs=0.15)


def test_the_user_can_ask_what_ran(without_inductor):
    sampler = samplers.MALA(5, 5)
    assert sampler.backend.name == "eager"
    sampler.compile()(lambda x: -torch.fft.rfft(x).abs().square().sum(-1), torch.randn(2, 4))
    assert sampler.backend.name == "inductor" and "fft" in sampler.backend.reason
    sampler(bent, torch.randn(2, 1, 2**15, 3).flatten(1, 2))
    assert sampler.backend == ("inductor", "its tensors are large")


def test_a_model_of_the_library():
    operator = ts.operators.Matrix(torch.randn(6, 4))
    posterior = ts.Model(operator, ts.likelihoods.Gaussian(0.5), ts.priors.L1(1.0))(torch.randn(6))
    assert_native_equals_eager(samplers.MALA(10, 20, num_chains=2), posterior, None)


@pytest.mark.slow
def test_names_of_variables_never_reach_the_compiler():
    name = '*/ #error "x" {0} %s'
    model = eight_schools({"y": torch.randn(8), "sigma": torch.ones(8)})
    init = model.init(2) | {name: torch.zeros(2)}
    sampler = samplers.MALA(5, 5)
    assert_native_equals_eager(
        sampler, lambda v: model.log_prob(v) - v[name] ** 2, init, constraints=model.constraints
    )
