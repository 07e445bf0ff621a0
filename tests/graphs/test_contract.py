"""What every engine for graphs must do."""

import copy
import functools
import io
import math

import pytest
import torch
from oracles import close, exported, seeded, short_run
from torch import nn

import torchssim as ts
from torchssim import graphs, layers
from torchssim._base.engine import Engine
from torchssim.layers.discrete.beliefs import ExactLayer

pytestmark = short_run
ENGINES = [e for family in (layers, ts.samplers) for e in exported(family, Engine) if "graph" in e.handles]


def mixed():
    graph = graphs.potts((2, 2), 3, 0.4, learnable=True)
    table = torch.randn(3, 3, 3)
    table[0, 1] = -math.inf
    return graph.add_factors([[3, 0, 1]], table, learnable=True).observe({2: 1})


def code():
    return graphs.ParityCheckCode([[1, 1, 1, 0, 0], [0, 0, 1, 1, 0], [1, 0, 0, 1, 1]])


MODELS = {
    "mixed": (mixed, (4, 3)),
    "ising": (lambda: graphs.ising((2, 3), 0.3, field=0.1, learnable=True), (6, 2)),
    "shared": (lambda: graphs.grid((2, 2), torch.randn(3, 3), learnable=True), (4, 3)),
    "chain": (lambda: graphs.Chain(torch.randn(3, 3), learnable=True), (5, 3)),
    "gaussian": (lambda: graphs.GaussianGraph(2 * torch.eye(3) + 0.5, learnable=True), (3,)),
    "code": (code, (5,)),
}
CASES = [
    *((layers.BeliefPropagation, model) for model in ("mixed", "ising", "shared", "code")),
    *((engine, "mixed") for engine in (layers.MeanField, layers.DoubleLoopBP, ts.samplers.ChromaticGibbs)),
    *((layers.JunctionTree, model) for model in ("mixed", "code")),
    *((engine, "chain") for engine in (layers.ChainForwardBackward, layers.Viterbi)),
    *((engine, "code") for engine in (layers.LDPCDecoder, layers.LearnedLDPCDecoder)),
    (layers.GaussianBeliefPropagation, "gaussian"),
]
every = pytest.mark.parametrize(("engine", "model"), CASES, ids=lambda x: getattr(x, "__name__", x))


class Net(nn.Module):
    def __init__(self, engine, model, **settings):
        super().__init__()
        build, self.shape = MODELS[model]
        self.graph = build()
        if engine is layers.LearnedLDPCDecoder:
            self.engine = engine(self.graph, 3, schedule="layered", **settings)
        else:
            self.engine = engine() if issubclass(engine, ExactLayer) else engine(4, **settings)
        if engine is ts.samplers.ChromaticGibbs:
            self.engine.warmup = 2

    def forward(self, x):
        random = isinstance(self.engine, ts.samplers.ChromaticGibbs)
        result = self.engine(self.graph(x), **({"generator": seeded()} if random else {}))
        return result.marginals if result.mean is None else result.mean


def test_every_engine_is_covered():
    assert set(ENGINES) == {engine for engine, _ in CASES}


@every
def test_problems_in_a_batch_are_independent(engine, model):
    net = Net(engine, model)
    x = torch.randn(2, 3, *net.shape)
    other = x.clone()
    other[0] *= 50
    close(net(x)[1], net(other)[1])
    if engine is not ts.samplers.ChromaticGibbs:
        close(net(x)[1, 2], net(x[1, 2]))
    assert net(x[:0]).shape[:2] == (0, 3)


@pytest.mark.parametrize("layer", [layers.BeliefPropagation, layers.MeanField, layers.DoubleLoopBP])
def test_batched_tables_and_stopping(layer):
    tables, coupling = torch.randn(2, 1, 1, 3, 3), torch.tensor([[0.1], [0.4], [0.7]])

    def solve(tables, coupling):
        return layer(400, tolerance=1e-7)(graphs.potts((2, 2), 3, coupling).add_factors([[0, 3]], tables)())

    together, alone = solve(tables, coupling), solve(tables[1, 0], coupling[0])
    assert together.marginals.shape == (2, 3, 4, 3) and together.num_layers[1, 0] == alone.num_layers
    close(together.log_partition[1, 0], alone.log_partition)
    close(together.factor_marginals[1][1, 0], alone.factor_marginals[1])


