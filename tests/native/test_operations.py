"""The native back end against torch: values and gradients, infinities and NaNs included."""

import math
import random

import pytest
import torch
from native_runs import natively, with_gradients
from torch import distributions as dist
from torch.nn import functional

pytestmark = pytest.mark.host_only

SPECIAL = [0.0, 1.0, -1.0, 0.5, -2.5, 3.0, 30.0, -30.0, 1e3, -1e3, math.inf, -math.inf, math.nan]
UNARY = {
    name: getattr(torch, name)
    for name in [
        "exp",
        "exp2",
        "expm1",
        "log",
        "log2",
        "log10",
        "log1p",
        "sqrt",
        "rsqrt",
        "sin",
        "cos",
        "asin",
        "acos",
        "atan",
        "sinh",
        "cosh",
        "tanh",
        "asinh",
        "atanh",
        "erf",
        "erfc",
        "neg",
        "abs",
        "sign",
        "reciprocal",
        "floor",
        "ceil",
        "trunc",
        "round",
        "relu",
        "sigmoid",
        "square",
        "lgamma",
        "nan_to_num",
        "isnan",
        "isinf",
        "isfinite",
        "isposinf",
        "isneginf",
        "logical_not",
    ]
} | {
    "softplus": functional.softplus,
    "logsigmoid": functional.logsigmoid,
    "cube": lambda x: x**3,
    "power": lambda x: x**1.7,
    "base": lambda x: 2**x,
    "rsub": lambda x: 1 - x,
    "clamp": lambda x: x.clamp(-1.5, 2),
    "digamma": lambda x: x.detach().digamma(),
    "erfinv": torch.erfinv,
    "ndtri": torch.special.ndtri,
    "erfcx": lambda x: torch.special.erfcx(x.detach()),
}
BINARY = {
    name: getattr(torch, name)
    for name in [
        "add",
        "sub",
        "mul",
        "div",
        "maximum",
        "minimum",
        "logaddexp",
        "xlogy",
        "atan2",
        "eq",
        "ne",
        "lt",
        "le",
        "gt",
        "ge",
        "logical_and",
    ]
} | {
    "xlog1py": torch.special.xlog1py,
    "where": lambda a, b: torch.where(a > b, a, 2 * b),
    "masked_fill": lambda a, b: a.masked_fill(b < 0, -math.inf),
    "alpha": lambda a, b: a.add(b, alpha=-2),
    "addcmul": lambda a, b: a.addcmul(a, b, value=0.5),
    "lerp": lambda a, b: a.lerp(b, 0.3),
    "remainder": lambda a, b: a.detach() % b.detach(),
    "masks": lambda a, b: ((a > 0) + (b > 0)) ^ ~(a < b),
}
INDEX = torch.tensor([3, 0, 0, 4, 2, 3, 1])
TABLE = torch.linspace(-1, 1, 35, dtype=torch.float64).view(5, 7).sin()


def written(x):
    y = torch.zeros_like(x)
    y[:, 0] = x[:, 1]
    for time in range(1, x.shape[1]):
        y[:, time] = 0.5 * y[:, time - 1] + x[:, time]
    y[..., 2:] *= 3
    return y


def masked(x):
    y = x.clone()
    y[y < 0] = 0.25
    return y


def positive_definite(x):
    return x @ x.mT + torch.eye(x.shape[-2], dtype=x.dtype)


