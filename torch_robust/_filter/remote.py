"""Rows so far from the bulk that they go whatever eps allows. No gradients."""

import math

import torch
from torch import Tensor

from torch_robust._backend import devices
from torch_robust._backend.batching import in_blocks, where_needed
from torch_robust._backend.devices import FURTHEST, HUGE, TINY
from torch_robust._backend.memory import profiles_at_once
from torch_robust._backend.selection import select
from torch_robust._backend.sorting import ascending
from torch_robust._filter.apart import GROSS, MINORITY, least_rest, student_limit, tail_of
from torch_robust._filter.budget import count
from torch_robust._filter.ties import largest_tie

# Over a third of the rows are more likely a second regime than a fault, short of this many spreads.
REGIME = 1000


def typical(distances: Tensor) -> Tensor:
    """The median of the non-zero `distances`, `(..., 1)`; 1 without any."""
    median = select(distances, "low", "omit", mask=distances > 0)[0][..., None]
    return median.where(median > 0, 1)


def huge_distance(distances: Tensor, unit: Tensor, size: Tensor) -> Tensor:
    """Beyond this a row counts as infinite, even where eps is zero. `unit` is a typical distance.

    None does where most rows tie: the others then set the unit, at any distance.
    """
    return (FURTHEST * unit).clamp(min=HUGE).where(2 * count(distances > 0) >= size, math.inf)


def _remote(
    distances: Tensor, size: Tensor, hostile: Tensor, least_spread: Tensor, factor: float
) -> Tensor:
    n = distances.shape[-1]
    most, minority = (n - 1) // 2, (size - 1) // 2
    unit = typical(distances)
    distances = (distances / unit).clamp(max=FURTHEST)
    ordered = ascending(distances).contiguous()
    tail = tail_of(ordered.flip(-1), (least_spread / unit).clamp(min=TINY), most)

    # Beyond a MINORITY the limit falls no further.
    limit = factor * (size / tail.k).clamp(min=1 / MINORITY).sqrt()
    limit = limit.where(3 * tail.k <= size, limit.clamp(min=REGIME))
    far = tail.edge > limit.maximum(student_limit(tail.freedom)) * tail.spread
    # Beside its largest tie, the rest must outnumber the group, and must be too many for hostile
    # rows to have set its spread.
    untied = size - tail.k - largest_tie(ordered, size).flip(-1)[..., 1 : most + 1]
    real_spread = untied >= tail.k.maximum((2 * hostile).minimum(minority))
    found = far & real_spread & (tail.k <= minority)
    return distances >= tail.edge.where(found, math.inf).amin(-1, keepdim=True)


def may_be_remote(distances: Tensor, size: Tensor, factor: float = GROSS) -> Tensor:
    """`(..., 1)`: False where every half of the rows holds too much of the sum of squares.

    A remote group leaves the rest under `factor ** -2` of it. Twice that allows for ties.
    """
    squares = distances**2
    total = squares.sum(-1, keepdim=True)
    cap = total / size * (GROSS / 2 / factor)  # a low one suits a few rows, where the factor allows
    return ~(least_rest(squares, cap, size // 2) > 2 / factor**2 * total)


def least_remote(median_distance: Tensor, size: Tensor) -> Tensor:
    """No nearer value is remote. For a few values this is far tighter than `may_be_remote`.

    Without a third of them, a quarter of the rest are still as far out as the median; and without
    any minority, one is.
    """
    return median_distance * (REGIME / size.sqrt()).clamp(max=GROSS / math.sqrt(MINORITY) / 2)


def remote_rows(
    distances: Tensor,
    size: Tensor,
    hostile: Tensor,
    factor: float = GROSS,
    least_spread: Tensor | None = None,
) -> Tensor:
    """Flag the remote ones among `distances` from a median, `(..., n)`; absent rows have zeros.

    `size` rows are present, and eps allows `hostile` of them.
    """
    flags, n = torch.zeros_like(distances, dtype=torch.bool), distances.shape[-1]
    if n < 3:
        return flags
    needed = may_be_remote(distances, size, factor)
    if devices.surely_none(needed):
        return flags
    each = size, hostile, distances.new_zeros(1) if least_spread is None else least_spread
    flat = distances.reshape(-1, n), *(value.expand(needed.shape).reshape(-1, 1) for value in each)
    step = in_blocks(_remote, profiles_at_once(distances))
    return where_needed(needed, flags.reshape(-1, n), step, *flat, factor).view(flags.shape)


def excess_of(found: Tensor, hostile: Tensor) -> Tensor:
    """The number of remote rows `found` if eps allows some but fewer, else zero: `(batch,)`."""
    return found.where((found > hostile) & (hostile > 0), 0)[:, 0]


def eps_too_low(eps: float, found: int, size: int, kept: int, what: str = "rows") -> str:
    """The warning for `found` far rows of `size`, where eps allows fewer."""
    if found + kept <= size:
        return (
            f"eps={eps:g} looks too low: {found} of {size} {what} are grossly remote from the "
            "rest, and were left out. If they are honest, pass eps=0 to keep them. If not, nearer "
            f"outliers may remain; raise eps above {found / size:.3g}"
        )
    # A quarter more covers the rounding, and the error of a count from a subsample.
    return (
        f"eps={eps:g} looks too low: about {found} of {size} {what} lie far from the rest, and "
        f"some were kept because eps allows fewer. If they are faults, pass "
        f"eps={1.25 * found / size:.2g}; if they are honest, pass eps=0"
    )
