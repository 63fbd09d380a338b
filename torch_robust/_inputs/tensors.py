"""Turn what users pass into checked tensors and masks."""

from collections.abc import Sequence
from itertools import zip_longest
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.masked import MaskedTensor

from torch_robust._backend.devices import known_true, on_host, widest_dtype
from torch_robust._inputs.tables import numeric

type Data = Tensor | np.ndarray | Sequence[Any]

# Stored metric states name a dtype by its position here, so only ever append.
FLOATS = (torch.float16, torch.bfloat16, torch.float32, torch.float64)


def to_tensor(x: Any, name: str) -> Tensor:
    """A real, dense tensor in the dtype it came with, unless masked cells must become NaN."""
    tensor = _convert(x, name)
    if tensor.is_complex():
        raise TypeError(f"{name} must be real, got {tensor.dtype}; use torch.view_as_real")
    if tensor.layout != torch.strided or tensor.is_nested or tensor.is_quantized:
        raise TypeError(
            f"{name} must be dense, got a sparse, nested or quantized tensor "
            f"({tensor.layout}, {tensor.dtype})"
        )
    if tensor.is_floating_point() and tensor.dtype not in FLOATS:
        raise TypeError(f"{name} must have 16, 32 or 64 bits, got {tensor.dtype}; call .float()")
    return tensor


def as_tensor(x: Data | float, name: str = "x") -> Tensor:
    """A real floating-point tensor; integers and booleans become floating-point."""
    return _floating(to_tensor(numeric(x, name), name))


def _floating(x: Tensor) -> Tensor:
    if x.is_floating_point() or x.is_complex():
        return x
    # float32 cannot hold every 32- or 64-bit integer.
    return x.to(widest_dtype(x) if x.element_size() >= 4 else torch.get_default_dtype())


def masked_cells(x: Any) -> Any:
    """The mask of NumPy's and astropy's arrays, which is set where a value is void; or None."""
    mask = getattr(x, "mask", None)  # a method, in pandas
    return mask if isinstance(mask, np.ndarray | np.bool_ | bool) else None


def _convert(x: Data, name: str) -> Tensor:
    if isinstance(x, MaskedTensor):
        return _floating(x.get_data().to_dense()).where(x.get_mask().to_dense(), torch.nan)
    if isinstance(x, Tensor):
        return x
    if isinstance(x, Sequence) and any(
        isinstance(row, (Tensor, list, tuple)) or masked_cells(row) is not None for row in x
    ):
        rows = [_convert(row, name) for row in x]
        for index, row in enumerate(rows):
            if row.shape != rows[0].shape or row.device != rows[0].device:
                raise ValueError(
                    f"{name} must hold rows of one shape on one device, got "
                    f"{tuple(rows[0].shape)} on {rows[0].device} in row 0 and "
                    f"{tuple(row.shape)} on {row.device} in row {index}"
                )
        return torch.stack(rows)
    try:
        array = np.asarray(x)
    except ValueError as error:
        raise ValueError(f"{name} must hold rows of one shape, got a ragged sequence") from error
    if array.dtype.kind not in "biufc" and hasattr(x, "to_numpy"):
        if type(x).__module__.startswith("polars."):
            array = _polars_values(x, name)
        elif array.dtype.kind == "O" and hasattr(x, "dtypes"):
            array = _pandas_values(x, name)
    if array.dtype.kind not in "biufc":
        raise TypeError(
            f"{name} must be a tensor, an array or a list of numbers, "
            f"got {type(x).__name__} with dtype {array.dtype}"
        )
    # torch cannot share memory that is read-only, reversed or in foreign byte order.
    values = torch.from_numpy(np.require(array, array.dtype.newbyteorder("="), ["C", "W"]))
    if not np.any(masked := masked_cells(x)):
        return values
    return _floating(values).masked_fill(torch.from_numpy(np.array(masked, bool)), torch.nan)


def _pandas_values(table: Any, name: str) -> np.ndarray:
    """A table or series that NumPy cannot give one dtype; missing values become NaN."""
    for column, dtype in table.dtypes.items() if table.ndim == 2 else [(table.name, table.dtype)]:
        _require_numeric(dtype.kind in "biuf", name, column, dtype)
    return table.to_numpy(dtype=np.float64, na_value=np.nan)


def _polars_values(table: Any, name: str) -> np.ndarray:
    """As `_pandas_values`."""
    for column in table.get_columns() if hasattr(table, "get_columns") else [table]:
        dtype = column.dtype
        _require_numeric(dtype.is_numeric() or dtype.to_python() is bool, name, column.name, dtype)
    return table.cast(float).to_numpy()


def _require_numeric(is_numeric: bool, name: str, column: object, dtype: object) -> None:
    if not is_numeric:
        raise TypeError(
            f"{name} must have numeric or boolean columns, got {dtype} in column {column!r}"
        )


def as_flags(mask: Data, what: str) -> Tensor:
    mask = to_tensor(mask, "mask")
    if mask.dtype == torch.bool:
        return mask
    rule = f"mask must be boolean or integers of 0 and 1, with True for real {what}"
    if mask.is_floating_point():
        found = "masked or missing flags" if known_true(mask.isnan()) else mask.dtype
        raise TypeError(f"{rule}, got {found}")
    if on_host(mask) and known_true(others := (mask != 0) & (mask != 1)):
        raise TypeError(f"{rule}, got {int(mask[others][0])}")
    return mask != 0


def broadcasts(values: Tensor, shape: torch.Size) -> bool:
    sizes = zip(values.shape[::-1], shape[::-1], strict=False)
    return values.dim() <= len(shape) and all(own == wanted or own == 1 for own, wanted in sizes)


def _for_each_row(values: Tensor, name: str, each: str, x: Tensor) -> Tensor:
    shape = x.shape[:-1]
    if values.shape[-1:] != shape[-1:] or not broadcasts(values, shape):
        raise ValueError(
            f"{name} must have shape {tuple(shape)}, one {each} for each row of x, "
            f"got {tuple(values.shape)}"
        )
    return values.expand(shape)


def as_mask(mask: Data | None, x: Tensor) -> Tensor | None:
    """Which rows of the samples x are real, as `(*batch, n)` on x's device."""
    return (
        None
        if mask is None
        else _for_each_row(as_flags(mask, "rows").to(x.device), "mask", "flag", x)
    )


def as_weights(weights: Data | None, x: Tensor) -> Tensor | None:
    """Likewise, but on their own device."""
    return (
        None
        if weights is None
        else _for_each_row(as_tensor(weights, "weights"), "weights", "number", x)
    )


def as_samples(x: Data, name: str = "x") -> tuple[Tensor, bool]:
    """Samples as `(*batch, n, d)`, and whether they came as n scalars."""
    x = as_tensor(x, name)
    scalars = x.dim() == 1
    samples = x[:, None] if scalars else x
    if samples.dim() < 2 or 0 in samples.shape[-2:]:
        raise ValueError(
            f"{name} must have shape (*batch, n, d) or (n,) with at least one row and one "
            f"column, got {tuple(x.shape)}"
        )
    return samples, scalars


def broadcast(*shapes: Sequence[int]) -> bool:
    """Whether the shapes broadcast together."""
    sizes = zip_longest(*(shape[::-1] for shape in shapes), fillvalue=1)
    return all(a == b or 1 in (a, b) for dim in sizes for a in dim for b in dim)
