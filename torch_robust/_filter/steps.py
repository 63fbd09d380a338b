"""The filter's steps, in the order of docs/method.md. No gradients.

Steps 1 and 2, the centring and the remote rows, come with the `Frame`. Only step 8 assumes a
distribution. Tensors here lead with one batch dimension.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_robust._backend import devices
from torch_robust._backend.batching import in_blocks, unless_ruled_out, where_needed
from torch_robust._backend.devices import TINY
from torch_robust._backend.memory import items_at_once
from torch_robust._backend.selection import centre_of
from torch_robust._filter.apart import (
    FAR,
    FEWEST_FOR_TAIL,
    Profiles,
    cluster,
    cluster_or_heavy_tail,
    heavy_tail,
    stands_apart,
)
from torch_robust._filter.budget import count, drop
from torch_robust._filter.cloud import cloud_of, lengths_of, weights_of
from torch_robust._filter.frame import Frame, axis_frame
from torch_robust._filter.gaussian import Gaps, blur_of, caution, crowded, trimmed, tuned_beta
from torch_robust._filter.remote import excess_of
from torch_robust._filter.search import Plan, Survey, survey, without_dropped
from torch_robust._filter.shape import belief_in_gaussian, skew_of_columns, testable
from torch_robust._filter.stray import strays
from torch_robust._filter.whitening import core_whitening, rows_to_whiten, search_longest

# With no more columns than this, too few directions exist to tell honest shapes from an attack.
FEW_COLUMNS = 3
# With more, the margin along a direction falls by this factor, to 3.5 spreads. A nearer group
# moves a mean little more than it moves a median. In length and once whitened it rises by as much,
# since those set many honest clusters apart.
LENIENCE = 1.5
WIDEST_MARGIN = 2  # in a column; a value twelve deviations out is then still found
# Along a narrow direction a group must also be far in top deviations, or else this many of its own
# spreads out, which the classes of real data sets seldom are.
CLEAR = 6.0
# No spread counts as less than this share of the top deviation, or of the median length. A group
# that is only far on a finer scale does next to no harm.
FINEST = 0.2
# The most values that the steps hold at once for each cell of a sample, and besides for each row.
CELL_VALUES, ROW_VALUES = 6, 110


@dataclass(frozen=True)
class Task:
    """What differs between the mean and the covariance, and the caller's options.

    Both functions take a survey, the rows to count, and the blur of the smoothing.
    """

    plan: Plan
    long_plan: Plan  # for a search among all the rows of a long sample
    gaps: Callable[[Survey, Tensor, Tensor], Gaps]
    disagreement: Callable[[Survey, Tensor, Tensor], Tensor]  # (batch, k, 1), in the frame's units
    beta: float | None
    diagnose: bool


class Choice(NamedTuple):
    """The two numbers are zero unless the task is to `diagnose`."""

    kept: Tensor  # (batch, n)
    beta: Tensor  # (batch,)
    disagreement: Tensor  # (batch,), in the data's units
    excess: Tensor  # (batch,), as in `Frame` or `with_kept_excess`


def empty_choice(x: Tensor, *options: object) -> list[Tensor]:
    """The shapes and dtypes of a `Choice` for samples `(*batch, n, d)`."""
    number = devices.at_least_float32(x.dtype)
    numbers = [x.new_empty(x.shape[:-2], dtype=dtype) for dtype in (number, number, torch.int64)]
    return [x.new_empty(x.shape[:-1], dtype=torch.bool), *numbers]


class View(NamedTuple):
    """Profiles that a step looked at, and the way to get them for other points of the frame."""

    values: Tensor  # (batch, k, n)
    of: Callable[[Tensor], Tensor]
    least_spread: Tensor  # inf for a profile that judges no row
    needed: tuple[Tensor, ...] = ()  # each (batch, 1); unless all hold, its step was discarded


class Searched(NamedTuple):
    kept: Tensor
    seen: Survey


def choose_whole(x: Tensor, mask: Tensor | None, eps: float, centred: bool, task: Task) -> Choice:
    """Solve a batch on all its rows, in the data's own axes."""

    def choose(x: Tensor, mask: Tensor | None) -> Choice:
        frame = axis_frame(x, mask, eps, centred)
        return with_kept_excess(frame, choose_rows(frame, task))

    n, d = x.shape[-2:]
    size = items_at_once(x, n * (CELL_VALUES * d + ROW_VALUES) + CELL_VALUES * d * d)
    return in_blocks(choose, size)(x, mask)


