"""`mean`, `cov`, their modules and metrics, `median` and `mad` with `missing="cells"`."""

import math
import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
import scipy.stats
import torch
from helpers import close, poisoned, spectral_error
from incomplete import chain, gaussian, with_holes

import torch_robust as tr
from torch_robust.metrics import RobustCovariance, RobustMean

mean, cov, fit_mean, fit_cov = (
    partial(call, missing="cells") for call in (tr.mean, tr.cov, tr.fit_mean, tr.fit_cov)
)
fits = pytest.mark.parametrize("fit", [fit_mean, fit_cov], ids=["mean", "cov"])


def test_cells_may_be_missing_depending_on_another_column(path):
    x = gaussian(chain(4, 0.8), 1500)
    y = x.clone()
    y[x[:, 0] > 0.2, 1] = torch.nan
    assert y[:, 1].nanmean() < -0.4
    close(mean(y), x.mean(0), rtol=0, atol=0.05)
    close(cov(y), torch.cov(x.T), rtol=0, atol=0.08)


def test_no_row_need_be_complete():
    x = gaussian(chain(4, 0.7), 2000)
    y = x.masked_fill(torch.arange(2000)[:, None] % 4 == torch.arange(4), torch.nan)
    fit = fit_cov(y)
    assert fit.inliers.all()
    close(fit.covariance, torch.cov(x.T), rtol=0, atol=0.07)


@pytest.mark.parametrize("fit", [tr.fit_mean, tr.fit_cov])
def test_a_complete_table_gives_exactly_the_default(fit):
    x = poisoned(80, 4, 6, 8.0)
    x[7, 1] = math.inf
    assert all(map(torch.equal, fit(x, missing="cells"), fit(x)))
    batch = torch.stack([x, with_holes(x, 0.1)])
    for found, alone in zip(fit(batch, missing="cells"), fit(x), strict=True):
        close(found[0], alone)


def test_the_covariance_is_positive_semi_definite_where_pairs_disagree():
    t, x = torch.randn(90, dtype=torch.float64), torch.full((90, 3), torch.nan).double()
    for rows, (i, j, sign) in zip(
        torch.arange(90).split(30), [(0, 1, 1), (1, 2, 1), (0, 2, -1)], strict=True
    ):
        x[rows, i], x[rows, j] = t[rows], sign * t[rows]
    assert np.linalg.eigvalsh(pd.DataFrame(x.numpy()).cov())[0] < -0.3
    assert torch.linalg.eigvalsh(cov(x))[0] > -1e-12


def test_fewer_rows_than_columns():
    x = torch.randn(20, 40, dtype=torch.float64)
    y = with_holes(x, 0.1)
    y[0] += 30
    fit = fit_cov(y)
    assert fit.inliers.tolist() == [False] + [True] * 19
    assert torch.linalg.eigvalsh(fit.covariance)[0] > -1e-12
    close(fit.location, y[1:].nanmean(0), rtol=0, atol=0.15)


@pytest.mark.parametrize("shown", [6, 3, 1])
@pytest.mark.parametrize("distance", [7.0, 1e6])
def test_hostile_rows_go_however_few_cells_they_show(shown, distance):
    x = with_holes(gaussian(chain(6, 0.8), 600), 0.1)
    honest = fit_cov(x[60:], eps=0)
    x[:60], x[:60, shown:] = distance + 0.1 * torch.randn(60, 6), torch.nan
    close(mean(x), honest.location, rtol=0, atol=0.01)
    assert spectral_error(cov(x), honest.covariance) < 0.02


def test_hostile_rows_cannot_teach_the_model_their_own_relation():
    """Each of their values is ordinary, and they hold a quarter of the second column."""
    x = gaussian(chain(2, 0.99), 600)
    x[:60], x[180:, 1] = torch.tensor([1.5, -1.5]) + 0.05 * torch.randn(60, 2), torch.nan
    x[180:240, 1] = x[180:240, 0]
    assert not fit_cov(x).inliers[:60].any()


@pytest.mark.filterwarnings("ignore:columns 0 and 1 of x are never seen together")
def test_hostile_rows_cannot_hide_among_the_draws_of_a_half_empty_column(monkeypatch):
    """Nor by leaving out a second such column, nor in a table that is screened in parts."""
    monkeypatch.setattr("torch_robust._missing.stand_in.MOST_VALUES", 3000)
    x = torch.randn(1000, 6)
    x[550:, 0], x[:600, 1], x[:100, 0] = torch.nan, torch.nan, 6
    assert not fit_cov(x).inliers[:100].any()


@fits
def test_infinite_and_empty_rows_are_left_out(fit):
    x = with_holes(gaussian(chain(3, 0.5), 50), 0.1)
    extra = torch.full((61, 3), torch.nan).double()
    extra[0, :2] = torch.tensor([0.0, math.inf])
    found = fit(torch.cat([x, extra]))
    assert not found.inliers[50:].any()
    close(found.location, fit(x).location)
    x[:30, 0] = -math.inf
    with pytest.raises(ValueError, match="finite majority"):
        fit(x)


