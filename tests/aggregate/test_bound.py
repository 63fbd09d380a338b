"""The default's proven bound, for every choice of the honest rows."""

import itertools
import math

import numpy as np
import pytest
import torch

import torch_robust as tr

pytestmark = pytest.mark.filterwarnings("ignore:eps=.* looks too low|most workers sent only zeros")
FACTOR = 1 + 3 * math.sqrt(2)


def awkward(n, d, f):
    """Clusters, copies, zeros and far rows, at scales that stay under a thousand radii."""
    x = torch.randn(n, d).double() * 10 ** torch.empty(n, 1).uniform_(-0.5, 0.5)
    x += torch.randn(d) * torch.rand(()) * 3
    for _ in range(3):
        rows = torch.randperm(n)[: int(torch.randint(1, f + 1, ()))]
        far = x[rows[0]] + torch.randn(d) * 10 ** torch.empty(()).uniform_(-1, 1.2)
        x[rows] = [far, x[rows] + far, 0 * far][int(torch.randint(3, ()))]
    x[:f] *= 1e12 if torch.rand(()) < 0.1 else 1
    return x


def favour_the_furthest(rule, seen, hostile):
    return 1 + seen.squares.mean(1) ** 2


def worst_ratio(x, result, f):
    """The error over its bound, at worst over the sets of n - f rows."""
    honest = x[torch.tensor(list(itertools.combinations(range(len(x)), len(x) - f)))]
    deviation = honest.var(1, correction=0).sum(1).sqrt()
    allowed = FACTOR * math.sqrt(f / (len(x) - 2 * f)) * deviation
    return ((result - honest.mean(1)).norm(dim=1) / (allowed + 1e-9)).max()


@pytest.mark.parametrize("contrary", [False, True])
@pytest.mark.parametrize(("n", "f"), [(3, 1), (4, 1), (7, 3), (10, 2), (12, 1)])
def test_one_round(monkeypatch, contrary, n, f):
    if contrary:  # the bound must hold whatever the tests say
        monkeypatch.setattr(tr.ConsensusMean, "_weigh", favour_the_furthest)
    for d in [1, 3, 40] * 10:
        x = awkward(n, d, f)
        assert worst_ratio(x, tr.aggregate(x, f / n), f) <= 1


def spread_of(x):
    radii = (x[:, None] - x).norm(dim=2).sort().values[:, len(x) // 2]
    return radii.sort().values[len(x) // 2] / x.shape[1] ** 0.5


def in_the_norm(tensors, result):
    """The workers' tensors and the result as rows, scaled as in docs/reference/aggregate.md."""
    spreads = [spread_of(x) for x in tensors]
    each = torch.cat([spread_of(x).expand(x.shape[1]) for x in tensors])
    usual = each[each > 0].median()
    factors = [min(10 * usual / spread, 1) if spread else 1 / 4 for spread in spreads]
    return (
        torch.cat([factor * x for factor, x in zip(factors, parts, strict=True)], -1)
        for parts in (tensors, result)
    )


def whole_ratio(tensors, f):
    result = tr.aggregate(list(zip(*tensors, strict=True)), f / len(tensors[0]))
    return worst_ratio(*in_the_norm(tensors, result), f)


@pytest.mark.parametrize("shift", [0.05, 1])
def test_a_frozen_tensor_counts_too(shift):
    frozen = torch.randn(30_000).double().repeat(10, 1)
    frozen[:2] += shift
    assert whole_ratio([0.01 * torch.randn(10, 20).double(), frozen], 2) <= 1


@pytest.mark.parametrize("contrary", [False, True])
@pytest.mark.parametrize(("n", "f"), [(5, 2), (7, 3), (10, 2)])
def test_whole_updates_with_loud_untouched_and_positive_tensors(monkeypatch, contrary, n, f):
    if contrary:
        monkeypatch.setattr(tr.ConsensusMean, "_weigh", favour_the_furthest)
    for _ in range(15):
        head, positive = torch.zeros(n, 3000).double(), awkward(n, 6, f).abs()
        head[:f] = torch.randn(f, 3000) * 10 ** torch.empty(()).uniform_(-1, 2)
        positive[torch.randperm(n)[:f], 0] = -1e-3  # which takes their weight there
        tensors = [awkward(n, 40, f), 100 * awkward(n, 5, f), head, positive]
        assert whole_ratio([x.clamp(-100, 100) for x in tensors], f) <= 1


def test_the_sign_rule_cannot_hand_a_tensor_to_far_workers():
    """Two honest workers are a little negative, so only the far ones and one more are positive."""
    for distance in torch.linspace(1, 60, 60):
        x, other = torch.randn(2, 5, 4).double().abs()
        x[:2, 0], x[3:] = -1e-3, x[3:] + distance
        assert whole_ratio([x, 0.1 * other], 2) <= 1


def test_with_a_history_the_remembered_peak_joins_the_spread(monkeypatch):
    def favour_the_first_two(rule, seen, hostile):
        return 1e-9 + (np.arange(len(seen.squares)) < 2)

    monkeypatch.setattr(tr.ConsensusMean, "_weigh", favour_the_first_two)
    history, peak = tr.History(), 0
    for _ in range(40):
        x = torch.randn(20, 30).double()
        x[:2] += torch.randn(30) * 15 * torch.rand(())
        result = tr.aggregate(x, 0.1, history=history)
        error, deviation = (result - x[2:].mean(0)).norm(), x[2:].var(0, correction=0).sum().sqrt()
        assert error <= math.sqrt(2 / 16) * (2.42 * deviation + 2 * max(1.42 * deviation, peak))
        peak = history.state_dict()["radii"][2:].max()  # of an honest worker
