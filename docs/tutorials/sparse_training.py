"""Sparse training. sparse_training.md explains each step."""

import matplotlib.pyplot as plt
import torch
from sklearn.datasets import load_digits
from torch import nn

import torchssim as ts

torch.manual_seed(0)
pixels, labels = map(torch.tensor, load_digits(return_X_y=True))
pixels = (pixels - pixels.mean(0)).float() / 8
training, held_out = torch.randperm(len(labels)).split(1350)
penalty = ts.priors.GroupL1(weight=0.005, dim=0)


def train(proximal):
    torch.manual_seed(1)
    net = nn.Sequential(nn.Linear(64, 128), nn.ReLU(), nn.Linear(128, 10))
    weights = [net[0].weight, net[2].weight]
    if proximal:
        groups = [{"params": weights, "regularizer": penalty}, {"params": [net[0].bias, net[2].bias]}]
        optimizer = ts.optim.ProxAdam(groups, lr=0.01)
    else:
        optimizer = torch.optim.Adam(net.parameters(), lr=0.01)

    units, accuracies = [], []
    for _ in range(40):
        units.append(net[2].weight.any(0).sum().item())
        accuracies.append((net(pixels[held_out]).argmax(-1) == labels[held_out]).float().mean().item())
        for rows in training[torch.randperm(len(training))].split(90):
            loss = nn.functional.cross_entropy(net(pixels[rows]), labels[rows])
            if not proximal:
                loss = loss + sum(penalty.energy(weight).sum() for weight in weights)
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()
    return net, units, accuracies


_, dense_units, dense_accuracies = train(proximal=False)
net, units, accuracies = train(proximal=True)
print(f"Adam: {dense_units[-1]} units, {dense_accuracies[-1]:.1%} right")
print(f"ProxAdam: {units[-1]} units, {accuracies[-1]:.1%} right")

used = net[2].weight.any(0)
small = nn.Sequential(nn.Linear(64, int(used.sum())), nn.ReLU(), nn.Linear(int(used.sum()), 10))
small[0].load_state_dict({"weight": net[0].weight[used], "bias": net[0].bias[used]})
small[2].load_state_dict({"weight": net[2].weight[:, used], "bias": net[2].bias})
assert torch.allclose(small(pixels), net(pixels), atol=1e-4)

figure, (size, accuracy, picture) = plt.subplots(1, 3, figsize=(10, 3.1), layout="constrained")
size.plot(dense_units, label="Adam, penalty in the loss")
size.plot(units, label="ProxAdam")
size.set(xlabel="Epoch", ylabel="Hidden units in use", ylim=0)
figure.legend(loc="outside upper left", ncols=2, frameon=False)
accuracy.plot(dense_accuracies)
accuracy.plot(accuracies)
accuracy.set(xlabel="Epoch", ylabel="Accuracy, held out", ylim=(0.85, 1))
lengths = small[0].weight.detach().norm(dim=0).reshape(8, 8)
figure.colorbar(picture.imshow(lengths.masked_fill(lengths == 0, torch.nan), vmin=0))
picture.set(xlabel="Weight by pixel (white: none)", xticks=[], yticks=[])
figure.savefig("sparse_training.png")