# Each takes (4, 3, 5).
STRUCTURAL = {
    "sum": lambda x: x.sum((0, 2)) + x.sum() + x.sum(-1, keepdim=True)[0, :, 0],
    "long sum": lambda x: x.repeat(1, 20, 3).sum((1, 2)),
    "mean": lambda x: x.mean(1),
    "prod": lambda x: x.prod(-1),
    "var": lambda x: x.var(-1) + x.std(-1, correction=0),
    "norm": lambda x: x.norm(dim=-1) + x.norm(1, dim=-1),
    "amax": lambda x: x.amax(1) - x.amin(1),
    "max": lambda x: x.max(-1).values + x.min(-1).indices + x.argmax(-1),
    "any": lambda x: (x > 1).any(-1) ^ (x > -1).all(-1),
    "logsumexp": lambda x: x.logsumexp(1),
    "softmax": lambda x: x.softmax(-1) + x.log_softmax(1),
    "cumsum": lambda x: x.cumsum(-1) + x.cumsum(0),
    "cumprod": lambda x: x.cumprod(1),
    "logcumsumexp": lambda x: x.logcumsumexp(-1),
    "sort": lambda x: x.sort(-1).values + x.sort(1, descending=True).values,
    "topk": lambda x: x.topk(2).values,
    "slices": lambda x: x[:, 1, ::2] * x[:, 2, 1:4],
    "index": lambda x: x[..., INDEX] + x[..., -1 - INDEX],
    "indices apart": lambda x: x[INDEX % 4, :, INDEX],
    "indices together": lambda x: x[:, INDEX[:, None] % 3, INDEX],
    "mask": lambda x: x[:, TABLE[:3, :5] > 0],
    "gather": lambda x: x.gather(-1, (x.detach() > 0).long() + 2),
    "index_select": lambda x: x.index_select(2, INDEX),
    "index_add": lambda x: x.index_add(2, INDEX[:5], x, alpha=2),
    "scatter": lambda x: x.scatter(1, torch.ones(4, 1, 5, dtype=torch.int64), x[:, :1] * 2),
    "cat": lambda x: torch.cat([x, torch.ones(4, 1, 5, dtype=x.dtype), x[:, :0], x * 2], 1),
    "stack": lambda x: torch.stack(x.unbind(1)[::-1], -1),
    "split": lambda x: x.split([2, 3], -1)[1].exp(),
    "reshape": lambda x: (x.transpose(0, 1).exp().reshape(6, 10).sin().flatten()[3:40:2] + 1).cos(),
    "flip and roll": lambda x: x.flip(0, 2).roll(2, -1),
    "pad": lambda x: functional.pad(x, (2, -1, 0, 1), value=1.5),
    "diff": lambda x: x.diff(dim=-1),
    "unfold": lambda x: x.unfold(-1, 3, 1).square(),
    "triangles": lambda x: x.tril(1) + 2 * x.triu(),
    "diagonal": lambda x: x.diagonal(1, 1, 2).diag_embed(),
    "matmul": lambda x: x @ TABLE.to(x.dtype),
    "matvec": lambda x: x[:, 0] @ x[0, 1] + x[1, 1] @ x[2, 2],
    "bmm": lambda x: x @ x.mT,
    "einsum": lambda x: torch.einsum("cij,jk,cil->ckl", x, TABLE.to(x.dtype), x),
    "linear": lambda x: functional.linear(x[:, 0], x[0], x[1, :, 0]),
    "cholesky": lambda x: torch.linalg.cholesky(positive_definite(x)),
    "triangular": lambda x: torch.linalg.solve_triangular(positive_definite(x), x, upper=True),
    "solve": lambda x: (
        torch.linalg.solve(x[..., :3], x) + torch.linalg.solve(x[..., 2:], x[..., 0])[..., None]
    ),
    "solve from the right": lambda x: torch.linalg.solve(x[..., :3], x.mT, left=False),
    "inverse": lambda x: torch.linalg.inv(x[..., :3].flip(-1).triu().flip(-1)),
    "determinant": lambda x: torch.linalg.slogdet(x[..., :3])[1] + positive_definite(x).logdet(),
    "sign of the determinant": lambda x: torch.linalg.slogdet(x[..., :3].detach())[0],
    "median": lambda x: x.median(-1).values,
    "convolution": lambda x: functional.conv1d(x, x[:2, :, :2], x[0, 0, :2], padding=2, stride=2, dilation=2),
    "grouped convolution": lambda x: functional.conv1d(x, x[0, :, None, :3], groups=3),
    "in place": written,
    "varying mask": masked,
    "casts": lambda x: x.float().double() + (3 * x).long() // 2,
    "activations": lambda x: (
        functional.elu(x) + functional.gelu(x) + functional.silu(x) + functional.leaky_relu(x)
    ),
    "log_ndtr": lambda x: torch.special.log_ndtr(4 * x),
    "cross entropy": lambda x: functional.cross_entropy(x[:, 0], INDEX[:4], reduction="none"),
}


def density(make, value):
    return lambda x: make(x[..., 0], x[..., 1].exp(), x).log_prob(torch.as_tensor(value))


DENSITIES = {
    "Normal": density(lambda a, b, x: dist.Normal(a, b), 0.3),
    "StudentT": density(lambda a, b, x: dist.StudentT(b + 1, a, b), 0.3),
    "HalfCauchy": density(lambda a, b, x: dist.HalfCauchy(b), 0.3),
    "LogNormal": density(lambda a, b, x: dist.LogNormal(a, b), 0.3),
    "Laplace": density(lambda a, b, x: dist.Laplace(a, b), 0.3),
    "Gamma": density(lambda a, b, x: dist.Gamma(a.exp(), b), 0.3),
    "Beta": density(lambda a, b, x: dist.Beta(a.exp(), b), 0.3),
    "Weibull": density(lambda a, b, x: dist.Weibull(a.exp(), b), 0.3),
    "Uniform": density(lambda a, b, x: dist.Uniform(-b, b + 1), 0.3),
    "Bernoulli": density(lambda a, b, x: dist.Bernoulli(logits=a), 1.0),
    "Binomial": density(lambda a, b, x: dist.Binomial(9, probs=a.sigmoid()), 4.0),
    "NegativeBinomial": density(lambda a, b, x: dist.NegativeBinomial(b, logits=a), 4.0),
    "Poisson": density(lambda a, b, x: dist.Poisson(b), 4.0),
    "Categorical": density(lambda a, b, x: dist.Categorical(logits=x), 2),
    "Dirichlet": density(lambda a, b, x: dist.Dirichlet(x.exp()), [0.125, 0.125, 0.25, 0.25, 0.25]),
    "Mixture": density(
        lambda a, b, x: dist.MixtureSameFamily(dist.Categorical(x.exp()), dist.Normal(x, 1)), 0.3
    ),
    "MultivariateNormal": lambda x: dist.MultivariateNormal(x[..., 0], positive_definite(x)).log_prob(
        x[..., 1]
    ),
    "LKJCholesky": lambda x: dist.LKJCholesky(3, 2.0).log_prob(
        dist.biject_to(dist.constraints.corr_cholesky)(x[..., 0])
    ),
    "simplex": lambda x: dist.biject_to(dist.constraints.simplex)(x),
}


