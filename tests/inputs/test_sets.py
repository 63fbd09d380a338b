"""Dimensions, weights, groups, empty sets and integer masks."""

import math
from functools import partial

import numpy as np
import pytest
import torch
from costs import Costs
from helpers import array, close
from torch import randn

import torch_robust as tr

nan = math.nan
STATISTICS = {
    "mean": partial(tr.mean, eps=0.2),
    "cov": partial(tr.cov, eps=0.2),
    "smooth mean": partial(tr.mean, eps=0.2, method="smooth"),
    "smooth cov": partial(tr.cov, eps=0.2, method="smooth"),
    "median": partial(tr.median, dim=-2),
    "mad": partial(tr.mad, dim=-2),
}
each = pytest.mark.parametrize("statistic", STATISTICS.values(), ids=STATISTICS)
by_weight = pytest.mark.parametrize("statistic", [*STATISTICS.values()][2:], ids=[*STATISTICS][2:])


def faulty(*shape):
    x = randn(*shape, dtype=torch.float64)
    x[..., ::9, :] += 12
    return x


def test_dim_names_the_rows_between_the_batch_and_the_features():
    x = randn(2, 30, 4, 5)
    x[:, 0] += 100
    close(tr.mean(x, dim=1), x[:, 1:].mean(1))
    close(tr.mean(x[0], 0.1, dim=0), x[0, 1:].mean(0))
    close(tr.cov(x[0], dim=0), x[0, 1:].flatten(1).T.cov())
    close(tr.mean(x.movedim(1, -1)[0, 0], dim=-1), x[0, 1:, 0].mean(0))
    close(tr.cov(x.movedim(1, -1)[0, 0], dim=-1), x[0, 1:, 0].var(0))
    assert tr.fit_cov(x, dim=1).location.shape == (2, 4, 5)
    assert tr.fit_mean(x, dim=1).inliers.shape == (2, 30)


@pytest.mark.parametrize("function", [tr.mean, tr.cov, tr.fit_mean, tr.fit_cov])
def test_an_integer_after_x_is_not_silently_taken_for_eps(function):
    x = randn(9, 2)
    with pytest.warns(UserWarning, match="the 0 after x is eps.* Pass dim=0"):
        function(x, 0)
    function(x, 0.0), function(x, eps=0), function(x, 0, dim=0)
    for eps in (1, -1):
        with pytest.raises(ValueError, match=f"got {eps}; to choose a dimension, pass dim="):
            function(x, eps)


@by_weight
def test_whole_weights_act_as_repeated_rows(statistic):
    for n, d in [(40, 3), (21, 6)]:
        x, weights = faulty(n, d), torch.randint(4, (n,))
        x[weights == 0] = nan
        close(statistic(x, weights=weights), statistic(x.repeat_interleave(weights, 0)))


@each
@pytest.mark.parametrize("weight", [1, 1 / 30, 1e-30])
def test_equal_weights_of_at_most_one_change_nothing(statistic, weight):
    x = faulty(30, 3)
    close(statistic(x, weights=torch.full((30,), weight, dtype=x.dtype)), statistic(x))


@pytest.mark.parametrize("kind", ["fweights", "aweights"])
def test_the_filter_takes_numpys_weighted_moments_of_the_rows_that_it_keeps(kind):
    x = faulty(90, 3)
    weights = torch.randint(4, (90,)) if kind == "fweights" else torch.rand(90).double()
    fit = tr.fit_cov(x, 0.2, weights=weights)
    assert torch.equal(fit.inliers, (torch.arange(90) % 9 > 0) & (weights > 0))
    rows, shares = array(x[fit.inliers]), array(weights[fit.inliers])
    close(fit.covariance, np.cov(rows.T, **{kind: shares}))
    close(fit.location, np.average(rows, 0, shares))
    close(tr.mean(x, 0.2, weights=weights), fit.location)


