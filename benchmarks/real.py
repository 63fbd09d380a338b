"""Accuracy on real data, beside the peers."""

import warnings
from statistics import geometric_mean

import torch
from common import caf, cell, run
from contamination import plain
from samples import names, samples, score
from sklearn.covariance import MinCovDet
from tqdm import tqdm

import torch_robust as tr

_fits = {}


def _min_cov_det(x):
    """Fitted once for both tables. With 784 columns it would take hours, and is left out."""
    if x.shape[1] > 100:
        return torch.nan, torch.nan
    if (key := hash(x.cpu().numpy().tobytes())) not in _fits:
        with warnings.catch_warnings(action="ignore"):
            fit = MinCovDet(random_state=0).fit(x.double().cpu().numpy())
        _fits[key] = fit.location_, fit.covariance_
    return _fits[key]


def _means(scores):
    return [
        geometric_mean(v for v in column if v < torch.inf) for column in zip(*scores, strict=True)
    ]


def _by_sample(task, estimators):
    columns = [
        [score(task, estimator, name) for name in tqdm(names(task), label)]
        for label, estimator in estimators.items()
    ]
    labels = ["{}, {} x {}".format(name, *samples()[name][0].shape) for name in names(task)]
    rows = [*zip(labels, *columns, strict=True), ("geometric mean", *map(_means, columns))]
    return ["sample", *estimators], [[label, *map(cell, scores)] for label, *scores in rows]


def real_mean():
    estimators = {
        "default": tr.mean,
        "plain mean": lambda x, eps: x.mean(0),
        "ByzFL CAF": caf,
        "geometric median": lambda x, eps: tr.GeometricMedian()(x),
        "MinCovDet": lambda x, eps: _min_cov_det(x)[0],
    }
    return _by_sample("mean", estimators)


def real_cov():
    estimators = {
        "default": tr.cov,
        "plain covariance": lambda x, eps: plain("cov", x),
        "MinCovDet": lambda x, eps: _min_cov_det(x)[1],
    }
    return _by_sample("cov", estimators)


if __name__ == "__main__":
    run([real_mean, real_cov])
