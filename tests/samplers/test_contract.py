"""What every sampler must do, on one small posterior."""

import copy
import io

import pytest
import torch
from oracles import close, exported, seeded, short_run

import torchssim as ts
from torchssim import samplers

pytestmark = short_run
# Exchange takes a kind of problem of its own; test_exchange.py holds it to the same rules.
every = pytest.mark.parametrize(
    "sampler", [s for s in exported(samplers, samplers.Sampler) if s is not samplers.Exchange]
)


def model(std=0.5):
    blur = ts.operators.Convolution(torch.tensor([1.0, 0.5]), shape=3)
    return ts.Model(blur, ts.likelihoods.Gaussian(std), ts.priors.Gaussian(std=2.0))


def posterior(*batch):
    return model()(torch.randn(*batch, 3, generator=seeded(1)))


def run(engine, *arguments):
    return engine(*arguments, generator=seeded())


@every
def test_shapes_and_moments(sampler):
    draws = sampler(60, 5, num_chains=3)(posterior(4))
    assert draws.samples.shape == (3, 60, 4, 3)
    assert draws.converged.shape == (4,) and draws.acceptance_rate.shape == (3, 4)
    close(draws.mean, draws.samples.mean((0, 1)))
    close(draws.var, draws.samples.var((0, 1)))


@every
def test_storage_changes_no_moment(sampler):
    full = run(sampler(12, 3), posterior())
    thinned, capped, none = (
        run(sampler(12, 3, **settings), posterior())
        for settings in ({"thinning": 3}, {"max_stored_bytes": 4 * 24}, {"store_samples": False})
    )
    assert torch.equal(thinned.samples, full.samples[:, 2::3]) and torch.equal(
        capped.samples, thinned.samples
    )
    assert torch.equal(none.mean, full.mean) and torch.equal(thinned.var, full.var)
    with pytest.raises(ValueError, match="store_samples=False"):
        none.interval()


@every
def test_randomness(sampler):
    engine, before = sampler(5, 3, num_chains=2), torch.get_rng_state()
    assert torch.equal(run(engine, posterior()).samples, run(copy.deepcopy(engine), posterior()).samples)
    assert torch.equal(before, torch.get_rng_state())
    assert not torch.equal(engine(posterior()).samples, engine(posterior()).samples)


@every
def test_a_saved_state_resumes_exactly(sampler):
    file = io.BytesIO()
    torch.save(run(sampler(4, 25, num_chains=2), posterior(2)).state, file)
    file.seek(0)
    resumed = sampler(6, 25)(posterior(2), torch.load(file, weights_only=True))
    close(resumed.samples, run(sampler(10, 25, num_chains=2), posterior(2)).samples[:, 4:], 1e-12)


@every
def test_init_and_step_make_the_same_chain(sampler):
    engine, generator = sampler(3, 4, num_chains=2), seeded()
    state = engine.init(posterior())
    for index in range(7):
        state, _ = engine.step(posterior(), state, adapt=index < 4, generator=generator)
    close(state["position"], run(engine, posterior()).samples[:, -1])


@every
def test_problems_in_a_batch_stay_apart(sampler):
    def first_problem(other_std, other_y):
        y = torch.stack([torch.ones(3), torch.full((3,), other_y)])
        return run(sampler(1, 25, num_chains=2), model(torch.tensor([[0.5], [other_std]]))(y)).samples[
            :, :, 0
        ]

    close(first_problem(0.5, 1.0), first_problem(1e-3, 50.0))


@every
def test_float32_and_inference_mode(sampler):
    with torch.inference_mode():
        draws = sampler(5, 5)(model().float()(torch.randn(3, dtype=torch.float32)))
    assert draws.samples.dtype == draws.mean.dtype == draws.var.dtype == torch.float32


@every
def test_meta_device(sampler):
    y = torch.empty(2, 3, device="meta", requires_grad=True)
    sampler(4, 2, num_chains=2)(model().to("meta")(y)).mean.sum().backward()
    assert y.grad.is_meta


@every
@pytest.mark.slow
def test_compiled_equals_eager(sampler):
    eager = sampler(5, 3, num_chains=3)
    close(run(copy.deepcopy(eager).compile(), posterior(2)).samples, run(eager, posterior(2)).samples, 1e-7)


@every
def test_callbacks_follow_both_phases(sampler):
    seen = []
    draws = sampler(6, 4)(posterior(), callbacks=[seen.append])
    assert (seen[0].phase, seen[-1].phase, seen[-1].iteration) == ("warmup", "sampling", 10)
    close(seen[-1].position, draws.samples[:, -1])


@every
def test_a_short_run_is_not_trusted(sampler):
    if sampler.independent:
        assert sampler(1, 0)(posterior()).converged
        return
    with pytest.warns(ts.ConvergenceWarning):
        assert not sampler(8, 0)(posterior()).converged


@every
def test_bad_input_is_named(sampler):
    for settings in ({"num_samples": 0}, {"warmup": -1}, {"num_chains": 1.5}, {"gradient": "exact"}):
        with pytest.raises(ValueError, match=next(iter(settings))):
            sampler(**settings)
    for init in (torch.zeros(4, 2), torch.full((3,), torch.nan)):
        with pytest.raises(ValueError, match="init must"):
            sampler()(posterior(), init)
    with pytest.raises(ValueError, match="format_version 99"):
        sampler()(posterior(), sampler().init(posterior()) | {"format_version": 99})
