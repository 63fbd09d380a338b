import math
from collections import deque
from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from astropy.nddata import CCDData
from astropy.units import m as metre
from astropy.utils.masked import Masked
from helpers import array, close, poisoned
from torch.fx.experimental.proxy_tensor import make_fx
from torch.utils._python_dispatch import TorchDispatchMode

import torch_robust as tr
from torch_robust._backend.devices import known_true
from torch_robust._inputs.options import hostile_rows


def test_kinds_of_input():
    x = poisoned(40, 3, 4).mul(10).round().double()
    expected = x[4:].mean(0)
    backwards = array(x.flip(0))[::-1]
    read_only = np.broadcast_to(array(x), x.shape)
    views = [x.T.contiguous().T, x.repeat_interleave(2, 1)[:, ::2]]
    for data in [array(x), backwards, read_only, array(x).astype(">f8"), *views]:
        close(tr.mean(data), expected)
    for data in [list(x), tuple(array(x)), x.tolist(), x.long(), x.short()]:
        close(tr.mean(data), expected)
    assert tr.mean(x[:, 0]).shape == ()


def test_eps_counts_rows_exactly():
    for n in (3, 7, 10, 49, 100, 997, 10**5):
        for f in range(0, (n + 1) // 2, max(n // 500, 1)):
            assert hostile_rows(f / n, n) == hostile_rows(np.float32(f / n), n) == f
    assert [hostile_rows(*pair) for pair in [(0.101, 100), (1e-9, 5), (0.49, 4)]] == [11, 1, 1]
    assert (~tr.fit_mean(poisoned(100, 2, 8, shift=9), 0.07).inliers).sum() == 7
    x = poisoned(50, 3, 2)
    close(tr.mean(x, eps=0), x.mean(0))


@pytest.mark.parametrize("function", [tr.mean, tr.cov, tr.outliers, tr.MultiKrum()])
@pytest.mark.parametrize(
    ("x", "error", "message"),
    [
        (torch.ones(0, 3), ValueError, r"at least one row.*\(0, 3\)"),
        ([], ValueError, "at least one row"),
        (torch.tensor(1.0), ValueError, "must have shape"),
        ([torch.ones(2), torch.ones(3)], ValueError, r"\(3,\) on cpu in row 1"),
        ([[1, 2], [3]], ValueError, "one shape"),
        ([np.ones(2), np.ones(3)], ValueError, "one shape"),
        (torch.ones(3, 2, dtype=torch.cfloat), TypeError, "must be real"),
        (torch.eye(3).to_sparse(), TypeError, "must be dense"),
        (np.ma.masked_equal([1j, 2], 2), TypeError, "must be real"),
        (pl.DataFrame({"a": [1.0], "b": ["2"]}), TypeError, "or boolean.*String in column 'b'"),
        (pl.Series("b", ["2"]), TypeError, "numeric or boolean.*column 'b'"),
        (pl.LazyFrame({"a": [1.0]}), TypeError, "got LazyFrame"),
        (pd.DataFrame({"a": [1.0], "b": ["2"]}), TypeError, "numeric or boolean.*column 'b'"),
        ("text", TypeError, "got str"),
    ],
)
def test_bad_data(function, x, error, message):
    with pytest.raises(error, match=message):
        function(x)


@pytest.mark.parametrize(
    "make",
    [partial(tr.mean, [1.0]), partial(tr.cov, [1.0]), tr.SmoothedMedianMean, tr.MADCovariance],
)
@pytest.mark.parametrize(
    ("option", "value", "error"),
    [
        *[("eps", value, ValueError) for value in (-0.1, 0.5, math.nan)],
        ("eps", "0.1", TypeError),
        ("method", "quick", ValueError),
        ("beta", 0, ValueError),
        ("generator", 7, TypeError),
    ],
)
def test_bad_options(make, option, value, error):
    with pytest.raises(error, match=f"{option} must .* got {value!r}"):
        make(**{option: value})


def test_tables_with_boolean_and_nullable_columns():
    table = pd.DataFrame(
        {
            "float": [1.0, 2.0, 3.0, 4.0, 5.0],
            "flag": [True, False, True, False, True],
            "count": pd.array([2, 4, None, 6, 8], dtype="Int64"),
            "maybe": pd.array([True, True, False, False, True], dtype="boolean"),
        }
    )
    close(tr.mean(table, missing="rows"), [3, 0.5, 5, 0.75])
    close(tr.cov(table["maybe"]), 0.3)
    close(tr.mean(table["count"], mask=table["flag"]), 5.0)
    table = pl.DataFrame({"count": [2, 4, 9, 6], "maybe": [True, False, None, True]})
    close(tr.mean(table, missing="rows"), [4, 2 / 3])
    close(tr.median(table["maybe"], 0), 1.0)


def masked_tensor(values, void):
    return torch.masked.masked_tensor(torch.from_numpy(values), torch.from_numpy(~void))


MASKED = {
    "numpy": np.ma.MaskedArray,
    "astropy": Masked,
    "quantity": lambda values, void: Masked(values * metre, void),
    "ccd": lambda values, void: CCDData(values, mask=void, unit="adu"),
    "torch": masked_tensor,
}


@pytest.mark.filterwarnings("ignore:The PyTorch API of MaskedTensors")
@pytest.mark.parametrize("make", MASKED.values(), ids=MASKED)
def test_masked_cells_are_left_out(make):
    """The masked values are ordinary ones, which no estimator would drop for themselves."""
    values = np.random.default_rng(0).integers(100, size=(12, 3)).astype(np.int16)
    void = np.zeros(values.shape, bool)
    void[[0, 1], [2, 0]] = True
    before, whole = values.copy(), values[2:]
    for x in (make(values, void), [make(*row) for row in zip(values, void, strict=True)]):
        close(tr.median(x, 0), np.ma.median(np.ma.MaskedArray(values, void), 0).data)
        close(tr.mean(x, eps=0, missing="rows"), whole.mean(0))
        close(tr.cov(x, eps=0, missing="rows"), np.cov(whole.T))
        close(tr.TrimmedMean(0)(x), tr.TrimmedMean(0)(np.where(void, np.nan, values)))
        assert tr.outliers(x, missing="rows")[:2].all()
        assert tr.mahalanobis(x, np.zeros(3), np.eye(3)).isinf().tolist() == void.any(1).tolist()
    close(tr.mean(make(values, void & False), eps=0), values.mean(0))
    assert np.array_equal(values, before)


def test_masked_frames_scalars_workers_and_flags():
    frames = [CCDData(np.full((1, 2), level, np.uint16), unit="adu") for level in (1, 2, 3)]
    frames[0].mask = np.array([[True, False]])
    close(tr.median(frames, 0), [[2.5, 2.0]])
    close(tr.mean(deque([[1], [np.ma.masked], [2]])), [1.5])
    close(tr.mean([Masked(9.0, True), 1.0, 2.0]), 1.5)
    workers = np.ma.masked_equal([[1.0, 2.0], [3.0, 4.0], [5.0, 3.0]], 5)
    with pytest.warns(UserWarning, match="worker 2"):
        close(tr.aggregate(workers, 0), [2.0, 3.0])
    with pytest.raises(ValueError, match="weights must be finite"):
        tr.aggregate(workers.data, weights=workers[:, 0])
    with pytest.raises(TypeError, match="got masked or missing flags"):
        tr.mean(workers, mask=workers[:, 0] > 0)


@pytest.mark.parametrize("error", [torch.OutOfMemoryError, RuntimeError])
@pytest.mark.parametrize("failing", ["any", "_local_scalar_dense"])
def test_a_failure_of_the_device_is_not_taken_for_an_unknown_value(error, failing):
    class Failing(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            if function.overloadpacket.__name__ == failing:
                raise error("the device failed")
            return function(*args, **(kwargs or {}))

    with Failing(), pytest.raises(error, match="the device failed"):
        known_true(torch.ones(3, dtype=torch.bool))


@pytest.mark.parametrize("mode", ["real", "fake", "symbolic"])
def test_checks_are_left_out_of_a_trace(mode):
    traced = make_fx(lambda x: tr.median(x, 0), tracing_mode=mode)(torch.ones(3))
    assert traced(torch.full((3,), math.nan)).isnan()


def test_checks_still_raise_under_func_grad_and_for_what_vmap_does_not_map():
    bad = torch.full((3,), math.nan)
    with pytest.raises(ValueError, match="finite majority"):
        torch.func.grad(lambda x: tr.median(x, 0))(bad)
    with pytest.raises(ValueError, match="finite majority"):
        torch.vmap(lambda x: x + tr.median(bad, 0))(torch.ones(2))
