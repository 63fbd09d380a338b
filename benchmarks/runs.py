"""Aggregators on a population of small training runs, each drawn from a seed.

A seed fixes the task, the workers, their data, the optimiser, a common loss scale and a fault.
docs/benchmarks/training.md describes them, and workers.py runs them beside their counterweight.
"""

import math
import random
from functools import cache, partial
from statistics import fmean
from typing import NamedTuple

import numpy as np
import torch
from torch import nn
from tqdm import tqdm
from training import COMPARED, WITH, WITHOUT, load, plain

import torch_robust as tr

SEEDS = range(2000, 2100)  # the rule was designed on other seeds
STEPS, HIDDEN, TRAINING_ROWS = 200, 24, 4000
MARGINS = {"classes": 0.05, "rare": 0.05, "reward": 0.15}  # reward runs are chaotic
SHAPES = [(196, HIDDEN), (1, HIDDEN), (HIDDEN, 10), (1, 10)]
SIZES = [math.prod(shape) for shape in SHAPES]


def _graded(honest, own, gain, step):
    radius = (honest - honest.mean(0)).norm(dim=1).median()
    strengths = torch.linspace(6, 1, len(own))[:, None]
    return own - strengths * radius * nn.functional.normalize(honest.mean(0), dim=0)


FAULTS = {  # from the honest rows, the faulty workers' own, a gain and the step
    "flipped": lambda h, own, gain, step: -gain * own,
    "loud": lambda h, own, gain, step: 10 * gain * own,
    "noise": lambda h, own, gain, step: gain * h.square().mean().sqrt() * torch.randn_like(own),
    "bursts": lambda h, own, gain, step: own * (-30 * gain if step % 20 == 0 else 1),
    "opposed": lambda h, own, gain, step: own - own.mean(0) - min(gain, 10) * h.mean(0),
    "little": lambda h, own, gain, step: (h.mean(0) - h.std(0)).expand_as(own),
    "graded": _graded,
}


class Run(NamedTuple):
    seed: int
    task: str
    workers: int
    eps: float
    skew: float | None  # of the labels, as a Dirichlet parameter
    batch: int
    momentum: bool  # on each worker, with SGD; otherwise Adam on the server
    regulariser: float  # all that a worker without any reward sends
    rescale: float  # the loss scale changes by this from the fault's first step
    fault: str
    gain: float
    start: int

    @property
    def faulty(self):
        """How many workers are, counted from the first."""
        return max(int(self.eps * self.workers), 1)


def drawn(seed):
    pick = random.Random(seed).choice
    task = pick(["classes", "classes", "rare", "reward"])
    return Run(
        seed,
        task,
        workers=pick([6, 8, 10, 16, 24]),
        eps=pick([0.1, 0.2]),
        skew=pick([None, 1.0, 0.3, 0.1]) if task == "classes" else None,
        batch=pick({"classes": [8, 32], "rare": [4, 16], "reward": [2, 4]}[task]),
        momentum=task == "classes" and pick([False, True]),
        regulariser=pick([0, 1e-4, 1e-3, 1e-2]) if task == "reward" else 0,
        rescale=pick([1, 1, 2**-10, 2**-5, 2**8]),
        fault=pick(list(FAULTS)),
        gain=pick([3, 10, 50]),
        start=pick([0, 60, 120]),
    )


@cache
def digits():
    x, y = load("cpu")
    return nn.functional.avg_pool2d(x.view(-1, 1, 28, 28), 2).flatten(1), y


def initial_weights():
    deviations = 1 / 14, 0, 1 / 5, 0
    return torch.cat([torch.randn(size) * sd for size, sd in zip(SIZES, deviations, strict=True)])


def _layers(weights, x):
    w1, b1, w2, b2 = map(torch.reshape, weights.split(SIZES), SHAPES)
    hidden = (x @ w1 + b1).relu()
    return hidden, w2, hidden @ w2 + b2


def guesses(weights, x):
    return _layers(weights, x)[2].argmax(-1)


def cross_entropy(logits, y):
    """Its gradient at the logits."""
    return logits.softmax(-1) - nn.functional.one_hot(y, 10)


def _policy_gradient(logits, y, regulariser, rng):
    """Eight answers to each prompt, of which few can earn anything."""
    chances, logs = logits.softmax(-1), logits.log_softmax(-1)
    draws = torch.rand(*y.shape, 8, generator=rng)
    answers = torch.searchsorted(chances.cumsum(-1), draws).clamp(max=9)
    paid = ((answers == y[..., None]) & (torch.rand(*y.shape, 1, generator=rng) < 0.15)).float()
    advantage = (paid - paid.mean(-1, True)) / (paid.std(-1, keepdim=True) + 1e-4)
    entropy = chances * (logs - (chances * logs).sum(-1, True))
    reward = (advantage[..., None] * nn.functional.one_hot(answers, 10)).mean(-2)
    return regulariser * entropy - reward


