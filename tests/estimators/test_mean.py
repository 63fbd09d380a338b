import math

import pytest
import scipy.optimize
import scipy.stats
import torch
from helpers import BAD_VALUES, close, either_way, poisoned, tail_attack

import torch_robust as tr
from torch_robust._filter import steps

SHAPES = [(200, 5), (20, 300), (20, 20000)]


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("value", BAD_VALUES)
def test_hostile_values_give_the_honest_mean_and_get_no_gradient(path, shape, value):
    x, hostile = torch.randn(shape), shape[0] // 5
    x[: hostile // 2] = value
    x[hostile // 2 : hostile, -1] = value
    fit = tr.fit_mean(x.requires_grad_(), 0.2)
    assert fit.inliers.tolist() == [False] * hostile + [True] * (len(x) - hostile)
    close(fit.location, x[hostile:].mean(0))
    fit.location.sum().backward()
    close(x.grad, (fit.inliers / (len(x) - hostile))[:, None].expand(shape))


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("value", [math.nan, math.inf, 3e38])
def test_non_finite_and_huge_rows_go_even_beyond_eps(path, shape, value):
    x, bad = torch.randn(shape), shape[0] * 2 // 5
    x[:bad] = value
    close(tr.mean(x, eps=0), x[bad:].mean(0))


def test_a_row_that_only_looks_central_cannot_spoil_the_gram_matrix():
    x = 1000 + 0.01 * torch.randn(16, 2**14)
    x[:3] = x.median(0).values
    x[:3, 1::2] = torch.tensor([[1e4], [1e8], [1e15]])  # the sampled columns are even
    close(tr.mean(x, 3 / 16), x[3:].double().mean(0), atol=3e-4, rtol=0)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("scale", [1e-25, 1e25, 1e-200, 1e200])
def test_extreme_scales(path, shape, scale):
    x = poisoned(*shape, 3, dtype=torch.float32 if 1e-30 < scale < 1e30 else torch.float64)
    close(tr.mean(x * scale, 0.2) / scale, x[3:].mean(0))


@pytest.mark.parametrize("shape", SHAPES)
def test_a_small_spread_far_from_zero(path, shape):
    x = 1000 + 0.01 * poisoned(*shape, 3, shift=20)
    close(tr.mean(x, 0.2), x[3:].double().mean(0), atol=3e-4, rtol=0)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_whose_squares_overflow(path, shape, dtype):
    x = (1000 * poisoned(*shape, 3, shift=30)).to(dtype)
    torch.testing.assert_close(
        tr.mean(x, 0.2), x[3:].double().mean(0).to(dtype), atol=0.01, rtol=0.01
    )


@pytest.mark.parametrize("method", ["filter", "minimax"])
def test_degenerate_samples(path, method):
    for d in (1, 3, 40):
        row = torch.randn(d)
        for n in (1, 2, 3, 30):
            close(tr.mean(row.expand(n, d), method=method), row, rtol=0, atol=0)
        close(tr.mean(torch.stack([row, row + 2]), 0.4, method=method), row + 1, rtol=0, atol=1e-3)
    close(tr.mean(torch.tensor([1.0, 2.0, 3.0]), method=method), 2.0)
    assert 0 <= tr.mean(torch.tensor([0.0, 1.0, 1e4]), method=method) <= 2
    x = torch.randn(20, 5).repeat(3, 1)
    x[:, 2] = 7
    close(tr.mean(x, method=method)[2], 7.0)


@pytest.mark.parametrize("shape", [(20, 3), (8, 12)])
def test_gradcheck(path, shape):
    x = poisoned(*shape, 2, dtype=torch.float64).requires_grad_()
    assert torch.autograd.gradcheck(lambda x: tr.mean(x, 0.25), x, fast_mode=True)


def test_gradient_is_finite_at_ties_and_repeated_eigenvalues(path):
    for x in (torch.ones(6, 3), torch.cat([torch.eye(4), -torch.eye(4)]), torch.eye(5, 9)):
        (grad,) = torch.autograd.grad(tr.mean(x.requires_grad_()).sum(), x)
        close(grad.sum(0), torch.ones(x.shape[1]))


@either_way
def test_the_smoothed_median_catches_what_screening_misses(monkeypatch, turn):
    x = tail_attack(20000, 5, 0.1, to=2)
    x[x[:, 0] == 2, 0] = 1 + 2 * torch.rand(2000).square()  # too spread out to crowd any tail
    x = turn(x)
    assert tr.mean(x).norm() < 1.15 * scipy.stats.norm.ppf(0.6)
    monkeypatch.setattr(steps, "trimmed", lambda surplus, *_: surplus.isnan())
    assert tr.mean(x).norm() > 1.25 * scipy.stats.norm.ppf(0.6)


def test_clusters_at_the_honest_distance_are_found(path):
    x = torch.randn(40, 3000)
    x[:8] = torch.randn(2, 3000).repeat(4, 1)
    close(tr.mean(x, 0.2), x[8:].mean(0))


@pytest.mark.parametrize("shape", [(30, 1), (200, 10), (20, 500)])
def test_clean_data_costs_little(shape):
    x = torch.randn(100, *shape)
    assert tr.mean(x, 0.2).norm(dim=-1).mean() < 1.1 * x.mean(1).norm(dim=-1).mean()


@pytest.mark.parametrize("shape", [(1000, 1), (1000, 40), (300, 200), (50, 3000)])
@pytest.mark.parametrize("power", [0, 1, 2])
def test_beta_is_within_the_papers_range(shape, power):
    variances = torch.arange(1.0, shape[1] + 1) ** -power
    beta = tr.fit_mean(poisoned(*shape, shape[0] // 10) * variances.sqrt()).beta
    assert variances.sum() / 10 <= beta <= 10 * variances.sum() and beta == beta.round()


@pytest.mark.parametrize("shape", [(2000, 20), (50, 3000)])
@pytest.mark.parametrize("eps", [0.05, 0.2, 0.4])
@pytest.mark.parametrize("power", [0, 1])
def test_beta_stays_in_range_when_the_top_eigenvalue_is_attacked(shape, eps, power):
    variances = torch.arange(1.0, shape[1] + 1) ** -power
    honest, rank = torch.randn(shape) * variances.sqrt(), variances.sum()
    outer = honest[:, 0].abs().topk(int(eps * shape[0])).indices
    for position in (0, 3, rank.sqrt()):
        x = honest.clone()
        x[outer, 0] = position
        assert rank / 10 <= tr.fit_mean(x, eps).beta <= 10 * rank, position


def test_a_cluster_near_the_centre_does_not_lure_the_mean_past_the_median():
    x = torch.randn(12, 500, 200) * torch.where(torch.arange(200) < 3, 1, 0.25)
    x[:, :100] = 2 * torch.eye(1, 200)
    median_bias = scipy.stats.norm.ppf(0.5 + 0.2)
    assert tr.mean(x, 0.2)[:, 0].mean() < median_bias


@either_way
def test_diagnostics_follow_the_options_and_the_units(turn):
    x = turn(tail_attack(500, 5, 0.1, to=3))
    fit, scaled = tr.fit_mean(x, beta=4), tr.fit_mean(1024 * x, beta=4)
    assert fit.beta == 4
    close(scaled.disagreement, 1024 * fit.disagreement)
    assert 0 < fit.disagreement < tr.fit_mean(x, eps=0, beta=4).disagreement