@every
def test_gradients_reach_every_parameter_on_meta_too(engine, model):
    for device in (torch.get_default_device(), "meta"):
        net = Net(engine, model).to(device)
        x = torch.randn(2, *net.shape, device=device, requires_grad=True)
        net(x).square().sum().backward()
        for leaf in (x, *net.parameters()):
            assert leaf.grad.device == x.device
            assert x.is_meta or (leaf.grad.isfinite().all() and leaf.grad.any())


def test_the_sampled_gradient_refuses_a_second_derivative():
    net = Net(ts.samplers.ChromaticGibbs, "ising")
    x = torch.randn(2, *net.shape, requires_grad=True)
    (slope,) = torch.autograd.grad(net(x).square().sum(), x, create_graph=True)
    with pytest.raises(RuntimeError, match="no second derivative"):
        slope.square().sum().backward()


@pytest.mark.parametrize("model", ["ising", "shared"])
def test_fast_paths_stay_on_the_device(model, monkeypatch):
    monkeypatch.setattr(graphs.blocks, "holds", lambda condition: True)
    net = Net(layers.BeliefPropagation, model, gradient="implicit").to("meta")
    net(torch.empty(net.shape, device="meta")).sum().backward()
    assert all(parameter.grad.is_meta for parameter in net.parameters())


@every
def test_precision_modes_and_copies(engine, model, float32):
    net = Net(engine, model)
    x = torch.randn(2, *net.shape).bfloat16().float()
    expected = net(x)
    assert expected.dtype == torch.float32
    with torch.inference_mode():
        close(net(x), expected, 1e-6)
    with torch.autocast(x.device.type, torch.bfloat16):
        close(net(x.bfloat16()), expected, 1e-6)
    close(copy.deepcopy(net)(x), expected, 0)
    torch.save(net.state_dict(), file := io.BytesIO())
    restored = Net(engine, model)
    restored.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    close(restored(x), expected, 0)
    doubled = net.double()(x.double())
    assert doubled.dtype == torch.float64
    if engine is not ts.samplers.ChromaticGibbs:
        close(doubled, expected, 1e-4)


@every
def test_a_first_call_under_inference_mode_leaves_training_possible(engine, model):
    net = Net(engine, model)
    x = torch.randn(net.shape, requires_grad=True)
    with torch.inference_mode():
        net(x)
    assert torch.autograd.grad(net(x).square().sum(), x)[0].any()


@pytest.mark.slow
@every
def test_inside_a_compiled_module(engine, model):
    torch.compiler.reset()
    net = Net(engine, model)
    x = torch.randn(2, *net.shape)
    close(torch.compile(net, backend="eager")(x), net(x))


@pytest.mark.slow
@every
def test_compiled_equals_eager(engine, model):
    net = Net(engine, model)
    x = torch.randn(*((1000,) if model == "chain" else (2,)), *net.shape)
    with torch.no_grad():
        expected = net(x)
        net.engine.compile()
        close(net(x), expected)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("engine", "model"), [(layers.BeliefPropagation, "ising"), (layers.LDPCDecoder, "code")]
)
def test_compiled_gradients_equal_eager(engine, model):
    net = Net(engine, model)
    x = torch.randn(2, *net.shape, requires_grad=True)
    expected = torch.autograd.grad(net(x).square().sum(), x)[0]
    net.engine.compile()
    close(torch.autograd.grad(net(x).square().sum(), x)[0], expected)


@pytest.mark.parametrize("engine", [e for e in ENGINES if not e.needs_model])
def test_a_wrong_problem_names_the_engines_that_can_solve_it(engine):
    gaussian = engine is layers.GaussianBeliefPropagation
    problem = mixed()() if gaussian else MODELS["gaussian"][0]()()
    with pytest.raises(
        ValueError, match="These can:.*layers." + ("MeanField" if gaussian else "GaussianBeliefP")
    ):
        engine()(problem)
    with pytest.raises(ValueError, match="has been called"):
        engine()(mixed())


@pytest.mark.parametrize("engine", [layers.ChainForwardBackward, layers.Viterbi, layers.JunctionTree])
def test_a_single_pass_calls_back_once(engine):
    seen = []
    beliefs = engine()(ts.graphs.Chain(torch.randn(3, 3))(torch.randn(5, 3)), callbacks=[seen.append])
    assert len(seen) == 1 and torch.equal(seen[0].position, beliefs.marginals)


def test_a_gaussian_problem_is_a_log_density_for_samplers():
    problem = MODELS["gaussian"][0]()(torch.ones(3))
    assert ts.samplers.MALA(5, 5)(problem, torch.zeros(2, 3)).samples.shape == (2, 5, 3)


pair = functools.partial(graphs.FactorGraph, [2, 3])


