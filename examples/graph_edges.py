"""Classify a graph's nodes after an attacker has inserted edges to forged nodes.

    python examples/graph_edges.py

Each node belongs to one of four communities, which its noisy features hint at and most of its
neighbours share. A network learns on the clean graph. Then a fifth of each node's neighbours are
forged, with strong features of the wrong community.
"""

import argparse
from functools import partial

import torch
from torch import nn

import torch_robust

NODES, CLASSES, FEATURES, DEGREE, INSERTED = 600, 4, 16, 12, 3


def compute_plain_mean(messages, index, groups, empty):
    result = messages.new_full((groups, messages.shape[1]), empty)
    index = index[:, None].expand_as(messages)
    return result.scatter_reduce(0, index, messages, "mean", include_self=False)


REDUCTIONS = {
    "mean": compute_plain_mean,
    "median": partial(torch_robust.median, dim=0),
    "smooth": partial(torch_robust.mean, eps=0.25, method="smooth"),
}


class GraphLayer(nn.Module):
    """A linear map of each node's features, plus one of its reduced incoming messages."""

    def __init__(self, reduce_messages):
        super().__init__()
        self.reduce_messages = reduce_messages
        self.node_projection = nn.Linear(FEATURES, CLASSES)
        self.message_projection = nn.Linear(FEATURES, CLASSES, bias=False)

    def forward(self, x, edges):
        sources, targets = edges
        reduced = self.reduce_messages(x[sources], index=targets, groups=len(x), empty=0)
        return self.node_projection(x) + self.message_projection(reduced)


def graphs():
    """The clean features and edges, the attacked ones, and the labels."""
    labels, centres = torch.arange(NODES) % CLASSES, 0.4 * torch.randn(CLASSES, FEATURES)
    x, targets = centres[labels] + torch.randn(NODES, FEATURES), torch.arange(NODES).repeat(DEGREE)
    fellows = CLASSES * torch.randint_like(targets, NODES // CLASSES) + labels[targets]
    sources = fellows.where(torch.rand(len(targets)) < 0.8, torch.randint_like(targets, NODES))
    edges = torch.stack([sources, targets])

    victims = torch.arange(NODES).repeat(INSERTED)
    wrong = (labels[victims] + 1) % CLASSES
    forged = 5 * (centres[wrong] - centres[labels[victims]]) + torch.randn(len(victims), FEATURES)
    inserted = torch.stack([NODES + torch.arange(len(victims)), victims])
    return (x, edges), (torch.cat([x, forged]), torch.cat([edges, inserted], 1)), labels


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--steps", type=int, default=60)
    steps = parser.parse_args().steps
    torch.manual_seed(0)
    clean, attacked, labels = graphs()
    known, unknown = slice(NODES // 2), slice(NODES // 2, NODES)
    for name, reduce_messages in REDUCTIONS.items():
        layer = GraphLayer(reduce_messages)
        optimiser = torch.optim.Adam(layer.parameters(), 0.03)
        for _ in range(steps):
            optimiser.zero_grad()
            torch.nn.functional.cross_entropy(layer(*clean)[known], labels[known]).backward()
            optimiser.step()
        before, after = (
            (layer(*graph)[unknown].argmax(1) == labels[unknown]).float().mean()
            for graph in (clean, attacked)
        )
        print(f"{name}: accuracy {before:.2f} on the clean graph, {after:.2f} with inserted edges")


if __name__ == "__main__":
    main()
