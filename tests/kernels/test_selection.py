"""The selection operator against NumPy: by its kernels, and by its plain path."""

import math
from fractions import Fraction

import numpy as np
import pytest
import torch

from torch_robust._backend import devices
from torch_robust._backend.selection import select

DTYPES = [torch.float16, torch.bfloat16, torch.float32, torch.float64]
LENGTHS = {"network": 13, "bisection": 100, "radix": 16411}
each_kernel = pytest.mark.parametrize("kernel", LENGTHS)
each_dtype = pytest.mark.parametrize("dtype", DTYPES, ids=str)


def make_slices(length, dtype=torch.float32):
    """One slice of each kind that takes another branch: ties, NaN, inf, extremes and denormals."""
    info, x = torch.finfo(dtype), torch.randn(9, length, dtype=torch.float64)
    uniform = torch.rand(length)
    x[1] = (3 * x[1]).round()
    x[2] = x[2].where(uniform > 0.3, -math.nan)
    x[3] = x[3].where(uniform > 0.7, math.nan)
    x[4] = x[4].where(uniform > 0.6, math.inf * x[4].sign())
    x[5] = info.max * x[5].clamp(-1, 1)
    x[6] = info.tiny * info.eps * (4 * x[6]).round()
    x[7] = 100 + x[7].where(uniform > 0.2, math.inf)
    x[8] = math.nan
    return x.to(dtype).T.contiguous().T


def to_numpy(tensor):
    return tensor.double().numpy(force=True)


def compute_expected_bounds(x, nan_policy, counts=None, ranks=None):
    """Repeat each value `counts` times, and sort."""
    counts = np.ones(x.shape) if counts is None else to_numpy(counts.expand(x.shape))
    bounds = []
    for index, row in enumerate(to_numpy(x)):
        row = np.repeat(row, counts[index].astype(int))
        valid = np.sort(np.fmin(row, np.inf) if nan_policy == "largest" else row[row == row])
        voters = {"finite_majority": len(row), "missing": len(valid)}.get(nan_policy, -1)
        if not len(valid) or 2 * np.isfinite(row).sum() <= voters:
            bounds.append([math.inf if nan_policy == "largest" else math.nan] * 2)
            continue
        last = len(valid) - 1
        rank = last // 2 if ranks is None else ranks[index].item()
        rank = int(rank * last) if isinstance(rank, float) else min(rank, last)
        bounds.append([valid[rank], valid[last - rank]])
    return torch.tensor(bounds, dtype=torch.float64).to(x.dtype).unbind(-1)


def assert_equal(result, expected):
    torch.testing.assert_close(result, expected, rtol=0, atol=0, equal_nan=True)


@pytest.fixture
def select_by_all_paths(launches, run_plainly, monkeypatch):
    """The kernel's results, once they equal those of the plain path with and without NumPy."""

    def run(kernel, *args, **kwargs):
        results = select(*args, **kwargs)
        assert launches.pop() == kernel
        assert_equal(run_plainly(select, *args, **kwargs), results)
        with monkeypatch.context() as patch:
            patch.setattr(devices, "on_host", lambda x: False)
            assert_equal(run_plainly(select, *args, **kwargs), results)
        return results

    return run


@each_kernel
@each_dtype
def test_middle_values_and_their_midpoint(kernel, dtype, select_by_all_paths):
    x = make_slices(LENGTHS[kernel] + 1, dtype)
    *bounds, midpoint = select_by_all_paths(kernel, x, "low high midpoint", "omit")
    assert_equal(bounds, compute_expected_bounds(x, "omit"))
    exact = bounds[0].double() / 2 + bounds[1].double() / 2
    assert_equal(midpoint[[0, 1, 2, 3, 5, 7]], exact.to(dtype)[[0, 1, 2, 3, 5, 7]])


@each_kernel
@pytest.mark.parametrize("nan_policy", ["largest", "omit", "finite_majority", "missing"])
def test_nan_policies_with_a_mask(kernel, nan_policy, select_by_all_paths):
    x = make_slices(LENGTHS[kernel])
    mask = torch.rand(x.shape) > 0.3
    mask[1] = False
    bounds = select_by_all_paths(kernel, x, "low high", nan_policy, mask=mask)
    assert_equal(bounds, compute_expected_bounds(x, nan_policy, mask))


