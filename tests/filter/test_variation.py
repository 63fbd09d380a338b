"""The warning for a column that varies only in rows that were left out."""

import math
import re

import pandas as pd
import pytest
import torch
from helpers import close

import torch_robust as tr

estimators = pytest.mark.parametrize("estimate", [tr.mean, tr.cov])


def revenue(n=1000, paying=50):
    return (3 + torch.randn(n) / 2).exp() * (torch.randperm(n) < paying)


@estimators
@pytest.mark.parametrize("paying", [2, 7, 50, 90])
def test_the_eps_that_it_names_keeps_the_column(path, estimate, paying):
    x = revenue(paying=paying)
    message = (
        f"column 0 of x lost all its variation: only {paying} of its 1000 values differ from 0"
    )
    with pytest.warns(UserWarning, match=message) as caught:
        assert estimate(x) == 0
    assert [warning.filename for warning in caught] == [__file__]
    eps = float(re.findall(r"eps=([\d.]+)", str(caught[0].message))[-1])
    close(estimate(x, eps), x.mean() if estimate is tr.mean else x.var())
    assert eps > 0


@estimators
def test_it_names_a_tables_column_and_counts_the_others(estimate):
    money = revenue().numpy()
    table = pd.DataFrame({"age": torch.randn(1000).numpy(), "revenue": money, "tax": money / 5})
    with pytest.warns(
        UserWarning, match=r"column 'revenue' .* as did 1 more.* pass eps=0 .* alone"
    ):
        estimate(table)


def test_it_names_the_item_and_counts_only_real_values():
    x = torch.stack([torch.randn(1000), 7 + revenue(paying=0)])[..., None]
    x[1, 500:540], x[1, :100], x[1, 100:120] = 9.5, 1e3, math.nan
    message = r"index \(1,\)\): only 40 of its 880 values differ from 7,"
    with pytest.warns(UserWarning, match=message):
        tr.mean(x, mask=torch.arange(1000) >= 100)


def test_it_sees_through_missing_cells():
    x = torch.stack([torch.randn(1000), 100.5 * (revenue() > 0)], 1)
    x[torch.rand(1000, 2) < 0.05] = math.nan
    with pytest.warns(UserWarning, match="column 1 of x lost all its variation"):
        tr.mean(x, missing="cells")


@estimators
@pytest.mark.parametrize("fault", [100.0, math.nan, math.inf])
def test_rows_that_are_faulty_in_other_columns_too_go_in_silence(estimate, fault):
    x = torch.nn.functional.pad(torch.randn(1000, 3), (0, 1))
    x[:50], x[:50, 3] = fault, 100
    assert not estimate(x)[3].any()


def test_so_does_a_lone_value():
    assert tr.mean(torch.tensor([2.0, 2, 2, 2, 1e6]), 0.2) == 2
