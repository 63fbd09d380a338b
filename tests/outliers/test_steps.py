"""Each step of the fit, against a direct computation."""

import pytest
import scipy.stats
import torch
from helpers import close

from torch_robust._filter.whitening import c_step, whitening_by
from torch_robust._outliers import metric
from torch_robust._outliers.columns import Columns, standardise
from torch_robust._outliers.cutoff import normal_score, student_quantile
from torch_robust._outliers.split import SUSPECTED, shifted_group
from torch_robust._outliers.support import READMITTED, consistency, table_of, whitened_by
from torch_robust._outliers.widening import each_on_its_own


def plain(x):
    zeros = torch.zeros_like(x[:, :1])
    return Columns(x, zeros, zeros + 1, zeros + 1e-12, zeros, True), torch.ones_like(
        x[..., 0]
    ).bool()


def table(columns):
    return table_of(columns, each_on_its_own(columns.tie_spread))


@pytest.mark.parametrize("level", [0.7, 0.5, 0.05, 1e-3])
def test_student_quantile(level):
    freedom = torch.tensor([4.0, 10.0, 100.0])
    expected = scipy.stats.t.isf(level, freedom.cpu())
    close(student_quantile(normal_score(level), freedom), expected, rtol=0.02, atol=1e-9)


@pytest.mark.parametrize("d", [1, 2, 10, 500])
def test_consistency(d):
    kept = scipy.stats.chi2.cdf(scipy.stats.chi2.ppf(READMITTED, d), d + 2)
    assert consistency(d) == pytest.approx(READMITTED / kept, rel=0.003)


@pytest.mark.parametrize("shape", [(60, 5), (30, 80)])
@pytest.mark.parametrize("ridge", [1e-3, 1.0])
def test_held_out_distances_match_refits(monkeypatch, shape, ridge):
    x = torch.randn(shape).double() @ torch.randn(shape[1], shape[1]).double()
    monkeypatch.setattr(metric, "likeliest_ridge", lambda *_: torch.full((1, 1, 1), ridge).double())

    def square(row, others):
        covariance = others.T.cov()
        shrunk = (covariance + ridge * covariance.diag().diag()) / (1 + ridge)
        return (row - others.mean(0)) @ shrunk.inverse() @ (row - others.mean(0))

    columns, rows = plain(x[None])
    found = metric.fit_metric(columns, rows, rows)
    expected = [square(row, torch.cat([x[:i], x[i + 1 :]])) for i, row in enumerate(x)]
    close(found.squares[0], torch.stack(expected), rtol=0.04, atol=0)
    close(found.metric.whiten(x[:1] + 1).square().sum(), square(x[0] + 1, x), rtol=1e-6, atol=0)


def test_a_c_step_lowers_the_determinant():
    x = torch.randn(20, 50, 3).double()
    (columns, rows), half = plain(x), (torch.arange(50) < 27).expand(20, -1)
    after = c_step(columns.points, rows, whitening_by(table(columns), half), torch.tensor([[27]]))
    for item, old, new in zip(x, half, after, strict=True):
        assert new.sum() == 27 and item[new].T.cov().det() < item[old].T.cov().det()


@pytest.mark.parametrize("shape", [(12, 1), (20, 5), (40, 30), (200, 3)])
def test_gaussian_rows_seldom_split(shape):
    columns, rows = plain(torch.randn(200, *shape).double())
    most = shape[0] * 2 // 5
    group = shifted_group(whitened_by(table(columns), rows), rows, torch.full((200, 1), most), most)
    assert group.suspected.any(-1).float().mean() < SUSPECTED and group.sure.any(-1).sum() <= 3


def test_a_constant_column_borrows_its_unit_only_from_sparse_ones():
    sparse, dense = 8.0 * (torch.rand(1, 300, 9) < 0.1), 8 * torch.randn(1, 300, 9)
    for x, (low, high) in [(sparse, (6, 8)), (dense, (0, 1e-5))]:
        x[..., 0] = 0
        unit = standardise(x, torch.ones(1, 300).bool(), 0.1, True).unit[0, 0, 0]
        assert low < unit < high


@pytest.mark.parametrize(("step", "expected"), [(0.01, 1), (3, 3), (500, 8)])
def test_wide_rows_expect_a_step_between_the_usual_unit_and_eight_times_the_widest(step, expected):
    x = torch.tensor([-1.0, 0, 1]).repeat(1, 50, 3).mT.clone()  # every unit is 1
    x[..., :2], x[0, 0, 1] = 0, step
    close(standardise(x, torch.ones(1, 9).bool(), 0.1, True).unit[0, 0, 0], expected)
