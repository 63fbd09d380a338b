"""Attack the default mean and covariance with their own gradients, on Gaussian and real data."""

import math
from typing import NamedTuple

import torch
from common import DEVICE, run
from contamination import Setting, moved, plain, size_of
from samples import Truth, samples, top_axes
from tqdm import tqdm

import torch_robust as tr

STEPS = 90
REAL = ["digits", "index returns"]
CASES = {
    "mean": [Setting(2000, 50, "decay", 0.03), Setting(1000, 100, "flat", 0.1), *REAL],
    "cov": [Setting(1000, 10, "flat", 0.1), Setting(100, 200, "decay", 0.1), *REAL],
}


class Target(NamedTuple):
    task: str
    honest: torch.Tensor  # about its true mean, with a top deviation of one
    axis: torch.Tensor  # the top eigenvector
    eps: float
    truth: torch.Tensor
    floor: float

    def error(self, estimate):
        return size_of(self.task, estimate - self.truth.to(estimate)) / self.floor


def target_of(task, case):
    if isinstance(case, Setting):
        honest = torch.randn(case.n, case.d) * case.variances().sqrt()
        truth = torch.zeros(case.d) if task == "mean" else case.variances().diag()
        rest = float(size_of(task, plain(task, honest[int(case.eps * case.n) :]) - truth))
        return Target(
            task, honest, torch.eye(1, case.d)[0], case.eps, truth, case.floor(task, rest)
        )
    x = samples()[case][0]
    top, axes = top_axes(x)
    x = (x - x.mean(0)) / top
    return Target(task, x, axes[0], 0.1, plain(task, x), Truth(task, x, len(x) // 10).floor)


def climb(target, x, rows, method="filter"):
    """The worst sample met while trusted hostile rows climb the gradient and the others retreat."""
    fit = tr.fit_mean if target.task == "mean" else tr.fit_cov
    worst, sample = 0.0, x
    for step in range(STEPS):
        x = x.detach().requires_grad_()
        result = fit(x, target.eps, method=method)
        loss = target.error(result.location if target.task == "mean" else result.covariance)
        gradient = torch.autograd.grad(loss, x)[0][rows]
        if loss > worst:
            worst, sample = loss.item(), x.detach()
        # Every so often, go back to the best so far with a shorter step.
        x = (sample if step % 30 == 29 else x).detach().clone()
        size = 0.3 * (1 - step / STEPS) * torch.rand_like(x[rows, :1]) * 2
        x[rows] += size * torch.nn.functional.normalize(gradient, dim=1, eps=1e-20)
        x[rows] *= torch.where(result.inliers[rows, None], 1, 0.93)
    return worst, sample


def starts(target):
    """Named samples, each with the rows that the attacker goes on to move."""
    honest, axis = target.honest, target.axis
    n, hostile, along = len(honest), int(target.eps * len(honest)), honest @ axis
    rows = (along if target.task == "mean" else along.abs()).argsort()[:hostile]
    signs = 1.0 - 2 * (torch.arange(hostile) % 2) if target.task == "cov" else 1
    yield "honest rows", honest, torch.arange(hostile)
    yield "a moved tail", moved(honest, rows, axis, 2.5 * signs), rows
    # Just under Chebyshev's envelope, which is all that holds where the Gaussian tests are off.
    ramp = moved(honest, rows, axis, 0.7 * signs * (n / torch.arange(1, hostile + 1)).sqrt())
    yield "a long tail", ramp, rows
    # Rows on one point make the sample look as if it were not Gaussian.
    decoys = rows[-math.ceil(hostile / 3) :]
    for name, x in [("a moved", moved(honest, rows, axis, 2.5 * signs)), ("a long", ramp)]:
        yield f"{name} tail, and decoys", x.index_put((decoys,), axis), rows[: -len(decoys)]


def adversary():
    table = []
    for task, case in tqdm([(t, case) for t in CASES for case in CASES[t]], "gradient attack"):
        target = target_of(task, case)
        climbs = {
            name: climb(target, x.to(DEVICE), rows.to(DEVICE)) for name, x, rows in starts(target)
        }
        start = max(climbs, key=lambda name: climbs[name][0])
        worst, sample = climbs[start]
        generators = (torch.Generator().manual_seed(seed) for seed in range(1, 11))
        unseen = [
            target.error(getattr(tr, task)(sample, target.eps, generator=g)) for g in generators
        ]
        figures = worst, torch.stack(unseen).mean(), target.error(plain(task, sample))
        table.append([task, case, start, *(f"{figure:.2f}" for figure in figures)])
    header = [
        "estimator",
        "sample",
        "best start",
        "worst reached",
        "with a generator",
        "plain estimate",
    ]
    return header, table


if __name__ == "__main__":
    run([adversary])
