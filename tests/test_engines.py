"""Every exported engine, found by itself, inside a network."""

import copy
import io

import pytest
import pytorch_lightning as pl
import torch
from engine_cases import SOLVERS, name, parts
from oracles import close, exported, short_run
from torch import nn

import torchssim as ts
from torchssim import estimation, layers, likelihoods, operators, priors, samplers
from torchssim._base.engine import Engine

pytestmark = [short_run, pytest.mark.usefixtures("float32")]
every = pytest.mark.parametrize("kind", SOLVERS, ids=name)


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
@pytest.mark.host_only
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


@pytest.mark.host_only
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
