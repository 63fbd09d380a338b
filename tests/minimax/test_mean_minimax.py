"""The mean against exact linear programmes over fine nets."""

import math

import numpy as np
import pytest
import scipy.optimize
import torch
from helpers import array, close, poisoned

import torch_robust as tr


def random_net(size, d):
    return array(torch.nn.functional.normalize(torch.randn(size, d, dtype=torch.float64), dim=1))


def least_worst_gap(net, medians):
    net, medians = np.r_[net, -net], np.r_[medians, -medians]
    costs, sides = [0] * net.shape[1] + [1], -np.c_[net, np.ones(len(net))]
    return scipy.optimize.linprog(costs, sides, -medians, bounds=(None, None)).fun


def worst_gap(net, medians, point):
    return np.abs(medians - net @ array(point)).max()


@pytest.mark.parametrize("d", [2, 3])
@pytest.mark.parametrize("kind", ["shifted", "skewed", "remote"])
def test_a_net_reaches_the_linear_programmes_optimum(d, kind):
    x = poisoned(101, d, 15, shift={"shifted": 4, "skewed": 0, "remote": 1e6}[kind])
    x = x.exp() if kind == "skewed" else x
    fit, net = tr.fit_mean(x, 0.15, method="minimax", beta=6), random_net(1000 * d, d)
    medians = array(tr.smoothed_median(x.double(), net, 6))
    best = least_worst_gap(net, medians)
    assert worst_gap(net, medians, fit.location) <= 1.02 * best
    assert fit.disagreement == pytest.approx(best, rel=0.02)


def smoothed_medians(x, directions, beta):
    """The definition in NumPy, with noise of its own."""
    noise = np.random.default_rng(0).standard_normal((64, x.shape[1])) / math.sqrt(beta)
    along = directions @ x.T
    return np.mean([np.median(along + offset, 1) for offset in np.r_[noise, -noise] @ x.T], 0)


@pytest.mark.parametrize("d", [4, 5, 6])
def test_the_search_comes_near_the_linear_programmes_optimum(d):
    """Distant rows shift the smoothed medians, so the honest mean, where it starts, is far off."""
    x, net = poisoned(201, d, 50, shift=30, dtype=torch.float64), random_net(1500, d)
    medians = smoothed_medians(array(x), net, 6)
    best = least_worst_gap(net, medians)
    estimate = tr.mean(x, 0.25, method="minimax", beta=6)
    ours, start = (worst_gap(net, medians, point) for point in (estimate, x[50:].mean(0)))
    assert ours - best < 0.2 * (start - best)


@pytest.mark.parametrize("n", [1, 8, 9])
def test_one_column_gives_the_median(n):
    x = torch.randn(3, n, 1).exp()
    close(tr.mean(x, method="minimax"), np.median(array(x), 1))


@pytest.mark.parametrize("shape", [(400, 2), (400, 3), (400, 8), (40, 100)])
@pytest.mark.parametrize("shift", [4, 1e4, 1e30])
def test_more_remote_rows_than_eps_allows_need_no_help(shape, shift):
    """At eps = 0 the default keeps them, so it offers a start that is far off."""
    n, d = shape
    fit = tr.fit_mean(poisoned(n, d, n // 4, shift), eps=0, method="minimax")
    assert fit.inliers.all()
    assert fit.location.norm() < 1.5 * math.hypot(math.sqrt(d / (0.75 * n)), 0.5)


def test_a_small_column_is_not_drowned_by_a_large_one():
    scales = torch.tensor([1e4, 1, 1e-4])
    estimate = tr.mean(torch.randn(4, 400, 3) * scales, method="minimax")
    assert (estimate / scales).abs().max() < 0.25
