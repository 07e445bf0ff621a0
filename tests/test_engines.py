"""Every exported engine, found by itself, inside a network."""

import copy
import io

import pytest
import pytorch_lightning as pl
import torch
from oracles import close, exported, short_run
from torch import nn
from torch.distributions import Uniform

import torchssim as ts
from torchssim import estimation, filters, graphs, layers, likelihoods, operators, priors, samplers
from torchssim._base.engine import Engine

pytestmark = [short_run, pytest.mark.usefixtures("float32")]
SOLVERS = [*(k for package in (samplers, layers, filters) for k in exported(package, Engine)), layers.GridCRF]


def name(kind):
    return f"{kind.__module__.split('.')[1]}.{kind.__name__}"


every = pytest.mark.parametrize("kind", SOLVERS, ids=name)


def model():
    blur = operators.Convolution(torch.tensor([1.0, 0.3]), 4, learnable=True)
    return ts.Model(blur, likelihoods.Gaussian(0.8, learnable=True), priors.Gaussian(std=1.2, learnable=True))


def parts(kind):
    """What describes a problem, the engine, and how the two turn ``(2, 4)`` features into a tensor."""
    point, code = ts.PointEstimate(), graphs.ParityCheckCode([[1, 1, 0, 0], [0, 1, 1, 1]])
    if issubclass(kind, filters.AdaptiveFilter):
        return (
            None,
            kind(2, learnable=True, **SHORT.get(kind, {})),
            lambda _, engine, h: engine(h.repeat(1, 3), h.flip(-1).repeat(1, 3)).error,
        )
    if kind is samplers.Exchange:

        def granularity(field, engine, h):
            problem = samplers.Intractable(field, (h.detach() > 0).long(), Uniform(0.0, 2.0))
            return engine(problem, torch.ones_like(h[0, :2], dtype=torch.float32)).mean[None] + h

        return priors.Potts(2, num_sweeps=1), kind(2, 1), granularity
    if issubclass(kind, samplers.Sampler):
        return (
            model(),
            kind(3, 1, num_chains=2, **SHORT.get(kind, {})),
            lambda m, engine, h: engine(m(h)).mean,
        )
    if kind is layers.GridCRF:
        return None, kind(2, layers.BeliefPropagation(2)), lambda _, engine, h: engine(h.reshape(1, 2, 2, 2))
    if kind is layers.VariationalMixture:
        return None, kind(2), lambda _, engine, h: engine(h.T).means
    if kind is layers.GaussianBeliefPropagation:
        precision = (3 * torch.eye(4) + torch.ones(4, 4)).to_sparse()
        return (
            graphs.GaussianGraph(precision, learnable=True),
            kind(2),
            lambda g, engine, h: engine(g(h)).mean,
        )
    if issubclass(kind, layers.LDPCDecoder):
        engine = kind(code, 2) if kind.needs_model else kind(2)
        return code, engine, lambda g, engine, h: engine(g(h)).llr
    if kind in (layers.ChainForwardBackward, layers.Viterbi):
        chain = graphs.Chain(torch.tensor([[0.5, 0.0], [0.1, 0.9]]), learnable=True)
        return chain, kind(), lambda g, engine, h: engine(g(h.reshape(4, 2))).log_marginals
    if "graph" in kind.handles:
        engine = kind(4, 1) if kind is samplers.ChromaticGibbs else kind(2)
        grid = graphs.ising((2, 2), 0.3, learnable=True)
        return grid, engine, lambda g, engine, h: engine(g(h.reshape(4, 2))).marginals[:, 0]
    described = model()
    if kind.needs_model:
        return described.requires_grad_(False), kind(described, 2), lambda m, engine, h: point(engine(m(h)))
    return described, kind(2), lambda m, engine, h: point(engine(m(h)))


SHORT = {
    samplers.NUTS: {"max_depth": 2},
    samplers.HMC: {"num_steps": 2},
    samplers.ProximalHMC: {"num_steps": 2},
    samplers.ManifoldHMC: {"num_steps": 1, "max_iterations": 2},
    samplers.SKROCK: {"num_stages": 2},
    filters.FrequencyDomain: {"block_size": 2},
}


class Network(pl.LightningModule):
    def __init__(self, kind):
        super().__init__()
        self.encoder = nn.Linear(3, 4)
        self.description, self.engine, self.solve = parts(kind)

    def forward(self, inputs):
        return self.solve(self.description, self.engine, self.encoder(inputs))

    def validation_step(self, inputs):
        self.seen = same_noise(self, inputs)


def same_noise(network, inputs):
    torch.manual_seed(1)
    return network(inputs)


def gradients(network, output):
    return torch.autograd.grad(output.square().sum(), [p for p in network.parameters() if p.requires_grad])


@every
def test_gradients_copies_precisions_and_autocast(kind):
    network, inputs = Network(kind), torch.randn(2, 3)
    output = same_noise(network, inputs)
    assert all(gradient.isfinite().all() for gradient in gradients(network, output))
    close(same_noise(copy.deepcopy(network), inputs), output, 0)

    file, fresh = io.BytesIO(), Network(kind)
    torch.save(network.state_dict(), file)
    fresh.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    close(same_noise(fresh, inputs), output, 1e-6)
    assert fresh.double()(inputs.double()).dtype == torch.float64

    with torch.autocast(inputs.device.type):
        rounded, mixed = network.encoder(inputs), same_noise(network, inputs)
    assert rounded.dtype != torch.float32 and mixed.dtype in (torch.float32, output.dtype)
    assert all(gradient.isfinite().all() for gradient in gradients(network, mixed))
    torch.manual_seed(1)
    close(mixed, network.solve(network.description, network.engine, rounded.float()), 1e-6)


@every
def test_forward_and_backward_on_the_meta_device(kind):
    network = Network(kind).to("meta")
    assert all(gradient.is_meta for gradient in gradients(network, network(torch.empty(2, 3, device="meta"))))


@every
@pytest.mark.host_only
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_lightnings_validation_loop(kind):
    network, inputs = Network(kind), torch.randn(2, 3)
    trainer = pl.Trainer(
        accelerator="cpu", logger=False, enable_progress_bar=False, enable_checkpointing=False
    )
    trainer.validate(network, torch.utils.data.DataLoader(inputs, 2), verbose=False)
    close(network.seen, same_noise(network, inputs), 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "backend"),
    [*((kind, "aot_eager") for kind in SOLVERS), (layers.VAMP, "inductor")],
    ids=lambda value: value if isinstance(value, str) else name(value),
)
def test_inside_a_compiled_network(kind, backend):
    torch.compiler.reset()
    network, inputs = Network(kind), torch.randn(2, 3)
    eager, compiled = (same_noise(net, inputs) for net in (network, torch.compile(network, backend=backend)))
    close(compiled, eager, 1e-5)
    for first, second in zip(gradients(network, compiled), gradients(network, eager), strict=True):
        close(first, second, 1e-4)


@pytest.mark.parametrize("kind", exported(estimation, Engine), ids=name)
def test_estimators_on_the_meta_device_and_in_inference_mode(kind):
    """They fit or search, and have no backward pass."""
    for device in ("meta", torch.empty(0).device):
        described = ts.Model(operators.Identity(3), likelihoods.Gaussian(), priors.Gaussian(learnable=True))
        if kind is estimation.SAPG:
            described.prior = priors.L1()
        settings = {} if kind is estimation.EM else {"sampler": samplers.MALA(2, 1)}
        described.to(device)
        with torch.inference_mode():
            result = kind(16, **settings)(described(torch.ones(3, device=device)))
        assert result.converged.device == torch.device(device)
