"""Search all the rows of a long sample, where its subsample has too few for each column.

A direction that n rows fix in d columns is off by about sqrt(d / n), and subtle attacks hide in
that error. No gradients. This is for a batch of one.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_robust._backend.batching import where_needed
from torch_robust._backend.devices import known_true
from torch_robust._backend.memory import row_blocks
from torch_robust._backend.ranks import ALONE, Ranks
from torch_robust._backend.selection import middle
from torch_robust._filter.budget import count, count_among_many, drop_among_many
from torch_robust._filter.cloud import Cloud, cloud_of, lengths_of
from torch_robust._filter.draw import picked
from torch_robust._filter.fences import Fenced, fences_of, overshoot_of, spare
from torch_robust._filter.frame import Frame
from torch_robust._filter.search import Found, Plan, Survey, search, survey, without_dropped
from torch_robust._filter.steps import (
    Task,
    View,
    drop_clusters_along,
    drop_groups,
    drop_strays,
    gaussian_tests,
)
from torch_robust._inputs.options import hostile_rows

MODERATE = 2.0**10  # units within this factor of one leave float32 all the range that it needs
NEAR_ZERO = 16  # lengths; rows that far from zero lose 8 bits of their squares to the centre
SEARCHES = 2  # as in `_drop_along_directions_twice`


class Points(NamedTuple):
    values: Tensor  # (1, n, d)
    unit: Tensor  # the length, among them, of 1 in the subsample's frame


def all_points(x: Tensor, frame: Frame, kept: Tensor, tame: Tensor, ranks: Ranks = ALONE) -> Points:
    """The `kept` rows in the subsample's `frame`. They are `tame` if none of x is huge or NaN.

    If they are, and need no frame, x itself serves, which saves a copy.
    """
    unit = frame.unit.to(frame.points.dtype)
    near = frame.origin.norm() < NEAR_ZERO * middle(lengths_of(frame.points).flatten())[0] * unit
    as_it_is = x.dtype == frame.points.dtype and x.is_contiguous()
    serves = tame & near & (unit > 1 / MODERATE) & (unit < MODERATE) & as_it_is
    if known_true(ranks.stacked(serves).all()):
        return Points(x[None], unit)
    points = frame.points.new_empty(1, *x.shape)
    for rows in row_blocks(x):
        points[:, rows] = frame.place(x[None, rows]).masked_fill_(~kept[:, rows, None], 0)
    return Points(points, torch.ones_like(unit))


def search_all_rows(x: Tensor, fenced: Fenced, eps: float, task: Task) -> Tensor:
    """The rows that stay, `(1, n)`, in one process. It sorts them all along the directions."""
    choice, usable, remote, hostile, tame, subsample, _ = fenced
    most = hostile_rows(eps, len(x))
    frame = subsample._replace(
        usable=usable, size=count(usable), remote=remote, hostile=hostile, eps=eps, most=most
    )
    frame = frame._replace(untied=subsample.untied * frame.size / subsample.size.clamp(min=1))

    def searched(kept: Tensor) -> Tensor:
        points, unit = all_points(x, frame, kept, tame)
        whole = frame._replace(points=points, least_spread=frame.least_spread * unit)
        kept, seen = drop_groups(whole, kept, task.long_plan, [], by_axes=False)
        return gaussian_tests(whole, kept, seen, task)

    needed = (frame.room(choice.kept) > 0) & usable.any()
    return where_needed(needed, choice.kept, searched, choice.kept)


def _surveyed(
    points: Points, kept: Tensor, drawn: Tensor, fenced: Fenced, plan: Plan, ranks: Ranks
) -> tuple[Survey, Tensor]:
    """The `drawn` rows along the directions that all `kept` rows give; this rank's projections."""
    frame, picks, own = fenced.subsample, fenced.picks, fenced.picks >= 0
    cloud = cloud_of(points.values, kept, frame.centred, ranks)
    projections = []

    def together(_: Cloud, __: Tensor, drawn_starts: Tensor, plan: Plan) -> Found:
        starts = kept.new_zeros(1, plan.directions, kept.shape[-1])
        starts[..., picks[own]] = drawn_starts[..., own]
        found = search(cloud, cloud.lengths(), starts, plan)
        projections.append(found.projections / points.unit)
        of_drawn = picked(projections[0][0].mT, picks, ranks).mT[None]
        return Found(found.directions, of_drawn, found.trace / points.unit**2)

    seen = survey(frame.points, drawn, frame.centred, plan, together)
    return seen._replace(searched=float(cloud.size / count(drawn).clamp(min=1))), projections[0]


def search_all_ranks(x: Tensor, fenced: Fenced, task: Task, ranks: Ranks) -> Tensor:
    """The rows of this rank that stay, `(1, n)`.

    Ranks cannot sort all rows without sending each other a value for every one. So they climb
    together, which takes only sums, and judge the subsample along those directions. Fences then
    carry that verdict to the other rows.
    """
    frame, picks, kept = fenced.subsample, fenced.picks, fenced.choice.kept
    points = all_points(x, frame, kept, fenced.tame, ranks)
    for searches in range(1, SEARCHES + 1):
        room = fenced.hostile - count_among_many(fenced.usable & ~kept, ranks)
        if room <= 0:
            break
        drawn = picked(kept.mT, picks, ranks).mT
        seen, projections = _surveyed(points, kept, drawn, fenced, task.long_plan, ranks)
        left = drop_strays(frame, drop_clusters_along(frame, drawn, seen), seen.along_widest)
        last = searches == SEARCHES or not ranks.total((left != drawn).any())
        if last:
            left = gaussian_tests(frame, left, without_dropped(seen, left), task)
        view = View(seen.projections, seen.project, frame.least_spread)
        overshoot = overshoot_of(fences_of([view], left, drawn & ~left), [projections])
        kept = drop_among_many(kept, spare(overshoot, picks, left) - 1, room, ranks)
        if last:
            break
    return kept
