"""Fit a distance and a cutoff to contaminated rows, or to a subsample of a long sample.

No gradients. Tensors here lead with one batch dimension, and are on a device that has float64.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_robust._backend.batching import where_needed
from torch_robust._backend.memory import row_blocks
from torch_robust._filter.apart import MINORITY
from torch_robust._filter.budget import count, drop, hostile_counts
from torch_robust._filter.draw import drawn_rows
from torch_robust._filter.frame import finite_majority, finite_rows
from torch_robust._filter.long_samples import (
    item_by_item,
    over_all_rows,
    subsample_eps,
    subsample_size,
    worth_subsampling,
)
from torch_robust._filter.remote import excess_of
from torch_robust._filter.search import Plan
from torch_robust._outliers.columns import standardise
from torch_robust._outliers.cutoff import cutoffs, trusted_rows
from torch_robust._outliers.metric import Metric, fit_metric
from torch_robust._outliers.support import (
    candidates,
    choose_support,
    consistency,
    frame_of,
    has_rows_to_concentrate,
)

# The subsample is as large as a mean's at this eps, with 16 rows or more for each column. The rows
# that a distance needs do not depend on the caller's eps.
SIZED_FOR = 0.1


@dataclass(frozen=True)
class Options:
    eps: float
    level: float
    shifts: Tensor | None  # as in `Plan`
    centred: bool = True  # False if the mean is known to be zero


class Fit(NamedTuple):
    """The operators give these by position, so only ever append."""

    location: Tensor  # (*batch, d)
    scale: Tensor  # (*batch, d)
    axes: Tensor  # (*batch, min(n, d), d), as in `Metric`
    cutoff: Tensor  # (*batch,), a distance, for new rows
    support: Tensor  # (*batch, n), the typical rows; none if the fit failed
    flagged: Tensor  # (*batch, n), each row judged as if it had been left out
    excess: Tensor  # (*batch,), as in `Frame`


class Solution(NamedTuple):
    """A fit, and how its metric follows from the support's covariance S where nothing ties.

    That is `factor * ((1 - shrinkage) * S + shrinkage * diag(S) + diag(floor))`.
    """

    fit: Fit
    squares: Tensor  # (batch, n), each row's squared distance as if it had been left out
    remote: Tensor  # (batch, n)
    shrinkage: Tensor  # (batch,)
    floor: Tensor  # (batch, d)
    factor: Tensor  # (batch,)


def solve(x: Tensor, mask: Tensor | None, options: Options) -> Solution:
    usable = finite_majority(x.isfinite().all(-1), mask)
    columns = standardise(x, usable, options.eps, options.centred)
    frame = frame_of(columns, usable, options.eps)
    rows = candidates(frame)
    plan = Plan(wide=2, tailed=0, skewed=10, shifts=options.shifts)
    support, foreign = choose_support(columns, frame, rows, plan)
    measured = fit_metric(columns, support, support)
    trusted = rows
    if frame.most:
        trusted = trusted_rows(measured, rows, support, foreign, frame.room(rows))
        # The rows that eps vouches for have a say in the ridge, or a plane that holds only the
        # support would put some of them, and so the cutoff, infinitely far.
        judges = support & trusted | drop(rows, measured.squares, frame.room(rows))
        stale, support = (judges != support).any(-1), support & trusted
        measured = where_needed(stale, measured, fit_metric, columns, support, judges)

    # Reweighting cuts off a Gaussian's tails, which tied columns do not have.
    cut = has_rows_to_concentrate(frame, rows) * (1 - columns.tie_spread.mean(-1)).clamp(min=0)
    factor = 1 + cut * (consistency(x.shape[-1]) - 1)
    measured = measured._replace(squares=measured.squares / factor, scores=measured.scores / factor)
    new, own = cutoffs(measured, trusted, support, options.level)
    flagged = (measured.scores > own) | ~usable
    metric, ridge = measured.metric, measured.ridge[:, 0, 0]
    # The tightest rows crowd around a large tie, and would understate the data's covariance.
    fit = Fit(
        location=(columns.origin + metric.centre * columns.unit)[:, 0],
        scale=(metric.scale * columns.unit)[:, 0] * factor.sqrt(),
        axes=metric.axes,
        cutoff=new[:, 0].sqrt(),
        support=trusted.where(columns.tie_spread.amax(-1) > MINORITY, support),
        flagged=flagged if mask is None else flagged & mask,
        excess=frame.excess,
    )
    floor = (columns.floor * columns.unit**2)[:, 0]
    return Solution(fit, measured.squares, frame.remote, ridge / (1 + ridge), floor, factor[:, 0])


def _squares(x: Tensor, fit: Fit) -> Tensor:
    """`(1, n)`: the squared distances of the rows of x, `(n, d)`."""
    metric = Metric(fit.location[:, None], fit.scale[:, None], fit.axes)
    squares = fit.cutoff.new_empty(1, len(x))
    for rows in row_blocks(x):
        squares[:, rows] = torch.linalg.vector_norm(metric.whiten(x[rows]), dim=-1) ** 2
    return squares.nan_to_num(math.inf, math.inf)


def _solve_item(x: Tensor, options: Options) -> Solution:
    eps, size = options.eps, subsample_size(x.shape[-1], SIZED_FOR)
    finite = finite_rows(x)
    usable = finite_majority(finite[None], None)
    picks = drawn_rows(x, finite, size, options.shifts).clamp(min=0)
    part = solve(x[picks][None], None, replace(options, eps=subsample_eps(eps, size)))

    squares = _squares(x, part.fit)
    # The other rows fare like the rows of the subsample that are as far out.
    reach = part.squares.where(part.fit.support, 0).amax()
    support = (squares <= reach).index_copy(-1, picks, part.fit.support)
    flagged = (squares > part.fit.cutoff**2).index_copy(-1, picks, part.fit.flagged)
    nearest_remote = part.squares.where(part.remote, math.inf).amin()
    half_way = (nearest_remote * part.squares.where(~part.remote, 0).amax()).sqrt()
    remote = usable & (squares >= half_way.fmin(nearest_remote))
    excess = excess_of(count(remote), hostile_counts(eps, count(usable)))
    fit = part.fit._replace(support=support & usable, flagged=flagged | ~usable, excess=excess)
    return part._replace(
        fit=fit, squares=squares.index_copy(-1, picks, part.squares), remote=remote
    )


def _padded(found: Solution, real: Tensor) -> Solution:
    fit, (k, d) = found.fit, found.fit.axes.shape[-2:]
    support, flagged, squares, remote = (
        over_all_rows(values, real)
        for values in (fit.support, fit.flagged, found.squares, found.remote)
    )
    fit = fit._replace(axes=pad(fit.axes, (0, 0, 0, d - k)), support=support, flagged=flagged)
    return found._replace(fit=fit, squares=squares, remote=remote)


def solve_any_length(x: Tensor, mask: Tensor | None, options: Options) -> Solution:
    """As `solve`. Each item of a long batch is fitted on its real rows, as in its own call."""
    if not worth_subsampling(x, mask, SIZED_FOR):
        return solve(x, mask, options)
    return item_by_item(
        x,
        mask,
        SIZED_FOR,
        by_subsample=lambda rows: _solve_item(rows, options),
        whole=lambda rows, real: solve(rows, real, options),
        padded=_padded,
    )
