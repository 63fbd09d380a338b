"""Put rows in a frame where arithmetic is safe, and set the remote ones aside. No gradients.

Tensors here lead with one batch dimension.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torch_robust._backend import devices
from torch_robust._backend.devices import FURTHEST, TINY, widest_dtype
from torch_robust._backend.gram import Gram, squared_distances
from torch_robust._backend.selection import centre_of
from torch_robust._backend.sorting import ascending
from torch_robust._filter.apart import GROSS
from torch_robust._filter.budget import count, hostile_counts
from torch_robust._filter.remote import excess_of, huge_distance, remote_rows, typical
from torch_robust._filter.ties import counts_in_ones, untied_cells, usual_step, without_rounding
from torch_robust._inputs.options import hostile_rows

# Added to the Gram diagonal for each row, relative to it; covers float32's rounding.
JITTER = 2.0**-21


class Frame(NamedTuple):
    """A batch of samples about a robust origin, in units of a typical row's distance from it."""

    points: Tensor  # (batch, n, m); zero in unusable rows, and no longer than about FURTHEST
    usable: Tensor  # (batch, n), the real and finite rows; none where those are no majority
    size: Tensor  # (batch, 1), their number
    remote: Tensor  # (batch, n), the usable rows that go whatever eps allows
    hostile: Tensor  # (batch, 1), how many rows eps allows
    least_spread: Tensor  # (batch, 1, 1), half the step of discrete data, as for a fair coin
    untied: Tensor  # (batch, 1, m), the usable rows that are off the origin on each axis
    origin: Tensor  # (batch, d), in the data; zeros where the axes are not the data's own
    unit: Tensor  # (batch,), the length, in the data, of 1 in the frame
    eps: float
    most: int  # no item's `hostile` is greater
    columns: int  # of the data
    own_axes: bool  # whether the axes are the data's columns
    centred: bool  # False if the mean is known to be zero

    @property
    def bulk(self) -> Tensor:
        return self.usable & ~self.remote

    @property
    def excess(self) -> Tensor:
        return excess_of(count(self.remote), self.hostile)

    def place(self, x: Tensor) -> Tensor:
        """Other rows of the data as points. Very remote ones may overflow."""
        return (x - self.origin[:, None]).div_(self.unit[:, None, None].to(self.points.dtype))

    def surely_untied(self, kept: Tensor) -> Tensor:
        """`untied` among the `kept` rows, if every row that went was untied."""
        return (self.untied - (self.size - count(kept))[:, None]).clamp(min=0)

    def room(self, kept: Tensor) -> Tensor:
        """How many more rows may go, `(batch, 1)`."""
        return self.room_among(count(kept))

    def room_among(self, size: Tensor) -> Tensor:
        """`room`, for kept rows that have been counted."""
        return (self.hostile - self.size + size).clamp(min=0)


def finite_rows(x: Tensor) -> Tensor:
    """`x.isfinite().all(-1)`, without a flag for each cell."""
    if devices.on_host(x) and math.isfinite(x.sum()):
        return x.new_ones(x.shape[:-1], dtype=torch.bool)
    least, greatest = x.aminmax(dim=-1)
    return (least > -math.inf) & (greatest < math.inf)


