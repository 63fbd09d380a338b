"""Solve on a subsample of a long sample, and judge all its rows in one pass. No gradients.

Directions and cuts need far fewer rows than a sample may have. The steps are the same on every
device, and whether one process holds the rows or many.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_robust._backend import devices
from torch_robust._backend.batching import map_tensors
from torch_robust._backend.devices import FURTHEST, readable
from torch_robust._backend.memory import row_blocks
from torch_robust._backend.ranks import ALONE, Ranks
from torch_robust._filter.all_rows import search_all_ranks, search_all_rows
from torch_robust._filter.budget import count, count_among_many, drop_among_many, hostile_counts
from torch_robust._filter.draw import drawn_rows, picked
from torch_robust._filter.fences import Fenced, fences_of, overshoot_of, plain_views, spare
from torch_robust._filter.frame import Frame, axis_frame, finite_rows
from torch_robust._filter.remote import excess_of, huge_distance
from torch_robust._filter.steps import Choice, Task, choose_rows, choose_whole, with_kept_excess
from torch_robust._inputs.options import hostile_rows

ROWS_TO_WARN = 2**12  # they give a share of 3% to within a tenth of itself

# In a subsample this large, a group of one row in 10,000 shows three times. A smaller group moves
# a mean only if it is gross, and so beyond the outermost fences. Wide rows are held to as many
# values in all, since a column's own faults then count for less.
FEWEST_ROWS, MOST_VALUES = 2**15, 2**22
# With fewer rows for each column, a subsample's search misses attacks that all rows show.
ROWS_TO_SEARCH = 256


def subsample_size(d: int, eps: float) -> int:
    """Enough rows that their sampling error, sqrt(d / rows), is under a median's bias, 2.5 eps."""
    return math.ceil(max(min(FEWEST_ROWS, MOST_VALUES / d), d / (2.5 * eps) ** 2 if eps else d))


def subsample_eps(eps: float, size: int) -> float:
    """A subsample may hold more than its share of hostile rows, by up to four standard errors."""
    return min(eps + 4 * math.sqrt(eps / size), (eps + 0.5) / 2)


def is_long(n: int, d: int, eps: float) -> bool:
    """Whether any finite majority of n rows is enough to draw from."""
    return n >= 2 * subsample_size(d, eps)


def worth_subsampling(x: Tensor, mask: Tensor | None, eps: float) -> bool:
    """Only its values tell whether a `mask` leaves a sample long."""
    n, d = x.shape[-2:]
    return x.numel() > 0 and is_long(n, d, eps) and (mask is None or readable(mask))


def item_by_item[T](
    x: Tensor,
    mask: Tensor | None,
    eps: float,
    by_subsample: Callable[[Tensor], T],
    whole: Callable[[Tensor, Tensor | None], T],
    padded: Callable[[T, Tensor], T],
) -> T:
    """Solve each item of a batch of long samples on its real rows, as in its own call.

    `by_subsample` takes rows `(n, d)` and gives a batch of one. `whole` solves real rows that are
    too few to draw from. `padded` spreads a result over the rows that a mask marks.
    """

    def solve(rows: Tensor) -> T:
        return by_subsample(rows) if worth_subsampling(rows, None, eps) else whole(rows[None], None)

    def solve_masked(rows: Tensor, real: Tensor) -> T:
        return padded(solve(rows[real]), real) if real.any() else whole(rows[None], real[None])

    items = map(solve, x) if mask is None else map(solve_masked, x, mask)
    return map_tensors(lambda *parts: torch.cat(parts), *items)


def over_all_rows(values: Tensor, real: Tensor) -> Tensor:
    """`(1, n)`: one value for each of the `real` rows, and zeros for the padding."""
    return values.new_zeros(1, len(real)).masked_scatter(real, values)


def is_thin(d: int, eps: float) -> bool:
    """Whether the subsample has too few rows for each column to search them."""
    return eps > 0 and subsample_size(d, eps) < ROWS_TO_SEARCH * d


def _by_blocks(measure: Callable[[Tensor], Tensor], x: Tensor, profiles: int = 1) -> Tensor:
    """`(1, n)`: the `measure` of each block of rows, which holds so many `profiles` at a time."""
    found = x.new_empty(1, len(x), dtype=devices.at_least_float32(x.dtype))
    for rows in row_blocks(x[:, :1].expand(-1, max(profiles, x.shape[-1]))):
        found[:, rows] = measure(x[None, rows])
    return found


def _huge(x: Tensor, frame: Frame) -> Tensor:
    """The rows beyond the `huge_distance` of the subsample's `frame`."""
    peaks = _by_blocks(lambda rows: (rows / 2 - frame.origin / 2).abs_().amax(-1), x)
    unit = (frame.unit / 2).to(peaks.dtype)
    return peaks > huge_distance(frame.points.abs().amax(-1), unit, frame.size)