def assert_all_match(functions, example, inputs, lanes=1, tolerance=None):
    """All in one loop, since each compilation takes a moment."""
    parts = {name: with_gradients(function) for name, function in functions.items()}
    expected = [(name, value) for name, part in parts.items() for value in part(*inputs)]
    found = natively(lambda *x: tuple(v for part in parts.values() for v in part(*x)), example, inputs, lanes)
    tolerance = tolerance or (1e-9 if inputs[0].dtype == torch.float64 else 1e-4)
    wrong = {
        name
        for (name, theirs), ours in zip(expected, found, strict=True)
        if not torch.allclose(ours.double(), theirs.double(), rtol=tolerance, atol=tolerance, equal_nan=True)
    }
    assert not wrong


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_pointwise_operations_on_every_pair_of_special_values(dtype):
    a, b = torch.cartesian_prod(*2 * [torch.tensor(SPECIAL, dtype=dtype)]).T
    functions = BINARY | {name: lambda a, b, f=f: f(a) for name, f in UNARY.items()}
    assert_all_match(functions, (torch.rand_like(a), torch.rand_like(b)), (a, b))


@pytest.mark.parametrize("lanes", [4, pytest.param(1, marks=pytest.mark.slow)])
def test_operations_that_move_and_reduce_entries(lanes):
    assert_all_match(STRUCTURAL, (torch.randn(4, 3, 5),), (torch.randn(4, 3, 5),), lanes, 1e-7)


def test_reductions_of_infinities_and_nans():
    names = ["sum", "mean", "amax", "max", "any", "logsumexp", "softmax", "cumsum", "sort", "matmul"]
    x = torch.randn(4, 3, 5)
    x[0, 0] = -math.inf
    x[1, :, 2] = -math.inf
    x[2, 1, 3] = math.inf
    x[3, 2, 1] = math.nan
    assert_all_match({name: STRUCTURAL[name] for name in names}, (torch.randn(4, 3, 5),), (x,), 4)


def test_normal_quantiles_far_into_the_tails():
    tails = torch.logspace(-300, -0.31, 200)
    levels = torch.cat([tails, 1 - tails[-12:], torch.linspace(0.01, 0.99, 98)])
    functions = {"ndtri": torch.special.ndtri, "erfinv": torch.erfinv}
    assert_all_match(functions, (torch.rand_like(levels),), (levels,))


def test_distributions():
    assert_all_match(DENSITIES, (torch.randn(4, 3, 5),), (torch.randn(4, 3, 5),), 4, 1e-7)


def random_expression(rng, depth):
    """A function of two tensors (4, 3, 5) whose result broadcasts to that shape."""
    if depth == 0:
        return rng.choice([lambda a, b: a, lambda a, b: b, lambda a, b: a[:, 1:2], lambda a, b: b[2, :, 3:4]])
    first = random_expression(rng, depth - 1)
    second = random_expression(rng, rng.randrange(depth))
    unary = UNARY[
        rng.choice(
            [
                "exp",
                "log",
                "log1p",
                "tanh",
                "neg",
                "abs",
                "sigmoid",
                "square",
                "sqrt",
                "softplus",
                "relu",
                "clamp",
                "rsub",
            ]
        )
    ]
    binary = BINARY[
        rng.choice(["add", "sub", "mul", "div", "maximum", "logaddexp", "where", "masked_fill", "alpha"])
    ]
    dim = rng.choice([-1, -2, -3])
    along = rng.choice(
        [
            lambda x: x.sum(dim, True),
            lambda x: x.logsumexp(dim, True),
            lambda x: x.amax(dim, True),
            lambda x: x.cumsum(dim),
            lambda x: x.flip(dim),
            lambda x: x.roll(1, dim),
            lambda x: x[..., INDEX[:5]],
            lambda x: x.transpose(0, 2).reshape(4, 3, 5),
            lambda x: x @ TABLE[:, :5].to(x.dtype),
            written,
        ]
    )
    return rng.choice(
        [
            lambda a, b: unary(first(a, b)),
            lambda a, b: binary(first(a, b), second(a, b)),
            lambda a, b: along(first(a, b).expand(4, 3, 5)) + second(a, b),
        ]
    )


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 6))])
def test_random_expressions(seed):
    rng = random.Random(seed)
    functions = {number: random_expression(rng, 4) for number in range(20)}
    inputs = torch.randn(2, 4, 3, 5)
    for value in (math.inf, -math.inf, math.nan, 0.0)[: seed % 3 * 2]:
        inputs.view(-1)[rng.randrange(inputs.numel())] = value
    assert_all_match(functions, tuple(torch.randn(2, 4, 3, 5)), tuple(inputs), lanes=rng.choice([1, 4]))
