"""`aggregate` on whole models: one edited tensor, sites of unequal size, time and launches."""

import copy
import sys
from functools import partial
from statistics import fmean

import numpy as np
import torch
from common import DEVICE, ROOT, run, seconds
from torch import nn

import torch_robust as tr

sys.path += [str(ROOT / "examples"), str(ROOT / "tests")]
from federated_mnist import TRAINING_ROWS, load
from simulated import Accelerator

SEEDS, EPS = range(3), 0.2
SITES = [2100, 900, 450, 250, 140, 80, 50, 30]
EDITS = {
    "nothing": ("head.bias", lambda v: v),
    "head x -10": ("head.weight", lambda v: -10 * v),
    "one bias + 60": ("head.bias", lambda v: v + 60 * torch.eye(10).to(v)[0]),
    "variance x -8": ("1.running_var", lambda v: -8 * v),
    "mean x 12": ("1.running_mean", lambda v: 12 * v),
    "gain x -9": ("1.weight", lambda v: -9 * v),
}


def _trained(model, x, y, batches, rate, momentum=0.0):
    model = copy.deepcopy(model).train()
    optimiser = torch.optim.SGD(model.parameters(), rate, momentum)
    for rows in batches:
        optimiser.zero_grad()
        nn.functional.cross_entropy(model(x[rows]), y[rows]).backward()
        optimiser.step()
    return model


@torch.no_grad()
def _accuracy(model, state, x, y):
    model = copy.deepcopy(model).eval()
    model.load_state_dict(state)
    return (model(x[TRAINING_ROWS:]).argmax(1) == y[TRAINING_ROWS:]).float().mean().item()


def _average(states, weights=None):
    weights = weights or [1] * len(states)
    pairs = list(zip(states, weights, strict=True))
    return {key: sum(w * state[key] for state, w in pairs) / sum(weights) for key in states[0]}


def _dealt(y, sizes, skew, seed):
    """Each site's rows, with labels in Dirichlet proportions as far as they last."""
    rng, free, sites = np.random.default_rng(seed), torch.ones(TRAINING_ROWS), []
    for size in sizes[::-1]:
        odds = torch.tensor(rng.dirichlet([skew] * 10))[y[:TRAINING_ROWS].cpu()] + 1e-9
        sites.insert(0, torch.multinomial(odds * free, size))
        free[sites[0]] = 0
    return sites


def _batch_norm_network():
    layers = []
    for inputs, outputs, stride in [(1, 16, 1), (16, 32, 2), (32, 64, 2)]:
        convolution = nn.Conv2d(inputs, outputs, 3, stride, 1, bias=False)
        layers += [convolution, nn.BatchNorm2d(outputs), nn.ReLU()]
    model = nn.Sequential(*layers, nn.AdaptiveAvgPool2d(1), nn.Flatten())
    model.add_module("head", nn.Linear(64, 10))
    return model.to(DEVICE)


def _flattened(states):
    """The default's rule on each update as one vector, with no guard for single tensors."""
    return tr.aggregate(states, aggregator=lambda rows: tr.ConsensusMean(EPS)(rows))


def edited_tensor():
    pixels, y = load(DEVICE)
    x = 255 * nn.functional.avg_pool2d((pixels * 0.31 + 0.13).view(-1, 1, 28, 28), 2)
    model = _batch_norm_network()
    for steps, rate in [(300, 0.05), (50, 0.01)]:
        model = _trained(model, x, y, torch.randint(TRAINING_ROWS, (steps, 32)), rate, 0.9)
    own, *honest = (
        _trained(model, x, y, rows[torch.randint(len(rows), (12, 32))], 0.01, 0.9).state_dict()
        for rows in _dealt(y, [400] * 10, 0.5, 0)
    )
    table = []
    for name, (key, edit) in EDITS.items():
        states = [own | {key: edit(own[key])}, *honest]
        fit = tr.fit_aggregate(states, EPS)
        results = fit.update, _flattened(states), _average(honest)
        cells = [f"{_accuracy(model, state, x, y):.3f}" for state in results]
        table.append([name, *cells, "no" if fit.inliers[0] else "yes"])
    return ["edit", "`aggregate`", "as one vector", "the honest average", "reported"], table


def _federated(data, combine, skew, seed, hostile=None, rounds=15):
    x, y = data
    torch.manual_seed(seed)
    model = nn.Sequential(nn.Linear(784, 64), nn.ReLU(), nn.Linear(64, 10)).to(DEVICE)
    sites = _dealt(y, SITES, skew, seed)
    for _ in range(rounds):
        start = model.state_dict()
        epochs = (rows[torch.randperm(len(rows))].split(32) for rows in sites)
        states = [_trained(model, x, y, epoch, 0.05).state_dict() for epoch in epochs]
        if hostile is not None:
            states[hostile] = {
                k: start[k] - 10 * (v - start[k]) for k, v in states[hostile].items()
            }
        model.load_state_dict(combine(states))
    return _accuracy(model, model.state_dict(), x, y)


def unequal_sites():
    data, table = load(DEVICE), []
    weighted = partial(tr.aggregate, eps=EPS, weights=SITES)
    compared = {  # each makes the server for one run
        "`aggregate` with `weights`": lambda: weighted,
        "and a history": lambda: partial(weighted, history=tr.History()),
        "weighted average": lambda: partial(_average, weights=SITES),
    }
    cases = {
        "uniform labels": (1000, None),
        "skewed labels": (0.3, None),
        "uniform, the largest hostile": (1000, 0),
        "uniform, the third hostile": (1000, 2),
    }
    for name, make in compared.items():
        cells = [
            fmean(_federated(data, make(), skew, seed, hostile) for seed in SEEDS)
            for skew, hostile in cases.values()
        ]
        table.append([name, *(f"{cell:.3f}" for cell in cells)])
    return ["server", *cases], table


def _states(workers, layers=6):
    """A tenth of the workers are shifted by ten times the others' spread."""
    state = nn.Transformer(128, 4, layers, layers, 512, batch_first=True).to(DEVICE).state_dict()
    shifts = [0.1 * (worker < round(workers / 10)) for worker in range(workers)]
    return [{k: v + 0.01 * torch.randn_like(v) + s for k, v in state.items()} for s in shifts]


def _foreach_average(states):
    total = [tensor.clone() for tensor in states[0].values()]
    for state in states[1:]:
        torch._foreach_add_(total, list(state.values()))
    torch._foreach_div_(total, len(states))
    return dict(zip(states[0], total, strict=True))


def _launches(states):
    """Launches and host reads, on a simulated accelerator."""
    states = [{key: value.cpu() for key, value in state.items()} for state in states]
    with Accelerator("cuda") as device:
        states = [{key: value.to("cuda") for key, value in state.items()} for state in states]
        before = device.launches
        tr.aggregate(states)
    return device.launches - before, device.reads


def state_dict_speed():
    table = []
    for workers, layers in [(8, 6), (32, 6), (8, 60)]:
        states = _states(workers, layers)
        ours, remembering, plain = seconds(
            partial(tr.aggregate, states),
            partial(tr.aggregate, states, history=tr.History()),
            partial(_foreach_average, states),
        )
        times = [f"{1e3 * time:.0f}" for time in (ours, remembering, plain)]
        table.append([workers, len(states[0]), *times, *_launches(states)])
    header = ["workers", "tensors", "ms", "with a history, ms", "plain average, ms"]
    return [*header, "launches", "host reads"], table


if __name__ == "__main__":
    run([edited_tensor, unequal_sites, state_dict_speed])
