"""Lay out the sets of rows that a call names, and put their results back together.

An estimator only ever sees a padded batch `(*batch, n, d)`, with a mask and weights. The options
`dim`, `index`, `groups` and `empty` end here.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from numbers import Integral, Real
from typing import NamedTuple

import torch
from torch import Tensor

from torch_robust._backend import devices
from torch_robust._backend.devices import known_true
from torch_robust._backend.operators import uncompiled
from torch_robust._inputs.messages import numbered_as
from torch_robust._inputs.tensors import Data, to_tensor

# Groups up to the first size share a batch only with their equals, since they are the most common.
# Larger ones are padded by at most the second factor.
EXACT_SIZES, PADDING = 4, 1.5


class Sets(NamedTuple):
    x: Tensor  # (*batch, n, d)
    mask: Tensor | None  # (*batch, n), False for padding and for rows without weight
    weights: Tensor | None  # (*batch, n)


# Its results lead with the batch dimensions. A boolean one has an entry for each row.
Estimator = Callable[[Sets], Sequence[Tensor]]


class Grouping(NamedTuple):
    """The caller's arguments, as they were given."""

    labels: Data | None = None  # the argument `index`, whose name a tuple already has
    groups: int | None = None
    empty: float | None = None


def checked_empty(empty: float | None) -> float | None:
    if empty is not None and (isinstance(empty, bool) or not isinstance(empty, Real)):
        raise TypeError(f"empty must be a number or None, got {empty!r:.80}")
    return empty


def rows_first(x: Tensor, dim: int) -> tuple[Tensor, torch.Size]:
    """x as `(*batch, n, d)`, where `dim` holds its rows; and the shape of one row."""
    if isinstance(dim, bool) or not isinstance(dim, Integral):
        raise TypeError(f"dim must be one integer, got {dim!r:.80}")
    at = -1 if (dim, x.dim()) == (-2, 1) else int(dim)
    if dim != -2 and not -x.dim() <= at < x.dim():
        raise IndexError(f"dim must be a dimension of x, got {dim} for shape {tuple(x.shape)}")
    if not x.dim() or 0 in (row := x.shape[at % x.dim() + 1 :]):
        raise no_rows(x.shape)
    return x if len(row) == 1 else x.reshape(*x.shape[: at % x.dim() + 1], row.numel()), row


def no_rows(shape: Sequence[int], remedy: str = "") -> ValueError:
    return ValueError(
        "x must have shape (*batch, n, d) or (n,) with at least one row and one column, got "
        f"{tuple(shape)}{remedy}"
    )


def weighted_sets(x: Tensor, mask: Tensor | None, weights: Tensor | None) -> Sets:
    """The `weights` are in the shape of the rows."""
    if weights is None:
        return Sets(x, mask, None)
    weights = weights.to(x.device, devices.at_least_float32(x.dtype))
    weights = weights if mask is None else weights.where(mask, 0)
    if known_true(wrong := ~((weights >= 0) & (weights < math.inf))):
        raise ValueError(
            f"weights must be finite and not negative, got {float(weights.detach()[wrong][0])}"
        )
    return Sets(x, weights != 0, weights)


def _checked_index(grouping: Grouping, x: Tensor) -> tuple[Tensor, Tensor]:
    """The index, and each group's number of rows."""
    index, groups, n = to_tensor(grouping.labels, "index"), grouping.groups, x.shape[-2]
    if index.numel() and (index.is_floating_point() or index.dtype == torch.bool):
        raise TypeError(f"index must hold integers, got {index.dtype}")
    if index.shape != (n,):
        raise ValueError(
            f"index must have shape ({n},), one group for each row of x, got {tuple(index.shape)}"
        )
    if groups is not None and (
        isinstance(groups, bool) or not isinstance(groups, Integral) or groups < 0
    ):
        raise ValueError(f"groups must be a count or None, got {groups!r:.80}")
    index = index.to(x.device, torch.int64)
    least, most = torch.stack(index.aminmax()).tolist() if n else (0, -1)
    groups = most + 1 if groups is None else groups
    if least < 0 or most >= groups:
        raise ValueError(
            f"index must be from 0 to groups - 1 = {groups - 1}, got {least if least < 0 else most}"
        )
    return index, index.new_zeros(groups).index_add_(0, index, torch.ones_like(index))


class Bucket(NamedTuple):
    """Groups of about one size."""

    groups: Tensor  # (k,)
    rows: Tensor  # (k, width); padding repeats a group's last row
    real: Tensor  # (k, width)


def _buckets(index: Tensor, sizes: Tensor) -> Iterator[Bucket]:
    order, starts = index.argsort(stable=True), sizes.cumsum(0) - sizes
    ordered, groups = sizes.sort(stable=True)
    on_host, start = ordered.cpu(), int((sizes == 0).sum())
    while start < len(sizes):
        least = int(on_host[start])
        most = least if least <= EXACT_SIZES else int(PADDING * least)
        stop = int(torch.searchsorted(on_host, most, right=True))
        places, own = (
            torch.arange(int(on_host[stop - 1]), device=index.device),
            ordered[start:stop, None],
        )
        rows = order[starts[groups[start:stop], None] + places.minimum(own - 1)]
        yield Bucket(groups[start:stop], rows, places < own)
        start = stop


