"""Judge each column of a table on its own, as `mean` judges one variable. No gradients."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torch_robust._backend import devices
from torch_robust._backend.memory import CACHED, row_blocks
from torch_robust._filter.budget import count
from torch_robust._filter.cloud import lengths_of
from torch_robust._filter.frame import axis_frame
from torch_robust._filter.steps import drop_heavy_tail, drop_scalar_clusters


def in_each_column(cells: Tensor) -> Tensor:
    """The number of marked `cells`, `(*batch, 1, d)`. One sum would copy them all to int64."""
    parts = [cells[..., rows, :].sum(-2, keepdim=True) for rows in row_blocks(cells)]
    return torch.stack(parts).sum(0)


def in_each_row(cells: Tensor) -> Tensor:
    """Likewise, `(*batch, n)`."""
    return torch.cat([cells[..., rows, :].sum(-1) for rows in row_blocks(cells)], -1)


def column_blocks(x: Tensor) -> list[slice]:
    """Slices of the columns of x, `(batch, n, d)`, so that sorting needs no copy of the whole."""
    width = max(CACHED // x.shape[:2].numel(), 1)
    return [slice(start, start + width) for start in range(0, x.shape[-1], width)]


def by_columns(step: Callable[..., Tensor], *tables: Tensor) -> Tensor:
    """A `step` on variables `(items, n)`, for each column of the `tables`, `(batch, n or 1, d)`.

    It gets values of at least 32 bits.
    """
    parts, dtype = [], devices.at_least_float32(tables[0].dtype)
    for some in column_blocks(tables[0]):
        first, *others = (table[..., some].mT.flatten(0, 1).contiguous() for table in tables)
        found = step(first.to(dtype) if first.is_floating_point() else first, *others)
        parts.append(found.unflatten(0, (len(tables[0]), -1)).mT)
    return torch.cat(parts, -1)


def _apart(values: Tensor, present: Tensor, hostile: Tensor, step: Tensor, eps: float) -> Tensor:
    frame = axis_frame(values[..., None], present, eps)
    hostile = hostile.minimum((count(present) - 1) // 2).clamp(min=0)
    least_spread = frame.least_spread.maximum(
        (step / 2 / frame.unit[:, None])[..., None].to(frame.points)
    )
    frame = frame._replace(hostile=hostile, most=int(hostile.max()), least_spread=least_spread)
    kept = frame.bulk
    if frame.most:
        # Scattered outlying cells would often pass for a smooth tail.
        lengths = lengths_of(frame.points)
        kept = drop_heavy_tail(frame, kept, lengths, frame.least_spread, spare_smooth=False)
        kept = drop_scalar_clusters(frame, kept)
    return present & ~kept


def apart_in_columns(
    x: Tensor, present: Tensor, hostile: Tensor, step: Tensor, eps: float
) -> Tensor:
    """Flag the `present` cells of x that stand apart in their columns.

    Up to `hostile` cells go from each, and never half. Remote ones go beyond that unless eps is
    zero. No column's step counts as less than `step`. Both are `(batch, 1, d)`.
    """
    return by_columns(partial(_apart, eps=eps), x, present, hostile, step)