def finite_majority(finite: Tensor, mask: Tensor | None) -> Tensor:
    """The real rows that are `finite`; none where they are not most of the real rows."""
    if mask is None:
        return finite & (count(finite) > finite.shape[-1] // 2)
    return finite & mask & (2 * count(finite & mask) > count(mask))


class Centred(NamedTuple):
    """Everything is halved, so that no difference can overflow."""

    halves: Tensor  # (batch, n, d), of the data; the origin stands in for unusable rows
    origin: Tensor  # (batch, 1, d)
    cells: Tensor  # their difference, with zeros for ties


def about_medians(halves: Tensor, usable: Tensor, centred: bool) -> Centred:
    """About the `usable` rows' medians, or about zero if they are not to be `centred`."""
    origin = centre_of(halves, usable) if centred else torch.zeros_like(halves[:, :1])
    if not devices.surely_none(~usable):
        halves = halves.where(usable[..., None], origin)
    return Centred(halves, origin, without_rounding(halves - origin, origin))


def _with_remote_cells(remote: Tensor, distances: Tensor, size: Tensor, hostile: Tensor) -> Tensor:
    """Add the rows that are remote in one column's own units, unless half would then be gone.

    A column is one of many, and honest ones often have tight modes, so the factor is squared. With
    fewer rows than columns, some would look remote by chance.
    """
    in_columns = remote_rows(distances.mT, size[:, None], hostile[:, None], GROSS**2)
    if devices.surely_none(in_columns):
        return remote
    either = remote | in_columns.any(1)
    return either.where((2 * count(either) < size) & (size >= distances.shape[-1]), remote)


def axis_frame(x: Tensor, mask: Tensor | None, eps: float, centred: bool = True) -> Frame:
    """A frame with the data's own axes, about the columns' medians."""
    n, d = x.shape[-2:]
    halves = x.to(devices.matmul_dtype(x)) / 2
    usable = finite_majority(finite_rows(halves), mask)
    size = count(usable)
    hostile = hostile_counts(eps, size)
    halves, origin, cells = about_medians(halves, usable, centred)

    distances = cells.abs()
    peaks, untied = distances.amax(-1), untied_cells(cells)
    unit = typical(peaks)
    points = cells / unit.maximum(peaks / FURTHEST)[..., None]
    whole_step = counts_in_ones(halves, distances) / (2 * unit)
    step = whole_step.maximum(usual_step(distances, untied, size, hostile) / unit)
    remote = peaks > huge_distance(peaks, unit, size)
    if eps > 0:
        remote = remote | remote_rows(
            vector_norm(points, dim=-1), size, hostile, GROSS, whole_step / 2
        )
        if n >= d > 1:
            remote = _with_remote_cells(remote, distances, size, hostile)
    return Frame(
        points,
        usable,
        size,
        remote,
        hostile,
        least_spread=(step[:, None] / 2).clamp(min=TINY**0.5),
        untied=untied,
        origin=2 * origin[:, 0],
        unit=2 * unit[:, 0].to(widest_dtype(x)),
        eps=eps,
        most=hostile_rows(eps, n),
        columns=d,
        own_axes=True,
        centred=centred,
    )


def _about_central_row(products: Tensor, usable: Tensor) -> Tensor:
    """The products of the rows less the one that is nearest to half of the others."""
    squares = ascending(squared_distances(products).where(usable[:, None], math.inf))
    to_half = squares.cumsum(-1).take_along_dim(count(usable)[:, None] // 2, -1)
    central = to_half.where(usable[..., None], math.inf).argmin(-2, keepdim=True)
    with_central = products.take_along_dim(central, -2)
    return products - with_central - with_central.mT + with_central.take_along_dim(central, -1)


def span_frame(
    rows: Gram, mask: Tensor | None, eps: float, columns: int, dtype: torch.dtype
) -> Frame:
    """A frame of n axes that keeps the distances between rows, with the most central at zero.

    Its points are the Cholesky factor of the rows' Gram matrix.
    """
    n = rows.units.shape[-1]
    usable = finite_majority(rows.units.isfinite(), mask)
    size = count(usable)
    hostile = hostile_counts(eps, size)

    # Bring every row to one unit, and shorten those that are further out than FURTHEST.
    norms = rows.products.diagonal(dim1=-2, dim2=-1).sqrt()
    distances = (rows.units * norms).where(usable, 0)
    scale = typical(distances)
    ratio = (rows.units / scale).minimum(FURTHEST / norms).where(distances > 0, 0)
    products = rows.products * ratio[:, :, None] * ratio[:, None, :]

    rounding = JITTER * products.diagonal(dim1=-2, dim2=-1)
    products = _about_central_row(products, usable)
    squares = products.diagonal(dim1=-2, dim2=-1)
    untied = usable & (squares > rounding)
    lengths = squares.where(untied, 0).sqrt()
    unit = typical(lengths)
    jitter = size.clamp(min=1) * JITTER * (squares + unit**2) + rounding
    factor = torch.linalg.cholesky_ex(products + jitter.diag_embed()).L
    points = factor / unit.maximum(lengths / FURTHEST)[..., None]

    remote = distances > huge_distance(distances, scale, size)
    if eps > 0:
        remote = remote | remote_rows(lengths, size, hostile)
    return Frame(
        points.where(untied[..., None], 0).to(dtype),
        usable,
        size,
        remote & usable,
        hostile,
        least_spread=torch.full_like(unit[:, None], TINY**0.5, dtype=dtype),
        untied=count(untied)[:, None].expand(-1, -1, n).to(dtype),
        origin=torch.zeros_like(points[:, 0]),
        unit=(scale * unit)[:, 0],
        eps=eps,
        most=hostile_rows(eps, n),
        columns=columns,
        own_axes=False,
        centred=True,
    )
