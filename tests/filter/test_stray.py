"""A long tail is believed only as far as the bulk is skewed too."""

import itertools
import math
import re
import warnings

import pytest
import torch
from helpers import close, either_way, tail_attack
from scipy.stats import norm

import torch_robust as tr

both_paths = pytest.mark.usefixtures("path")


def quantiles(n):
    return (torch.arange(n) + 0.5) / n


@both_paths
def test_a_lognormal_fault_beside_a_symmetric_bulk_goes():
    x = torch.randn(4, 2000, 8)
    x[:, :400] += 20 * torch.randn(4, 400, 1).exp() / 8**0.5
    assert tr.mean(x, 0.2).norm(dim=-1).max() < 0.2


def test_an_exponential_fault_in_a_column_leaves_its_variance():
    x = torch.randn(4, 2000, 8)
    x[:, :200, 0] = 3 - 12 * quantiles(200).log()
    assert tr.cov(x)[:, 0, 0].max() < 1.3


@pytest.mark.parametrize(("n", "d"), [(500, 8), (2000, 2), (100, 200)])
@pytest.mark.parametrize("eps", [0.1, 0.3])
def test_rows_on_a_geometric_ladder_go(n, d, eps):
    honest, f = torch.randn(4, n, d), int(eps * n)
    x = honest.clone()
    for item, top in enumerate([10, 100, 1000, 10000]):
        x[item, :f] += torch.logspace(0.3, math.log10(top), f)[:, None] / d**0.5
    sampling = (d / n) ** 0.5
    assert (tr.mean(x, eps) - honest.mean(1)).norm(dim=-1).max() < sampling + 2 * eps


@pytest.mark.parametrize("d", [1, 2, 3])
@pytest.mark.parametrize(("share", "distance"), [(0.1, 5), (0.2, 6), (0.35, 8)])
def test_a_cluster_that_anyone_would_see_is_dropped(share, distance, d):
    for n in (200, 1000):
        x, f = torch.randn(40, n, d), int(share * n)
        x[:, :f, 0] += distance
        errors = (tr.mean(x, share) - x[:, f:].mean(1)).norm(dim=-1)
        assert (errors < share * distance / 4).sum() >= 37


@either_way
@pytest.mark.parametrize("to", [2.5, 3, 4])
def test_a_tail_moved_to_a_point_is_no_skew_at_a_rank_near_one(to, turn):
    x = torch.stack([tail_attack(2000, 8, 0.1, to) for _ in range(4)])
    x[..., 1:] /= 20
    bias_of_median = norm.ppf(0.6)
    assert tr.mean(turn(x)).norm(dim=-1).mean() < bias_of_median


@pytest.mark.parametrize("eps", [0.02, 0.05, 0.1, 0.2, 0.3])
@pytest.mark.parametrize("d", [1, 8])
def test_a_search_among_tails_stays_within_the_manuals_bounds(d, eps):
    n, f = 1000, round(1000 * eps)
    honest = torch.randn(n, d)
    honest = honest[honest[:, 0].argsort()]
    shapes = [torch.ones(f), quantiles(f), -quantiles(f).log(), quantiles(f) ** -0.5]
    victims = [torch.arange(f), torch.randperm(n)[:f]]
    samples = []
    for shape, rows, start, scale in itertools.product(shapes, victims, (0, 2), (1, 2, 4, 12, 50)):
        samples.append(honest.clone())
        samples[-1][rows, 0] = start + scale * shape
    x = torch.stack(samples)
    with warnings.catch_warnings(action="ignore"):
        means = tr.mean(x, eps)

    medians = x.median(1).values
    nearest = (x - medians[:, None]).square().sum(-1).sort().values[:, : n - f]
    s = nearest.mean(-1).sqrt()
    assert ((means - medians).norm(dim=-1) <= s * (1 + 8 * eps**0.5) / (1 - eps)).all()
    if eps <= 0.1:
        assert (means - honest.mean(0)).norm(dim=-1).max() < 12 * eps


@pytest.mark.parametrize("sigma", [0.5, 1.0])
def test_a_long_tail_with_a_skewed_bulk_stays(sigma):
    x = (sigma * torch.randn(40, 1000, 1)).exp()
    assert (tr.mean(x) / x.mean(1)).mean() > 0.99


@both_paths
def test_padding_changes_no_verdict():
    x = torch.randn(500, 2)
    x[:50, 0] = 3 - 12 * quantiles(50).log()
    padded = torch.cat([x, torch.full((300, 2), -7.0)])
    close(tr.mean(padded, mask=torch.arange(800) < 500), tr.mean(x))
    assert tr.mean(x).norm() < 0.2


@pytest.mark.parametrize("d", [1, 5])
@both_paths
def test_a_far_minority_that_eps_has_no_room_for_is_reported_with_an_eps_that_would_do(d):
    x = torch.randn(1000, d)
    x[:30, 0] += 40
    with pytest.warns(UserWarning, match="about 30 of 1000 rows .* some were kept") as caught:
        tr.mean(x, 0.01)
    advised = float(re.search(r"faults, pass eps=([\d.]+);", str(caught[0].message))[1])
    close(tr.mean(x, advised), x[30:].mean(0))


@pytest.mark.parametrize("eps", [0.01, 0.02])
def test_the_advice_for_rare_buyers_leads_to_keeping_them(eps):
    x = torch.rand(1000)
    x[:30] = 50 + torch.randn(30)
    with pytest.warns(UserWarning, match="If they are honest, pass eps=0 to keep them"):
        tr.mean(x, eps)
    close(tr.mean(x, eps=0), x.mean())


@both_paths
def test_a_long_sample_is_reported_too():
    x = torch.randn(200_000, 3)
    x[torch.rand(len(x)) < 0.03, 0] += 20
    with pytest.warns(UserWarning, match=r"about [5-7]\d{3} of 200000 rows .* some were kept"):
        tr.mean(x, 0.01)
