"""Give each column a unit of its own, ties and constants included. No gradients.

Tensors lead with one batch dimension, and a value for each column is `(batch, 1, d)`.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_robust._backend import devices
from torch_robust._backend.devices import FURTHEST
from torch_robust._backend.selection import middle
from torch_robust._backend.sorting import ascending
from torch_robust._filter.apart import GROSS, MINORITY
from torch_robust._filter.budget import count, hostile_counts
from torch_robust._filter.frame import about_medians
from torch_robust._filter.remote import typical
from torch_robust._filter.ties import largest_tie, untied_cells

# Values held by no more than this share of the rows are odd, and not a category: flagging them
# all costs half of the default false-alarm rate.
RARE = 0.005
# A unit that hostile rows alone may have set is believed up to this many times the largest unit
# that they cannot have. Columns of one table, such as counts beside rates, do differ that much.
WIDEST_UNIT = 1e3
# The least deviation, in units. It is some ten times float32's rounding.
LEAST_DEVIATION = 1e-6


class Columns(NamedTuple):
    points: Tensor  # (batch, n, d), about `origin` in `unit`s; zero in unusable rows
    origin: Tensor
    unit: Tensor
    floor: Tensor  # a variance in units, for the spread that rounding hides
    tie_spread: Tensor  # the share of the rows that tie, times the others' typical distance
    centred: bool  # False if the mean is known to be zero


def _commonest(values: Tensor, usable: Tensor, hostile: Tensor) -> tuple[Tensor, Tensor]:
    """Each column's commonest value, and the share of the rows that repeat it.

    Copies of a whole row repeat in every column. They do not count as far as they may be a hostile
    minority.
    """
    size = count(usable)[:, None].clamp(min=1)
    ordered = ascending(values.mT.where(usable[:, None], -math.inf).contiguous())
    equal, position = largest_tie(ordered, size).max(-1, keepdim=True)
    repeats = equal.mT - 1
    copies = repeats.amin(-1, keepdim=True).minimum(hostile).minimum(MINORITY * size)
    return ordered.gather(-1, position).mT, (repeats - copies).double() / (size - copies)


def _typical(cells: Tensor) -> Tensor:
    return typical(cells.abs().mT.contiguous()).mT


def _sparse_unit(unit: Tensor, ties: Tensor, untied: Tensor) -> Tensor:
    """`(batch, 1, 1)`: the usual unit if most columns are sparse, as pixels are; else next to zero.

    A leading zero settles a draw the second way.
    """
    return middle(pad(ties * unit, (1, 0)), pad(untied > 1, (1, 0), value=True))[0][..., None]


def _median_unit(unit: Tensor, columns: Tensor) -> Tensor:
    """`(batch, 1, 1)`: of the marked `columns`; zero without any."""
    return middle(unit, columns)[0][..., None].nan_to_num(posinf=0)


def _expected_step(
    cells: Tensor, unit: Tensor, seldom: Tensor, size: Tensor, largest: Tensor
) -> Tensor:
    """`(batch, 1, 1)`: a change to expect in a column that `seldom` or never changes, or zero.

    With fewer rows than columns, one sparse column makes that likely of others: among thousands of
    genes, some show in one sample alone. Nor are changes odd that over RARE of the rows have.
    """
    untied = untied_cells(cells)
    sparse = ((untied > 0) & (2 * untied < size)).any(-1, keepdim=True)
    changed_rows = ((cells != 0) & seldom).any(-1, keepdim=True).sum(-2, keepdim=True)
    expected = sparse & (size < cells.shape[-1]) | (changed_rows > (RARE * size).clamp(min=1))
    usual = _median_unit(unit, (untied > 0) & ~seldom)
    return expected * _median_unit(unit, seldom).minimum(GROSS * largest).maximum(usual)


def standardise(x: Tensor, usable: Tensor, eps: float, centred: bool) -> Columns:
    """A column's unit is its median distance from the origin, over the rows that have any.

    That is 1 for zeros and ones. A column with no unit to show borrows that of sparse columns, or
    the step to expect of it, or else gets the finest, so that any change in it is far out.
    """
    halves = x.to(devices.at_least_float32(x.dtype)) / 2
    halves, origin, cells = about_medians(halves, usable, centred)
    size = count(usable)[:, None].clamp(min=1)
    hostile = hostile_counts(eps, size)
    mode, ties = _commonest(halves, usable, hostile)

    cells = cells.double()
    # A tie that lies just beside the origin would set the unit, however wide the other values are.
    others = cells.where((halves != mode) | (ties == 0), 0)
    without_tie = _typical(others).where(untied_cells(others) > size / 4, 0)
    unit, untied = _typical(cells).maximum(without_tie / GROSS), untied_cells(cells)
    largest = unit.where(untied > hostile, 0).amax(-1, keepdim=True)
    unit = unit.minimum(WIDEST_UNIT * largest.where(largest > 0, math.inf))

    origin = origin.double()
    smallest = unit.where(untied > 0, math.inf).amin(-1, keepdim=True).nan_to_num(posinf=1)
    finest = torch.maximum(
        LEAST_DEVIATION * smallest, torch.finfo(torch.float32).eps / 2 * origin.abs()
    )
    seldom = (untied > 0) & (untied <= (RARE * size).clamp(min=1)) & (2 * untied < size)
    borrowed = _sparse_unit(unit, ties, untied).maximum(finest)
    borrowed = borrowed.maximum(_expected_step(cells, unit, seldom, size, largest))
    rare = seldom & (borrowed < unit)
    lacking = rare | (untied == 0)
    unit = borrowed.where(lacking, unit)

    rounding = (torch.finfo(halves.dtype).eps * origin / unit) ** 2 + LEAST_DEVIATION**2
    constant = ((finest / unit) ** 2).where(lacking, 0)
    points = ((halves - origin) / unit).clamp(-FURTHEST, FURTHEST)
    tie_spread = (1 - constant).sqrt().where(lacking, ties * (without_tie / unit).clamp(min=1))
    return Columns(points, 2 * origin, 2 * unit, rounding + constant, tie_spread, centred)
