"""Skewed columns, long tails and rare flags are kept, and the harm of an attack stays bounded."""

import pytest
import scipy.stats
import torch
from helpers import array, close, off_axis, tail_attack

import torch_robust as tr
from torch_robust._filter import long_samples
from torch_robust._filter.frame import axis_frame
from torch_robust._filter.shape import column_moments

pytestmark = pytest.mark.usefixtures("path")
fits = pytest.mark.parametrize("fit", [tr.fit_mean, tr.fit_cov])
SKEWED = {
    "exponential": lambda *shape: torch.empty(shape).exponential_(),
    "gamma": lambda *shape: -torch.empty(*shape, 4).exponential_().sum(-1),
    "lognormal": lambda *shape: torch.empty(shape).log_normal_(0, 0.5),
}


def moved(location, x):
    """Whether some entry is 0.05 deviations from the sample's own mean."""
    return ((location - x.mean(-2)).abs() > 0.05 * x.std(-2)).any(-1)


def test_column_moments_match_scipy_and_are_exact_for_a_constant():
    x, rows = 5 + torch.randn(1, 500, 3).exp(), torch.rand(1, 500) < 0.7
    x[rows, 2] = 0.1
    moments = column_moments(x, rows)
    for order, found in enumerate(moments, 2):
        close(found[0, 0, :2], scipy.stats.moment(array(x[rows][:, :2]), order), rtol=1e-4, atol=0)
        assert found[0, 0, 2] == 0


@fits
@pytest.mark.parametrize("kind", SKEWED)
@pytest.mark.parametrize(("n", "skewed", "d"), [(200, 1, 5), (1500, 1, 5), (500, 2, 12)])
def test_skewed_columns_among_gaussian_ones_keep_their_means(fit, kind, n, skewed, d):
    x = torch.cat([SKEWED[kind](20, n, skewed), torch.randn(20, n, d - skewed)], -1)
    assert moved(fit(x).location, x).sum() <= 2


def test_the_chance_lumps_of_six_exponentials_stay():
    x = SKEWED["exponential"](100, 200, 6)
    assert moved(tr.mean(x), x).sum() <= 10


def test_a_skewed_column_is_kept_where_all_rows_of_a_long_sample_are_searched(monkeypatch):
    monkeypatch.setattr(long_samples, "MOST_VALUES", 2**14)
    x = torch.cat([2 * SKEWED["exponential"](6000, 1), torch.randn(6000, 39)], -1)
    assert not moved(tr.mean(x), x)


@fits
def test_a_cluster_in_one_gaussian_column_is_not_taken_for_skew(fit):
    x = torch.randn(5000, 5)
    x[:500, 0] = 3
    assert fit(x).location.norm() < 0.1


def test_a_symmetric_attack_on_one_column_is_not_taken_for_skew():
    x = torch.randn(10, 2000, 6)
    x[:, :100, 0], x[:, 100:200, 0] = 3, -3
    assert tr.cov(x)[:, 0, 0].mean() < 1.1 < 1.7 < x[..., 0].var()


def test_an_attack_that_is_only_near_a_column_is_not_taken_for_skew():
    x = tail_attack(5000, 5, 0.1, to=2.5)
    x[:, :2] = x[:, :2] @ torch.tensor([[0.8, 0.6], [-0.6, 0.8]])
    assert tr.mean(x).norm() < 1.15 * scipy.stats.norm.ppf(0.6)


def test_hostile_rows_cannot_buy_an_excuse_by_skewing_a_small_column():
    x = tail_attack(5000, 8, 0.1, to=2.5)
    hostile, x = x[:, 0] == 2.5, off_axis(x)
    x = torch.cat([x, 0.05 * (torch.randn(5000) + 2 * hostile)[:, None]], 1)
    assert tr.mean(x).norm() < 1.15 * scipy.stats.norm.ppf(0.6)


def test_a_cluster_beside_a_skewed_column_still_goes():
    x = SKEWED["exponential"](2000, 6)
    x[:160, 0] += 7
    close(tr.mean(x), x[160:].mean(0), atol=0.03, rtol=0)


@pytest.mark.parametrize(("sigma", "share"), [(1.1, 0.98), (1.5, 0.96), (2, 0.85), (2.5, 0.55)])
def test_a_smooth_tail_is_kept_or_cut_by_degrees(sigma, share):
    x = torch.empty(40, 3000, 1).log_normal_(0, sigma)
    assert (tr.mean(x) / x.mean(1)).mean() > share


def test_faults_beyond_a_long_tail_go_without_it():
    x = torch.empty(3000).log_normal_(0, 1.3)
    x[:15] = 2000 * (1 + 3 * torch.rand(15))
    close(tr.mean(x), x[15:].mean(), rtol=0.1, atol=0)


@pytest.mark.parametrize("exponent", [0.5, 1, 1.5, 2, 4, 8])
@pytest.mark.parametrize("eps", [0.02, 0.1, 0.3])
def test_no_power_law_pulls_the_mean_beyond_the_bound(exponent, eps):
    """The honest rows' own tail is steep, so that it predicts much."""
    n, bad = 2000, int(2000 * eps)
    honest = torch.empty(n - bad, dtype=torch.float64).log_normal_(0, 3).clamp(max=50)
    x = torch.cat([50 * (bad / torch.arange(1, bad + 1)) ** exponent, honest])
    spread = (honest - x.median()).square().mean().sqrt()
    assert tr.mean(x, eps) - honest.mean() < 8 * eps**0.5 * spread / (1 - eps)


@pytest.mark.parametrize("exponent", [0.7, 1, 1.5])
def test_a_power_law_that_gaussian_values_do_not_predict_is_cut(exponent):
    x = torch.randn(2000)
    x[:200] = 4 * (200 / torch.arange(1, 201)) ** exponent
    assert tr.mean(x) < 0.5 < 1 < x.mean()


@fits
@pytest.mark.parametrize("scale", [1e-3, 0.3, 3])
@pytest.mark.parametrize("usual", [0, 1])
def test_a_rare_flag_stays_beside_columns_of_any_scale(fit, scale, usual):
    x = scale * torch.randn(4, 1000, 5)
    x[..., 0] = (torch.arange(1000) < 50) != usual
    close(fit(x).location[:, 0], x[..., 0].mean(1), atol=2e-3, rtol=0)


def test_faults_in_small_columns_beside_a_flag_still_go():
    x = 0.01 * torch.randn(1000, 5)
    x[:, 0] = torch.arange(1000) >= 950
    x[:40, 1:] += 0.1
    close(tr.mean(x), x[40:].mean(0))


@pytest.mark.parametrize(("value", "step"), [(1, 1), (-1, 1), (1.1, 0), (1000, 0)])
def test_only_ones_in_an_unused_column_lend_the_data_a_step(value, step):
    x = torch.nn.functional.pad(0.01 * torch.randn(1, 1000, 4), (0, 1))
    x[0, :50, 4] = value
    frame = axis_frame(x, None, 0.1)
    close(2 * frame.least_spread.sum() * frame.unit[0], step, atol=1e-6, rtol=0)


def test_a_rare_flag_stays_in_an_incomplete_table():
    x = torch.cat([torch.arange(1000)[:, None] < 50, 0.3 * torch.randn(1000, 4)], 1)
    x[torch.rand(1000, 5) < 0.05] = torch.nan
    close(tr.mean(x, missing="cells")[0], x[:, 0].nanmean(), atol=5e-3, rtol=0)