def choose_rows(
    frame: Frame, task: Task, views: list[View] | None = None, search: bool = True
) -> Choice:
    """Take all the steps, or all that need no `search`. Each that searches adds to the `views`."""
    kept, views = frame.bulk, [] if views is None else views
    if frame.most:
        kept = drop_heavy_tail(frame, kept, lengths_of(frame.points), frame.least_spread)
        needed = frame.room(kept) > 0
        kept = looking_where(needed, views, kept, _later_steps, frame, kept, task, views, search)
    beta = gap = torch.zeros_like(frame.unit)
    if task.diagnose:
        seen = survey(frame.points, kept, frame.centred, task.plan)
        beta = tuned_beta(frame, kept, seen, task.beta)
        gap = task.disagreement(seen, kept, blur_of(seen, beta)).amax((1, 2)) * frame.unit
    return Choice(kept, beta.flatten(), gap, frame.excess)


def _later_steps(frame: Frame, kept: Tensor, task: Task, views: list[View], search: bool) -> Tensor:
    if frame.columns == 1:
        return drop_strays(frame, drop_scalar_clusters(frame, kept), frame.points.mT)
    from_mean = cloud_of(frame.points, kept, frame.centred).lengths()
    kept = drop_long_rows(frame, kept, from_mean, frame.least_spread)
    if not search:
        return drop_by_axes(frame, kept, task.plan, views)
    kept, seen = drop_groups(frame, kept, task.plan, views)
    return gaussian_tests(frame, kept, seen, task)


def drop_groups(
    frame: Frame, kept: Tensor, plan: Plan, views: list[View], by_axes: bool = True
) -> Searched:
    """Step 5, and then steps 6 and 7: what prevents the most harm has first call on eps."""
    left, seen = _drop_along_directions_twice(frame, kept, plan, views)
    if by_axes:
        left = drop_by_axes(frame, left, plan, views)
    if left is kept:
        return Searched(kept, seen)
    changed = (left != kept).any(-1)
    return Searched(left, where_needed(changed, seen, without_dropped, seen, left))


def drop_by_axes(frame: Frame, kept: Tensor, plan: Plan, views: list[View]) -> Tensor:
    """The steps that need the data's own columns, and enough rows for them."""
    (n, d), size = frame.points.shape[-2:], frame.size
    if frame.own_axes and n >= d:
        kept = where_needed(size >= d, kept, drop_in_columns, frame, kept)
    if frame.own_axes and n >= rows_to_whiten(d) and plan.whitened:
        needed = (size >= rows_to_whiten(d)) & (frame.room(kept) > 0)
        kept = looking_where(needed, views, kept, drop_once_whitened, frame, kept, plan, views)
    return kept


# Step 3: a heavy tail of lengths


def drop_heavy_tail(
    frame: Frame, kept: Tensor, lengths: Tensor, least_spread: Tensor, spare_smooth: bool = True
) -> Tensor:
    """Drop a heavy tail of long rows. No ties can shield it, so this bounds any attack's harm."""
    profiles = _profiles(frame, kept, lengths, least_spread, margin=1)
    return _dropped(
        frame, kept, stands_apart(profiles, partial(heavy_tail, spare_smooth=spare_smooth))
    )


# Step 4: a cluster of long rows