def gradients(weights, x, y, loss=cross_entropy):
    """One row for each worker, from batches `(workers, batch, ...)`."""
    hidden, w2, logits = _layers(weights, x)
    miss = loss(logits, y)
    back = miss @ w2.T * (hidden > 0)
    parts = x.mT @ back, back.sum(1), hidden.mT @ miss, miss.sum(1)
    return torch.cat([part.flatten(1) for part in parts], 1) / x.shape[1]


def accuracy(run, aggregator, with_fault):
    """Balanced test accuracy."""
    (x, y), f = digits(), run.faulty
    torch.manual_seed(run.seed)
    rng, loss = torch.Generator().manual_seed(run.seed), cross_entropy
    shares = np.random.default_rng(run.seed).dirichlet([run.skew or 1e6] * 10, run.workers)
    odds = torch.tensor(shares)[:, y[:TRAINING_ROWS]] + 1e-12
    if run.task == "rare":
        y = (y == 3).long()
        odds = odds * torch.where(y[:TRAINING_ROWS] > 0, 0.18, 1.0)
    if run.task == "reward":
        loss = partial(_policy_gradient, regulariser=run.regulariser, rng=rng)
    odds = (odds / odds.sum(1, True)).cumsum(1).float()
    weights, rows = initial_weights(), 0
    optimiser = (
        torch.optim.SGD([weights], 0.2) if run.momentum else torch.optim.Adam([weights], 5e-3)
    )
    for step in range(STEPS):
        draws = torch.rand(run.workers, run.batch, generator=rng)
        picks = torch.searchsorted(odds, draws).clamp(max=TRAINING_ROWS - 1)
        now = gradients(weights, x[picks], y[picks], loss)
        rows = 0.9 * rows + 0.1 * now if run.momentum else now
        sent, scale = rows.clone(), run.rescale if step >= run.start else 1
        if with_fault and step >= run.start:
            sent[:f] = FAULTS[run.fault](rows[f:], rows[:f], run.gain, step)
        weights.grad = aggregator(scale * sent) / scale
        optimiser.step()
        if not weights.isfinite().all():
            return 0.0
    labels = y[TRAINING_ROWS:]
    right = (guesses(weights, x[TRAINING_ROWS:]) == labels).float()
    return fmean(right[labels == label].mean().item() for label in labels.unique())


def by_tensor(eps, **options):
    """`aggregate`, given the network's four tensors apart."""
    return lambda x: torch.cat(tr.aggregate([row.split(SIZES) for row in x], eps, **options))


def _mixing(eps):
    stages = tr.AdaptiveClipping(eps), tr.NearestNeighborMixing(eps), tr.GeometricMedian()
    return nn.Sequential(*stages)


def _jittered(eps):
    """The plain mean, with each weight off by about a tenth. It shows what chance alone does."""
    rng = torch.Generator().manual_seed(0)
    return lambda x: (1 + 0.1 * torch.randn(len(x), generator=rng)) @ x / len(x)


DEFAULT = f"`aggregate`, {WITH}"
AGGREGATORS = {
    DEFAULT: lambda eps: by_tensor(eps, history=tr.History()),
    f"`aggregate`, {WITHOUT}": by_tensor,
    "ARC, NNM, geometric median": _mixing,
    "`CenteredClip`": COMPARED["`CenteredClip`"],
    "plain average, weights jittered": _jittered,
}


@cache
def _references(run):
    """The plain mean's accuracy, and that of the mean of the workers who stay honest."""
    honest = accuracy(run, lambda x: x[run.faulty :].mean(0), False)
    return accuracy(run, plain(run.eps), False), honest


def given_up(make, run):
    """The accuracy that `make(eps)` gives up without the run's fault, and with it."""
    return np.subtract(_references(run), [accuracy(run, make(run.eps), on) for on in (False, True)])


@cache
def outcomes(name):
    """For each run, without and with its fault: what is given up, and whether that is too much."""
    runs = [drawn(seed) for seed in SEEDS]
    losses = np.array([given_up(AGGREGATORS[name], run) for run in tqdm(runs, name)])
    return losses, losses > np.array([[MARGINS[run.task]] for run in runs])


def population():
    tasks, table = np.array([drawn(seed).task for seed in SEEDS]), []
    for name in AGGREGATORS:
        over = outcomes(name)[1]
        groups = [over, *(over[tasks == task] for task in MARGINS)]
        table.append([name, *(f"{share:.0f}" for group in groups for share in 100 * group.mean(0))])
    titles = [f"{task}: {fate}" for task in ("all", *MARGINS) for fate in ("harmed", "lost")]
    return ["aggregator", *titles], table
