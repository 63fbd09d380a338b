"""Each masked item equals the call on its own rows."""

import math
from functools import partial

import numpy as np
import pytest
import torch
from helpers import close, compiles

import torch_robust as tr

SIZES = [1, 2, 3, 9, 17, 40, 120, 200]
functions = pytest.mark.parametrize("function", [tr.mean, tr.cov])


def padded(d, padding):
    """Sets with distant and subtle outliers and a NaN, scattered among their padding."""
    x, mask = torch.randn(len(SIZES), 200, d, dtype=torch.float64), torch.zeros(len(SIZES), 200)
    for item, flags, size in zip(x, mask, SIZES, strict=True):
        real = torch.randperm(200)[:size]
        flags[real] = 1
        item[real[: size // 20]] += 300
        item[real[size // 20 : size // 7], 0] = 3
        item[real[: size // 100], 0] = math.nan
    mask = mask.bool()
    return x.where(mask[..., None], padding), mask


@pytest.mark.parametrize(
    "fit", [tr.fit_mean, tr.fit_cov, partial(tr.fit_cov, assume_centered=True)]
)
@pytest.mark.parametrize(("d", "padding"), [(1, 0.0), (4, math.nan), (24, 1e30), (250, -math.inf)])
def test_each_item_equals_the_call_on_its_own_rows(path, fit, d, padding):
    x, mask = padded(d, padding)
    found = fit(x.requires_grad_(), 0.15, mask=mask)
    (gradient,) = torch.autograd.grad(found[-4].sum(), x)
    assert not found.inliers[~mask].any() and not gradient[~mask].any()
    for index, real in enumerate(mask):
        rows = x[index, real].detach().requires_grad_()
        own = fit(rows, 0.15)
        assert torch.equal(found.inliers[index, real], own.inliers)
        close(found[-4][index], own[-4])
        close(gradient[index, real], torch.autograd.grad(own[-4].sum(), rows)[0])
        if len(rows) > 3:
            close(found.beta[index], own.beta, rtol=0.05, atol=0)


@pytest.mark.parametrize("kind", [tr.SmoothedMedianMean, tr.MADCovariance])
@compiles
def test_modules_take_a_mask_under_vmap_and_compile(kind):
    torch.compiler.reset()
    layer, (x, mask) = kind(0.15), padded(12, math.nan)
    results = []
    for call in (layer, torch.vmap(layer), torch.compile(layer, fullgraph=True)):
        result = call(x.requires_grad_(), mask)
        results.append((result, *torch.autograd.grad(result.square().sum(), x)))
    torch.testing.assert_close(results[1:], results[:1] * 2)
    mask[0] = False
    assert torch.vmap(layer)(x, mask).flatten(1).isnan().all(1).tolist() == [True] + [False] * 7


def test_scalars_arrays_and_a_mask_shared_by_the_batch():
    x, mask = torch.randn(3, 20, 1), np.arange(20) < 12
    close(tr.mean(x[0, :, 0], mask=mask), tr.mean(x[0, :12, 0]))
    close(tr.cov(x, mask=mask.tolist()), tr.cov(x[:, :12]))


@functions
@pytest.mark.parametrize(
    ("mask", "error", "message"),
    [
        (torch.ones(2, 5), TypeError, "mask must be boolean.*got torch.float32"),
        (torch.ones(2, 5, 3, dtype=torch.bool), ValueError, r"shape \(2, 5\).*got \(2, 5, 3\)"),
        (torch.ones(2, 1, dtype=torch.bool), ValueError, r"got \(2, 1\)"),
        (torch.arange(10).view(2, 5) < 5, ValueError, r"at least one row.*index \(1,\)"),
        (torch.arange(10).view(2, 5) > 2, ValueError, r"non-finite.*index \(0,\).*mask="),
    ],
)
def test_bad_masks(function, mask, error, message):
    x = torch.randn(2, 5, 3)
    x[0, 4, 0] = math.nan
    with pytest.raises(error, match=message):
        function(x, mask=mask)