def test_a_weighted_median_is_numpys():
    x, weights = randn(4, 31, 3), torch.rand(4, 31, 3)
    close(
        tr.median(x, 1, weights=weights),
        np.quantile(array(x), 0.5, 1, weights=array(weights), method="inverted_cdf"),
    )


@pytest.mark.parametrize("name", list(STATISTICS)[:4])
@pytest.mark.parametrize("scale", [0.1, 3])
def test_gradients_reach_the_weights(name, scale):
    x, weights = faulty(12, 2), scale * (0.5 + torch.rand(12).double())
    inputs = x.requires_grad_(), weights.requires_grad_()
    assert torch.autograd.gradcheck(
        lambda x, w: STATISTICS[name](x, weights=w), inputs, fast_mode=True
    )


@each
@pytest.mark.parametrize("weighted", [False, True])
def test_groups_equal_a_loop_over_them(statistic, weighted):
    sizes = torch.tensor([3, 0, 1, 40, 2, 7, 9, 33, 3, 5, 0])
    index = torch.repeat_interleave(sizes)[torch.randperm(int(sizes.sum()))]
    x, weights = faulty(2, len(index), 3).requires_grad_(), torch.randint(1, 4, index.shape)

    def alone(rows):
        return statistic(x[:, rows], weights=weights[rows] if weighted else None, empty=-7)

    found = statistic(x, index=index, groups=11, empty=-7, weights=weights if weighted else None)
    expected = torch.stack([alone(index == group) for group in range(11)], 1)
    close(found, expected, atol=1e-6, rtol=1e-6)
    assert (found[:, [1, 10]] == -7).all()
    pull = randn(found.shape).double()
    gradients = (torch.autograd.grad(result, x, pull)[0] for result in (found, expected))
    close(*gradients, atol=1e-5, rtol=1e-5)


def test_a_fit_by_groups_marks_the_rows_in_their_own_order():
    x, index = randn(300, 2), torch.randint(3, (300,)) * (torch.rand(300) < 0.6)
    x[::50] += 100
    fit = tr.fit_mean(x, index=index, mask=torch.arange(300) != 1)
    assert (~fit.inliers).nonzero()[:, 0].tolist() == [0, 1, *range(50, 300, 50)]


def test_work_follows_the_rows_with_a_power_law_of_sizes():
    sizes = (2000 / torch.arange(1, 10**5 + 1) ** 0.7).ceil().long()
    index = torch.repeat_interleave(sizes)[torch.randperm(int(sizes.sum()))]
    x = randn(len(index), 2)
    with Costs() as costs:
        found = tr.mean(x, method="smooth", index=index)
    assert costs.peak < 40 * x.nbytes  # padding all to the largest would take 800 times
    for group in (0, 500, 10**5 - 1):
        close(found[group], tr.mean(x[index == group], method="smooth"), atol=1e-4, rtol=0)


@each
def test_a_set_without_usable_rows_gets_empty_or_an_error_that_names_it(statistic):
    x, mask = faulty(3, 10, 2), torch.ones(3, 10, dtype=torch.bool)
    mask[1] = False
    holed = x.where(mask[..., None], nan).requires_grad_()
    for rows, options in [(x, {"mask": mask}), (x, {"weights": 1.0 * mask}), (holed, {})]:
        found = statistic(rows, empty=5, **options)
        assert (found[1] == 5).all()
        close(found[::2], statistic(x[::2]))
        with pytest.raises(ValueError, match=r"index \(1,.*pass empty="):
            statistic(rows, **options)
    (gradient,) = torch.autograd.grad(found.sum(), holed)
    assert gradient.isfinite().all() and not gradient[1].any()
    assert statistic(x[:, :0], empty=nan).isnan().all()
    assert not statistic(x[0, :0], index=[], groups=4, empty=0).any()


