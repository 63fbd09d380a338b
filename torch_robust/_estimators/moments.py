"""The mean and the covariance of chosen rows, which are differentiable in those rows."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_robust._backend import devices
from torch_robust._backend.batching import in_blocks
from torch_robust._backend.devices import known_true, widest_dtype
from torch_robust._backend.memory import items_at_once, memory_of, sizes_known, split_rows
from torch_robust._inputs.messages import Names
from torch_robust._missing.coverage import coverage, warn_of_undetermined, warn_of_unsettled
from torch_robust._missing.operators import Fill

LONG = 16  # blocks of rows, over which their rounding averages out
WORKING_BYTES = 24  # for each entry of the result: three float64 matrices at the peak
OFFSET_VALUES = 4  # for each cell, counted in float32: two float64 offsets


def require_room_for_cov(x: Tensor) -> None:
    if torch.compiler.is_compiling():
        return
    d = x.shape[-1]
    needed, memory = x.shape[:-2].numel() * d * d * WORKING_BYTES, memory_of(x.device)
    if needed > memory:
        raise ValueError(
            f"x has too many columns: a {d} x {d} covariance for x of shape {tuple(x.shape)} needs "
            f"{needed / 2**30:,.0f} GiB to compute, and {x.device} has {memory / 2**30:,.0f} GiB. "
            "Project to fewer columns; mean and outliers need no such matrix"
        )


def sums_about(x: Tensor, kept: Tensor, anchor: Tensor) -> tuple[Tensor, Tensor]:
    """The sum of the `kept` rows' offsets from `anchor`, and of their outer products, in its dtype.

    Only the blocks of a long sample are multiplied in x's own precision, which halves their time.
    """
    blocks = split_rows(x, kept)
    work = devices.matmul_dtype(x) if len(blocks) > LONG else anchor.dtype
    total = scatter = anchor.new_zeros(())
    for rows, inliers in blocks:
        offsets = (rows - anchor.to(work)).where(inliers, 0)
        total = total + offsets.sum(-2, keepdim=True).to(anchor.dtype)
        scatter = scatter + (offsets.mT @ offsets).to(anchor.dtype)
    return total, scatter


def from_sums(
    anchor: Tensor, total: Tensor, scatter: Tensor, size: Tensor, centred: bool
) -> tuple[Tensor, Tensor]:
    """The mean and the covariance of `size` rows. Unless they are `centred`, `anchor` is zero."""
    if not centred:
        return anchor[..., 0, :], scatter / size
    shift = total / size
    return (anchor + shift)[..., 0, :], (scatter - shift.mT * total) / (size - 1).clamp(min=1)


def _moments(
    x: Tensor, inliers: Tensor, centred: bool, hidden: Tensor | int
) -> tuple[Tensor, Tensor]:
    """The inliers' mean and covariance, added up in float64 from the `hidden` scatter on."""
    wide, kept = widest_dtype(x), inliers[..., None]
    size = kept.sum(-2, keepdim=True).to(wide)
    # Offsets from one inlier do not cancel, and are exactly zero where the inliers agree.
    # For dtypes under 32 bits, Inductor's CPU argmax breaks ties with uninitialised indices.
    first = kept.to(torch.int32).argmax(-2, keepdim=True).expand(*x.shape[:-2], 1, x.shape[-1])
    anchor = x.detach().gather(-2, first).to(wide)
    anchor = anchor if centred else torch.zeros_like(anchor)
    total, scatter = sums_about(x, kept, anchor)
    return from_sums(anchor, total, scatter + hidden, size.where(size > 0, torch.nan), centred)


def symmetric(wide: Tensor, dtype: torch.dtype, checked: bool = True) -> Tensor:
    covariance = torch.lerp(wide, wide.mT, 0.5).to(dtype)
    if checked and known_true(~covariance.isfinite()):
        raise ValueError(
            f"x must have a covariance that fits {dtype}, got entries up to "
            f"{float(wide.detach().abs().max()):.3g}; rescale x, or pass a wider dtype"
        )
    return covariance


class Moments(NamedTuple):
    location: Tensor
    covariance: Tensor


def moments(x: Tensor, inliers: Tensor, centred: bool, hidden: Tensor | int = 0) -> Moments:
    """`_moments` in x's dtype. A large batch goes in blocks."""

    def narrowed(x: Tensor, inliers: Tensor, hidden: Tensor | int) -> Moments:
        with devices.no_autocast(x):
            location, wide = _moments(x, inliers, centred, hidden)
        return Moments(location.to(x.dtype), symmetric(wide, x.dtype))

    if x.dim() == 2 or not sizes_known(x):
        return narrowed(x, inliers, hidden)
    n, d = x.shape[-2:]
    working = x.shape[1:-2].numel() * d * (OFFSET_VALUES * n + WORKING_BYTES // 4 * d)
    return in_blocks(narrowed, items_at_once(x, working))(x, inliers, hidden)


def as_counts(weights: Tensor) -> Tensor:
    """Whole weights stand for as many rows, and smaller ones for Kish's effective number."""
    largest = weights.detach().amax(-1, keepdim=True)
    relative = weights / largest.where(largest > 0, 1)
    effective = relative.sum(-1, keepdim=True) / relative.square().sum(-1, keepdim=True).clamp(
        min=1
    )
    return weights.where(largest >= effective, relative * effective)


class AboutMean(NamedTuple):
    location: Tensor  # in the widest dtype
    offsets: Tensor  # from it; zero for a row without weight


def weighted_centre(x: Tensor, weights: Tensor, centred: bool) -> AboutMean:
    """It is differentiable in the `weights` too. Unless it is `centred`, the location is zero."""
    wide, present = x.to(widest_dtype(x)), weights[..., None] > 0
    if not centred:
        return AboutMean(torch.zeros_like(wide[..., 0, :]), wide.where(present, 0))
    anchor = wide.detach().take_along_dim(weights.argmax(-1)[..., None, None], -2)
    offsets, weights = (wide - anchor).where(present, 0), weights[..., None].to(wide.dtype)
    shift = (weights / weights.sum(-2, keepdim=True) * offsets).sum(-2, keepdim=True)
    return AboutMean((anchor + shift)[..., 0, :], (offsets - shift).where(present, 0))


def weighted_moments(x: Tensor, weights: Tensor, centred: bool) -> Moments:
    with devices.no_autocast(x):
        location, offsets = weighted_centre(x, weights, centred)
        weights = as_counts(weights)[..., None].to(offsets.dtype)
        size = weights.sum(-2, keepdim=True)
        freedom = (size - int(centred)).where(size > int(centred), size)
        return Moments(
            location.to(x.dtype), symmetric((weights * offsets).mT @ offsets / freedom, x.dtype)
        )


class Completed(NamedTuple):
    location: Tensor  # NaN for a column in which no inlier has a value
    covariance: Tensor  # likewise
    inliers: Tensor  # the kept rows that have a value
    table: Tensor  # with the inliers' holes filled


def moments_of_cells(x: Tensor, kept: Tensor, centred: bool, names: Names | None) -> Completed:
    """For `kept` rows that may have missing cells. It warns of columns by their `names`."""
    table, hidden, unsettled = Fill.apply(x, kept, centred)
    warn_of_undetermined(x, kept, names)
    warn_of_unsettled(unsettled, names)
    location, covariance = moments(table, kept, centred, hidden)
    inliers, empty = coverage(x, kept, names)
    covariance = covariance.masked_fill(empty[..., None] | empty[..., None, :], torch.nan)
    return Completed(location.masked_fill(empty, torch.nan), covariance, inliers, table)
