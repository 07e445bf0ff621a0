"""A hierarchical model with ArviZ. hierarchical.md explains each step."""

import arviz as az
import matplotlib.pyplot as plt
import torch
from torch.distributions import LogNormal

import torchssim as ts

torch.manual_seed(0)
num_readings = torch.tensor([2, 2, 2, 3, 3, 5, 8, 12, 16, 24])
sensors = torch.arange(10).repeat_interleave(num_readings)
offsets = torch.randn(10)
readings = offsets[sensors] + 0.8 * torch.randn(len(sensors))

model = ts.Model(
    ts.operators.Matrix(torch.eye(10)[sensors]),
    ts.likelihoods.Gaussian(std=LogNormal(0.0, 0.7)),
    ts.priors.Gaussian(std=LogNormal(0.0, 0.7)),
)

sampler = ts.samplers.NUTS(num_samples=250, warmup=150, num_chains=8)
draws = sampler(model(readings))
print(f"converged: {draws.converged}, divergences: {draws.num_divergences.sum()}")

data = draws.to_arviz(dims={"x": ["sensor"], "y": ["reading"]}, coords={"sensor": list("ABCDEFGHIJ")})
summary = az.summary(data)
print(summary)
print(az.loo(data))

figure, (forest, trace, check) = plt.subplots(1, 3, figsize=(10, 3.4), layout="constrained")
lower, middle, upper = data.posterior["x"].quantile([0.05, 0.5, 0.95], dim=["chain", "draw"]).values
names = [f"{name} ({count})" for name, count in zip("ABCDEFGHIJ", num_readings, strict=True)]
forest.errorbar(middle, names, xerr=[middle - lower, upper - middle], fmt="o", label="Posterior, 90%")
forest.plot(sensors.bincount(readings) / num_readings, names, "x", label="Own mean")
forest.plot(offsets, names, "k|", markersize=12, label="Truth")
forest.set(xlabel="Offset", ylabel="Sensor (readings)")

trace.plot(data.posterior["prior.std"].values.T, linewidth=0.5)
trace.set(xlabel="Draw", ylabel="τ")

for replicated in data.posterior_predictive["y"].values[0, ::8]:
    check.ecdf(replicated, color="C0", alpha=0.2)
check.ecdf(readings, color="k")
check.set(xlabel="Reading: real (black) and replicated", ylabel="Share below")
figure.legend(loc="outside upper left", ncols=3, frameon=False)
figure.savefig("hierarchical.png")
