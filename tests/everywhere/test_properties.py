"""Each property once, over every estimator."""

import math
from functools import partial

import pytest
import torch
from helpers import aggregators, close, poisoned

import torch_robust as tr

EPS = 0.2
LOCATIONS = aggregators(EPS) | {
    "mean/minimax": tr.SmoothedMedianMean(EPS, method="minimax"),
    "smoothed": lambda x: tr.smoothed_median(x, torch.eye(x.shape[-1]), 5, draws=16),
}
SPREADS = {
    "cov": tr.MADCovariance(EPS),
    "cov/minimax": tr.MADCovariance(EPS, method="minimax"),
    "mad": partial(tr.mad, dim=-2),
    "outliers": partial(tr.outliers, eps=EPS),
}
ESTIMATORS = LOCATIONS | SPREADS
SCALE_POWERS = {"cov": 2, "cov/minimax": 2, "outliers": 0}
each = pytest.mark.parametrize("name", ESTIMATORS)
shapes = pytest.mark.parametrize("shape", [(60, 4), (15, 24)])


def sample(n, d):
    return poisoned(n, d, n // 6, shift=2.5, dtype=torch.float64)


def same(name, actual, expected, loose=False):
    # Fewer rows than columns give the minimax directions a grid that follows the rows' order.
    tolerance = 0.15 * float(expected.abs().max()) + 0.1 if "minimax" in name and loose else 1e-5
    close(actual.double(), expected, atol=tolerance, rtol=0)


@each
@shapes
def test_shift_scale_and_row_order(path, name, shape):
    estimator, x = ESTIMATORS[name], sample(*shape)
    result, order, shift = estimator(x), torch.randperm(len(x)), 10 * torch.randn(shape[1])
    shuffled = result[order] if name == "outliers" else result
    same(name, estimator(x[order]), shuffled, loose=shape[0] < shape[1])
    same(name, estimator(x * 37) / 37 ** SCALE_POWERS.get(name, 1), result)
    if name != "clipped":  # clipping is about zero
        moved = estimator(x + shift)
        same(name, moved - shift if name in LOCATIONS else moved, result)


@each
@shapes
def test_batch_equals_loop(path, name, shape):
    estimator, x = ESTIMATORS[name], torch.stack([sample(*shape), torch.randn(shape).double()])
    x[1, :2] = math.nan
    result = estimator(x[:, None])
    close(result[:, 0], torch.stack([estimator(item) for item in x]))
    assert estimator(x[:0]).shape == (0, *result.shape[2:])


@pytest.mark.parametrize("name", [name for name in ESTIMATORS if name != "outliers"])
@shapes
def test_any_values_in_the_allowed_rows_leave_a_bounded_error(path, name, shape):
    n, d = shape
    hostile = n // 5
    for trial in range(2 if "minimax" in name else 12):
        x = torch.randn(n, d)
        size = (hostile, 1 if trial % 2 else d)
        wild = torch.randn(1 if trial % 3 else hostile, d) * 10 ** (
            3.5 * (trial + 1) * torch.rand(size)
        )
        special = torch.tensor([math.nan, math.inf, -3e38, 0, 1e-44])[torch.randint(5, size)]
        x[torch.randperm(n)[:hostile]] = wild.where(torch.rand(size) > trial % 4 / 10, special)
        result = ESTIMATORS[name](x)
        assert result.norm() < (2 * math.sqrt(d) if name in LOCATIONS else 4 * d)


@pytest.mark.parametrize("shape", [(3, 1), (4, 1), (5, 2), (8, 3), (4, 9), (21, 2)])
@pytest.mark.filterwarnings("ignore:eps=.* looks too low")
def test_small_lattice_samples_give_finite_fits(path, shape):
    """Exact ties and cancellations are common here, and almost absent from continuous data."""
    x = torch.randint(-1, 3, (60, *shape)) * torch.rand(60, 1, 1).lt(0.9)
    x = x * 10.0 ** (torch.randint(-3, 4, (60, shape[0], 1)) * 3 * torch.rand(60, 1, 1).lt(0.5))
    for eps in (0.25, 0.49):
        fits = *tr.fit_mean(x, eps), *tr.fit_cov(x, eps), *tr.fit_cov(x, eps, assume_centered=True)
        results = [module(x) for module in aggregators(eps).values()]
        assert all(value.isfinite().all() for value in (*fits, *results))


@each
def test_calls_repeat_and_change_nothing(path, name):
    x = sample(30, 5)
    x[0] = math.nan
    copy, state = x.clone(), torch.get_rng_state()
    assert torch.equal(ESTIMATORS[name](x), ESTIMATORS[name](x))
    assert torch.equal(state, torch.get_rng_state())
    close(x, copy, rtol=0, atol=0, equal_nan=True)
    assert x.untyped_storage().resizable()  # which sharing memory through .numpy() would end


@each
@pytest.mark.parametrize("shape", [(10, 3), (10, 20)])
def test_half_the_rows_non_finite_is_an_error(path, name, shape):
    x = torch.randn(2, *shape)
    x[1, :3], x[1, 3:5] = math.nan, math.inf
    with pytest.raises(ValueError, match="half or more of its rows are non-finite"):
        ESTIMATORS[name](x)


@each
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32])
def test_results_keep_the_dtype(name, dtype):
    result = ESTIMATORS[name](sample(12, 5).to(dtype))
    assert result.dtype == (torch.bool if name == "outliers" else dtype)


@pytest.mark.parametrize("fit", [tr.fit_mean, tr.fit_cov])
@pytest.mark.parametrize("method", ["filter", "minimax"])
def test_a_generator_supplies_the_noise(fit, method):
    x = sample(50, 4)
    gaps = [
        fit(x, method=method, generator=torch.Generator().manual_seed(seed)).disagreement
        for seed in (1, 1, 2)
    ]
    assert gaps[0] == gaps[1] != gaps[2]
