"""The classical aggregators and steps, against brute force."""

import math

import numpy as np
import pytest
import scipy.optimize
import scipy.stats
import torch
from helpers import BAD_VALUES, aggregators, array, close, poisoned

import torch_robust as tr

pytestmark = pytest.mark.usefixtures("path")
shapes = pytest.mark.parametrize("shape", [(15, 3), (15, 20000)])
F, EPS = 3, 0.2


def sample(shape, offset=0):
    return offset + poisoned(*shape, 2, shift=3) * torch.rand(shape[0], 1).add(0.5)


def squared_distances(x):
    rows = array(x).astype(float)
    return np.array([((rows - row) ** 2).sum(1) for row in rows])


@shapes
def test_median_and_trimmed_mean(shape):
    x = sample(shape)
    close(tr.CoordinateMedian()(x), np.median(array(x), 0))
    close(tr.TrimmedMean(EPS)(x), scipy.stats.trim_mean(array(x), EPS + 1e-9))


@shapes
@pytest.mark.parametrize("offset", [0, 1000])
def test_krum_and_mixing(shape, offset):
    x, count = sample(shape, offset), shape[0] - F
    distances = squared_distances(x)
    scores = np.sort(distances)[:, :count].sum(1)
    close(tr.MultiKrum(EPS)(x), array(x)[scores.argsort()[:count]].mean(0))
    mixed = [array(x)[row.argsort()[:count]].mean(0) for row in distances]
    close(tr.NearestNeighborMixing(EPS)(x), np.array(mixed))


@shapes
def test_geometric_median(shape):
    rows = array(sample(shape)).astype(float)

    def total_distance(point):
        lengths = np.linalg.norm(point - rows, axis=1, keepdims=True)
        return lengths.sum(), ((point - rows) / lengths).sum(0)

    options = {"ftol": 1e-15, "gtol": 1e-10}
    best = scipy.optimize.minimize(
        total_distance, rows[5] / 2, jac=True, method="L-BFGS-B", options=options
    )
    close(tr.GeometricMedian()(torch.tensor(rows).float()), best.x, atol=1e-4, rtol=0)


def test_geometric_median_at_a_data_point():
    x = torch.tensor([[0.0, 0.0], [5.0, 0.1], [-5.0, 0.1]])
    close(tr.GeometricMedian()(x), x[0], atol=1e-4, rtol=0)


@shapes
def test_adaptive_clipping(shape):
    x = sample(shape)
    lengths = x.norm(dim=1, keepdim=True)
    limit = lengths.sort(0, descending=True).values[math.floor(2 * F * (15 - F) / 15)]
    close(tr.AdaptiveClipping(EPS)(x), x * (limit / lengths).clamp(max=1), atol=1e-4, rtol=1e-4)


@shapes
@pytest.mark.parametrize("value", BAD_VALUES)
@pytest.mark.parametrize("eps", [EPS, 0.01])
def test_hostile_rows_never_leak(shape, value, eps):
    x = torch.randn(shape)
    x[: F if eps == EPS or not math.isfinite(value) else 1] = value
    for name, module in aggregators(eps).items():
        assert module(x).abs().max() < 6, name
    for step in (tr.NearestNeighborMixing(eps), tr.AdaptiveClipping(eps)):
        assert step(x).isfinite().all()


def test_copies_weigh_as_one_row():
    x = torch.randn(20, 500)
    x[:4] = x[4:].mean(0) + 0.01 * torch.randn(500)
    close(tr.TrainingMean(0.2)(x), x[3:].mean(0))


@pytest.mark.parametrize("name", aggregators(EPS))
def test_gradients_are_right_or_refused(name):
    module, x = aggregators(EPS)[name], sample((10, 4)).double().requires_grad_()
    if name == "clipped":
        with pytest.raises(RuntimeError, match="has no gradient"):
            module(x).sum().backward()
    else:
        assert torch.autograd.gradcheck(module, x, fast_mode=True)
