"""The Gaussian algebra of holes, against one row at a time and against closed forms."""

import pytest
import torch
from helpers import close
from incomplete import chain, gaussian, with_holes

import torch_robust as tr
from torch_robust._missing import em
from torch_robust._missing.conditional import expected, holes_of, predicted
from torch_robust._missing.stand_in import stand_in


def conditional(covariance, row, wanted, given):
    slopes = torch.linalg.solve(covariance[given][:, given], covariance[given][:, wanted]).T
    return slopes @ row[given], covariance[wanted][:, wanted] - slopes @ covariance[given][
        :, wanted
    ]


def test_holes_and_cells_are_predicted_as_by_a_regression_for_each():
    covariances = torch.stack([chain(5, 0.8), 3 * chain(5, -0.4)])
    missing = torch.rand(2, 20, 5) < 0.4
    z = torch.randn(2, 20, 5, dtype=torch.float64).masked_fill(missing, 0)
    arguments = z, holes_of(missing), covariances.inverse()
    (rows, scatter), cells = expected(*arguments), predicted(*arguments)
    for item, covariance in enumerate(covariances):
        total = torch.zeros_like(covariance)
        for i, holes in enumerate(missing[item]):
            mean, spread = conditional(covariance, z[item, i], holes, ~holes)
            close(rows[item, i], z[item, i].masked_scatter(holes, mean))
            total[holes[:, None] & holes] += spread.flatten()
            for j, cell in enumerate(torch.eye(5, dtype=torch.bool)):
                mean, variance = conditional(covariance, z[item, i], cell, ~holes & ~cell)
                close(cells.mean[item, i, j], mean[0])
                close(cells.variance[item, i, j], variance[0, 0])
        close(scatter[item], total)


def test_one_incomplete_column_gives_andersons_closed_form():
    """The likelihood then splits into the first column's, and a regression on complete rows."""
    x = gaussian(chain(2, 0.8), 4000) * torch.tensor([1.0, 50.0]) + 7
    seen = x[:, 0] < 7.3
    pairs = torch.cov(x[seen].T)
    slope, variance = pairs[0, 1] / pairs[0, 0], x[:, 0].var()
    mean = x[seen, 1].mean() + slope * (x[:, 0].mean() - x[seen, 0].mean())
    second = pairs[1, 1] + slope**2 * (variance - pairs[0, 0])
    x[~seen, 1] = torch.nan
    fit = tr.fit_cov(x, eps=0, missing="cells")
    close(fit.location, [x[:, 0].mean(), mean], rtol=0, atol=0.1)  # a tenth of a standard error
    truth = [[variance, slope * variance], [slope * variance, second]]
    close(fit.covariance, truth, rtol=3e-3, atol=0)


def test_a_known_centre_is_used():
    x = gaussian(chain(3, 0.7), 3000) + 2
    fit = tr.fit_cov(with_holes(x, 0.2), eps=0, missing="cells", assume_centered=True)
    assert not fit.location.any()
    close(fit.covariance, x.T @ x / 3000, rtol=0.02, atol=0)


def test_blocks_of_rows_change_nothing(monkeypatch):
    x = with_holes(gaussian(chain(4, 0.7), 300), 0.2)
    x[:9, 0] = 30
    whole = tr.fit_cellwise(x)
    monkeypatch.setattr("torch_robust._backend.memory.FEWEST_BLOCK_ROWS", 70)
    for module in ("_backend.memory", "_missing.columns", "_missing.conditional"):
        monkeypatch.setattr(f"torch_robust.{module}.CACHED", 280)
    torch.testing.assert_close(tr.fit_cellwise(x), whole)


def test_very_wide_rows_are_predicted_within_groups_of_columns(monkeypatch):
    monkeypatch.setattr(em, "WIDEST", 4)
    monkeypatch.setattr(em, "GROUP", 3)
    x = with_holes(gaussian(chain(6, 0.9), 100), 0.1)
    parts = [tr.mean(part, eps=0, missing="cells") for part in x.split(3, -1)]
    close(tr.mean(x, eps=0, missing="cells"), torch.cat(parts))


def completed(x):
    real = torch.ones(1, len(x), dtype=torch.bool)
    return stand_in(x[None], x.isnan()[None], real, 0.1, None, True)[0]


def test_the_stand_in_has_the_spread_of_the_complete_table():
    """Expected values in the holes would give the last column a variance of a half."""
    x = gaussian(chain(3, 0.5), 20000)
    x[:13000, 2] = torch.nan
    table = completed(x)
    assert table[13000:].equal(x[13000:]) and table[:, :2].equal(x[:, :2])
    close(torch.cov(table.T), chain(3, 0.5), rtol=0, atol=0.08)


@pytest.mark.parametrize("share", [0.5, 0.2])
def test_the_stand_in_keeps_categories(share):
    x = gaussian(chain(2, 0.5), 500)
    x[:, 0] = torch.rand(500) < share
    assert completed(with_holes(x, 0.3))[:, 0].unique().tolist() == [0, 1]
