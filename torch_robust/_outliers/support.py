"""Choose the rows that the metric is fitted to. No gradients.

Groups go first. Then the rows' tightest half is found, as the minimum covariance determinant does,
and grown again. That sheds scattered outliers, and needs several rows for each column.
"""

import math
from statistics import NormalDist
from typing import NamedTuple

import torch
from torch import Tensor

from torch_robust._backend.batching import where_needed
from torch_robust._backend.selection import kept_median
from torch_robust._filter.apart import MINORITY, NEIGHBOURS
from torch_robust._filter.budget import count
from torch_robust._filter.cloud import lengths_of
from torch_robust._filter.frame import Frame, axis_frame
from torch_robust._filter.search import Plan
from torch_robust._filter.steps import drop_along_directions, drop_heavy_tail
from torch_robust._filter.ties import untied_cells
from torch_robust._filter.whitening import (
    Table,
    Widening,
    c_step,
    nearest,
    squared_lengths,
    whitening_by,
)
from torch_robust._outliers.columns import Columns
from torch_robust._outliers.metric import LEAST_RIDGE
from torch_robust._outliers.split import shifted_group
from torch_robust._outliers.widening import each_on_its_own, widening_for

ROWS_PER_COLUMN = 3  # with fewer, the tightest half of any sample is nearly flat
REWEIGHTINGS = 2  # the second makes up for the first one's narrow start
READMITTED = 0.99  # the share of Gaussian rows that a reweighting takes in
SUBSET_RIDGE = 10.0**LEAST_RIDGE
# The support holds at least this share of the rows, unless eps says that fewer may be honest. It
# is the usual compromise between the bias of a larger share and the noise of a smaller one.
LEAST_SHARE = 0.75
# C-steps among the unsuspected rows, and then among all. Further ones swap few rows.
FIRST_STEPS, LATER_STEPS = 8, 2
# Smaller ties in every column may be a cluster of copies, which the added variance would hide.
COPIED_SHARE = 1 / 3


def table_of(columns: Columns, widening: Widening) -> Table:
    added = widening.scatter() + columns.floor[:, 0].diag_embed()
    return Table(columns.points, added, columns.centred, SUBSET_RIDGE)


def whitened_by(table: Table, subset: Tensor) -> Tensor:
    return whitening_by(table, subset)(table.points)


def _stepped(table: Table, rows: Tensor, subset: Tensor, size: Tensor) -> Tensor:
    return c_step(table.points, rows, whitening_by(table, subset), size)


def shortest(table: Table, rows: Tensor, size: Tensor) -> Tensor:
    """The only start. The tightest subset of all would often hold a tight cluster of outliers."""
    return nearest(rows, squared_lengths(table.points), size)


def tightened(table: Table, rows: Tensor, subset: Tensor, size: Tensor, steps: int) -> Tensor:
    """C-steps among the `rows`, until the `subset` stays as it is."""
    moving = size > 0
    for _ in range(steps):
        last, subset = subset, where_needed(moving, subset, _stepped, table, rows, subset, size)
        moving = (subset != last).any(-1)
    return subset


def reweighted(
    table: Table, rows: Tensor, unsuspected: Tensor, subset: Tensor, least: Tensor
) -> Tensor:
    """The `subset`, the `least` nearest `rows`, and the `unsuspected` that a Gaussian explains."""
    d = table.points.shape[-1]
    for _ in range(REWEIGHTINGS):
        whiten = whitening_by(table, subset)
        size, plain = count(subset).double(), squared_lengths(whiten(table.points))
        squares = plain.where(~subset, plain / (1 - plain / (size - 1)).clamp(min=SUBSET_RIDGE))
        # The cube root of Fisher's distribution is nearly normal, from two degrees on (Paulson).
        own, others = 2 / (9 * d), 2 / (9 * (size - d).clamp(min=2))
        # Tied rows are all near. They count as if they had the spread that was added for them.
        hidden = (whiten.matrix * (table.added @ whiten.matrix)).sum((-2, -1))
        ratios = (
            squares / (kept_median(squares.nan_to_num(0), unsuspected).maximum(hidden))[:, None]
        )
        roots = ratios ** (1 / 3) * (1 - own) / (1 - others)
        scores = ((1 - others) * roots - (1 - own)) / (own + others * roots.square()).sqrt()
        ordinary = unsuspected & (scores < NormalDist().inv_cdf(READMITTED))
        subset = subset | ordinary | nearest(rows, plain, least)
    return subset


def consistency(d: int) -> float:
    """What restores a Gaussian's covariance after reweighting has cut off its furthest rows."""
    spread = 2 / (9 * d)
    half = d / 2 * (1 - spread + NormalDist().inv_cdf(READMITTED) * math.sqrt(spread)) ** 3
    lost = math.exp(d / 2 * math.log(half) - half - math.lgamma(d / 2 + 1))
    return 1 / (1 - lost / READMITTED)


