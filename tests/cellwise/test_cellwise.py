import math

import pandas as pd
import pytest
import torch
from helpers import close, spectral_error
from incomplete import chain, gaussian, with_holes

import torch_robust as tr


def test_outlying_cells_in_half_of_the_rows(path):
    x = gaussian(chain(20, 0.8), 500)
    outlying = torch.rand_like(x) < 0.03
    y = with_holes(x.where(~outlying, (10 + 20 * torch.rand_like(x)) * x.sign()), 0.05)
    outlying &= ~y.isnan()
    assert outlying.any(-1).float().mean() > 0.4
    fit = tr.fit_cellwise(y)
    assert fit.flags[outlying].all() and fit.flags[~outlying].sum() <= 3
    close(fit.location, x.mean(0), rtol=0, atol=0.04)
    assert spectral_error(fit.covariance, torch.cov(x.T)) < 0.25
    replaced = fit.flags | y.isnan()
    assert fit.imputed[~replaced].equal(y[~replaced])
    # The best possible is about 0.49, and the column's mean gives 1.
    assert (fit.imputed - x)[replaced].square().mean().sqrt() < 0.56


def test_a_clean_table_gives_its_sample_moments():
    x = gaussian(chain(5, 0.7), 400)
    fit = tr.fit_cellwise(x)
    assert not fit.flags.any() and fit.imputed.equal(x)
    close(fit.location, x.mean(0))
    close(fit.covariance, torch.cov(x.T))


def test_ordinary_values_that_their_row_contradicts():
    x = gaussian(chain(8, 0.95), 600)
    outlying = (torch.rand_like(x) < 0.06) & (x.abs() > 1) & (x.abs() < 2)
    fit = tr.fit_cellwise(x.where(~outlying, -x))
    assert outlying.sum() > 50 and fit.flags[outlying].float().mean() > 0.9
    assert fit.flags[~outlying].sum() <= 5
    assert (fit.imputed - x)[outlying].abs().median() < 0.3


def test_imputed_cells_are_the_regression_on_the_rest_of_the_row():
    x = with_holes(gaussian(chain(4, 0.8), 1000), 0.1)
    x[0], x[1] = torch.tensor([0.5, 50, math.nan, 1]), torch.nan
    location, covariance, flags, imputed = tr.fit_cellwise(x)
    assert flags[:2].nonzero().tolist() == [[0, 1]]
    slopes = torch.linalg.solve(covariance[::3, ::3], covariance[::3, 1:3])
    close(imputed[0, 1:3], location[1:3] + (x[0] - location)[::3] @ slopes, rtol=0, atol=1e-3)
    close(imputed[1], location)


@pytest.mark.parametrize(
    ("change", "most"),
    [
        (lambda x: (x > 1.6).double(), 0),
        (lambda x: (x + 0.5).round().clamp(0, 3), 0.002),
        (lambda x: torch.poisson((0.5 * x + 0.5).exp()), 0.002),
        (lambda x: (0.6 * x).exp(), 0.005),
    ],
    ids=["rare category", "grades", "counts", "long tail"],
)
def test_honest_columns_are_spared(change, most):
    x = change(gaussian(chain(5, 0.7), 1000))
    fit = tr.fit_cellwise(x)
    assert fit.flags.float().mean() <= most
    assert ((fit.location - x.mean(0)).abs() < 0.05 * x.std(0)).all()


def test_a_rare_category_is_spared_beside_outlying_cells():
    x = torch.randn(600, 3)
    x[:, 0] = 0
    x[:30, 0], x[30:50, 0] = 0.37, 5 + 5 * torch.rand(20)
    assert tr.fit_cellwise(x).flags[:, 0].nonzero()[:, 0].tolist() == list(range(30, 50))