def drop_long_rows(frame: Frame, kept: Tensor, lengths: Tensor, least_spread: Tensor) -> Tensor:
    """Drop a cluster of long rows. With many columns, lengths vary little about their median."""

    def possible() -> Tensor:
        """Whether the median is so short that the longest row is far, even in the finest spread."""
        present = lengths[:, 0] * kept
        longest, far = present.amax(-1, keepdim=True), FAR * LENIENCE
        short = (longest / (1 + far * FINEST)).minimum(longest - far * least_spread[:, 0])
        return 2 * count(present > short) <= count(kept)

    return unless_ruled_out(possible, kept, _without_long_rows, frame, kept, lengths, least_spread)


def _without_long_rows(frame: Frame, kept: Tensor, lengths: Tensor, least_spread: Tensor) -> Tensor:
    usual = centre_of(lengths.mT, kept)
    least_spread = least_spread.maximum(FINEST * usual)
    profiles = _profiles(frame, kept, lengths - usual, least_spread, LENIENCE)
    return _dropped(frame, kept, stands_apart(profiles, cluster))


def drop_scalar_clusters(frame: Frame, kept: Tensor) -> Tensor:
    profiles = _profiles(frame, kept, frame.points.mT, frame.least_spread, margin=1)
    return _dropped(frame, kept, stands_apart(profiles, cluster))


# Step 5: directions


def _drop_along_directions_twice(
    frame: Frame, kept: Tensor, plan: Plan, views: list[View]
) -> Searched:
    """Groups that went may have drawn the first search away from others."""
    first = _search_once(frame, kept, plan, views)
    if first.kept is kept or frame.most < 2:
        return first
    again = (first.kept != kept).any(-1, keepdim=True) & (frame.room(first.kept) > 0)
    return looking_where(again, views, first, _search_once, frame, first.kept, plan, views)


def _search_once(frame: Frame, kept: Tensor, plan: Plan, views: list[View]) -> Searched:
    """Strays that could move an estimate far make their own direction the widest."""
    kept, seen = drop_along_directions(frame, kept, plan, views)
    return Searched(drop_strays(frame, kept, seen.along_widest), seen)


def drop_strays(frame: Frame, kept: Tensor, values: Tensor) -> Tensor:
    profiles = _profiles(frame, kept, values, frame.least_spread, margin=1)
    return _dropped(frame, kept, strays(profiles, frame.size[:, None]))


def drop_along_directions(frame: Frame, kept: Tensor, plan: Plan, views: list[View]) -> Searched:
    seen = survey(frame.points, kept, frame.centred, plan)
    views.append(View(seen.projections, seen.project, frame.least_spread))
    return Searched(drop_clusters_along(frame, kept, seen), seen)


def drop_clusters_along(frame: Frame, kept: Tensor, seen: Survey) -> Tensor:
    """Drop the clusters along the surveyed directions."""
    margin = 1 if frame.columns <= FEW_COLUMNS else 1 / LENIENCE
    top = seen.top
    least_spread = frame.least_spread.maximum(FINEST * top)
    along = _profiles(frame, kept, seen.projections - seen.medians, least_spread, margin)
    in_top_deviations = along.far * top / seen.deviations.clamp(min=TINY)
    along = along._replace(far=in_top_deviations.clamp(max=CLEAR).maximum(along.far))
    clusters = stands_apart(along, cluster)
    if frame.own_axes and not devices.surely_none(clusters):
        found = clusters.amax((1, 2)) > 0
        clusters = where_needed(found, clusters, _sparing_skew, frame, kept, seen, along, clusters)
    return _dropped(frame, kept, clusters)


def _sparing_skew(
    frame: Frame, kept: Tensor, seen: Survey, along: Profiles, clusters: Tensor
) -> Tensor:
    """The `clusters`, without those that the tail of a skewed column has by chance."""
    left = _dropped(frame, kept, clusters)
    skewed = skew_of_columns(frame, kept, left, seen.directions, seen.projections)
    return stands_apart(along, partial(cluster, lumpy=True)).where(skewed, clusters)


