import math

import pytest
import torch
from helpers import close, compiles

import torch_robust as tr

pytestmark = pytest.mark.usefixtures("path")


def compute_with_gradient(function, x):
    result = function(x := x.detach().requires_grad_())
    return result, torch.autograd.grad(result.square().sum(), x)[0]


@pytest.mark.parametrize("row_count", [10, 8])
def test_result_and_gradient_are_those_of_a_stable_sort(row_count):
    x = torch.randn(2, 10, 5).round()
    x[:, 0] = math.nan
    mask = None if row_count == 10 else torch.arange(10) < row_count

    def compute_expected(x):
        ordered = x[:, :row_count].nan_to_num(math.inf).sort(dim=1, stable=True).values
        return ordered[:, 2:-2].mean(1)

    torch.testing.assert_close(
        compute_with_gradient(lambda x: tr.TrimmedMean(0.2)(x, mask), x),
        compute_with_gradient(compute_expected, x),
    )


@compiles
@pytest.mark.parametrize("transform", ["vmap", "compile"])
def test_transforms(transform):
    x, module = torch.randn(3, 10, 5), tr.TrimmedMean(0.1)
    x[0, :3, 0] = math.inf  # more than is trimmed
    options = {"fullgraph": True, "backend": "aot_eager"} if transform == "compile" else {}
    transformed = getattr(torch, transform)(module, **options)
    torch.testing.assert_close(
        compute_with_gradient(transformed, x), compute_with_gradient(module, x)
    )


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_largest_values_do_not_overflow(dtype):
    x = torch.full((7, 1), torch.finfo(dtype).max, dtype=dtype)
    close(tr.TrimmedMean(0.1)(x), x[0])
