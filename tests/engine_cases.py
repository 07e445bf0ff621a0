"""Every exported engine, found by itself, with a small problem that it can solve."""

import torch
from oracles import exported
from torch.distributions import Uniform

import torchssim as ts
from torchssim import filters, graphs, layers, likelihoods, operators, priors, samplers
from torchssim._base.engine import Engine

SOLVERS = [*(k for package in (samplers, layers, filters) for k in exported(package, Engine)), layers.GridCRF]


def name(kind):
    return f"{kind.__module__.split('.')[1]}.{kind.__name__}"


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
        with torch.device("cpu"):  # the simulated device has no sparse tensors
            graph = graphs.GaussianGraph((3 * torch.eye(4) + torch.ones(4, 4)).to_sparse(), learnable=True)
        return (
            graph.to(torch.get_default_device()),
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
        engine = (
            kind(4, 1)
            if kind is samplers.ChromaticGibbs
            else kind()
            if kind is layers.JunctionTree
            else kind(2)
        )
        grid = graphs.ising((2, 2), 0.3, learnable=True)
        return grid, engine, lambda g, engine, h: engine(g(h.reshape(4, 2))).marginals[:, 0]
    described = model()
    if kind.needs_model:
        return described, kind(described, 2), lambda m, engine, h: point(engine(m(h)))
    return described, kind(2), lambda m, engine, h: point(engine(m(h)))


SHORT = {
    samplers.NUTS: {"max_depth": 2},
    samplers.HMC: {"num_steps": 2},
    samplers.ProximalHMC: {"num_steps": 2},
    samplers.ManifoldHMC: {"num_steps": 1, "max_iterations": 2},
    samplers.SKROCK: {"num_stages": 2},
    filters.FrequencyDomain: {"block_size": 2},
    filters.Kalman: {"block_size": 2},
}
