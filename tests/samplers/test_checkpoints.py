"""A run that is stopped anywhere, and made again, gives the draws of an unbroken one."""

import signal

import pytest
import torch
from oracles import exported, gaussian_model, seeded, short_run
from torch.distributions import Gamma, constraints

import torchssim as ts
from torchssim import samplers

pytestmark = short_run


class Killed(Exception):
    pass


def killer(iteration):
    def callback(progress):
        if progress.iteration >= iteration:
            raise Killed

    return [callback]


def posterior(shift=0.0):
    blur = ts.operators.Convolution(torch.tensor([1.0, 0.5]), shape=3)
    model = ts.Model(blur, ts.likelihoods.Gaussian(0.5), ts.priors.Gaussian(std=2.0))
    return model(torch.randn(2, 3, generator=seeded(1)) + shift)


def assert_resumes(engine, path, stops, *arguments, **keywords):
    whole = engine(*arguments, generator=seeded(), **keywords)
    keywords["checkpoint"] = samplers.Checkpoint(path, seconds=0)
    for stop in stops:
        with pytest.raises(Killed):
            engine(
                *arguments,
                generator=seeded(0 if stop == stops[0] else stop),
                callbacks=killer(stop),
                **keywords,
            )
    resumed = engine(*arguments, generator=seeded(99), **keywords)
    for name in ("samples", "mean", "var", "stats", "sample_stats", "converged"):
        torch.testing.assert_close(getattr(resumed, name), getattr(whole, name), rtol=0, atol=0)
    assert torch.equal(resumed.state["generator"], whole.state["generator"])


QUICK = (samplers.MALA, samplers.SKROCK, samplers.RJPO)


@pytest.mark.parametrize(
    "sampler",
    [
        kind if kind in QUICK else pytest.param(kind, marks=pytest.mark.slow)
        for kind in exported(samplers, samplers.Sampler)
        if kind is not samplers.Exchange
    ],
)
def test_in_warm_up_in_sampling_and_at_the_end(sampler, tmp_path):
    assert_resumes(sampler(60, 30, num_chains=2, thinning=7), tmp_path / "run.pt", (1, 40, 90), posterior())


def test_constrained_variables_and_unknown_values(tmp_path):
    def log_prob(v):
        return Gamma(2.0, 1.0).log_prob(v["scale"]) - (v["x"] / v["scale"]).square() / 2

    init, positive = {"scale": torch.ones(2), "x": torch.zeros(2)}, {"scale": constraints.positive}
    assert_resumes(samplers.MALA(40, 30), tmp_path / "a.pt", (40,), log_prob, init, constraints=positive)
    model = gaussian_model(torch.eye(3), 1.0, 1.0)
    model.likelihood = ts.likelihoods.Gaussian(precision=Gamma(2.0, 1.0))
    assert_resumes(samplers.Gibbs(30, 5), tmp_path / "b.pt", (10,), model(torch.ones(3)))


def test_a_failed_write_keeps_the_last_checkpoint(tmp_path, monkeypatch):
    path, engine = tmp_path / "run.pt", samplers.MALA(60, 0)
    with pytest.raises(Killed):
        engine(posterior(), callbacks=killer(1), checkpoint=samplers.Checkpoint(path, 0))
    before = path.read_bytes()

    def half_a_file(_, file):
        file.write_bytes(before[:100])
        raise OSError("No space left on device")

    monkeypatch.setattr(torch, "save", half_a_file)
    with pytest.raises(OSError, match="No space"):
        engine(posterior(), checkpoint=path)
    assert path.read_bytes() == before and list(tmp_path.iterdir()) == [path]


def test_another_runs_file_is_refused_and_left_alone(tmp_path):
    path, notes = tmp_path / "run.pt", tmp_path / "notes.txt"
    samplers.MALA(5, 0)(posterior(), checkpoint=path)
    notes.write_text("mine")
    for engine, target, file, message in (
        (samplers.MALA(6, 0), posterior(), path, "num_samples 5, not 6"),
        (samplers.ULA(5, 0), posterior(), path, "sampler MALA, not ULA"),
        (samplers.MALA(5, 0), posterior(1.0), path, "another target"),
        (samplers.MALA(5, 0), posterior(), notes, "not a sampler's checkpoint"),
    ):
        with pytest.raises(ValueError, match=message):
            engine(target, checkpoint=file)
    assert notes.read_text() == "mine"


def test_pathwise_gradients_are_refused(tmp_path):
    with pytest.raises(ValueError, match="no_grad"):
        samplers.ULA(5, 0)(posterior(torch.zeros((), requires_grad=True)), checkpoint=tmp_path / "run.pt")


def graph():
    return ts.graphs.ising((3, 3), coupling=0.2, field=0.1)()


@pytest.fixture
def ctrl_c():
    """Gives callbacks that press it at an iteration."""
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield lambda at: [lambda progress: progress.iteration >= at and signal.raise_signal(signal.SIGINT)]
    signal.signal(signal.SIGINT, handler)


@pytest.mark.parametrize(("kind", "build"), [(samplers.MALA, posterior), (samplers.ChromaticGibbs, graph)])
def test_ctrl_c_keeps_the_draws_and_the_run_carries_on_exactly(kind, build, ctrl_c, tmp_path):
    sampler, path = kind(100, 25, num_chains=2), tmp_path / "run.pt"
    whole = sampler(build(), generator=seeded())
    with pytest.warns(ts.ConvergenceWarning, match="interrupted"):
        part = sampler(build(), generator=seeded(), callbacks=ctrl_c(75), checkpoint=path)
    assert torch.equal(part.samples, whole.samples[:, :50])
    assert torch.equal(kind(50)(build(), part.state).samples, whole.samples[:, 50:])
    resumed = sampler(build(), generator=seeded(9), checkpoint=path)
    assert torch.equal(resumed.samples, whole.samples) and torch.equal(resumed.mean, whole.mean)


def test_ctrl_c_in_warm_up_saves_and_is_raised(ctrl_c, tmp_path):
    sampler, path = samplers.MALA(10, 60), tmp_path / "run.pt"
    with pytest.raises(KeyboardInterrupt):
        sampler(posterior(), generator=seeded(), callbacks=ctrl_c(1), checkpoint=path)
    resumed = sampler(posterior(), generator=seeded(9), checkpoint=path)
    assert torch.equal(resumed.samples, sampler(posterior(), generator=seeded()).samples)


def test_ctrl_c_stops_an_estimator_that_samples(ctrl_c):
    class Interrupted(samplers.MALA):
        def forward(self, *arguments, **keywords):
            return super().forward(*arguments, **keywords, callbacks=ctrl_c(1))

    model = ts.Model(ts.operators.Identity(3), ts.likelihoods.Gaussian(learnable=True), ts.priors.Gaussian())
    with pytest.raises(KeyboardInterrupt):
        ts.estimation.MonteCarloEM(sampler=Interrupted(60, 0))(model(torch.ones(3)))
