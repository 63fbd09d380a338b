"""Input that NumPy alone would refuse or misread."""

from datetime import timedelta
from decimal import Decimal
from math import nan

import astropy.units as u
import numpy as np
import pandas as pd
import pytest
from astropy.table import QTable, Table
from helpers import close

import torch_robust as tr
from torch_robust._inputs.tensors import as_tensor

GAPPED, WHOLE = [[1, nan], [2, 4]], [[1, 3], [2, 4]]
READ = {
    "None": ([[1, None], [2, 4]], GAPPED),
    "NA and Decimal": ([[Decimal(1), pd.NA], [2, 4]], GAPPED),
    "objects": (np.array([[1, None], [2, 4.0]], object), GAPPED),
    "object columns": (pd.DataFrame({"a": [Decimal(1), Decimal(2)], "b": [pd.NA, 4]}), GAPPED),
    "Table": (Table({"a": [1, 2], "b": np.ma.masked_equal([3, 4], 3)}), GAPPED),
    "QTable": (QTable({"a": [1, 2] * u.m, "b": [3, 4] * u.s}), WHOLE),
    "a Table's rows": (list(Table({"a": [1, 2], "b": [3, 4]})), WHOLE),
    "records": (np.array([(1, 3.0), (2, 4.0)], "i4, f8"), WHOLE),
    "Quantities": ([None, 1 * u.m, 200 * u.cm], [nan, 1, 2]),
    "rows with a unit": ([[1, 3] * u.m, [200, 400] * u.cm], WHOLE),
    "cells with units": (
        [[None, 3 * u.s], [1 * u.m, 4e3 * u.ms], [200 * u.cm, 5 * u.s]],
        [[nan, 3], [1, 4], [2, 5]],
    ),
    "labels": ([pd.Series({"a": 1, "b": 3}), pd.Series({"b": 4, "a": 2})], WHOLE),
    "windows": ([pd.Series([1, 3], [0, 1]), pd.Series([2, 4], [1, 2])], WHOLE),
    "named windows": ([pd.Series({"a": 1, "b": 3}), pd.Series({"b": 2, "c": 4})], WHOLE),
    "backward windows": ([pd.Series({"a": 1, "b": 3}), pd.Series({"c": 2, "a": 4})], WHOLE),
}


@pytest.mark.parametrize("name", READ)
def test_it_is_read_rightly(name):
    data, values = READ[name]
    close(as_tensor(data), values, equal_nan=True)


@pytest.mark.parametrize(
    ("data", "error", "message"),
    [
        (pd.DataFrame({"lap": pd.to_timedelta([1, 2], "s")}), TypeError, "durations in .*'lap'"),
        ([timedelta(1), timedelta(2)], TypeError, "durations; divide"),
        (np.array([1, 2], "m8[s]"), TypeError, "durations; divide"),
        (pd.DataFrame({"a": [1, "2"]}), TypeError, "got str '2' in column 'a'"),
        (Table({"a": [1, 2], "name": ["x", "y"]}), TypeError, "in column 'name'"),
        (Table({"a": [[1, 2], [3, 4]]}), ValueError, "one value in each cell"),
        ([1 * u.m, 2 * u.s], ValueError, "one kind of unit, got 'm' and 's'"),
    ],
)
def test_it_is_refused_clearly(data, error, message):
    with pytest.raises(error, match=message):
        tr.mean(data)


def test_pandas_may_call_us_for_each_group():
    days = pd.Series(np.arange(100.0), pd.date_range("2020", periods=100))
    assert days.resample("40D").agg(tr.mean).tolist() == [19.5, 59.5, 89.5]
    groups = pd.Series([1.0, 3.0, 10.0, 20.0]).groupby([0, 0, 1, 1])
    assert groups.agg(lambda values: tr.mean(values).item()).tolist() == [2, 15]
    assert [fit.location for fit in groups.agg(tr.fit_mean)] == [2, 15]


TABLE = np.random.default_rng(0).normal(size=(30, 4))


@pytest.mark.parametrize("ascending", [True, False])
def test_sorted_rows_are_read_by_position_and_that_is_told(ascending):
    rows = [pd.Series(row).sort_values(ascending=ascending) for row in TABLE]
    with pytest.warns(UserWarning, match="were read by position") as caught:
        close(tr.mean(rows, eps=0), np.sort(TABLE).mean(0)[:: 1 if ascending else -1].copy())
    assert [warning.filename for warning in caught] == [__file__]
    with pytest.warns(UserWarning, match="were read by position"):  # they give the fit no names
        assert tr.OutlierDetector().fit(rows).flag(rows[1:]).shape == (29,)


def test_shuffled_positions_are_read_by_label_and_that_is_told():
    rows = [pd.Series(TABLE[0]), *(pd.Series(row).sample(4, random_state=1) for row in TABLE[1:])]
    with pytest.warns(UserWarning, match="were read by label"):
        close(as_tensor(rows), TABLE)
    close(as_tensor(pd.DataFrame(rows)), TABLE)
    close(as_tensor(np.array(rows))[1], rows[1].to_numpy().copy())


def test_other_labels_are_read_by_position_and_that_is_told_unless_they_are_windows():
    rows = [pd.Series([1, 2, 3], list(labels)) for labels in ("abc", "bac", "bad")]
    with pytest.warns(UserWarning, match="were read by position"):
        close(as_tensor(rows), [[1, 2, 3]] * 3)


@pytest.mark.parametrize("columns", [4, np.int64(4), object(), len])
def test_columns_that_are_no_labels_are_ignored(columns):
    table = type("Grid", (), {"columns": columns, "__array__": lambda self, *_, **__: TABLE})()
    close(tr.mean(table), TABLE.mean(0))
    close(tr.median(table, 0), np.median(TABLE, 0))
    assert tr.OutlierDetector().fit(table).flag(table).shape == (30,)