@fits
def test_each_item_equals_the_call_on_its_own_rows(path, fit):
    x = with_holes(gaussian(chain(3, 0.6), 2, 60), 0.15)
    x[:, :4] += 20
    mask = torch.rand(2, 60) < 0.8
    found = fit(x.masked_fill(~mask[..., None], 1e30), mask=mask)
    for item in range(2):
        alone = fit(x[item, mask[item]])
        close(found.location[item], alone.location)
        assert found.inliers[item, mask[item]].equal(alone.inliers)


def test_units_do_not_matter_and_nothing_is_changed():
    x = with_holes(gaussian(chain(3, 0.6), 100), 0.2)
    units, before, state = (
        torch.tensor([1e-12, 1.0, 1e15]).double(),
        x.clone(),
        torch.get_rng_state(),
    )
    close(mean((x + 5) * units, eps=0) / units - 5, mean(x, eps=0))
    close(cov(x * units, eps=0) / units / units[:, None], cov(x, eps=0))
    assert cov(x).equal(cov(x)) and torch.get_rng_state().equal(state)
    close(x, before, rtol=0, atol=0, equal_nan=True)


def test_masked_cells_are_missing():
    x, void = torch.randn(40, 3).numpy(), np.eye(40, 3, dtype=bool)
    assert mean(np.ma.MaskedArray(x, void)).equal(mean(np.where(void, np.nan, x)))


def test_an_empty_column_gives_nan_and_is_named():
    x = with_holes(gaussian(chain(2, 0.5), 60), 0.1)
    table = pd.DataFrame({"a": x[:, 0], "ozone": np.nan, "b": x[:, 1]})
    with pytest.warns(UserWarning, match="column 'ozone'") as caught:
        location, covariance = mean(table), cov(table)
    assert [warning.filename for warning in caught] == [__file__] * 2
    assert location[1].isnan() and covariance[1].isnan().all() and covariance[:, 1].isnan().all()
    close(location[::2], mean(x), rtol=0, atol=0.01)
    close(covariance[::2, ::2], cov(x), rtol=0, atol=0.01)


@pytest.mark.parametrize(
    "build",
    [partial(tr.mean, [1.0]), partial(tr.cov, [1.0]), tr.SmoothedMedianMean, RobustCovariance],
)
def test_bad_options_are_refused(build):
    with pytest.raises(ValueError, match="missing must not be 'cells' with method='minimax'"):
        build(missing="cells", method="minimax")
    with pytest.raises(ValueError, match="missing must be 'rows', 'cells' or None, got 'drop'"):
        build(missing="drop")


@pytest.mark.parametrize(
    ("call", "module", "metric"),
    [(mean, tr.SmoothedMedianMean, RobustMean), (cov, tr.MADCovariance, RobustCovariance)],
)
def test_modules_and_metrics(call, module, metric):
    x = with_holes(gaussian(chain(4, 0.5), 60), 0.3)
    layer, stream = pickle.loads(pickle.dumps(module(missing="cells"))), metric(missing="cells")
    for batch in x.split(25):
        stream.update(batch)
    assert layer(x).equal(call(x)) and stream.compute().equal(call(x))
    assert "missing='cells'" in repr(layer) and "missing" not in repr(module())
    with pytest.raises(ValueError, match="missing='cells'"):
        metric()(x)


@pytest.mark.parametrize("call", [tr.mean, tr.cov, tr.outliers, lambda x, **o: RobustMean(**o)(x)])
def test_the_default_warns_beyond_a_tenth_of_partly_filled_rows(call):
    x = torch.randn(100, 3)
    x[:10, 0], x[80:90], x[90:, 1] = torch.nan, torch.nan, math.inf
    call(x)
    x[10, 2] = torch.nan
    with pytest.warns(UserWarning, match="11 of 100 rows .* missing='cells'"):
        assert call(x).equal(call(x, missing="rows"))
    call(x, missing="rows")
    x[:60, 0] = torch.nan
    with pytest.raises(ValueError, match="missing='cells'"):
        call(x)


def test_padding_gives_no_warning():
    x = torch.randn(40, 2)
    x[20:, 0] = torch.nan
    close(tr.mean(x, eps=0, mask=torch.arange(40) < 20), x[:20].mean(0))


def test_median_and_mad_skip_any_number_of_missing_values(path):
    stack = with_holes(torch.randn(12, 4, 5).double(), 0.2)
    stack[:9, 0, 0], stack[9:, 0, 0] = torch.nan, torch.tensor([1.0, 2.0, math.inf])
    values = stack.numpy(force=True)
    close(tr.median(stack, 0, missing="cells"), np.nanmedian(values, 0))
    mad = scipy.stats.median_abs_deviation(values, 0, nan_policy="omit")
    close(tr.mad(stack, 0, scale=1, missing="cells"), mad)
    with pytest.raises(ValueError, match="missing='cells'"):
        tr.median(stack, 0)


@pytest.mark.parametrize(("call", "value"), [(tr.median, 2), (partial(tr.mad, scale=1), 1)])
def test_an_empty_slice_warns_and_an_infinite_one_raises(call, value):
    table = pd.DataFrame({"a": [1, 3, None], "b": np.nan})
    with pytest.warns(UserWarning, match="column 'b'"):
        close(call(table, 0, missing="cells"), [value, math.nan], equal_nan=True)
    with pytest.raises(ValueError, match="finite majority"):
        call([1, math.inf, math.nan], 0, missing="cells")
