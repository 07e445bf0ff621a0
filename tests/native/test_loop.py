"""The loop's control, its refusals, and its cache."""

import subprocess
import sys

import pytest
import torch
from native_runs import natively

from torchssim._native import Likeness, Loop, Unsupported, agrees, assign, codegen, loop, only_if, toolchain

pytestmark = pytest.mark.host_only


@pytest.fixture
def sources(monkeypatch, tmp_path):
    """The C source of each build, from an empty cache."""
    monkeypatch.setenv("TORCHINDUCTOR_CACHE_DIR", str(tmp_path))
    loop._compiled.cache_clear()
    built = []
    build = toolchain._build

    def noted(code, folder):
        built.extend(codegen.translation_units(code, 1))
        return build(code, folder)

    monkeypatch.setattr(toolchain, "_build", noted)
    return built


def collatz(memory):
    number, steps, odd_steps = memory
    is_odd = number % 2 == 1
    only_if(is_odd, lambda: odd_steps.add_(1))
    assign((number, steps), (torch.where(is_odd, 3 * number + 1, number // 2), steps + 1))
    return number != 1


def branching_collatz(memory):
    number, steps, odd_steps = memory
    if number % 2 == 1:
        assign(memory, (3 * number + 1, steps + 1, odd_steps + 1))
    else:
        assign((number, steps), (number // 2, steps + 1))
    return number != 1


@pytest.mark.parametrize("step", [collatz, branching_collatz])
def test_each_copy_runs_to_its_own_end(step):
    looped = Loop(step, tuple(torch.tensor([6, 0, 0])), copies=3)
    looped.memory[0].copy_(torch.tensor([27, 6, 97]))
    looped.run()
    assert [part.tolist() for part in looped.memory] == [[1, 1, 1], [111, 8, 118], [41, 2, 43]]


def updated_entry_by_entry(a, b):
    new = 2 * a + 1
    assign((a, b), (new, b + new.sum()))


def old_values_read_later(a, b):
    new = 2 * a + 1
    assign((a, b), (new, b + (new * a).sum()))


def read_out_of_order(a, b):
    new = a[:1] + a
    assign((a, b), (new, b + new.sum()))


def abandoned_halfway(a, b):
    new = 2 * a + 1
    total = new.sum() if new.sum() < 100 else -new.sum()
    assign((a, b), (new, b + total))


@pytest.mark.parametrize(
    "update", [updated_entry_by_entry, old_values_read_later, read_out_of_order, abandoned_halfway]
)
def test_the_memory_is_overwritten_early_only_where_that_changes_nothing(update):
    def step(memory):
        update(*memory)
        return torch.tensor(False)

    expected = torch.rand(2, 40).add(5).unbind()
    looped = Loop(step, tuple(torch.zeros(2, 40)))
    for place, value in zip(looped.memory, expected, strict=True):
        place.copy_(value)
    looped.run()
    update(*expected)
    torch.testing.assert_close(torch.cat(looped.memory), torch.stack(expected))


def test_values_are_assigned_as_if_all_at_once():
    def step(memory):
        a, b, c = memory
        assign(memory, (b, a + b, torch.cat([c[-1:], c[:-1]])))
        c[1:] = c[:-1].clone()
        return torch.tensor(False)

    looped = Loop(step, tuple(torch.zeros(3, 40)))
    values = torch.randn(3, 40)
    for place, value in zip(looped.memory, values, strict=True):
        place.copy_(value)
    looped.run()
    step(tuple(values))
    assert torch.equal(torch.cat(looped.memory), values)


COUNTER = torch.zeros(())


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (lambda x: x * x.sum().item(), "reads a tensor's value"),
        (lambda x: x * x.tolist()[0], "reads a tensor's value"),
        (lambda x: torch.from_numpy(x.numpy() * 2), "reads a tensor's value"),
        (lambda x: x + torch.randn(3), "random"),
        (lambda x: x + COUNTER.add_(1), "outlives"),
        (lambda x: x[x > 0].sum(), "index"),
        (lambda x: torch.fft.fft(x).real, "fft"),
        (lambda x: x.half().double(), "float16"),
        (lambda x: (x[:, None] * torch.ones(2**19)).sum(), "large"),
    ],
)
def test_what_cannot_be_compiled_is_refused_with_the_reason(function, reason):
    with pytest.raises(Unsupported, match=reason):
        natively(lambda x: (function(x),), (torch.ones(3),), (torch.ones(3),))


def test_data_and_numbers_are_arguments_and_not_source(sources):
    x = torch.randn(5)
    for scale in (1234.5678, 8765.4321):
        data = torch.randn(5)
        (found,) = natively(lambda x, scale=scale, data=data: (scale * x + data,), (x + 1,), (x,))
        torch.testing.assert_close(found, scale * x + data)
    assert len(sources) == 1
    assert "1234" not in sources[0]


def test_a_loop_over_time_compiles_as_one_round_of_it(sources):
    def recursion(length):
        def last(x):
            for time in range(length):
                x = (x * x + 0.01 * time).sin() * x
            return (x,)

        return last

    for length in (30, 300):
        natively(recursion(length), (torch.rand(4),), (torch.rand(4),))
    assert len(sources[-1]) < 1.2 * len(sources[0])


def test_a_damaged_library_is_built_again(sources, tmp_path):
    x = torch.randn(7)
    natively(lambda x: (x.exp(),), (x,), (x,))
    (library,) = tmp_path.glob("torchssim/*.so")
    content = library.read_bytes()
    library.unlink()  # this process has it open
    library.write_bytes(content[: len(content) // 2])
    loop._compiled.cache_clear()
    torch.testing.assert_close(natively(lambda x: (x.exp(),), (x,), (x,))[0], x.exp())
    assert len(sources) == 2


def test_a_cache_that_cannot_be_written_does_no_harm(sources, tmp_path):
    (tmp_path / "torchssim").write_text("a file in the folder's place")
    x = torch.randn(7)
    torch.testing.assert_close(natively(lambda x: (x.cos(),), (x,), (x,))[0], x.cos())


def test_a_known_step_is_recorded_again_when_its_data_change():
    def doubled(weight):
        def step(x):
            x.copy_(2 * (x * weight))
            return torch.tensor(False)

        looped = Loop(step, torch.ones(2), likeness=Likeness("doubled", lambda x: x * weight))
        looped.memory.fill_(1)
        looped.run()
        return looped

    weight = torch.tensor([1.0, 2.0])
    first = doubled(weight)
    weight[0] = 5
    assert first.is_stale and first.memory.tolist() == [[2, 4]]
    assert doubled(weight).memory.tolist() == [[10, 4]]


def test_agreement_allows_for_cancellation_and_for_nothing_else():
    x = 1000 + torch.rand(50, dtype=torch.float32) / 10

    def spread(x):
        return [x.square().mean() - x.mean().square()]

    assert agrees([x.var(correction=0)], spread, x)
    assert not agrees([1.01 * x.sum()], lambda x: [x.sum()], x)
    assert not agrees([x.sum() * torch.nan], lambda x: [x.sum()], x)


@pytest.mark.slow
def test_without_a_compiler_a_sampler_still_runs(tmp_path, monkeypatch):
    for name, value in {"CC": "/no/cc", "CXX": "/no/c++", "TORCHINDUCTOR_CACHE_DIR": str(tmp_path)}.items():
        monkeypatch.setenv(name, value)
    script = (
        "import torch, torchssim as ts\n"
        "torch.manual_seed(0)\n"
        "sampler = ts.samplers.MALA(300, 100, num_chains=16).compile()\n"
        "print(round(sampler(torch.distributions.Normal(3.0, 1.0)).mean.item()), *sampler.backend)"
    )
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert result.stdout.startswith("3 eager no C compiler was found")
    assert "runs eagerly" in result.stderr
