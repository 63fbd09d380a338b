"""The Gaussian tests are trusted under attack, and not on data of another shape."""

import math

import pytest
import scipy.stats
import torch
from helpers import either_way, tail_attack

import torch_robust as tr
from torch_robust._filter import steps
from torch_robust._filter.shape import AXES, odd_shape

pytestmark = pytest.mark.usefixtures("path")


@pytest.mark.parametrize("share", [0, 0.03, 0.1])
def test_an_odd_shape_takes_as_many_rows_to_fake_as_it_scores(share):
    axes = torch.randn(1, AXES, 20000)
    axes[..., : int(share * 20000)] = torch.randn(AXES, 1).sign()
    axes = (axes - axes.mean(-1, keepdim=True)) / axes.std(-1, keepdim=True)
    score = odd_shape(axes, torch.full((1, 20000, 1), 1 / 20000))
    noise = 20000**-0.5 / 4  # of which only one standard error is taken off
    assert share / 2 <= score <= max(1.2 * share, noise)


def test_honest_skew_is_left_alone_only_thanks_to_the_check(monkeypatch):
    x = -torch.rand(3000, 8).log()
    sampling = (x.var(0).sum() / len(x)).sqrt()
    assert (tr.mean(x) - x.mean(0)).norm() < sampling
    monkeypatch.setattr(steps, "belief_in_gaussian", lambda *_: 1.0)
    assert (tr.mean(x) - x.mean(0)).norm() > 3 * sampling


@either_way
@pytest.mark.parametrize("decoys", [0.1, 0.2, 0.3, 0.5])
def test_rows_spent_on_switching_the_tests_off_do_not_pay(decoys, turn):
    x = torch.randn(6, 5000, 8)
    lowest = x[..., 0].argsort(-1)[:, :500, None].expand(-1, -1, 8)
    forged = x.gather(1, lowest)
    forged[..., 0] = 2.5
    forged[:, : int(500 * decoys)] = torch.tensor([1.0, *[0.0] * 7])
    error = tr.mean(turn(x.scatter(1, lowest, forged))).norm(dim=-1).mean()
    assert error < 1.55 * math.hypot(scipy.stats.norm.ppf(0.6), math.sqrt(8 / 5000))


@either_way
def test_a_few_rows_in_a_narrow_column_cannot_switch_the_tests_off(turn):
    x = tail_attack(5000, 5, 0.1, to=3) * torch.tensor([1, 1, 1, 1, 0.01])
    x[(x[:, 0] == 3).nonzero()[:50, 0], ::4] = torch.tensor([0, 0.3])
    x[:, :4] = turn(x[:, :4])
    assert tr.mean(x).norm() < 1.15 * scipy.stats.norm.ppf(0.6)


@pytest.mark.parametrize("scales", [[1], [1, 1, 1], [1] + [0.01] * 9])
def test_with_too_few_directions_the_data_is_believed(scales):
    x = torch.randn(2000, len(scales))
    x[:, 0] = torch.randn(2000, 8).square().sum(1) / 4  # gamma(4), with unit variance
    assert tr.fit_mean(x * torch.tensor(scales)).inliers.all()


@pytest.mark.parametrize("fit", [tr.fit_mean, tr.fit_cov])
def test_rows_that_are_nearly_all_zero_vouch_for_nothing(fit):
    assert fit(torch.rand(20000, 6) < 1e-3).inliers.all()
