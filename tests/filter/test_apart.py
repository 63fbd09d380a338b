"""The test for standing apart, against a loop over its definition in docs/reference/filter.md."""

import numpy as np
import pytest
import scipy.stats
import torch
from helpers import array

from torch_robust._filter import apart

pytestmark = pytest.mark.usefixtures("path")
N = 2000


def profiles_of(values, room, margin=1.0):
    offsets = values - values.median(-1, keepdim=True).values
    size, least, far = (torch.tensor([v]) for v in (values.shape[-1], 0.0, apart.FAR * margin))
    return apart.Profiles(offsets, size, torch.tensor([room]), least, far, margin, room)


def suspects(values, test=apart.cluster_or_heavy_tail):
    return apart.stands_apart(profiles_of(values[None], len(values) // 10), test)[0] > 0


def limit(k, n, freedom):
    return max(5.25 * max(10 * k / n, 1) ** 0.5, (freedom * (300 ** (2 / freedom) - 1)) ** 0.5)


def looped_cluster(offsets, room):
    ordered, n, cuts, largest = -np.sort(-offsets), len(offsets), {}, 0
    end = np.r_[ordered.clip(0), np.zeros(8)]
    for k in range(1, room + 1):
        rest, group, near = ordered[k:], end[k // 8 : k], end[k : k + max(k, 8)]
        height, spread = end[:k].mean() - rest.mean(), rest.std(ddof=1)
        separation = (group.mean() - near.mean()) / max(group.std() + near.std(), spread)
        if separation > max(2.4, 1.5 + 2 / k**0.5, 8 / k):
            cuts[k] = end[k - 1] - end[k]
            largest = k if height > limit(k, n, n - k - 1) * spread else largest
    k = max((k for k in cuts if largest / 2 < k <= largest), key=cuts.get, default=0)
    return offsets >= (ordered[k - 1] if k else np.inf)


def looped_heavy_tail(offsets, room):
    ordered, ratios = -np.sort(-abs(offsets)), {}
    for k in range(1, room + 1):
        rest = ordered[k:][ordered[k:] > 0]
        if (ordered[:k] ** 2).sum() > 1.5 * (rest**2).sum():
            ratios[k] = ordered[k - 1] / (rest**2).mean() ** 0.5 / limit(k, len(offsets), len(rest))
    far = [k for k in ratios if ratios[k] > 1]
    groups = [k for k in ratios if far and ratios[k] > 0.85]
    eighth = -(-len(offsets) // 8)
    if eighth >= 8 and max(far, default=0) <= eighth:
        inside, odd = np.log2(ordered[eighth] / ordered[2 * eighth]), 0
        for k in range(1, eighth + 1):
            hill = np.log(ordered[:k] / ordered[k]).mean()
            odd = k if hill > inside * np.exp(2 * (1 / k + 1 / eighth) ** 0.5) else odd
        rest = ordered[room:][ordered[room:] > 0]
        budget = 8 * (len(offsets) * room * (rest**2).mean()) ** 0.5
        groups = [k for k in groups if k <= odd]
        groups += [k for k in range(1, room + 1) if ordered[k - 1 : room].sum() > budget]
    return abs(offsets) >= (ordered[max(groups) - 1] if groups else np.inf)


@pytest.mark.parametrize(("n", "room"), [(9, 4), (40, 4), (150, 45)])
def test_both_tests_match_their_definitions(n, room):
    values = torch.randn(150, n, dtype=torch.float64)
    moved = torch.arange(n) < torch.randint(room + 1, (150, 1))
    values += moved * (12 * torch.randn(150, 1) + 8 * torch.rand(150, 1) ** 4 * values)
    profiles = profiles_of(values, room)
    clusters, tails = (
        array(test(profiles.flat()) > 0) for test in (apart.cluster, apart.heavy_tail)
    )
    for offsets, cluster, tail in zip(array(profiles.values), clusters, tails, strict=True):
        assert (cluster == looped_cluster(offsets, room) | looped_cluster(-offsets, room)).all()
        assert (tail == looped_heavy_tail(offsets, room)).all()
    assert 10 < clusters.any(1).sum() < 140 and 10 < tails.any(1).sum() < 140


@pytest.mark.parametrize("room", [10, 30, 60])
def test_power_laws_are_cut_as_defined(room):
    values = torch.rand(150, 300, dtype=torch.float64) ** -(2 * torch.rand(150, 1))
    values[:50, :6] *= 100
    profiles = profiles_of(values, room)
    tails = array(apart.heavy_tail(profiles) > 0)
    for offsets, tail in zip(array(profiles.values), tails, strict=True):
        assert (tail == looped_heavy_tail(offsets, room)).all()
    assert 10 < tails.any(1).sum() < 140
    assert (apart.heavy_tail(profiles, spare_smooth=False) > 0).sum() > 1.2 * tails.sum()


def test_the_bound_that_saves_sorting_holds_and_is_not_idle():
    squares = torch.randn(500, 50).mul(2 * torch.rand(500, 1)).exp() ** 2
    for gone in (1, 5, 24):
        bound = apart.least_rest(squares, torch.tensor([50]), torch.tensor([gone]))[:, 0]
        assert (bound <= squares.sort().values[:, :-gone].sum(1) * (1 + 1e-5)).all()
    assert not apart.has_far_value(profiles_of(torch.randn(100, 200), 20, margin=2)).any()


@pytest.mark.parametrize("freedom", [1, 2, 4, 8, 30])
def test_a_few_values_seldom_make_one_more_look_far(freedom):
    chance = 2 * scipy.stats.t.sf(float(apart.student_limit(torch.tensor(freedom))), freedom)
    assert apart.CHANCE / 5 < chance < apart.CHANCE


@pytest.mark.parametrize(
    "tail",
    [
        lambda: torch.randn(N),
        lambda: torch.rand(N),
        lambda: -torch.rand(N).log(),
        lambda: torch.randn(N).mul(0.7).exp(),
        lambda: torch.randn(N) / torch.randn(N, 4).square().mean(1).sqrt(),
    ],
)
def test_a_smooth_tail_does_not_stand_apart(tail):
    assert sum(int(suspects(tail()).sum()) for _ in range(3)) <= 3


def test_a_cluster_a_lone_value_and_an_impossible_tail_do():
    cluster, lone, ramp = torch.rand(3, N) * 12**0.5
    cluster[:200] = 8 + torch.randn(200)
    lone[0] = 14
    ramp[:200] = 2 + 600 / torch.arange(1, 201)
    assert suspects(cluster)[:200].sum() > 190 and not suspects(cluster)[200:].any()
    assert suspects(lone).nonzero()[:, 0].tolist() == [0]
    assert suspects(ramp)[:50].all() and not suspects(ramp)[200:].any()


def test_noise_at_both_ends_is_a_heavy_tail():
    x = torch.randn(N)
    x[:80] *= 12
    assert 2 * suspects(x, apart.cluster).sum() < suspects(x, apart.heavy_tail).sum()
    assert x[~suspects(x)].abs().max() < 5.25


def test_a_larger_group_must_be_further_out():
    x = torch.rand(3, N) * 12**0.5 - 3**0.5
    x[0, :200], x[1, :700], x[2, :700] = 7, 7, 12
    found = apart.stands_apart(profiles_of(x, 800), apart.cluster) > 0
    assert found.sum(1).tolist() == [200, 0, 700]
