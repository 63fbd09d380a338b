"""Tables that are mostly holes: the right value where the data decides, and else a warning."""

import math

import pandas as pd
import pytest
import torch
from helpers import close
from torch import randn

import torch_robust as tr
from torch_robust._missing import em

nan = math.nan


def test_an_asset_that_lists_late_keeps_its_correlations():
    x = randn(6, 500, 1) + randn(6, 500, 20)
    x[:, :-30, 0] = nan
    covariance = tr.cov(x, missing="cells")
    deviations = covariance.diagonal(0, 1, 2).sqrt()
    correlations = covariance[:, 0, 1:] / deviations[:, 1:] / deviations[:, :1]
    assert abs(correlations.mean() - 0.5) < 0.07 and (correlations - 0.5).std() < 0.12
    portfolio = torch.linalg.solve(covariance, torch.ones(20))
    assert (portfolio[:, 0] / portfolio.sum(1)).mean() < 0.15


def known_only_below(cut, n):
    x = randn(n, 1) + 0.3 * randn(n, 2)
    x[x[:, 0] > cut, 1] = nan
    return x


@pytest.mark.parametrize("seed", range(3))
def test_a_column_known_over_a_narrow_range_gets_the_maximum_likelihood(seed):
    torch.manual_seed(seed)
    x = known_only_below(-1, 20000)
    first, second = both = x[~x[:, 1].isnan()].double().T
    slope = both.cov()[0, 1] / first.var()
    expected = second.mean() + slope * (x[:, 0].mean() - first.mean())
    close(tr.mean(x, missing="cells")[1], expected, atol=0.003, rtol=0)


@pytest.mark.parametrize("estimate", [tr.mean, tr.cov])
def test_a_fit_that_does_not_settle_names_its_column(estimate, monkeypatch):
    monkeypatch.setattr(em, "MOST_CYCLES", 3)
    table = pd.DataFrame(known_only_below(-1, 2000).numpy(force=True), columns=["a", "b"])
    with pytest.warns(UserWarning, match="did not settle in column 'b',"):
        estimate(table, missing="cells")


def thirty_in_the_last_column():
    x = randn(1000, 5)
    x[30:, 4] = nan
    return x


@pytest.mark.parametrize("sentinel", [-9999, 30])
def test_rows_that_full_columns_show_as_faulty_do_not_outvote_a_sparse_one(sentinel):
    x = thirty_in_the_last_column()
    x[-40:] = sentinel
    fit = tr.fit_mean(x, missing="cells")
    assert fit.inliers[:-40].all() and not fit.inliers[-40:].any()
    close(fit.location, tr.mean(x[:-40], eps=0, missing="cells"))


@pytest.mark.parametrize(("forged", "at"), [(40, 1e6), (30, 1e6), (40, 12)])
@pytest.mark.parametrize(
    "estimate", [lambda x: tr.mean(x, missing="cells"), tr.fit_cellwise], ids=["mean", "cellwise"]
)
def test_a_column_that_eps_of_the_rows_can_outvote_is_named(estimate, forged, at):
    x = thirty_in_the_last_column()
    x[-forged:, 4] = at + randn(forged)
    with pytest.warns(UserWarning) as caught:
        estimate(x)
    assert any("two separate groups of values in column 4" in str(w.message) for w in caught)


def test_a_sparse_column_with_one_group_or_with_flags_gets_no_warning():
    x = thirty_in_the_last_column()
    x[30:, 3] = nan
    x[:30, 3] = torch.arange(30) % 2
    assert tr.cov(x, missing="cells").isfinite().all()


def test_a_covariance_that_no_two_rows_determine_is_named():
    x = randn(200, 4)
    x[:100, 1] = x[100:, 3] = nan
    with pytest.warns(UserWarning, match="columns 1 and 3 of x are never seen together"):
        tr.cov(x, missing="cells")
    tr.mean(x, missing="cells")
    x = randn(200, 4)
    x[1:, 2] = nan
    with pytest.warns(UserWarning, match="only one value in column 2, so the variance"):
        tr.cov(x, missing="cells")
