"""Grossly remote rows go whatever eps allows, and nothing else does."""

import math

import pytest
import torch
from helpers import close, poisoned

import torch_robust as tr
from torch_robust._filter.frame import axis_frame

pytestmark = pytest.mark.usefixtures("path")


def remote(x, eps=0.1):
    return axis_frame(x.reshape(1, len(x), -1), None, eps).remote[0]


@pytest.mark.parametrize("shape", [(1000, 3), (101, 1), (21, 300), (21, 20000), (5, 2)])
@pytest.mark.parametrize("value", [1e4, 1e30])
@pytest.mark.parametrize("share", [0, 1])
def test_no_cliff_from_one_row_too_many_to_just_under_half(shape, value, share):
    n = shape[0]
    bad = (n - 1) // 2 if share else math.ceil(n / 10) + 1
    x = torch.randn(shape)
    x[:bad] = value
    for function in (tr.fit_mean, tr.fit_cov)[: 1 + (shape[1] < 1000)]:
        with pytest.warns(UserWarning, match=f"eps=0.1 looks too low: {bad} of {n} rows") as caught:
            fit = function(x)
        assert [warning.filename for warning in caught] == [__file__]
        assert fit.inliers.tolist() == [False] * bad + [True] * (n - bad)
        close(fit.location, x[bad:].mean(0))


def test_the_warning_names_the_item_and_the_callers_line_through_a_module():
    x = torch.stack([poisoned(100, 2, 10), poisoned(100, 2, 30)])
    with pytest.warns(
        UserWarning, match=r"30 of 100 .* above 0\.3 \(first at index \(1,\)"
    ) as caught:
        result = tr.SmoothedMedianMean()(x)
    assert caught[0].filename == __file__
    close(torch.vmap(tr.mean)(x), result)


def test_eps_zero_stays_the_plain_estimate():
    x = poisoned(100, 3, 30, shift=1e12, dtype=torch.float64)
    close(tr.mean(x, eps=0), x.mean(0))
    close(tr.cov(x, eps=0), x.T.cov())


def test_eps_is_a_share_of_the_finite_rows():
    x = torch.randn(1000, 3)
    x[:100, 1], x[100], x[101:190] = math.nan, 1e6, x[101:190] + 6
    fit = tr.fit_cov(x)
    assert fit.inliers.tolist() == [False] * 190 + [True] * 810
    close(tr.mean(x), x[190:].mean(0))


def test_gross_in_a_columns_own_units_counts():
    x = torch.randn(1000, 3) * torch.tensor([1e3, 1, 1e-3])
    x[:100, 2] += 1
    close(tr.mean(x)[2], x[100:, 2].mean(), atol=1e-7, rtol=0)
    x[100:300, 2] += 1
    with pytest.warns(UserWarning, match="300 of 1000"):
        close(tr.mean(x)[2], x[300:, 2].mean(), atol=1e-7, rtol=0)


def test_rounded_rows_still_have_real_spread():
    x = (2 * torch.randn(1000)).round()
    x[:300] = 1e6
    assert remote(x).tolist() == [True] * 300 + [False] * 700


def test_no_smooth_tail_is_remote():
    for x in (torch.randn(5000).mul(2).exp(), torch.randn(5000, 4).exp(), torch.rand(5000) ** -0.7):
        assert not remote(x).any()


def test_a_column_with_two_tight_modes_is_not_remote():
    x = torch.randn(1000, 3)
    x[:, 2] = x[:, 2] / 40 + (torch.arange(1000) < 400)
    assert not remote(x).any()


@pytest.mark.parametrize("zeros", [450, 600, 850])
def test_hostile_rows_cannot_make_sparse_values_look_remote(zeros):
    """They would lend the zeros a tiny spread, or move the median off them."""
    x = torch.randn(1000, 2)
    x[:, 1] = 1 + torch.rand(1000)
    x[:zeros, 1], x[zeros : zeros + 100, 1] = 0, 1e-9 * torch.rand(100)
    assert not remote(x).any()


@pytest.mark.parametrize(
    ("share", "spreads", "gone"), [(0.3, 50, 1), (0.4, 500, 0), (0.4, 2000, 1)]
)
def test_over_a_third_of_the_rows_go_only_from_a_thousand_spreads(share, spreads, gone):
    x = torch.rand(1000) * 2 - 1
    moved = torch.arange(1000) < 1000 * share
    x[moved] = spreads * (x[~moved] - x[~moved].quantile(0.5 / (1 - share))).square().mean().sqrt()
    assert torch.equal(remote(x), moved & bool(gone))