# Step 6: columns


def drop_in_columns(frame: Frame, kept: Tensor) -> Tensor:
    """Judge each column in its own units.

    Each is one more chance of an odd but honest group, so the margin grows as the largest of d
    Gaussians does.
    """
    margin = min(math.sqrt(1 + math.log(frame.columns)), WIDEST_MARGIN)
    return _without_in_columns(frame, kept, margin, cluster_or_heavy_tail)


def _without_in_columns(
    frame: Frame, kept: Tensor, margin: float, test: Callable[[Profiles], Tensor]
) -> Tensor:
    columns = _profiles(frame, kept, frame.points.mT, torch.zeros_like(frame.least_spread), margin)
    columns = columns._replace(room=column_room(frame, kept, columns))
    return _dropped(frame, kept, stands_apart(columns, test))


def column_room(frame: Frame, kept: Tensor, columns: Profiles) -> Tensor:
    """`(batch, d, 1)`: the largest group that may go for its values in each column.

    The rest's untied values must be half of the rows, or outnumber the group and the hostile rows
    together. That spares rare categories, and hostile rows cannot lend a tie a tiny spread.
    """
    untied = frame.surely_untied(kept).mT
    room = untied - torch.minimum(columns.size, untied + frame.hostile[:, None]) / 2
    return room.minimum(columns.room).floor()


# Step 7: whitened rows


def drop_once_whitened(frame: Frame, kept: Tensor, plan: Plan, views: list[View]) -> Tensor:
    """Drop the groups that stand apart only across correlated columns.

    The core has a mean of 0, which serves for the median, and deviations of 1. A spread under half
    of that comes from ties.
    """
    whiten = core_whitening(frame, kept)
    white, half = whiten(frame.points), torch.full_like(frame.least_spread, 0.5)
    lengths = lengths_of(white)
    kept = drop_heavy_tail(frame, kept, lengths, least_spread=half)
    kept = drop_long_rows(frame, kept, lengths, least_spread=half)
    directions, projections = search_longest(frame, kept, white, lengths, plan)

    def profiles_of(points: Tensor) -> Tensor:
        white = whiten(points)
        return torch.cat([lengths_of(white), directions @ white.mT], 1)

    views.append(View(torch.cat([lengths, projections], 1), profiles_of, half))
    along = _profiles(frame, kept, projections, half, LENIENCE)
    spreads = stands_apart(along, cluster)
    if devices.surely_none(spreads):
        return kept
    # A cluster that does not double the variance here does little harm, and is as often honest.
    harmful = (spreads**2).sum(-1, keepdim=True) > along.size
    return _dropped(frame, kept, spreads * harmful)


# Step 8: Gaussian tests


def gaussian_tests(frame: Frame, kept: Tensor, seen: Survey, task: Task) -> Tensor:
    """`_agree_with_gaussian`, for the items that have the rows and the directions for it."""
    if frame.columns <= FEW_COLUMNS:
        return kept
    size = count(kept)
    needed = testable(size, seen) & (frame.room_among(size) > 0)
    return where_needed(needed, kept, _agree_with_gaussian, frame, kept, seen, task)


def _agree_with_gaussian(frame: Frame, kept: Tensor, seen: Survey, task: Task) -> Tensor:
    """Thin crowded tails, then close the worst gap to the paper's statistic, as far as trusted."""
    size, most = count(kept), max(frame.most, 1)
    top, room = seen.top * caution(size[:, None].to(seen.trace.dtype)), frame.room_among(size)
    scores = (seen.projections - seen.medians) / top.clamp(min=TINY**0.5)
    crowd = crowded(scores, kept, room, most)
    suspicion = scores.abs().amax(1).where(crowd, 0)
    no_crowd = devices.surely_none(crowd)
    thinned = kept if no_crowd else drop(kept, suspicion, room)

    gaps = task.gaps(seen, thinned, blur_of(seen, tuned_beta(frame, kept, seen, task.beta)))
    unexplained = gaps.surplus @ weights_of(thinned, top) - gaps.allowance
    if no_crowd and devices.surely_none(unexplained > 0):
        return kept
    worst = unexplained.argmax(1, keepdim=True)
    surplus, allowance, suspect = (values.take_along_dim(worst, 1) for values in (*gaps, scores))
    tail = trimmed(surplus[:, 0] * thinned, allowance[:, 0] * count(thinned), most)
    suspicion = suspect[:, 0].abs().where(tail, suspicion)
    needed = (crowd | tail).any(-1)
    return where_needed(needed, kept, check_of_shape, frame, kept, seen, suspicion, scores)


