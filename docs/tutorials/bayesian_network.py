"""A Bayesian network. bayesian_network.md explains each step."""

import matplotlib.pyplot as plt
import torch

import torchssim as ts

torch.manual_seed(0)
CAUSES = ["rain", "antenna", "interference"]


def log_table(p_yes):
    return torch.stack([1 - p_yes, p_yes], dim=-1).log()


def link(rates):
    graph = ts.graphs.FactorGraph([2] * 5)
    graph.labels = [*CAUSES, "weak", "drops"]
    graph.state_labels = [["no", "yes"]] * 5
    graph.add_factors([[0], [1], [2]], log_table(rates))
    graph.add_factors([[0, 1, 3]], log_table(torch.tensor([[0.02, 0.9], [0.6, 0.97]])))
    graph.add_factors([[3, 2, 4]], log_table(torch.tensor([[0.01, 0.7], [0.8, 0.95]])))
    return graph


true_rates = torch.tensor([0.25, 0.05, 0.12])
graph = link(true_rates)

questions = {
    "Nothing known": {},
    "Packets drop": {"drops": "yes"},
    "+ weak signal": {"drops": "yes", "weak": "yes"},
    "+ dry weather": {"drops": "yes", "weak": "yes", "rain": "no"},
}
junction_tree = ts.layers.JunctionTree()
beliefs = junction_tree(graph(evidence=list(questions.values())))
blame = beliefs.marginals[:, :3, 1]  # (questions, causes): the probability of "yes"
print(graph.by_name(beliefs.marginals[-1])["antenna"])

records = junction_tree(graph()).sample(3000)
records[:, 1:3] = -1

logits = torch.zeros(3, requires_grad=True)
optimizer = torch.optim.Adam([logits], lr=0.2, betas=(0.7, 0.9))
history = []
for _ in range(40):
    history.append(logits.detach().sigmoid())
    optimizer.zero_grad()
    problem = link(logits.sigmoid())(evidence=records)
    (-junction_tree(problem).log_partition.mean()).backward()
    optimizer.step()
print(f"learned rates: {history[-1]}, true rates: {true_rates}")

figure, (bars, curves) = plt.subplots(1, 2, figsize=(10, 3.2), width_ratios=[1.8, 1], layout="constrained")
for index, cause in enumerate(CAUSES):
    bars.bar(torch.arange(4) + (index - 1) / 4, blame[:, index], width=0.24, label=cause)
    curves.plot(torch.stack(history)[:, index])
    curves.axhline(true_rates[index], color=f"C{index}", linestyle=":")
bars.set(xticks=range(4), xticklabels=list(questions), ylabel="Probability")
bars.legend(frameon=False)
curves.set(xlabel="Step", ylabel="Learned rate (dotted: true)")
figure.savefig("bayesian_network.png")
