"""What every exported filter promises."""

import copy
import io

import pytest
import torch
from filter_signals import every_filter, in_chunks, misalignment, problem, sparse_response
from oracles import close, exported, finite_difference, gradient

import torchssim as ts
from torchssim import filters
from torchssim._native import Unsupported
from torchssim.filters import stepwise

real_and_complex = pytest.mark.parametrize(
    "dtype", [torch.float64, torch.complex128], ids=["real", "complex"]
)


def build(kind, **settings):
    """With six taps, and with dual variables where the filter can have them."""
    if kind in (filters.PrimalDual, filters.AcceleratedForwardBackward):
        settings["prior"] = ts.priors.L1(1e-3) + ts.priors.TotalVariation(1e-3)
    if kind is filters.FrequencyDomain:
        settings |= {"block_size": 4, "robustness": 0.1}
    if kind is filters.Kalman:
        settings |= {"block_size": 2}
    return kind(6, **settings)


def rate(engine):
    """The name and the value of what sets the filter's speed."""
    name = "forgetting" if isinstance(engine, filters.RLS) else "step_size"
    return name, getattr(engine, name).detach()


@every_filter
def test_defaults_identify_a_response(kind, float32):
    x, d = problem(900, num_taps=16, noise=0.01)
    out = kind(16)(x, d)
    assert misalignment(out.taps, sparse_response(16)) < -25
    assert out.error.dtype == out.taps.dtype == torch.float32 and not out.diverged
    assert out.output.shape == out.error.shape == (900,) and out.taps.shape == (16,)


@every_filter
@real_and_complex
def test_chunks_of_any_size_give_the_same_result(kind, dtype):
    engine, (x, d) = build(kind), problem(2, 300, dtype=dtype)
    name, value = rate(engine)
    values = {name: value * (1 - 0.1 * torch.rand(2, 300))}
    sizes = [0, 1, 1, 2, 0, *torch.randint(1, 20, (6,)).tolist(), 65]
    whole, parts = engine(x, d, **values), in_chunks(engine, x, d, [*sizes, 300 - sum(sizes)], **values)
    close(torch.cat([part.error for part in parts], -1), whole.error)
    close(torch.cat([part.output for part in parts], -1), whole.output)
    close(parts[-1].taps, whole.taps)
    assert parts[-1].state["num_samples"] == 300


@every_filter
def test_streams_are_independent_and_broadcast(kind):
    engine, x, d = (
        build(kind),
        torch.randn(2, 1, 70) * torch.tensor([1, 0.01])[:, None, None],
        torch.randn(3, 70),
    )
    name, value = rate(engine)
    values = value * torch.tensor([[1.0], [0.9], [0.8]])
    out = engine(x, d, **{name: values})
    assert out.error.shape == (2, 3, 70) and out.taps.shape == (2, 3, 6) and out.diverged.shape == (2, 3)
    for i, j in ((0, 0), (1, 2)):
        alone = build(kind, **{name: values[j].item()})(x[i, 0], d[j])
        close(out.error[i, j], alone.error)
        close(out.taps[i, j], alone.taps)


@every_filter
def test_a_saved_state_resumes_and_is_left_unchanged(kind):
    engine, (x, d), file = build(kind), problem(50), io.BytesIO()
    first = engine(x[:21], d[:21])
    torch.save(first.state, file)
    first.taps.zero_()
    loaded = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    expected = engine(x, d).error[21:]
    for state in (loaded, first.state, first.state):
        close(build(kind)(x[21:], d[21:], state=state).error, expected)
    close(engine(x[21:].expand(2, -1), d[21:], state=loaded).error[1], expected)
    close(engine(x[21:] + 0j, d[21:], state=loaded).error, expected)
    close(engine(x[21:].float(), d[21:].float(), state=loaded).error, expected, 1e-3)


@every_filter
@real_and_complex
def test_gradients_match_finite_differences_across_chunks(kind, dtype):
    engine, (x, d) = build(kind), problem(22, dtype=dtype)
    x[0] += 2 * x[0].sgn()  # a first sample near zero would make the differences inaccurate
    values = {name: v for name, v in engine.named_values().items() if name not in engine.fixed_values}
    directions = {name: 0.1 * value * torch.rand(22) for name, value in values.items()}
    along_x, along_d = torch.randn_like(x), torch.randn_like(d)

    def loss(t):
        moved = {name: 0.9 * value + t[2] * directions[name] for name, value in values.items()}
        parts = in_chunks(engine, x + t[0] * along_x, d + t[1] * along_d, [9, 13], **moved)
        return parts[1].output.abs().square().sum() + parts[1].taps.real.sum()

    close(gradient(loss, torch.zeros(3)), finite_difference(loss, torch.zeros(3), 1e-8), 2e-4)


