"""Signals and measures that the tests of the adaptive filters share."""

import pytest
import torch
from oracles import exported

import torchssim as ts

FILTERS = exported(ts.filters, ts.filters.AdaptiveFilter)
every_filter = pytest.mark.parametrize("kind", FILTERS, ids=lambda kind: kind.__name__)


def convolve(x, response):
    """The causal convolution, as a sum of delayed copies."""
    length = x.shape[-1]
    padded = torch.nn.functional.pad(x, (response.shape[-1], 0))
    delays = response.reshape(-1, response.shape[-1]).any(0).nonzero()[:, 0].tolist()
    return sum(response[..., k, None] * padded[..., -length - k : padded.shape[-1] - k] for k in delays)


def sparse_response(num_taps, dtype=None):
    response = torch.zeros(num_taps, dtype=dtype)
    response[1], response[-2] = 0.8, -0.5j if response.is_complex() else -0.5
    return response


def problem(*shape, num_taps=6, dtype=None, noise=0.05):
    x = torch.randn(shape, dtype=dtype)
    return x, convolve(x, sparse_response(num_taps, dtype)) + noise * torch.randn_like(x)


def misalignment(taps, response):
    """In dB, over all streams."""
    return (
        10
        * ((taps - response).abs().square().sum(-1) / response.abs().square().sum(-1)).mean().log10().item()
    )


def in_chunks(engine, x, d, sizes, **values):
    """The result for each chunk. ``values`` have one entry for each sample."""
    results, start = [], 0
    for size in sizes:
        times = slice(start, start + size)
        state = results[-1].state if results else None
        results.append(
            engine(x[..., times], d[..., times], state, **{k: v[..., times] for k, v in values.items()})
        )
        start += size
    return results
