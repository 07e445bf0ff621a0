"""VAMP inside a network. vamp_network.md explains each step."""

import matplotlib.pyplot as plt
import torch
from sklearn.datasets import load_digits
from torch import nn

import torchssim as ts

torch.manual_seed(0)
digits = torch.tensor(load_digits().data / 16, dtype=torch.float32)
training, held_out = digits[torch.randperm(len(digits))].split(1500)
sensor = torch.randn(24, 64) / 24**0.5


def measure(images):
    return images @ sensor.T + 0.05 * torch.randn(len(images), 24)


class Decoder(nn.Module):
    def __init__(self):
        super().__init__()
        self.dictionary = nn.Parameter(torch.eye(64))
        self.background = nn.Parameter(training.mean(0))
        self.likelihood = ts.likelihoods.Gaussian(std=0.05, learnable=True)
        self.prior = ts.priors.BernoulliGaussian(p_nonzero=0.5, std=0.4, learnable=True)
        self.vamp = ts.layers.VAMP(num_layers=5)

    def forward(self, y):
        model = ts.Model(ts.operators.Matrix(sensor @ self.dictionary), self.likelihood, self.prior)
        code = self.vamp(model(y - sensor @ self.background)).mean
        return code @ self.dictionary.T + self.background


decoder = Decoder()
optimizer = torch.optim.Adam(decoder.parameters(), lr=0.01)
y_held_out = measure(held_out)
recovered, errors = [], []
for _ in range(15):
    with torch.no_grad():
        recovered.append(decoder(y_held_out))
        errors.append((recovered[-1] - held_out).square().mean().sqrt().item())
    for images in training[torch.randperm(len(training))].split(125):
        optimizer.zero_grad()
        (decoder(measure(images)) - images).square().mean().backward()
        optimizer.step()
print(f"RMS error on held-out digits: {errors[0]:.3f} before, {errors[-1]:.3f} after")

figure, (curve, gallery) = plt.subplots(1, 2, figsize=(10, 3), width_ratios=[1, 2.4], layout="constrained")
curve.plot(errors)
curve.set(xlabel="Epoch", ylabel="RMS error, held out")
rows = torch.stack([held_out, recovered[0], recovered[-1]])[:, :9].reshape(3, 9, 8, 8)
tiles = nn.functional.pad(rows, (1, 1, 1, 1))
gallery.imshow(tiles.transpose(1, 2).reshape(30, 90), cmap="gray_r", vmin=0, vmax=1)
gallery.set(xticks=[], yticks=[5, 15, 25], yticklabels=["Truth", "Untrained", "Trained"])
figure.savefig("vamp_network.png")