def _taken(values: Tensor, buckets: list[Bucket], dim: int) -> list[Tensor]:
    """Each bucket's rows. One selection for all of them keeps the backward pass linear."""
    taken = values.index_select(dim, torch.cat([bucket.rows.flatten() for bucket in buckets]))
    parts = taken.split([bucket.rows.numel() for bucket in buckets], dim)
    return [part.unflatten(dim, b.rows.shape) for part, b in zip(parts, buckets, strict=True)]


def _filled(result: Tensor, empty: Tensor, value: float) -> Tensor:
    marks = empty.view(empty.shape + (1,) * (result.dim() - empty.dim()))
    return result.masked_fill(marks, False if result.dtype == torch.bool else value)


def _allowing_empty(
    estimate: Estimator, sets: Sets, value: float | None, cells: bool
) -> Sequence[Tensor]:
    """A set without usable rows is estimated as zeros, and then gets the `value`."""
    if value is None:
        return estimate(sets)
    x, mask, weights = sets
    usable = ~x.isnan().all(-1) & ~x.isinf().any(-1) if cells else x.isfinite().all(-1)
    empty = ~(usable if mask is None else usable & mask).any(-1)
    if devices.readable(empty) and devices.surely_none(empty):
        return estimate(sets)
    mask, weights = (
        part if part is None else part.masked_fill(empty[..., None], 1) for part in (mask, weights)
    )
    return [
        _filled(part, empty, value) for part in estimate(Sets(_filled(x, empty, 0), mask, weights))
    ]


def _without_rows(
    estimate: Estimator, x: Tensor, value: float, sets: tuple[int, ...]
) -> list[Tensor]:
    """The results of so many empty `sets` in each item. They have a gradient, of zero."""
    one_row = (
        x.sum(-2, keepdim=True).unflatten(-2, (1,) * len(sets) + (1,)).clamp(0, 0).nan_to_num()
    )
    batch, results = x.shape[:-2], []
    for part in estimate(Sets(one_row, None, None)):
        shape = (*batch, *sets, *part.shape[len(batch) + len(sets) :])
        flags = part.new_zeros(x.shape[:-1])
        results.append(flags if part.dtype == torch.bool else 0 * part.expand(shape) + value)
    return results


@uncompiled
def _by_group(estimate: Estimator, sets: Sets, grouping: Grouping, cells: bool) -> list[Tensor]:
    (x, mask, weights), value = sets, grouping.empty
    index, sizes = _checked_index(grouping, x)
    if value is None and (sizes == 0).any():
        raise ValueError(
            f"index must give every group a row, got none for group {int(sizes.argmin())}; pass "
            "empty= as the value for such a group"
        )
    if not (buckets := list(_buckets(index, sizes))):
        return _without_rows(estimate, x, value or 0, (len(sizes),))

    masks, shares = (
        [None] * len(buckets) if part is None else _taken(part, buckets, -1)
        for part in (mask, weights)
    )
    found, at = [], x.dim() - 2
    for bucket, rows, real, own in zip(buckets, _taken(x, buckets, -2), masks, shares, strict=True):
        if bucket.rows.shape[1] > EXACT_SIZES:
            real = (bucket.real if real is None else bucket.real & real).expand(rows.shape[:-1])
        with numbered_as(bucket.groups):
            found.append(_allowing_empty(estimate, weighted_sets(rows, real, own), value, cells))

    def joined(parts: Sequence[Tensor]) -> Tensor:
        if parts[0].dtype == torch.bool:
            flags = torch.cat(
                [part[..., b.real] for part, b in zip(parts, buckets, strict=True)], -1
            )
            return torch.empty_like(flags).index_copy(
                -1, torch.cat([b.rows[b.real] for b in buckets]), flags
            )
        whole = torch.cat(list(parts), at)
        blank = whole.new_full((*whole.shape[:at], len(sizes), *whole.shape[at + 1 :]), value or 0)
        return blank.index_copy(at, torch.cat([bucket.groups for bucket in buckets]), whole)

    return [joined(parts) for parts in zip(*found, strict=True)]


def over_sets(
    estimate: Estimator, sets: Sets, grouping: Grouping, cells: bool = False
) -> Sequence[Tensor]:
    """The results for each set. With an index they have a dimension of groups after the batch.

    With `cells`, a row that has NaN is usable.
    """
    value = checked_empty(grouping.empty)
    if grouping.labels is not None:
        return _by_group(estimate, sets, grouping, cells)
    if grouping.groups is not None:
        raise ValueError(f"groups must come with an index, got only groups={grouping.groups!r}")
    if sets.x.shape[-2]:
        return _allowing_empty(estimate, sets, value, cells)
    if value is None:
        raise no_rows(sets.x.shape, "; pass empty= as the value for a set without rows")
    return _without_rows(estimate, sets.x, value, ())
