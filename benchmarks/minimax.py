"""The minimax methods: what forward and backward cost, and how near the optimum they come."""

import math
from functools import partial

import numpy as np
import scipy.optimize
import torch
from common import DEVICE, extra_bytes, in_new_process, run, seconds

import torch_robust as tr

COSTS = [
    ("mean", (64, 64, 16)),
    ("cov", (64, 64, 16)),
    ("mean", (1000, 3)),
    ("mean", (2000, 50)),
    ("cov", (2000, 50)),
    ("mean", (32, 10000)),
]
ROWS, EPS, BETA, NET = 101, 0.2, 12, 3000


def _passes(task, shape):
    """Forward, and a backward that can be repeated."""
    x = torch.randn(shape, generator=torch.Generator().manual_seed(1))
    x[..., : shape[-2] // 10, :] += 3
    x = x.to(DEVICE).requires_grad_()
    forward = partial(getattr(tr, task), x, method="minimax")
    results = []

    def backward():
        torch.autograd.grad(results[-1], x, results[-1], retain_graph=True)

    return lambda: results.append(forward()), backward


def _peak(task, shape, with_backward):
    for warm_up in _passes(task, (8, 4)):
        warm_up()
    forward, backward = _passes(task, shape)
    return extra_bytes(lambda: (forward(), with_backward and backward()))


def minimax_cost():
    rows = []
    for task, shape in COSTS:
        times = seconds(*_passes(task, shape), budget=0)
        peaks = [in_new_process(_peak, task, shape, both) for both in (False, True)]
        cells = *(f"{1000 * time:.0f}" for time in times), *(f"{p / 2**20:.0f}" for p in peaks)
        rows.append([f"`{task}`", " x ".join(map(str, shape)), *cells])
    return ["", "shape", "forward, ms", "backward, ms", "forward, MiB", "both, MiB"], rows


def _samples(d):
    """Clean; skewed; with a point mass nearby; and with distant rows, together and scattered."""
    x, bad = torch.randn(5, ROWS, d, dtype=torch.float64), int(EPS * ROWS)
    x[1] = x[1].exp()
    x[2, :bad] = 2 / math.sqrt(d)
    x[3, :bad] += 30
    x[4, :bad] *= 100
    return x


def _least_worst_gap(net, medians):
    sides = -np.c_[np.r_[net, -net], np.ones(2 * len(net))]
    costs = [0] * net.shape[1] + [1]
    return scipy.optimize.linprog(costs, sides, -np.r_[medians, -medians], bounds=(None, None)).fun


def minimax_optimum():
    rows = []
    for d in (2, 3, 4, 5, 6):
        x = _samples(d)
        net = torch.nn.functional.normalize(torch.randn(NET, d, dtype=torch.float64), dim=1)
        medians = tr.smoothed_median(x, net, BETA)
        best = torch.tensor([_least_worst_gap(net.numpy(), m.numpy()) for m in medians])
        cells = []
        for method in ("minimax", "filter"):
            estimates = tr.mean(x.to(DEVICE), EPS, method=method, beta=BETA).cpu()
            ratios = (medians - estimates @ net.T).abs().amax(1) / best
            cells.append(f"{ratios.mean():.2f} / {ratios.max():.2f}")
        rows.append([d, *cells])
    return ["d", "minimax", "filter"], rows


if __name__ == "__main__":
    run([minimax_cost, minimax_optimum])
