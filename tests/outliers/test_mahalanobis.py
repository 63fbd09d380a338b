import math

import numpy as np
import pytest
import scipy.spatial
import torch
from helpers import array, close

import torch_robust as tr


def test_mahalanobis_matches_scipy_at_any_column_scale(path):
    x = torch.randn(30, 3, dtype=torch.float64) @ torch.randn(3, 3, dtype=torch.float64)
    inverse = np.linalg.inv(array(x.T.cov()))
    expected = [scipy.spatial.distance.mahalanobis(r, array(x.mean(0)), inverse) for r in array(x)]
    for data in (x, x * torch.tensor([1e9, 1, 1e-9]), x[:, [0, 1, 2, 1]], torch.cat([x, 0 * x], 1)):
        close(tr.mahalanobis(data, data.mean(0), data.T.cov()), np.array(expected))


def test_mahalanobis_gradients_and_non_finite_rows(path):
    x, root = (
        torch.randn(*s, dtype=torch.float64, requires_grad=True) for s in [(2, 5, 3), (3, 3)]
    )
    assert torch.autograd.gradcheck(lambda x, a: tr.mahalanobis(x, a[0], a @ a.T), (x, root))
    x = torch.tensor([[0.0, 0.0], [math.nan, 1.0], [3.0, 4.0]], requires_grad=True)
    distances = tr.mahalanobis(x, torch.zeros(2), torch.eye(2))
    close(distances, [0, math.inf, 5])
    close(torch.autograd.grad(distances.sum(), x)[0], [[0, 0], [0, 0], [0.6, 0.8]])


@pytest.mark.parametrize(
    ("covariance", "message"),
    [
        ([[1.0]], "must have shapes"),
        ([[1.0, 2.0], [2.0, 1.0]], "semi-definite"),
        ([[-1.0, 0.0], [0.0, 1.0]], "semi-definite"),
        ([[1.0, 0.5], [0.0, 1.0]], "symmetric"),
        ([[1.0, 0.0], [0.0, math.nan]], "finite"),
    ],
)
def test_mahalanobis_refuses_bad_covariances(covariance, message):
    with pytest.raises(ValueError, match=message):
        tr.mahalanobis(torch.ones(3, 2), torch.zeros(2), covariance)


@pytest.mark.parametrize(
    ("dtype", "d", "noise"),
    [(torch.float16, 64, 0.5), (torch.bfloat16, 64, 0.5), (torch.float32, 300, 0.02)],
)
def test_small_variances_count_as_far_as_the_dtype_resolves_them(dtype, d, noise):
    x = torch.randn(2000, 1) + noise * torch.randn(2000, d)
    row, covariance = 50 * torch.eye(1, d), x.double().T.cov()
    expected = (row.double() @ covariance.inverse() @ row.double().T).sqrt()[0]
    assert expected > 45 / noise
    found = tr.mahalanobis(row.to(dtype), torch.zeros(d, dtype=dtype), covariance.to(dtype))
    close(found, expected, rtol=0.02, atol=0)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32, torch.float64])
@pytest.mark.parametrize(("rank", "d"), [(2, 3), (5, 40), (30, 100)])
def test_rounding_is_not_taken_for_variance(dtype, rank, d):
    """The distance of any row is that of its projection on the data's span."""
    x = (torch.randn(5000, rank).double() @ torch.randn(rank, d).double()).to(dtype)
    covariance = x.to(torch.promote_types(dtype, torch.float32)).T.cov().to(dtype)
    units, rows = x.double().std(0), torch.randn(20, d).to(dtype)
    _, sizes, axes = torch.linalg.svd((x - x.double().mean(0)) / units, full_matrices=False)
    expected = (rows / units @ axes[:rank].T / sizes[:rank]).norm(dim=1) * 4999**0.5
    close(tr.mahalanobis(rows, torch.zeros(d), covariance), expected, rtol=0.05, atol=0.01)


def test_autocast_changes_nothing():
    x = torch.randn(50, 1) + 0.01 * torch.randn(50, 4)
    arguments = x, x.mean(0), x.T.cov()
    expected = tr.mahalanobis(*arguments)
    with torch.autocast("cpu", torch.bfloat16):
        assert torch.equal(tr.mahalanobis(*arguments), expected)
