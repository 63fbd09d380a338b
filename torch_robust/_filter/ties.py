"""Ties. A block of equal values has no spread, so it must not make other values look far.

No gradients. Cells are offsets from their columns' medians, `(batch, n, d)`, and distances are
their sizes.
"""

import torch
from torch import Tensor

from torch_robust._backend import devices
from torch_robust._backend.selection import select


def without_rounding(cells: Tensor, medians: Tensor) -> Tensor:
    """Values that differ from their median by rounding alone are ties: they become zero."""
    rounding = torch.finfo(cells.dtype).eps * medians.abs()
    return cells.where(cells.abs() > rounding, 0)


def untied_cells(cells: Tensor) -> Tensor:
    """`(batch, 1, d)`: how many values of each column are not its median."""
    return torch.linalg.vector_norm(cells, 0, -2, keepdim=True)


def counts_in_ones(halves: Tensor, distances: Tensor) -> Tensor:
    """`(batch, 1)`: whether the data has a step of 1, as flags and counts do. Both are halved.

    Either all values are whole, or a column of whole ones has one at 1 from its median. Without
    that proviso, any large hostile value would lend the step to a column of honest zeros.
    """
    whole = (2 * halves).frac_().abs_().sum(-2) == 0
    if devices.surely_none(whole):
        return whole[:, :1]
    stepped = whole & ((distances - 1 / 2).abs_().amin(-2) == 0)
    return whole.all(-1, keepdim=True) | stepped.any(-1, keepdim=True)


def usual_distance(distances: Tensor, hostile: Tensor) -> Tensor:
    """`(..., 1)`: the median of the non-zero `distances`, but not among the `hostile` largest."""
    ranks = (distances.count_nonzero(-1)[..., None] // 2).maximum(hostile)[..., 0]
    return select(distances, "high", "largest", ranks=ranks)[0][..., None]


def usual_step(distances: Tensor, untied: Tensor, size: Tensor, hostile: Tensor) -> Tensor:
    """`(batch, 1)`: how far an ordinary row leaves a value that its column mostly holds.

    Each cell counts in proportion to its column's ties, so continuous data has next to no step.
    No `hostile` rows can raise the step above every honest row's own.
    """
    others = size[:, None].clamp(min=1) - 1  # the median does not tie with itself
    tied_share = (others - untied) / (others + 1)
    if devices.surely_none(tied_share):
        return tied_share[..., 0]
    return usual_distance((distances * tied_share).amax(-1), hostile)


def largest_tie(ordered: Tensor, size: Tensor) -> Tensor:
    """The most values that are equal, among those up to each position in ascending `ordered`.

    Only the last `size` values count.
    """
    n = ordered.shape[-1]
    stops = torch.arange(1, n + 1, device=ordered.device)
    starts = torch.searchsorted(ordered, ordered).maximum(n - size)
    return (stops - starts).cummax(-1).values