class Support(NamedTuple):
    rows: Tensor
    foreign: Tensor  # the others that surely form a group of their own


def frame_of(columns: Columns, usable: Tensor, eps: float) -> Frame:
    """The solver's frame, in which no spread counts as less than what is added for ties."""
    frame = axis_frame(columns.points.float(), usable, eps, columns.centred)
    added = columns.tie_spread.amax(-1, keepdim=True) / frame.unit[:, None, None]
    return frame._replace(least_spread=frame.least_spread.maximum(added.to(frame.points.dtype)))


def candidates(frame: Frame) -> Tensor:
    """All but the remote rows, and a heavy tail of long ones. Those never come back."""
    if not frame.most:
        return frame.bulk
    return drop_heavy_tail(frame, frame.bulk, lengths_of(frame.points), frame.least_spread)


def has_rows_to_concentrate(frame: Frame, rows: Tensor) -> Tensor:
    # Three scalars have a tightest half of two, which cannot be measured against each other.
    return (count(rows) >= max(ROWS_PER_COLUMN * frame.columns, 4)) & (frame.hostile > 0)


def _without_broken_rows(columns: Columns, frame: Frame, rows: Tensor) -> Tensor:
    """Drop a heavy tail of distances from a core of the `rows`, with nothing added for ties.

    The core keeps most of each tied column's other values, or it would be flat.
    """
    untied = untied_cells(columns.points * rows[..., None])[:, 0]
    counted = (columns.tie_spread[:, 0] > 0) & (untied >= NEIGHBOURS)
    fewest = untied.where(counted, count(rows)).amin(-1, keepdim=True)
    room = frame.room(rows).minimum((1 - LEAST_SHARE) * fewest).minimum(MINORITY * count(rows))
    table = table_of(columns, each_on_its_own(columns.tie_spread * ~counted[:, None]))
    core = tightened(table, rows, rows, count(rows) - room.long(), LATER_STEPS)
    lengths = lengths_of(whitened_by(table, core)).to(frame.points.dtype)
    return core | drop_heavy_tail(frame, rows, lengths, torch.ones_like(frame.least_spread))


def _table_with_relations(columns: Columns, frame: Frame, rows: Tensor) -> Table:
    """Rows that break a relation would hide it too, so they have no say in which ones hold."""
    tied = (columns.tie_spread > 0).any(-1)
    rows = where_needed(tied, rows, _without_broken_rows, columns, frame, rows)
    return table_of(columns, widening_for(columns, rows))


def _concentrated(columns: Columns, frame: Frame, rows: Tensor, unsuspected: Tensor) -> Tensor:
    size = count(frame.usable)
    half = (size + frame.columns + 1) // 2
    # Discrete rows have many halves that are nearly flat, so the first steps ignore relations.
    table = table_of(columns, each_on_its_own(columns.tie_spread))
    subset = tightened(table, unsuspected, shortest(table, unsuspected, half), half, FIRST_STEPS)
    table = _table_with_relations(columns, frame, unsuspected)
    subset = tightened(table, rows, subset, half, LATER_STEPS)
    least = (LEAST_SHARE * size).long().minimum(size - frame.hostile)
    return reweighted(table, rows, unsuspected, subset, least)


def _without_cluster(columns: Columns, frame: Frame, chosen: Support) -> Support:
    rows, shared = chosen.rows, columns.tie_spread.amin(-1, keepdim=True)
    columns = columns._replace(
        tie_spread=columns.tie_spread - shared.where(shared < COPIED_SHARE, 0)
    )
    white = whitened_by(_table_with_relations(columns, frame, rows), rows)
    group = shifted_group(white, rows, frame.room(rows), frame.most)
    return Support(rows & ~group.suspected, chosen.foreign | group.sure)


def choose_support(columns: Columns, frame: Frame, rows: Tensor, plan: Plan) -> Support:
    """The most typical of the candidate `rows`."""
    n, d = columns.points.shape[-2:]
    chosen = Support(rows, torch.zeros_like(rows))
    if not frame.most:
        return chosen
    if n > d + 2 and columns.centred:
        chosen = _without_cluster(columns, frame, chosen)
        # A cluster that went may have hidden another.
        again = chosen.foreign.any(-1, keepdim=True) & (frame.room(chosen.rows) > 1)
        chosen = where_needed(again, chosen, _without_cluster, columns, frame, chosen)
    support = drop_along_directions(frame, chosen.rows, plan, []).kept
    if n >= ROWS_PER_COLUMN * d:
        tall = has_rows_to_concentrate(frame, rows)
        support = where_needed(tall, support, _concentrated, columns, frame, rows, support)
    return Support(support, chosen.foreign & ~support)
