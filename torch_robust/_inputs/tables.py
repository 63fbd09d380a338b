"""Read what NumPy alone would refuse or misread: tables, object columns, units and labels.

No table library is imported. Their objects are known by their attributes.
"""

import math
import sys
from collections import deque
from collections.abc import Collection, Sequence
from datetime import timedelta
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_robust._inputs.messages import Names, warn_caller


def column_names(data: object, columns: int) -> Names | None:
    """The labels of a table, of one pandas row or of a list of them, if it has any."""
    if _is_plain(data):
        return None
    if isinstance(data, list | tuple) and data and all(map(_is_pandas, data)):
        data = data[0] if _read_by_label(data) else None
    if getattr(data, "ndim", 2) == 1:
        labels = getattr(data, "index", None) if columns > 1 else None
    else:
        labels = getattr(data, "column_names", None)
        labels = labels if isinstance(labels, list) else getattr(data, "columns", None)
    if not isinstance(labels, Collection) or len(labels) != columns:
        return None
    return tuple(map(str, labels))


def numeric(x: Any, name: str) -> Any:
    """x in a form that `to_tensor` reads rightly. What needs no help is returned as it is."""
    if _is_plain(x) or _is_number(x):
        return x
    if isinstance(x, list | tuple | deque):
        return _numeric_rows(x, name)
    if _is_pandas(x):
        return _numeric_pandas(x, name)
    dtype = getattr(x, "dtype", None)
    if not isinstance(dtype, np.dtype):
        return x
    if dtype.names and hasattr(x, "as_void"):  # one row of astropy's
        return np.array([_float(x[label], name, label) for label in dtype.names])
    if dtype.names and (hasattr(x, "colnames") or np.ndim(x) == 1):  # astropy's, or NumPy's records
        return np.stack([_column(x[label], name, label) for label in dtype.names], -1)
    return _floats(x, name, None) if dtype.kind in "Om" else x


def _is_plain(x: object) -> bool:
    """The compiler is given nothing but tensors and arrays, and cannot follow our questions."""
    return isinstance(x, Tensor) or torch.compiler.is_compiling()


def _is_number(x: object) -> bool:
    return isinstance(x, float | int | np.bool_ | np.floating | np.integer)


def _is_pandas(x: object) -> bool:
    return hasattr(x, "iloc") and hasattr(x, "axes")


def _is_void(value: object) -> bool:
    pandas = sys.modules.get("pandas")
    return value is None or value is np.ma.masked or (pandas is not None and value is pandas.NA)


def _float(value: object, name: str, label: object) -> float:
    if _is_void(value):
        return math.nan
    duration = isinstance(value, timedelta | np.timedelta64)  # NumPy's counts as an integer
    if isinstance(value, Real | Decimal | np.bool_) and not duration:
        return float(value)
    where = "" if label is None else f" in column {label!r}"
    if duration:
        raise TypeError(
            f"{name} must hold numbers, got durations{where}; divide them by a unit, such as "
            "np.timedelta64(1, 's')"
        )
    raise TypeError(
        f"{name} must have numeric or boolean columns, got {type(value).__name__} {value!r}{where}"
    )


def _floats(values: Any, name: str, label: object) -> np.ndarray:
    """Objects, each of which must be a number or void."""
    objects = np.ma.asarray(values)
    numbers = [_float(value, name, label) for value in objects.flat]
    return np.array(numbers, np.float64).reshape(objects.shape)


def _column(values: Any, name: str, label: object) -> np.ndarray:
    """One column of a table in float64, with NaN for its masked cells."""
    array = np.asarray(values)
    if array.ndim != 1:
        raise ValueError(
            f"{name} must have one value in each cell, got {array.shape[1:]} in column {label!r}"
        )
    array = np.ma.MaskedArray(array, getattr(values, "mask", False))
    if array.dtype.kind in "biuf":
        return np.ma.filled(array.astype(np.float64), math.nan)
    return _floats(array, name, label)