@every_filter
def test_every_parameter_gets_a_finite_gradient_through_silence(kind, float32):
    engine, (x, d) = build(kind, learnable=True), problem(2, 90)
    x[:, :10] = d[:, :10] = x[:, 40:60] = 0
    engine(x.requires_grad_(), d).error.square().mean().backward()
    assert list(engine.parameters()) and x.grad.isfinite().all()
    assert all(
        p.grad.isfinite() and p.grad != 0 for p in engine.parameters() if p.exp() != 3
    )  # a ball may be slack


@every_filter
def test_the_meta_device_runs_forward_and_backward(kind):
    engine = build(kind, learnable=True).to("meta")
    length = 66 if kind is filters.RLS else 5
    x = torch.empty(2, length, device="meta", requires_grad=True)
    out = engine(x[:, :1], x[:, :1], engine(x, x).state)
    (out.error.sum() + out.taps.sum()).backward()
    assert out.taps.is_meta and x.grad.is_meta and all(p.grad.is_meta for p in engine.parameters())


@every_filter
@pytest.mark.host_only
def test_it_behaves_as_a_module(kind, float32):
    engine, (x, d) = build(kind, learnable=True), problem(30)
    expected = engine(x, d).error.detach()
    with torch.inference_mode():
        close(engine(x.clone(), d.clone()).error, expected, 1e-3)
    with torch.autocast("cpu", torch.bfloat16):
        close(engine(x, d).error, expected, 0)
        assert engine(x.bfloat16(), d.bfloat16()).error.dtype == torch.float32
    name, value = rate(engine)
    other = build(kind, learnable=True, **{name: 0.5 * value.item()})
    other.load_state_dict(engine.state_dict())
    close(other(x, d).error, expected, 0)
    close(copy.deepcopy(engine).double()(x.double(), d.double()).error, expected, 1e-3)


@every_filter
def test_first_taps_are_used(kind):
    (x, d), init = problem(1), torch.randn(2, 6)
    close(build(kind)(x, d, init=init).output, init[:, :1] * x)
    close(build(kind)(x[:0], d[:0], init=init).taps, init)


@every_filter
def test_results_without_gradients_can_enter_a_graph_later(kind):
    x, d = problem(9)
    first, weight = build(kind)(x, d), torch.ones((), requires_grad=True)
    later = build(kind)(weight * x, d, first.state)
    sum((weight * value).sum() for value in (first.taps, first.error, first.output, later.error)).backward()
    assert weight.grad.isfinite()


def test_detach_cuts_the_graph():
    x, d = problem(20)
    engine = filters.NLMS(6, learnable=True)
    first = engine(x, d)
    first.error.sum().backward()
    engine(x, d, first.detach().state).error.sum().backward()
    with pytest.raises(RuntimeError, match="second time"):
        engine(x, d, first.state).error.sum().backward()


def test_gradients_cross_segments():
    x, d = problem(4300)

    def loss(scale):
        out = filters.NLMS(140)(x + scale * x.flip(0), d, step_size=scale * torch.linspace(0.1, 1, 4300))
        return out.error.square().sum()

    close(gradient(loss, torch.tensor(0.5)), finite_difference(loss, torch.tensor(0.5)), 1e-6)


@pytest.mark.host_only
def test_arrays_and_integers_are_signals():
    x = torch.randint(-30000, 30000, (200,), dtype=torch.int16)
    close(filters.NLMS(2)(x.numpy(), x.tolist()).taps, [1.0, 0.0], 1e-6)


def test_callbacks_see_the_taps_and_the_error():
    seen, (x, d) = [], problem(2, 600)
    out = filters.IPNLMS(6)(x, d, callbacks=[seen.append])
    assert len(seen) > 1 and seen[-1].iteration == seen[-1].total == 600
    close(seen[-1].position, out.taps)
    close(seen[0].metrics["error_power"], out.error[:, : seen[0].iteration].square().mean(-1))


def test_divergence_is_reported_for_each_stream():
    x, d = problem(3000)
    with pytest.warns(ts.ConvergenceWarning, match="LMS diverged: use a smaller step_size"):
        out = filters.LMS(6, torch.tensor([[0.01], [2.0]]))(x, d)
    assert out.diverged.tolist() == [False, True] and misalignment(out.taps[0], sparse_response(6)) < -25
    with pytest.raises(ValueError, match="a filter that diverged"):
        filters.LMS(6)(x, d, out.state)


@every_filter
def test_louder_compares_the_energies_since_the_stream_began(kind):
    x, d = problem(2, 300)
    d[1] = torch.randn(300)
    d[0, -10:] = 0  # the last chunk alone is louder
    parts = in_chunks(build(kind), x, d, [290, 10])
    error = torch.cat([part.error for part in parts], -1)
    expected = 10 * (error.square().sum(-1) / d.square().sum(-1)).log10() > 0.1
    assert parts[1].detach().louder.tolist() == expected.tolist() == [False, expected[1]]


