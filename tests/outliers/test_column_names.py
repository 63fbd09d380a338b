import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from torch import nn

import torch_robust as tr

VALUES = np.random.default_rng(0).normal(size=(120, 3)) * [1, 100, 1]
TABLE = pd.DataFrame(VALUES, columns=["age", "größe", "rate"])
SWAPPED = TABLE[["größe", "age", "rate"]]
NAMED = "'größe' for 'age' at position 0, 'age' for 'größe' at position 1$"


@pytest.mark.parametrize("method", ["forward", "flag", "explain", "calibrate"])
def test_columns_in_another_order_are_refused(method):
    call = getattr(tr.OutlierDetector().fit(TABLE), method)
    for rows in (SWAPPED, SWAPPED.iloc[0], pl.DataFrame(SWAPPED.to_dict("list"))):
        with pytest.raises(ValueError, match=NAMED):
            call(rows)


def test_rows_without_names_go_by_position_and_other_names_warn():
    detector = tr.OutlierDetector().fit(TABLE)
    expected = detector(TABLE)
    for rows in (VALUES, VALUES.tolist(), pd.DataFrame(VALUES)):
        assert torch.equal(detector(rows), expected)
    with pytest.warns(UserWarning, match="'cost' for 'rate' at position 2"):
        assert torch.equal(detector(TABLE.rename(columns={"rate": "cost"})), expected)
    assert detector.fit(VALUES).flag(SWAPPED).float().mean() > 0.9  # the names were forgotten


def test_names_are_stored_and_states_without_them_load():
    model, fresh = (nn.Sequential(tr.OutlierDetector()) for _ in range(2))
    model[0].fit(TABLE)
    state = model.state_dict()
    assert bytes(state["0.columns"].tolist()) == rb'["age", "gr\u00f6\u00dfe", "rate"]'
    fresh.load_state_dict(state)
    for restored in (fresh, pickle.loads(pickle.dumps(model))):
        with pytest.raises(ValueError, match=NAMED):
            restored(SWAPPED)
    with pytest.raises(RuntimeError, match="JSON list of 3 names"):
        fresh.load_state_dict(state | {"0.columns": state["0.columns"][:-1]})
    del state["0.columns"]
    fresh.load_state_dict(state)
    assert torch.equal(fresh(SWAPPED), model(SWAPPED.to_numpy()))


def test_a_detector_with_names_exports():
    detector, rows = tr.OutlierDetector().fit(TABLE), torch.tensor(VALUES)
    torch.testing.assert_close(
        torch.export.export(detector, (rows,)).module()(rows), detector(rows)
    )