@pytest.mark.parametrize(
    ("call", "reason"),
    [
        (lambda: graphs.FactorGraph(3), "num_states must hold one integer per variable"),
        (lambda: graphs.FactorGraph([2, 0]), "num_states must be positive"),
        (lambda: pair().add_factors([[0, 2]], torch.zeros(2, 3)), "variables must be from 0 to 1"),
        (lambda: pair().add_factors([[0, 1]], torch.zeros(3, 2)), "log_potentials must have shape"),
        (lambda: pair().add_factors([[0, 1]], torch.zeros(4, 2, 3)), "1 or 1 factors"),
        (lambda: pair().add_factors([[0]], [0.0, math.nan]), "log_potentials must be"),
        (lambda: pair().add_factors([[0]], [0.0, math.inf]), "log_potentials must be finite"),
        (lambda: pair().add_parity_checks([[0, 1]]), "two states"),
        (lambda: pair()(torch.zeros(3, 2)), "unaries must have shape"),
        (lambda: pair()(torch.full((2, 3), math.nan)), "unaries must be finite"),
        (lambda: pair()(evidence={0: 2}), "a state of its variable"),
        (lambda: pair()(evidence={2: 0}), "names variable 2"),
        (lambda: pair()(torch.zeros(4, 2, 3), torch.zeros(3, 2).long()), "must broadcast"),
        (lambda: pair()().log_prob([0, 3]), "a state of each variable"),
        (lambda: pair().merge([[0, 1], [1]]), "overlap"),
        (lambda: graphs.FactorGraph([2] * 40).merge([range(40)]), "too large"),
        (lambda: graphs.ising((2, 3), torch.zeros(6)), "coupling must hold values for 1 or 7"),
        (lambda: graphs.potts((2, 3), 3, (torch.zeros(2, 2), 1.0)), "laid out as"),
        (
            lambda: graphs.Chain(torch.eye(2))(torch.zeros(3, 2), torch.tensor(4)),
            "lengths must be from 0 to 3",
        ),
        (lambda: layers.Viterbi()(mixed()()), "needs a graphs.Chain"),
        (lambda: layers.BeliefPropagation(damping=1.0), "damping"),
        (lambda: layers.MeanField()(pair()(), -torch.ones(2, 3)), "init must be non-negative"),
        (lambda: graphs.ParityCheckCode([[1, 2]]), "0 or 1"),
        (lambda: graphs.ParityCheckCode.regular(11), "must divide"),
        (lambda: code()(torch.full((5,), math.nan)), "llr must be a number"),
        (lambda: layers.GridCRF(3)(torch.zeros(1, 2, 4, 4)), "logits must have shape"),
        (lambda: layers.GridCRF(2)(torch.zeros(1, 2, 4, 4), torch.zeros(1, 1, 4, 4)), "guide"),
    ],
)
def test_bad_input_is_named(call, reason):
    with pytest.raises(ValueError, match=reason):
        call()


@pytest.mark.parametrize(
    "engine",
    [
        layers.BeliefPropagation,
        layers.DoubleLoopBP,
        layers.MeanField,
        layers.ChainForwardBackward,
        layers.JunctionTree,
    ],
)
@pytest.mark.parametrize("states", [[2], [1, 1], [2, 2], [3, 1]])
def test_graphs_without_factors(engine, states):
    solver = engine() if issubclass(engine, ExactLayer) else engine(2, gradient="implicit")
    unaries = torch.zeros(len(states), max(states), requires_grad=True)
    beliefs = solver(graphs.FactorGraph(states)(unaries))
    assert beliefs.converged
    close(beliefs.log_partition.exp(), math.prod(states))
    close(torch.autograd.grad(beliefs.log_partition, unaries)[0], beliefs.marginals)


@pytest.mark.parametrize(
    "way", ["meta", "autocast", "inference_mode", pytest.param("compiled", marks=pytest.mark.slow)]
)
def test_the_crf_layer_inside_a_network(way, float32):
    net, x = nn.Sequential(nn.Conv2d(1, 3, 1), layers.GridCRF(3)), torch.randn(2, 1, 4, 5)
    expected = net(x)
    if way == "meta":
        net.to("meta")(x.to("meta")).sum().backward()
        assert net[1].log_coupling.grad.is_meta
    elif way == "compiled":
        close(torch.compile(net, backend="eager")(x), expected, 1e-6)
    else:
        with torch.autocast(x.device.type, torch.bfloat16) if way == "autocast" else torch.inference_mode():
            found = net(x)
        assert found.dtype == torch.float32
        close(found, expected, 0.1)