def _kept_excess(frame: Frame, choice: Choice, total: Tensor) -> Tensor:
    """As in `with_kept_excess`, among `total` rows. A warning needs only some of the drawn ones."""
    some = slice(None, None, -(-choice.kept.shape[-1] // ROWS_TO_WARN))
    usable = frame.usable[:, some]
    size = count(usable)
    frame = frame._replace(
        points=frame.points[:, some],
        usable=usable,
        size=size,
        remote=frame.remote[:, some],
        hostile=hostile_counts(frame.eps, size),
        untied=frame.untied * size[:, None] // frame.size[:, None].clamp(min=1),
        most=hostile_rows(frame.eps, usable.shape[-1]),
    )
    choice = choice._replace(kept=choice.kept[:, some], excess=torch.zeros_like(choice.excess))
    return with_kept_excess(frame, choice).excess * total // size[0].clamp(min=1)


def fenced_by_subsample(x: Tensor, eps: float, centred: bool, task: Task, ranks: Ranks) -> Fenced:
    """Solve some drawn rows, and hold every row of x, `(n, d)`, to their fences."""
    d, finite = x.shape[-1], finite_rows(x)
    size, thin = subsample_size(d, eps), is_thin(d, eps)
    if thin and not task.plan.whitened:  # single columns can be judged from d finite rows up
        size = min(size, max(MOST_VALUES // d, 2 * d))
    picks = drawn_rows(x, finite, size, task.plan.shifts, ranks)
    frame = axis_frame(picked(x, picks, ranks)[None], None, subsample_eps(eps, size), centred)
    views = plain_views(frame)
    choice = choose_rows(frame, task, views, search=not thin)

    finite_count = count_among_many(finite, ranks)
    usable = finite & (finite_count > ranks.length(x) // 2)
    hostile = hostile_counts(eps, finite_count)
    if not eps:
        remote = usable & _huge(x, frame)
        choice = choice._replace(kept=usable & ~remote)
        return Fenced(choice, usable, remote, hostile, ~remote.any(), frame, picks)

    fences = fences_of(views, choice.kept, frame.usable & ~choice.kept)

    def overshoots(rows: Tensor) -> Tensor:
        points = frame.place(rows)
        return overshoot_of(fences, [view.of(points) for view in views])

    widest = max(view.values.shape[1] for view in views)
    overshoot = spare(_by_blocks(overshoots, x, widest), picks, choice.kept)
    # Rows are remote from half way, in ratio, between the fences and the subsample's remote rows.
    nearest_remote = picked(overshoot.mT, picks, ranks).mT.where(frame.remote, math.inf).amin()
    remote = usable & (overshoot > nearest_remote.clamp(1, FURTHEST**2).sqrt())
    remote_count, tame = count_among_many(remote, ranks), overshoot.amax() < FURTHEST
    room = (hostile - remote_count).clamp(min=0)
    kept = drop_among_many(usable & ~remote, overshoot.sub_(1), room, ranks)
    excess = excess_of(remote_count, hostile)
    excess = excess.maximum(_kept_excess(frame, choice, finite_count[0]))
    choice = choice._replace(kept=kept, excess=excess)
    return Fenced(choice, usable, remote, hostile, tame, frame, picks)


def choose_in_long(
    x: Tensor, eps: float, centred: bool, task: Task, ranks: Ranks = ALONE
) -> Choice:
    """For this rank's rows of one long sample, `(n, d)`."""
    fenced = fenced_by_subsample(x, eps, centred, task, ranks)
    if not is_thin(x.shape[-1], eps):
        return fenced.choice
    if ranks is ALONE:
        return fenced.choice._replace(kept=search_all_rows(x, fenced, eps, task))
    if not ranks.total(fenced.usable.any()):
        return fenced.choice
    return fenced.choice._replace(kept=search_all_ranks(x, fenced, task, ranks))


def choose_any_length(
    x: Tensor, mask: Tensor | None, eps: float, centred: bool, task: Task
) -> Choice:
    """For a batch of samples, in the data's own axes."""
    if not worth_subsampling(x, mask, eps):
        return choose_whole(x, mask, eps, centred, task)
    return item_by_item(
        x,
        mask,
        eps,
        by_subsample=lambda rows: choose_in_long(rows, eps, centred, task),
        whole=lambda rows, real: choose_whole(rows, real, eps, centred, task),
        padded=lambda choice, real: choice._replace(kept=over_all_rows(choice.kept, real)),
    )
