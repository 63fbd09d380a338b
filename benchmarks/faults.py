"""A population of faults in symmetric, light-tailed samples: the counterweight to census.py.

A seed fixes a sample, an eps, and what at most eps of the rows become. An error is the distance
from the untouched sample's own estimate, over the floor of contamination.py.
"""

import math
import random
import warnings
from typing import NamedTuple

import torch
from common import DEVICE
from contamination import plain, size_of, worst_bias

POOR, BROKEN = 2, 4  # floors
SHAPES = {  # where f rows land along the direction, in units of the reach
    "point": torch.ones,
    "smear": lambda f: 2 * torch.rand(f),
    "exponential": lambda f: torch.empty(f).exponential_(),
    "lognormal": lambda f: torch.randn(f).exp(),
    "power law": lambda f: (1 - torch.rand(f)) ** -0.5 / 2,
    "both sides": torch.randn,
    "ladder": lambda f: 2.0 ** (torch.arange(f) % 4) / 4,
}


class Fault(NamedTuple):
    seed: int
    n: int
    d: int
    decay: float  # the k-th variance is k ** -decay
    bulk: str
    eps: float
    share: float  # of eps, that is faulty
    shape: str
    reach: float  # in the largest standard deviation
    along_column: bool
    victims: str  # which rows are replaced: "any", or the "lowest" along the direction
    added: bool  # the fault adds to a row's own projection, or else takes its place


CHOICES = {
    "n": [100, 500, 2000],
    "d": [1, 2, 3, 8, 32],
    "decay": [0, 1, 4],
    "bulk": ["normal", "normal", "uniform"],
    "eps": [0.02, 0.05, 0.1, 0.1, 0.2, 0.3],
    "share": [0.5, 1, 1],
    "shape": list(SHAPES),
    "reach": [3, 5, 8, 20, 100],
    "along_column": [False, True],
    "victims": ["any", "any", "lowest"],
    "added": [False, True],
}


def drawn(seed):
    return Fault(seed, *map(random.Random(seed).choice, CHOICES.values()))


def samples(fault):
    """The untouched rows, and the faulty ones."""
    torch.manual_seed(fault.seed)
    n, d, f = fault.n, fault.d, int(fault.share * fault.eps * fault.n)
    x = torch.randn(n, d) if fault.bulk == "normal" else math.sqrt(12) * (torch.rand(n, d) - 0.5)
    x = x * torch.arange(1, d + 1) ** (-fault.decay / 2)
    rows = x[:, 0].argsort()[:f] if fault.victims == "lowest" else torch.randperm(n)[:f]
    y = x.clone()
    y[rows, 0] = fault.reach * SHAPES[fault.shape](f) + fault.added * x[rows, 0]
    basis = torch.eye(d) if fault.along_column else torch.linalg.qr(torch.randn(d, d)).Q
    return x @ basis + 3, y @ basis + 3


def error(task, estimator, fault):
    x, y = samples(fault)
    with warnings.catch_warnings(action="ignore"):
        estimate = torch.as_tensor(estimator(y.to(DEVICE), fault.eps)).float().cpu()
    if not estimate.isfinite().all():
        return math.inf
    noise = math.sqrt(x.var(0).sum() / fault.n) * (1 if task == "mean" else 2)
    floor = math.hypot(noise, worst_bias(task, fault.eps))
    return float(size_of(task, estimate - plain(task, x))) / floor


def poor_and_broken(task, estimator, seeds=range(600)):
    """As percentages of the seeds."""
    errors = torch.tensor([error(task, estimator, drawn(seed)) for seed in seeds])
    return [100 * float((errors > limit).float().mean()) for limit in (POOR, BROKEN)]