def _numeric_pandas(table: Any, name: str) -> Any:
    dtypes = list(table.dtypes) if table.ndim == 2 else [table.dtype]
    if not any(dtype == np.dtype(object) or dtype.kind == "m" for dtype in dtypes):
        return table
    if table.ndim == 1:
        return _column(table.to_numpy(), name, table.name)
    return np.stack([_column(values.to_numpy(), name, label) for label, values in table.items()], 1)


def _numeric_rows(rows: Sequence[Any], name: str) -> Any:
    if all(map(_is_number, rows)):
        return rows
    if all(map(_is_pandas, rows)):
        rows = _aligned(rows, name)
    rows = _in_one_unit(rows, name)
    return [
        _float(row, name, None)
        if _is_void(row) or isinstance(row, Decimal | timedelta)
        else numeric(row, name)
        for row in rows
    ]


def _are_positions(labels: Any) -> bool:
    return labels.dtype.kind in "iu" and sorted(labels) == list(range(len(labels)))


def _read_by_label(rows: Sequence[Any]) -> bool:
    """Whether Series, or DataFrames' columns, all have the same labels, and those mean something.

    Positions that are left over from sorting every row mean nothing.
    """
    first = rows[0].axes[-1]
    moved = [row.axes[-1] for row in rows if not row.axes[-1].equals(first)]
    if not moved:
        return True
    same = all(len(own) == len(first) and set(own) == set(first) for own in moved)
    if not (same and first.is_unique):
        return False
    in_order = any(
        all(row.ndim == 1 and getattr(row.dropna(), order) for row in rows)
        for order in ("is_monotonic_increasing", "is_monotonic_decreasing")
    )
    return not (in_order and _are_positions(first))


def _is_window(own: Any, first: Any) -> bool:
    """Whether all the labels that two rows share have moved by the same step."""
    places = {label: place for place, label in enumerate(first)}
    return len({places[label] - at for at, label in enumerate(own) if label in places}) <= 1


def _aligned(rows: Sequence[Any], name: str) -> Sequence[Any]:
    """Pandas rows in the first one's order of labels, or as they are. Either guess is told."""
    first = rows[0].axes[-1]
    if all(row.axes[-1].equals(first) for row in rows):
        return rows
    by_label = _read_by_label(rows)
    windows = not first.is_unique or all(_is_window(row.axes[-1], first) for row in rows)
    if _are_positions(first) if by_label else not windows:
        warn_caller(
            f"the rows of {name} have their labels in different orders, and were read by "
            f"{'label' if by_label else 'position'}; pass pandas.DataFrame(rows) to read them by "
            "label, or numpy.array(rows) to read them by position"
        )
    if not by_label:
        return rows
    return [row.take(row.axes[-1].get_indexer(first), axis=row.ndim - 1) for row in rows]


def _in_one_unit(values: Sequence[Any], name: str) -> list[Any]:
    """astropy's Quantities in the first one's unit. Lists of them get one unit for each place."""
    nested = all(isinstance(row, list | tuple) and len(row) == len(values[0]) for row in values)
    if nested and not all(all(map(_is_number, row)) for row in values):
        columns = [_in_one_unit(column, name) for column in zip(*values, strict=True)]
        return list(map(list, zip(*columns, strict=True)))
    first = next((value for value in values if getattr(value, "unit", None) is not None), None)
    return [_converted(value, first, name) for value in values]


def _converted(value: Any, like: Any, name: str) -> Any:
    own: Any = getattr(value, "unit", None)
    unit = getattr(like, "unit", None)
    if not (hasattr(own, "is_equivalent") and hasattr(unit, "is_equivalent")):
        return value
    if not own.is_equivalent(unit):
        raise ValueError(f"{name} must have one kind of unit, got '{unit}' and '{own}'")
    array = np.asarray(value)
    array = array if own == unit else np.asarray(own.to(unit, array))
    mask = getattr(value, "mask", None)
    return array if mask is None else np.ma.MaskedArray(array, mask)
