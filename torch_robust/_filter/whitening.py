"""A geometry that ignores the columns' scales and correlations, and the C-step. No gradients.

Tensors here lead with one batch dimension.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torch_robust._backend import devices
from torch_robust._backend.devices import TINY
from torch_robust._backend.sorting import descending_order
from torch_robust._filter.apart import NEIGHBOURS
from torch_robust._filter.budget import count, drop
from torch_robust._filter.cloud import cloud_of
from torch_robust._filter.frame import Frame
from torch_robust._filter.search import Plan, search, starting_rows

RIDGE = 1e-4  # of each variance; keeps float32's rounding in dependent columns from looking far


class Whitening(NamedTuple):
    centre: Tensor  # (batch, 1, d)
    matrix: Tensor  # (batch, d, d)

    def __call__(self, points: Tensor) -> Tensor:
        return (points - self.centre) @ self.matrix


class Widening(NamedTuple):
    """What a covariance gains for categories, whose rarer values would otherwise be far out."""

    variances: Tensor  # (batch, 1, d), in each column on its own
    steps: Tensor  # (batch, k, d), along which columns change together

    def scatter(self) -> Tensor:
        return self.variances[:, 0].diag_embed() + self.steps.mT @ self.steps


class Table(NamedTuple):
    """Rows, and what the covariance of any subset of them gains."""

    points: Tensor  # (batch, n, d)
    added: Tensor  # (batch, d, d)
    centred: bool
    ridge: float = 0  # a share of each of the subset's own variances


def rows_to_whiten(columns: int) -> int:
    """With fewer rows the core of any sample is nearly flat, and the others all look far."""
    return 2 * columns + NEIGHBOURS


def _whitening(centre: Tensor, covariance: Tensor) -> Whitening:
    factor = torch.linalg.cholesky_ex(covariance).L
    identity = torch.eye(factor.shape[-1], dtype=factor.dtype, device=factor.device)
    return Whitening(centre, torch.linalg.solve_triangular(factor, identity, upper=False).mT)


def whitening_by(table: Table, subset: Tensor) -> Whitening:
    """The map that gives the `subset` zero mean, and unit covariance once that is widened."""
    cloud = cloud_of(table.points, subset, table.centred)
    scatter = cloud.scatter()
    ridge = table.ridge * scatter.diagonal(dim1=-2, dim2=-1).diag_embed()
    return _whitening(cloud.centre, scatter + ridge + table.added)


def squared_lengths(vectors: Tensor) -> Tensor:
    return vector_norm(vectors, dim=-1).square().nan_to_num(math.inf)


def nearest(rows: Tensor, squares: Tensor, size: Tensor) -> Tensor:
    """The `size` of the `rows` with the least `squares`."""
    return drop(rows, squares + 1, (count(rows) - size).clamp(min=0))


def c_step(points: Tensor, rows: Tensor, whiten: Whitening, size: Tensor) -> Tensor:
    """The `size` of the `rows` that are nearest to the subset that `whiten` was fitted to.

    Their covariance is smaller still, as in Rousseeuw and Van Driessen's FAST-MCD.
    """
    return nearest(rows, squared_lengths(whiten(points)), size)


def _rare_categories(
    untied: Tensor, rare: Tensor, size: Tensor, scatter: Tensor, variances: Tensor
) -> Tensor:
    """The scatter that puts each `rare` category about one unit out.

    Its step is added in its own column, and along what goes with it in the others: a rare level of
    a one-hot code also turns the common levels off.
    """
    squares = (size / untied.clamp(min=1)).where(rare, 0)  # steps, in deviations
    return Widening(squares * variances, (squares.sqrt() / variances.sqrt()).mT * scatter).scatter()


def core_whitening(frame: Frame, kept: Tensor) -> Whitening:
    """The map that gives a core of the kept rows zero mean and unit covariance.

    The core leaves out as many rows as may still go, so that they cannot mask themselves. It is
    found by one C-step.
    """
    cloud = cloud_of(frame.points, kept, frame.centred)
    scatter = cloud.scatter()
    variances = scatter.diagonal(dim1=-2, dim2=-1)[:, None]
    variances = variances.where(variances > TINY, 1)
    added = (RIDGE * variances[:, 0]).diag_embed()
    size, untied = count(kept), frame.surely_untied(kept)
    room = frame.room_among(size)
    rare = untied <= 2 * room[:, None]  # a core could leave most of such a category out
    if not devices.surely_none(rare):
        added = added + _rare_categories(untied, rare, cloud.size, scatter, variances)
    whiten = _whitening(cloud.centre, scatter + added)
    core = c_step(frame.points, kept, whiten, size - room)
    return whitening_by(Table(frame.points, added, frame.centred), core)


def search_longest(
    frame: Frame, kept: Tensor, white: Tensor, lengths: Tensor, plan: Plan
) -> tuple[Tensor, Tensor]:
    """The directions along which the rows outside the core are widest; all rows' projections.

    A row of the core is a combination of the others, once whitened, so it could not be held out.
    """
    most = max(frame.most, 1)
    picks = descending_order(lengths[:, 0].where(kept, -1))[:, None, :most]
    ranks = torch.arange(most, device=kept.device)
    longest = white.gather(-2, picks.mT.expand(-1, -1, white.shape[-1]))
    outer = cloud_of(longest, ranks < frame.room(kept), centred=False)
    # Faults of one kind lie along one direction, and whitening makes it stand out within few steps.
    plan = Plan(wide=4, tailed=0, skewed=0, steps=3, shifts=plan.shifts)
    starts = starting_rows(outer, ranks.expand(len(kept), -1), plan)
    directions, held_out, _ = search(outer, outer.lengths(), starts, plan)

    projections, picks = directions @ white.mT, picks.expand_as(held_out)
    held_out = held_out.where(outer.mask.mT > 0, projections.gather(-1, picks))
    return directions, projections.scatter(-1, picks, held_out)