def test_mostly_outlying_rows_go_whole_and_count_against_eps():
    """The next rows stand apart too, but eps has no room for both groups."""
    x = torch.randn(400, 1).double() + 0.05 * torch.randn(400, 4)
    x[:40, :3] += 20
    assert tr.fit_cellwise(x).flags.equal((torch.arange(400) < 40)[:, None].expand(-1, 4))
    x = torch.randn(400, 12).double()
    x[:40] += 20
    x[40:70] += 2.5
    assert not tr.fit_cov(x[40:]).inliers[:30].any()
    assert tr.fit_cellwise(x).flags.all(-1).nonzero()[:, 0].tolist() == list(range(40))


def test_infinite_cells_are_flagged_even_if_eps_is_zero():
    x = gaussian(chain(3, 0.5), 50)
    x[0, 0], x[1, 1] = math.inf, 30
    fit = tr.fit_cellwise(x, 0)
    assert fit.flags.nonzero().tolist() == [[0, 0]] and fit.imputed.isfinite().all()
    close(fit.location[1:], x[:, 1:].mean(0))
    with pytest.raises(ValueError, match="finite majority"):
        tr.fit_cellwise(torch.full((5, 2), math.inf))


def test_each_item_equals_the_call_on_its_own_rows():
    x = with_holes(gaussian(chain(4, 0.9), 2, 120), 0.05)
    x[:, :4, 0], x[:, 4:8, 2] = 25, -x[:, 4:8, 2] + 2
    mask = torch.rand(2, 120) < 0.8
    fit = tr.fit_cellwise(x.masked_fill(~mask[..., None], 1e30), mask=mask)
    assert not fit.flags[~mask].any() and (fit.imputed[~mask] == 1e30).all()
    for item, rows in enumerate(mask):
        alone = tr.fit_cellwise(x[item, rows])
        assert alone.flags.any() and fit.flags[item, rows].equal(alone.flags)
        close(fit.covariance[item], alone.covariance)
        close(fit.imputed[item, rows], alone.imputed)


def test_fewer_rows_than_columns_and_scalars():
    x = torch.randn(25, 40)
    x[3, 7] = 100
    assert tr.fit_cellwise(x).flags.nonzero().tolist() == [[3, 7]]
    fit = tr.fit_cellwise([1, 2, None, 3, 4, 1e6], 0.2)
    assert fit.flags.tolist() == [False] * 5 + [True] and fit.covariance.shape == ()
    close(fit.imputed, [1, 2, 2.5, 3, 4, 2.5])


def test_an_empty_column_and_bad_arguments():
    with pytest.warns(UserWarning, match="column 'b'"):
        fit = tr.fit_cellwise(pd.DataFrame({"a": [1.0, 2.0, 3.0], "b": math.nan}))
    close(fit.location, [2, math.nan], equal_nan=True)
    assert fit.imputed[:, 1].isnan().all() and not fit.flags.any()
    with pytest.raises(ValueError, match=r"eps must be in \[0, 0.5\), got 0.5"):
        tr.fit_cellwise([1.0], 0.5)


@pytest.mark.parametrize(("n", "d"), [(200, 3), (1000, 6), (2000, 10)])
def test_a_column_that_totals_others_causes_no_flags_and_shows_a_wrong_cell(n, d):
    parts = torch.randn(3, n, d)
    x = torch.cat([parts, parts.sum(-1, keepdim=True)], -1)
    assert not tr.fit_cellwise(x).flags.any()
    x[:, 5, 0] += 1.5
    flags = tr.fit_cellwise(x).flags
    assert flags.any(-1).nonzero()[:, 1].tolist() == [5] * 3  # no sum can tell which of its cells


def test_a_column_that_varies_only_in_flagged_cells_is_named():
    x = torch.randn(1000, 3)
    x[:, 1] = torch.cat([torch.zeros(950), torch.linspace(10, 90, 50)])
    with pytest.warns(UserWarning, match="column 1 of x lost all its variation: only 50 of its"):
        tr.fit_cellwise(x)


def test_a_column_with_more_remote_cells_than_eps_allows_is_named():
    x = torch.randn(1000, 3)
    x[:300, 2] += 1e4
    with pytest.warns(UserWarning, match="too low: 300 of 1000 values in column 2 are grossly"):
        tr.fit_cellwise(x)