def test_a_filter_that_does_harm_warns_once_it_has_had_its_time():
    x, d = problem(2, 4100)
    d[1] = torch.randn(4100)
    early = filters.NLMS(6)(x[:, :3900], d[:, :3900])
    with pytest.warns(ts.ConvergenceWarning, match="NLMS made the signal louder.*smaller step_size"):
        late = filters.NLMS(6)(x[:, 3900:], d[:, 3900:], early.state)
    assert early.louder.tolist() == late.louder.tolist() == [False, True]


def with_nan(*shape):
    signal = torch.ones(shape)
    signal[..., 7] = torch.nan
    return signal


def state_of(engine, *batch):
    return engine(torch.ones(*batch, 9), torch.ones(9)).state


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f, x: f(with_nan(2, 9), x), r"x must be finite.*index \(0, 7\)"),
        (lambda f, x: f(x, with_nan(9)), r"d must be finite.*index \(7,\)"),
        (lambda f, x: f(x, x[:5]), r"same length.*\(9,\) and \(5,\)"),
        (lambda f, x: f(1.0, x), "x must have shape"),
        (lambda f, x: f("far.wav", x), "x must be a number or a tensor"),
        (lambda f, x: f(x.expand(0, 9), x), "at least one stream"),
        (lambda f, x: f(x.expand(2, 9), x.expand(3, 9)), r"x has \(2,\), d has \(3,\)"),
        (lambda f, x: f(x, x, step_size=torch.ones(3)), "step_size has shape.*last axis is time"),
        (lambda f, x: f(x, x, step_size=-x), "step_size must be non-negative"),
        (lambda f, x: f(x, x, step_size=with_nan(9)), r"step_size must be finite.*index \(7,\)"),
        (lambda f, x: f(x, x, step_size=x * 1j), "step_size must be real"),
        (lambda f, x: f(x, x, mu=0.1), "can replace step_size, regularization, not mu"),
        (lambda f, x: f(x, x, init=torch.ones(5)), "init must have shape"),
        (lambda f, x: f(x, x, state_of(f), init=torch.ones(4)), "init cannot be given with state"),
        (lambda f, x: f(x, x, f(x, x)), r"out\.state"),
        (lambda f, x: f(x, x, state_of(filters.LMS(4))), "state comes from LMS"),
        (lambda f, x: f(x, x, state_of(filters.NLMS(5))), "other settings"),
        (lambda f, x: f(x, x, state_of(f) | {"format_version": 2}), "format version 2"),
        (lambda f, x: f(x.expand(2, 9), x, state_of(f, 3)), r"state has \(3,\)"),
        (lambda f, x: filters.NLMS(0), "num_taps must be"),
        (lambda f, x: filters.LMS(2.5), "num_taps must be"),
        (lambda f, x: filters.NLMS(4, regularization=0), "regularization must be positive"),
        (lambda f, x: filters.NLMS(4, torch.distributions.Gamma(1.0, 1.0)), "infers no hyperparameters"),
        (lambda f, x: filters.AffineProjection(4, order=0), "order must be"),
        (lambda f, x: filters.RLS(4, 1.01), "forgetting must be at most 1"),
        (lambda f, x: filters.RLS(4)(x, x, forgetting=0.0), "forgetting must be positive"),
        (lambda f, x: filters.FrequencyDomain(4, block_size=0), "block_size must be"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(filters.NLMS(4), torch.ones(9))


def decline(*arguments):
    raise Unsupported("the test says so")


@pytest.mark.host_only
@pytest.mark.parametrize(
    ("kind", "backend"),
    [
        *((kind, "native") for kind in exported(filters, stepwise.StepwiseFilter)),
        *(
            pytest.param(kind, "inductor", marks=pytest.mark.slow)
            for kind in (filters.ProportionateAffineProjection, filters.PrimalDual)
        ),
    ],
)
def test_compiled_equals_eager(kind, backend, monkeypatch):
    if backend == "inductor":
        monkeypatch.setattr(stepwise, "native_steps", decline)
    x, d = problem(2, 400)
    eager, compiled = build(kind, learnable=True), build(kind, learnable=True).compile()
    with torch.no_grad():
        parts, whole = in_chunks(compiled, x, d, [1, 0, 290, 109]), eager(x, d)
    close(torch.cat([part.error for part in parts], -1), whole.error)
    close(parts[-1].taps, whole.taps)
    assert compiled.backend.name == backend
    # Where gradients flow it runs eagerly, and must not lose them.
    for engine in (eager, compiled):
        engine(x[:, :20], d[:, :20]).error.square().sum().backward()
    assert compiled.backend == ("eager", "a gradient is needed")
    for ours, theirs in zip(compiled.parameters(), eager.parameters(), strict=True):
        close(ours.grad, theirs.grad)


@pytest.mark.slow
def test_a_filter_runs_inside_a_compiled_module():
    engine, (x, d) = filters.NLMS(6), problem(100)

    def loss(step):
        return engine(x, d, step_size=step.sigmoid()).error.square().sum()

    close(
        gradient(torch.compile(loss, backend="aot_eager"), torch.zeros(100)), gradient(loss, torch.zeros(100))
    )
