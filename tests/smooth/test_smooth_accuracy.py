"""The smooth method does little harm to clean rows, and holds under attack."""

import math

import pytest
import torch
from helpers import close, poisoned, spectral_error, tail_attack
from scipy.stats import norm

import torch_robust as tr
from torch_robust._smooth import steps

SEEDS = range(3)
MEDIAN_BIAS = norm.ppf(0.6)  # the worst, with a tenth of the rows hostile
MAD_BIAS = (norm.ppf(0.8) / norm.ppf(0.75)) ** 2 - 1


def mean(x, eps=0.1):
    return tr.mean(x, eps, method="smooth")


def cov(x, eps=0.1, **options):
    return tr.cov(x, eps, method="smooth", **options)


def seeded(draw):
    return torch.stack([(torch.manual_seed(seed), draw())[1] for seed in SEEDS])


@pytest.mark.parametrize(("n", "d"), [(500, 20), (40, 300)])
def test_clean_rows_and_far_outliers_cost_little(n, d):
    x = torch.randn(16, n, d)
    far = x + 1e3 * (torch.arange(n) < n // 10)[:, None]
    for given, honest in [(x, x), (far, x[:, n // 10 :])]:
        assert mean(given).norm() < 1.05 * honest.mean(1).norm()
        plain = torch.stack([rows.T.cov() for rows in honest[:4]])
        ours, theirs = (spectral_error(c, torch.eye(d)).mean() for c in (cov(given[:4]), plain))
        assert ours < 1.1 * theirs


def test_the_variance_of_gaussian_rows_is_not_biased():
    x = torch.randn(4, 50_000, 1)
    close(cov(x)[:, 0], x.var(1), rtol=0.015, atol=0)
    close(cov(x + 2, assume_centered=True)[:, 0], (x + 2).square().mean(1), rtol=0.015, atol=0)


@pytest.mark.parametrize("d", [1, 2, 3, 8])
@pytest.mark.parametrize("to", [1.5, 2.5, 4])
def test_a_moved_tail_costs_about_what_it_costs_a_median(d, to):
    x = seeded(lambda: tail_attack(4000, d, 0.1, to))
    assert mean(x).norm(dim=-1).mean() < 1.3 * MEDIAN_BIAS


def test_it_is_the_smoothed_median_that_stops_a_moved_tail(monkeypatch):
    x = seeded(lambda: tail_attack(4000, 8, 0.1, 2.2))
    monkeypatch.setattr(steps, "blurred_median", lambda _, __, ___, start, **____: start)
    assert mean(x).norm(dim=-1).mean() > 1.45 * MEDIAN_BIAS


@pytest.mark.parametrize("d", [1, 2, 10])
@pytest.mark.parametrize("to", [3, 5])
@pytest.mark.parametrize("sides", [(1, 1), (1, -1)])
def test_inflating_a_variance_costs_about_what_it_costs_a_mad(d, to, sides):
    x = seeded(lambda: torch.randn(2000, d))
    x[:, :200, 0] = to * torch.tensor(sides).repeat(100)
    assert spectral_error(cov(x), torch.eye(d)).mean() < 1.2 * MAD_BIAS


@pytest.mark.parametrize(("clusters", "reach"), [(4, 7), (10, 10), (20, 12)])
def test_many_clusters_each_in_its_own_direction(clusters, reach):
    x = seeded(lambda: torch.randn(3000, 120))
    x[:, :300] = reach * torch.eye(120)[torch.arange(300) % clusters]
    covariance = cov(x)
    assert spectral_error(covariance, torch.eye(120)).mean() < 1.3 * MAD_BIAS
    assert torch.linalg.eigvalsh(covariance).min() > 0
    assert mean(x).norm(dim=-1).mean() < 1.3 * math.hypot(MEDIAN_BIAS, 0.2)


def test_a_group_of_ordinary_length_fades_along_its_own_axis(monkeypatch):
    x = seeded(lambda: torch.randn(50, 2000))
    x[:, :10] = torch.randn(2000)
    monkeypatch.setattr(steps, "_trimmed", lambda *_: 1)
    assert not tr.fit_mean(x, 0.2, method="smooth").inliers[:, :10].any()


def test_a_cluster_in_two_columns_goes():
    x = poisoned(500, 2, 100, 7 / 2**0.5)
    assert mean(x, 0.2).norm() < 0.2 and spectral_error(cov(x, 0.2), torch.eye(2)) < 0.4


def test_eps_limits_the_trimming_and_zero_gives_the_plain_estimates():
    x = torch.empty(5000).exponential_()
    assert x.mean() > mean(x, 1e-3) > mean(x, 0.1) + 0.05
    close(mean(x, 0.0), x.mean())
    close(cov(x, 0.0), x.var())


def test_diagnostics_follow_the_options_and_the_units():
    x = tail_attack(1000, 5, 0.1, 3.5)
    for fit in (tr.fit_mean, tr.fit_cov):
        given, scaled = (fit(rows, 1e-3, method="smooth", beta=4) for rows in (x, 1024 * x))
        close(given.beta, 4)
        close(scaled.disagreement, 1024 * given.disagreement)
        assert given.disagreement > 0.03
        assert 6 <= fit(x, method="smooth").beta <= 6 * 6
        assert fit(x, method="smooth", beta=1e9).beta <= 10 * 6  # the paper's most
