import math

import numpy as np
import pytest
import scipy.stats
import torch
from helpers import array, close

import torch_robust as tr
from torch_robust._backend.host_selection import NETWORK_LENGTH, NETWORK_SLICES
from torch_robust._backend.sorting import ascending
from torch_robust._median.trimmed_mean import compute_trimmed_mean

pytestmark = pytest.mark.usefixtures("path")


@pytest.mark.parametrize("shape", [(1,), (2,), (7, 4), (3, 130, 2), (500, 2001), (32, 20000)])
def test_median_and_mad_match_numpy_and_scipy(shape):
    x = torch.randn(shape, dtype=torch.float64)
    for dim in range(-1, len(shape)):
        close(tr.median(x, dim, keepdim=True), np.median(array(x), dim, keepdims=True))
        close(tr.mad(x, dim), scipy.stats.median_abs_deviation(array(x), dim, scale="normal"))
        close(tr.mad(x, dim, scale=1), scipy.stats.median_abs_deviation(array(x), dim))


def test_every_network_size_selects_the_right_ranks():
    for n in range(1, NETWORK_LENGTH + 1):
        x = torch.randn(n, NETWORK_SLICES).mul(20).round()
        ordered = np.sort(array(x), 0)
        close(tr.median(x, 0), np.median(ordered, 0), rtol=0, atol=0)
        cut = n // 4
        close(compute_trimmed_mean(x.T, torch.tensor(cut)), ordered[cut : n - cut].mean(0))
        x[0, 0] = math.nan if n % 2 else 0
        close(ascending(x.T).T, np.sort(array(x), 0), rtol=0, atol=0, equal_nan=True)


@pytest.mark.parametrize("shape", [(9, 1), (9, 5), (300, 3), (12, 5000)])
def test_nan_is_left_out_and_inf_is_extreme(shape):
    x = torch.randn(shape)
    x[0], x[1, ::2], x[2] = math.nan, math.nan, math.inf
    close(tr.median(x, 0), np.nanmedian(array(x), 0))


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32, torch.float64])
def test_midpoint_neither_overflows_nor_underflows(dtype):
    info = torch.finfo(dtype)
    for value in (info.max, info.tiny * info.eps):
        assert tr.median(torch.full((2,), value, dtype=dtype), 0) == value
    close(tr.median(torch.tensor([info.max, info.max / 2], dtype=dtype), 0) / info.max, 0.75)


def test_integers_give_an_exact_midpoint():
    assert tr.median(torch.tensor([2**40, 2**40 + 1]), 0).item() == 2**40 + 0.5


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ([1, 2, 2, 2, 9], [0, 1 / 3, 1 / 3, 1 / 3, 0]),
        ([1, 1, 3, 9], [0.25, 0.25, 0.5, 0]),
        ([5, 5, 5, 5], [0.25] * 4),
        ([1, math.nan, 3, 2], [0, 0, 0, 1]),
    ],
)
def test_ties_share_the_gradient(values, expected):
    x = torch.tensor(values, dtype=torch.float32, requires_grad=True)
    close(torch.autograd.grad(tr.median(x, 0), x)[0], expected)


@pytest.mark.parametrize("n", [6, 7])
def test_gradcheck(n):
    x = torch.randn(2, n, 3, dtype=torch.float64, requires_grad=True)
    v = torch.randn(2, 3, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda x: tr.median(x, 1), x)
    assert torch.autograd.gradgradcheck(lambda x: tr.median(x, 1) ** 2, x)
    assert torch.autograd.gradcheck(lambda x: tr.mad(x, 1), x)
    assert torch.autograd.gradcheck(lambda x, v: tr.smoothed_median(x, v, 3, draws=8), (x, v))


def test_gradients_are_zero_on_non_finite_rows():
    x = torch.randn(9, 3)
    x[0], x[1] = math.nan, math.inf
    x.requires_grad_()
    for result in (tr.median(x, 0), tr.mad(x, 0), tr.smoothed_median(x, torch.eye(3), 2)):
        (grad,) = torch.autograd.grad(result.sum(), x)
        assert grad.isfinite().all() and not grad[:2].any() and grad.any()


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda x: tr.median(x, 2), IndexError, "got 2"),
        (lambda x: tr.median(x, None), TypeError, "dim must"),
        (lambda x: tr.median(x[:0], 0), ValueError, "at least one row"),
        (lambda x: tr.median(x / 0, 0), ValueError, "non-finite"),
        (lambda x: tr.mad(x * math.nan, 0), ValueError, "non-finite"),
        (lambda x: tr.mad(x, 0, scale="gauss"), ValueError, "'gauss'"),
        (lambda x: tr.mad(x, 0, scale=0), ValueError, "scale must"),
        (lambda x: tr.smoothed_median(x, x.T, 1), ValueError, "directions must have shape"),
        (lambda x: tr.smoothed_median(x, x / 0, 1), ValueError, "directions must be finite"),
        (lambda x: tr.smoothed_median(x, x, -1), ValueError, "beta must"),
        (lambda x: tr.smoothed_median(x, x, 1, draws=0), ValueError, "draws must"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call(torch.ones(4, 3))