# Step 9: a check of shape


def check_of_shape(
    frame: Frame, kept: Tensor, seen: Survey, suspicion: Tensor, scores: Tensor
) -> Tensor:
    """Drop step 8's suspects only as far as the other rows could be Gaussian."""
    left = drop(kept, suspicion, frame.room(kept))
    furthest = (scores**2 @ weights_of(kept & ~left, scores)).argmax(1, keepdim=True)
    suspect = (values.take_along_dim(furthest, 1) for values in (seen.directions, scores))
    share = belief_in_gaussian(frame, kept, left, seen, *suspect)
    return drop(kept, suspicion, (share * count(kept & ~left)).round())


# After the steps: was eps too low?


def with_kept_excess(frame: Frame, choice: Choice) -> Choice:
    """Count in the `excess` a far cluster that has kept rows, and is larger than eps allows.

    Over a third of the rows are more likely a second regime than a fault.
    """
    kept, n = choice.kept, choice.kept.shape[-1]
    if n < FEWEST_FOR_TAIL or not 0 < frame.most < n // 3:
        return choice
    generous = frame._replace(hostile=frame.size // 3, most=n // 3)

    def possible() -> Tensor:
        return (_without_far_clusters(generous, kept) != kept).any(-1)

    left = unless_ruled_out(possible, kept, _without_far_clusters, generous, frame.bulk)
    if left is kept:
        return choice
    some_kept = (kept & ~left).any(-1) & (frame.size[:, 0] >= FEWEST_FOR_TAIL)
    excess = excess_of(frame.size - count(left), frame.hostile) * some_kept
    return choice._replace(excess=excess.maximum(choice.excess))


def _without_far_clusters(frame: Frame, rows: Tensor) -> Tensor:
    """Those of steps 4 and 6. The lengths count as varying about as much as Gaussian rows' do."""
    least_spread = frame.least_spread.clamp(min=frame.columns**-0.5)
    rows = drop_long_rows(frame, rows, lengths_of(frame.points), least_spread)
    if frame.own_axes and rows.shape[-1] >= frame.columns > 1:
        return _without_in_columns(frame, rows, WIDEST_MARGIN, cluster)
    return rows


# What the steps share


def looking_where[T](
    needed: Tensor, views: list[View], otherwise: T, step: Callable[..., T], *args: Any
) -> T:
    """`where_needed`, for a step that adds to the `views`."""
    earlier = len(views)
    found = where_needed(needed, otherwise, step, *args)
    views[earlier:] = [view._replace(needed=(*view.needed, needed)) for view in views[earlier:]]
    return found


def _profiles(
    frame: Frame, kept: Tensor, values: Tensor, least_spread: Tensor, margin: float
) -> Profiles:
    size = count(kept)
    size, room = size[:, None].clamp(min=1), frame.room_among(size)[:, None]
    far = torch.full_like(least_spread, FAR * margin)
    present = values * kept[:, None]
    return Profiles(present, size, room, least_spread, far, margin, max(frame.most, 1))


def _dropped(frame: Frame, kept: Tensor, suspicion: Tensor) -> Tensor:
    """`kept` itself, if the host sees no `suspicion` in any profile."""
    if devices.surely_none(suspicion):
        return kept
    return drop(kept, suspicion.amax(1), frame.room(kept))