@pytest.mark.parametrize("shape", [(9, 13), (9, 200), (4500, 13)])
@pytest.mark.parametrize("nan_policy", ["largest", "omit", "finite_majority", "missing"])
def test_nan_policies_in_numpy(shape, nan_policy):
    x = make_slices(shape[1]).repeat(shape[0] // 9, 1).T.contiguous().T
    for mask in None, torch.arange(shape[1]) % 4 > 0:
        bounds = select(x, "low high", nan_policy, mask=mask)
        assert_equal(bounds, compute_expected_bounds(x, nan_policy, mask))


@pytest.mark.parametrize("length", [*range(1, 34), 64, 65, 1000, 16384])
def test_each_length(length, select_by_all_paths):
    x, kernel = make_slices(length), "network" if length <= 32 else "bisection"
    bounds = select_by_all_paths(kernel, x, "low high", "finite_majority")
    assert_equal(bounds, compute_expected_bounds(x, "finite_majority"))


@each_kernel
@pytest.mark.parametrize("as_quantiles", [False, True])
def test_given_ranks(kernel, as_quantiles, select_by_all_paths):
    x = make_slices(length := LENGTHS[kernel])
    quantiles = torch.tensor([0, 0.25, 0.125, 1, 0.375, 0.75, 0.5, 0.0625, 0.25])
    ranks = quantiles if as_quantiles else (length * quantiles).long()
    bounds = select_by_all_paths(kernel, x, "low high", "omit", ranks=ranks)
    assert_equal(bounds, compute_expected_bounds(x, "omit", ranks=ranks))


@pytest.mark.parametrize("length", [6, 100, 16411])
@pytest.mark.parametrize(("dtype", "scale"), [(torch.float32, 2.0**100), (torch.float64, 0.1)])
@pytest.mark.parametrize("quantile", [None, 0.25])
def test_weights_count_as_repeats(length, dtype, scale, quantile, select_by_all_paths):
    x, kernel = make_slices(length, dtype), "radix" if length > 16384 else "bisection"
    counts = torch.randint(4, x.shape)
    ranks = None if quantile is None else torch.tensor(quantile)
    low, high = select_by_all_paths(
        kernel, x, "low high", "missing", weights=scale * counts.to(dtype), ranks=ranks
    )
    if quantile is None:
        assert_equal((low, high), compute_expected_bounds(x, "missing", counts))
    else:
        options = {"weights": to_numpy(counts[:2]), "method": "inverted_cdf"}
        assert_equal(to_numpy(low[:2]), np.quantile(to_numpy(x[:2]), quantile, 1, **options))
        assert_equal(to_numpy(high[:2]), -np.quantile(-to_numpy(x[:2]), quantile, 1, **options))


@each_kernel
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float64], ids=str)
def test_deviations_from_a_center(kernel, dtype, select_by_all_paths):
    x, wide = make_slices(LENGTHS[kernel], dtype), devices.at_least_float32(dtype)
    center = torch.randn(len(x), dtype=wide)
    bounds = select_by_all_paths(kernel, x, "low high", "omit", center=center, dtype=wide)
    assert_equal(bounds, compute_expected_bounds((x - center[:, None]).abs(), "omit"))


@each_kernel
@each_dtype
@pytest.mark.parametrize("is_masked", [False, True])
def test_trimmed_mean(kernel, dtype, is_masked, select_by_all_paths):
    x = make_slices(length := LENGTHS[kernel], dtype)
    mask, cut = torch.arange(length) % 5 >= is_masked, length // 4
    options = {"ranks": torch.tensor(cut), "mask": mask if is_masked else None}
    kernel = "long_mean" if kernel == "radix" else kernel
    (result,) = select_by_all_paths(kernel, x, "mean", "largest", **options)
    rows = np.sort(to_numpy(x[:, mask]))[:, cut:-cut]
    exact = [
        float(sum(map(Fraction, row)) / len(row)) if np.isfinite(row).all() else math.nan
        for row in rows
    ]
    expected = torch.tensor(exact, dtype=torch.float64).to(dtype)
    # In float64 the sum is rounded once before the division, and its scale underflows denormals.
    tolerances = (
        {"rtol": 4e-16, "atol": 1e-318} if dtype == torch.float64 else {"rtol": 0, "atol": 0}
    )
    torch.testing.assert_close(result, expected, equal_nan=True, **tolerances)


@each_kernel
@pytest.mark.parametrize("layout", ["columns", "permuted", "stepped", "expanded"])
def test_any_strides(kernel, layout, select_by_all_paths):
    length = LENGTHS[kernel]
    x = {
        "columns": lambda: torch.randn(2, length, 3).mT,
        "permuted": lambda: torch.randn(2, length, 1, 2, 2).permute(4, 2, 0, 3, 1),
        "stepped": lambda: torch.randn(4, 3, 2 * length + 1)[1::2, :2, 1::2],
        "expanded": lambda: torch.randn(2, 1, length).expand(2, 3, length),
    }[layout]()
    mask = torch.rand(length, x.shape[-2]).T > 0.2
    bounds = select_by_all_paths(kernel, x, "low high", "omit", mask=mask)
    rows, counts = x.flatten(end_dim=-2), mask.expand(x.shape).flatten(end_dim=-2)
    assert_equal([b.flatten() for b in bounds], compute_expected_bounds(rows, "omit", counts))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_a_misleading_subsample_changes_nothing(dtype, select_by_all_paths):
    """The entries that the radix kernel samples are far out, or all are masked."""
    length = 5 * 4096
    strata = torch.arange(4096)
    sampled = 5 * strata + (strata * 40503 % 65536 * 5 >> 16)
    x, mask = torch.randn(3, length, dtype=dtype), torch.ones(3, length, dtype=torch.bool)
    x[0, sampled], x[1, sampled], mask[2, sampled] = 1e30, -math.inf, False
    bounds = select_by_all_paths("radix", x, "low high", "omit", mask=mask)
    assert_equal(bounds, compute_expected_bounds(x, "omit", mask))


def test_radix_chunks_and_histogram_replicas(monkeypatch, select_by_all_paths):
    monkeypatch.setattr("torch_robust._kernels.radix.ROWS_PER_REPLICA", 8000)
    monkeypatch.setattr("torch_robust._kernels.radix.MIN_WORKSPACE_BYTES", 2**17)
    x = make_slices(17000)[:5]
    x[0, :8500] -= 1000  # the two middle values are far apart
    bounds = select_by_all_paths("radix", x, "low high", "omit")
    assert_equal(bounds, compute_expected_bounds(x, "omit"))


@each_kernel
def test_offsets_beyond_int32(kernel, select_by_all_paths):
    """The CPU never touches most pages of the storage."""
    length = LENGTHS[kernel]
    row_stride = 2**31 // (length - 2)
    storage = torch.empty(length * row_stride + 2**31, dtype=torch.float16)
    for strides in (1, row_stride), (2**30 + 1, 1):
        x = storage.as_strided((3, length), strides).copy_(torch.randn(3, length))
        bounds = select_by_all_paths(kernel, x, "low high", "omit")
        assert_equal(bounds, compute_expected_bounds(x, "omit"))
