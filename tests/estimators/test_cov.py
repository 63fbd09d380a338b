import numpy as np
import pytest
import scipy.spatial
import scipy.stats
import torch
from helpers import BAD_VALUES, array, close, poisoned, spectral_error

import torch_robust as tr
from torch_robust._filter import steps


def assert_semi_definite(matrix):
    assert matrix.isfinite().all() and torch.equal(matrix, matrix.mT)
    assert torch.linalg.eigvalsh(matrix.double())[0] >= -1e-6 * matrix.trace()


def deflated(n, d, eps, dtype=torch.float32):
    x = torch.randn(n, d, dtype=dtype)
    x[x[:, 0].abs().argsort(descending=True)[: int(eps * n)], 0] = 0
    return x


@pytest.mark.parametrize("shape", [(200, 4), (20, 50)])
@pytest.mark.parametrize("value", BAD_VALUES)
def test_hostile_values_give_the_honest_covariance(path, shape, value):
    x, hostile = torch.randn(shape), shape[0] // 10
    x[:hostile, 1] = value
    fit = tr.fit_cov(x.requires_grad_())
    close(fit.covariance, np.cov(array(x[hostile:]).T))
    close(fit.location, tr.mean(x))
    fit.covariance.sum().backward()
    assert x.grad.isfinite().all() and not x.grad[:hostile].any()


def test_assume_centered(path):
    x = poisoned(200, 3, 20) + 0.1
    fit = tr.fit_cov(x, assume_centered=True)
    close(fit.covariance, x[20:].T @ x[20:] / 180)
    assert not fit.location.any()


@pytest.mark.parametrize("d", [1, 2, 3, 30])
@pytest.mark.parametrize("n", [3, 4, 5, 7, 10, 20, 50])
def test_the_variance_of_a_small_clean_sample_is_unbiased(n, d):
    x = torch.randn(12000 // n // min(d, 6), n, d)
    ratio = tr.cov(x).diagonal(dim1=1, dim2=2).mean() / x.var(1).mean()
    assert ratio == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("shape", [(20, 1), (100, 1), (30, 3)])
def test_a_generous_eps_costs_little_on_clean_data(shape):
    x = torch.randn(600, *shape)
    ours, plain = tr.cov(x, 0.4).diagonal(dim1=1, dim2=2), x.var(1)
    assert (ours - 1).abs().mean() < 1.25 * (plain - 1).abs().mean()


def test_hidden_rows_that_widen_a_direction_cost_about_what_they_cost_a_mad(path):
    mad_bias = (scipy.stats.norm.ppf(0.76) / scipy.stats.norm.ppf(0.75)) ** 2 - 1
    scales = torch.tensor([1.0, 0.5, 0.5, 0.5])
    x, truth = torch.randn(40000, 4), scales.square().diag()
    x[x[:, 0].abs().argsort()[:800], 0] = torch.tensor([3.2, -3.2]).repeat(400)
    x *= scales
    assert (
        spectral_error(tr.cov(x, 0.02), truth) < 1.2 * mad_bias < spectral_error(x.T.cov(), truth)
    )


def test_a_crowd_that_also_raises_the_mad_is_thinned():
    x = torch.randn(4000, 5)
    x[x[:, 0].abs().argsort()[:400], 0] = torch.tensor([3.0, -3.0]).repeat(200)
    assert tr.cov(x)[0, 0] < 1.2


def test_rows_that_narrow_a_direction_do_no_more_harm_than_to_the_plain_covariance(path):
    x = deflated(10000, 5, 0.1)
    assert tr.cov(x)[0, 0] >= 0.99 * x[:, 0].var()


def test_gradcheck(path):
    x = poisoned(30, 3, 3, dtype=torch.float64).requires_grad_()
    assert torch.autograd.gradcheck(lambda x: tr.fit_cov(x)[:2], x, fast_mode=True)


@pytest.mark.parametrize("method", ["filter", "minimax"])
def test_ordinary_awkward_data(path, method):
    g = torch.randn(100, 3)
    close(tr.cov(g * 1e-5, method=method) * 1e10, tr.cov(g, method=method), atol=0.03, rtol=0)
    for rows in (torch.full((9, 3), 0.1), g[:1]):
        assert not tr.cov(rows, method=method).any()
    for x in (g.round(decimals=1), g[:, [0, 1, 0]], torch.randn(5, 10), g[:2], g[:3]):
        assert_semi_definite(tr.cov(x, method=method))


def test_columns_of_very_different_scales(path):
    scales = torch.tensor([1e6, 1, 1e-6])
    x = torch.randn(100, 3)
    x[:10, 2] += 50
    ratios = tr.cov(x * scales, 0.15).diag() / scales**2
    assert ((ratios > 0.5) & (ratios < 2)).all()
    assert tr.outliers(x * scales, 0.15)[:10].all()


@pytest.mark.parametrize("kind", ["rows", "column", "binary"])
def test_a_zero_mad_does_not_collapse_the_variance(path, kind):
    x = torch.randn(100, 3)
    x[:60, : 3 if kind == "rows" else 1] = 0
    if kind == "binary":
        x[60:, 0] = 1
    fit = tr.fit_cov(x)
    assert (~fit.inliers).sum() <= 10
    assert fit.covariance[0, 0] >= 0.99 * x[x[:, 0].abs().argsort()[:90], 0].var()


def test_rare_values_in_sparse_columns_do_not_shield_distant_rows(path):
    x = torch.randn(1000, 24)
    x[:, 4:] = torch.rand(1000, 20).lt(0.01) * 0.01
    x[:100, :4] += 15 * torch.nn.functional.normalize(torch.randn(100, 4))
    assert not tr.fit_cov(x).inliers[:100].any()


def test_results_that_cannot_fit_are_refused():
    with pytest.raises(ValueError, match=r"2000000 x 2000000 .* GiB"):
        tr.cov(torch.zeros(()).expand(3, 2_000_000))
    with pytest.raises(ValueError, match=r"fits torch\.float16"):
        tr.cov(torch.randn(50, 2).half() * 1000)


def test_rows_that_only_break_a_correlation_are_dropped(path):
    x = torch.randn(600, 4)
    x[:, 1] = x[:, 0] + 0.03 * x[:, 1]
    x[:50, :2] = torch.tensor([0.5, -0.5]) + 0.03 * torch.randn(50, 2)
    assert tr.fit_cov(x).inliers.tolist() == [False] * 50 + [True] * 550


def test_the_smoothed_mad_catches_what_screening_misses(monkeypatch):
    x = torch.randn(20000, 4) * torch.tensor([1, 0.5, 0.5, 0.5])
    x[:2000, 0] *= 2.2
    monkeypatch.setattr(steps, "crowded", lambda scores, kept, *_: torch.zeros_like(kept))
    assert tr.cov(x)[0, 0] < 1.2
    monkeypatch.setattr(steps, "trimmed", lambda surplus, *_: surplus.isnan())
    assert tr.cov(x)[0, 0] > 1.3
