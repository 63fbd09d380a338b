"""Gaussian samples under a fixed set of attacks, and the three ratios that score an estimator."""

import math
from collections import defaultdict
from statistics import NormalDist, fmean
from typing import NamedTuple

import torch
from common import DEVICE

quantile = NormalDist().inv_cdf


def worst_bias(task, eps):
    """Of a Gaussian's median or squared MAD, when eps of the rows are replaced."""
    if task == "mean":
        return quantile(0.5 + eps)
    return (quantile(0.75 + eps / 2) / quantile(0.75)) ** 2 - 1


def size_of(task, gap):
    return gap.norm() if task == "mean" else torch.linalg.eigvalsh(gap).abs().max()


class Setting(NamedTuple):
    n: int
    d: int
    spectrum: str
    eps: float

    def __str__(self):
        return f"{self.n} x {self.d}, {self.spectrum}, {self.eps}"

    def variances(self):
        rank = torch.arange(1.0, self.d + 1)
        spiked = torch.where(rank <= 3, 1.0, 0.05)
        spectra = {"flat": rank**0, "decay": 1 / rank, "steep": rank**-4, "spiked": spiked}
        return spectra[self.spectrum]

    def floor(self, task, honest_error):
        """Sampling error joined with the worst bias of a 1-D median, or of a squared MAD."""
        sampling = math.sqrt(self.variances().sum() / (self.n * (1 - self.eps)))
        return math.hypot(sampling if task == "mean" else honest_error, worst_bias(task, self.eps))


SETTINGS = {
    "mean": [
        Setting(2000, 20, "flat", 0.1),
        Setting(2000, 50, "decay", 0.1),
        Setting(20000, 10, "decay", 0.02),
        Setting(20000, 10, "flat", 0.2),
        Setting(500, 300, "flat", 0.1),
        Setting(500, 300, "spiked", 0.2),
        Setting(50, 5000, "flat", 0.2),
        Setting(50, 5000, "decay", 0.2),
    ],
    "cov": [
        Setting(2000, 10, "flat", 0.1),
        Setting(2000, 30, "decay", 0.1),
        Setting(10000, 5, "decay", 0.02),
        Setting(1000, 50, "spiked", 0.2),
        Setting(200, 400, "decay", 0.1),
    ],
}


def replaced(honest, rows, values):
    return honest.index_put((rows,), values)


def moved(honest, rows, direction, to):
    """Slide rows along a direction until they project to `to`."""
    return replaced(
        honest, rows, honest[rows] + (to - honest[rows] @ direction)[:, None] * direction
    )


def _directions(d):
    axes = torch.eye(4, d)
    return axes[0], axes[3], torch.ones(d) / math.sqrt(d)


def mean_attacks(honest, bad, shell):
    for u in _directions(honest.shape[1]):
        yield from (replaced(honest, bad, t * u) for t in (1, 2, 3, 5, shell))
        yield from (moved(honest, (honest @ u).argsort()[bad], u, t) for t in (1, 2, 3))
    for t in (3, shell):
        yield replaced(honest, bad, t * torch.eye(4, honest.shape[1])[bad % 4])
    rest = honest[len(bad) :]
    yield from (replaced(honest, bad, rest.mean(0) + z * rest.std(0)) for z in (0.4, 1, 1.5))


def cov_attacks(honest, bad, shell):
    yield replaced(honest, bad, torch.zeros(honest.shape[1]))
    for u in _directions(honest.shape[1]):
        by_size = (honest @ u).abs().argsort()
        yield moved(honest, by_size.flip(0)[bad], u, 0)
        for t in (2, 3, 5):
            yield moved(honest, by_size[bad], u, t * (1.0 - 2 * (bad % 2)))
            yield replaced(honest, bad, t * u)


def plain(task, x):
    return x.mean(0) if task == "mean" else torch.atleast_2d(x.T.cov())


def _errors(task, estimator, setting, seed, chosen, rotated):
    n, d, _, eps = setting
    variances, rng = setting.variances(), torch.Generator().manual_seed(seed)
    honest = torch.randn(n, d, generator=rng) * variances.sqrt()
    # A shift, a shuffle and a rotation hide the origin, the hostile rows and the axes.
    centre, order = 5 * torch.randn(d, generator=rng), torch.randperm(n, generator=rng)
    basis = torch.linalg.qr(torch.randn(d, d, generator=rng)).Q if d <= 500 else None
    basis = basis if rotated else torch.eye(d)

    def shown(x):
        return (x if basis is None else x @ basis) + centre

    def error(estimate):
        estimate = torch.as_tensor(estimate).float().cpu()
        if not estimate.isfinite().all():
            return math.inf
        gap = estimate - centre if task == "mean" else basis @ estimate @ basis.T - variances.diag()
        return float(size_of(task, gap))

    bad, shell = torch.arange(int(eps * n)), float(variances.sum().sqrt())
    far = replaced(honest, bad, honest[bad] + 100 * shell * _directions(d)[0])
    attacks = (mean_attacks if task == "mean" else cov_attacks)(honest, bad, shell)
    yield "plain", error(plain(task, shown(honest)))
    yield "honest", error(plain(task, shown(honest[len(bad) :])))
    for index, x in enumerate([honest, far, *list(attacks)[chosen]]):
        yield index, error(estimator(shown(x)[order].to(DEVICE), eps))


def score(task, estimator, setting, seeds=range(3), chosen=slice(None), rotated=True):
    """(clean, far, worst); docs/benchmarks/accuracy.md defines them."""
    errors = defaultdict(list)
    for seed in seeds:
        for name, error in _errors(task, estimator, setting, seed, chosen, rotated):
            errors[name].append(error)
    clean, honest, *ours = map(fmean, errors.values())
    return ours[0] / clean, ours[1] / honest, max(ours) / setting.floor(task, honest)