def test_a_message_names_the_group():
    x, index = randn(30, 2), torch.arange(30) % 7
    x[index == 5] = nan
    with pytest.raises(ValueError, match=r"finite majority.*index \(5,\)"):
        tr.mean(x, index=index)


MODULES = [tr.CoordinateMedian(), tr.TrimmedMean(0.2), tr.GeometricMedian()]


@pytest.mark.parametrize("statistic", [*STATISTICS.values(), *MODULES])
@pytest.mark.parametrize("d", [3, 20])
@pytest.mark.usefixtures("path")
def test_a_mask_of_integers_equals_each_items_own_call(statistic, d):
    lengths, x = [12, 5, 1, 9], faulty(4, 12, d)
    mask = (torch.arange(12) < torch.tensor(lengths)[:, None]).long()
    x[0, 1] = nan
    x = x.where(mask[..., None] == 1, math.inf).requires_grad_()
    found = statistic(x, mask=mask)
    expected = torch.stack([statistic(rows[:n]) for rows, n in zip(x, lengths, strict=True)])
    close(found, expected, atol=1e-5, rtol=1e-5)
    gradients = (torch.autograd.grad(result.sum(), x)[0] for result in (found, expected))
    close(*gradients, atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize("module", MODULES)
def test_a_module_refuses_a_mask_without_rows_or_a_finite_majority(module):
    x = randn(6, 2)
    with pytest.raises(ValueError, match="mask must mark at least one row"):
        module(x, torch.zeros(6, dtype=torch.bool))
    x[:2] = nan
    with pytest.raises(ValueError, match="finite majority"):
        module(x, torch.arange(6) < 4)


def test_the_layers_pass_the_options_on():
    x, index, weights = faulty(40, 3), torch.arange(40) % 3, torch.rand(40)
    options = {"index": index, "groups": 4, "weights": weights}
    close(tr.SmoothedMedianMean(0.2, empty=2)(x, **options), tr.mean(x, 0.2, empty=2, **options))
    layer = tr.MADCovariance(0.2, empty=2, shrinkage=0.5)
    close(layer(x, **options), tr.cov(x, 0.2, empty=2, shrinkage=0.5, **options))
    assert repr(layer).endswith("empty=2, shrinkage=0.5)")


@each
@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"weights": [1, -2, 1, 1]}, ValueError, "weights must be finite and not negative, got -2"),
        ({"weights": [1, nan, 1, 1]}, ValueError, "weights must be finite .* got nan"),
        ({"weights": [1, 1, 1]}, ValueError, r"weights must .*got \(3,\)"),
        ({"mask": [0, 1, 2, 1]}, TypeError, "mask must be boolean or integers .* got 2"),
        ({"index": [0, 1, 1]}, ValueError, r"index must have shape \(4,\)"),
        ({"index": [0.0, 1, 1, 1]}, TypeError, "index must hold integers"),
        ({"index": [0, -1, 1, 1]}, ValueError, "index must be from 0 .* got -1"),
        ({"index": [0, 2, 1, 1], "groups": 2}, ValueError, "to groups - 1 = 1, got 2"),
        ({"index": [0, 2, 2, 0]}, ValueError, "none for group 1; pass empty="),
        ({"index": [0] * 4, "groups": 1.5}, ValueError, "groups must be a count"),
        ({"groups": 2}, ValueError, "groups must come with an index"),
        ({"empty": "zero"}, TypeError, "empty must be a number"),
        ({"dim": 2}, IndexError, "dim must be a dimension of x, got 2"),
    ],
)
def test_bad_options_are_named(statistic, options, error, message):
    with pytest.raises(error, match=message):
        statistic(randn(4, 2), **options)


@pytest.mark.parametrize("other", [{"method": "minimax"}, {"missing": "cells"}])
def test_options_that_take_no_weights_say_so(other):
    with pytest.raises(ValueError, match=f"weights must be None with {next(iter(other))}="):
        tr.mean(randn(4, 2), weights=torch.ones(4), **other)
