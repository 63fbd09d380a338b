"""The public functions and modules, forward and backward, through the kernels."""

import math
from functools import partial

import numpy as np
import pytest
import torch
from helpers import array, compiles
from sklearn.datasets import load_digits

import torch_robust as tr

assert_equal = partial(torch.testing.assert_close, rtol=0, atol=0, equal_nan=True)


def make_tied_rows(row_count, dtype=torch.float32):
    x = (2 * torch.randn(row_count, 3)).round().to(dtype)
    x[1], x[2, 0] = math.nan, math.inf
    return x


def compute_with_gradient(function, x):
    x = x.detach().requires_grad_()
    result = function(x)
    coefficients = torch.arange(1, result.numel() + 1).view(result.shape).to(result)
    return result.detach(), torch.autograd.grad(result, x, coefficients)[0]


def make_row_index(x):
    return torch.arange(len(x))


CALLS = {
    "median": partial(tr.median, dim=0),
    "weighted median": lambda x: tr.median(x, 0, weights=make_row_index(x) % 4 / 10),
    "masked mad": lambda x: tr.mad(x, 0, mask=make_row_index(x) % 5 > 0),
    "median_interval": lambda x: torch.stack(tr.median_interval(x, 0.05)),
    "CoordinateMedian": tr.CoordinateMedian(),
    "TrimmedMean": tr.TrimmedMean(0.2),
    "masked TrimmedMean": lambda x: tr.TrimmedMean(0.01)(x, make_row_index(x) % 5 > 0),
}


@pytest.mark.parametrize("row_count", [20, 70, 16390])
@pytest.mark.parametrize("name", CALLS)
def test_results_and_gradients_equal_the_plain_paths(name, row_count, launches, run_plainly):
    x = make_tied_rows(row_count)
    expected = run_plainly(compute_with_gradient, CALLS[name], x)
    assert not launches
    assert_equal(compute_with_gradient(CALLS[name], x), expected)
    assert launches
    if row_count < 100:
        assert_equal(CALLS[name](x), expected[0])


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32, torch.float64])
@pytest.mark.parametrize(("shape", "dim"), [((6, 5), 0), ((3, 2, 41), 2), ((16390, 3), 0)])
def test_tied_middle_values_share_the_gradient(dtype, shape, dim, launches, run_plainly):
    x = (2 * torch.randn(shape)).round().to(dtype)
    values, length = array(x.double()), shape[dim]
    ordered = np.sort(values, dim)
    ties = [values == ordered.take([rank], dim) for rank in ((length - 1) // 2, length // 2)]
    expected = torch.tensor(sum(0.5 * tied / tied.sum(dim, keepdims=True) for tied in ties))
    loss = run_plainly(tr.median, x.requires_grad_(), dim).sum()
    (gradient,) = torch.autograd.grad(loss, x, retain_graph=True)
    assert launches == ["gradient"]
    assert_equal(gradient, run_plainly(torch.autograd.grad, loss, x)[0])
    torch.testing.assert_close(gradient, expected.to(dtype), atol=0, rtol=torch.finfo(dtype).eps)


@pytest.mark.parametrize(("row_count", "kernel"), [(32, "network"), (33, "bisection")])
def test_the_median_takes_one_launch_each_way(row_count, kernel, launches):
    compute_with_gradient(partial(tr.median, dim=0), torch.randn(row_count, 4))
    assert launches == [kernel, "gradient"]


@pytest.mark.parametrize("method", ["filter", "smooth"])
@pytest.mark.parametrize("estimate", [tr.mean, tr.cov])
def test_estimates_of_the_demos_digits(estimate, method, launches, run_plainly):
    images = torch.tensor(load_digits().data, dtype=torch.float32)
    images[:179] += 32 * torch.eye(8).flatten()
    call = partial(estimate, images, 0.1, method=method)
    assert_equal(call(), run_plainly(call))
    assert "bisection" in launches


def test_the_median_of_the_demos_digits(launches):
    pixels = load_digits().data
    assert_equal(array(tr.median(torch.tensor(pixels), 0)), np.median(pixels, 0))
    assert launches == ["bisection"]


def test_second_derivatives_and_batched_gradients(launches):
    x = torch.randn(6, 2, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(partial(tr.mad, dim=0), x, check_batched_grad=True)
    assert torch.autograd.gradgradcheck(lambda x: tr.median(x, 0) ** 2, x, fast_mode=True)
    assert set(launches) == {"network", "gradient"}


@compiles
@pytest.mark.parametrize("transform", ["vmap", "compile", "export"])
def test_transforms_run_the_kernel(transform, launches, run_plainly):
    class MaskedMedian(torch.nn.Module):
        def forward(self, x):
            return tr.median(x, -1, mask=mask)

    x, mask = make_tied_rows(40).nan_to_num().T, torch.arange(40)[None] % 3 > 0
    expected = run_plainly(compute_with_gradient, MaskedMedian(), x)
    if transform == "vmap":
        transformed = torch.vmap(lambda row: MaskedMedian()(row[None])[0])
    elif transform == "compile":
        transformed = torch.compile(MaskedMedian(), fullgraph=True, backend="aot_eager")
    else:
        transformed = torch.export.export(MaskedMedian(), (x,)).module()
    assert_equal(transformed(x), expected[0])
    assert launches == ["bisection"]
    if transform != "export":
        assert_equal(compute_with_gradient(transformed, x), expected)


@pytest.mark.skipif("not torch.cuda.is_available()", reason="needs a GPU")
@pytest.mark.parametrize("row_count", [20, 70, 10**5])
def test_a_cuda_graph_replays_on_new_values(row_count, launches, run_plainly):
    call, x = partial(compute_with_gradient, CALLS["median"]), make_tied_rows(row_count).cuda()
    call(x)
    launches.clear()
    with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
        results = call(x)
    assert len(launches) == 2
    x.normal_()
    graph.replay()
    assert_equal(results, run_plainly(call, x))


@pytest.mark.skipif("not torch.cuda.is_available()", reason="needs a GPU")
@pytest.mark.parametrize("length", [5, 1001, 2**31 + 1001])
def test_more_than_two_billion_elements(length, launches):
    """In each slice, as many values are below the last one as above it."""
    slice_count = -(-(2**31 + 1) // length)
    x = torch.empty(slice_count, length, dtype=torch.bfloat16, device="cuda").uniform_(1, 2)
    x[:, : length // 2] *= -1
    x[:, -1].uniform_(-0.5, 0.5)
    result = tr.median(x.requires_grad_(), 1)
    (gradient,) = torch.autograd.grad(result, x, torch.ones_like(result))
    assert result.equal(x[:, -1]) and (gradient[:, -1] == 1).all() and not gradient[:, :-1].any()
