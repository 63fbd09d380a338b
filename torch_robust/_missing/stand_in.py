"""A complete table, on which the usual solvers can choose the rows of an incomplete one.

Each hole gets a random draw from its distribution, given the rest of its row. Its expected value
would not do: a column that is mostly missing would be mostly flat, and its real values look far.
`mean` and `cov` use the draws only to choose rows. A detector's metric is fitted to them too.

No gradients. Tensors here lead with one batch dimension, and are on a device that has float64.
"""

import math
from statistics import NormalDist
from typing import NamedTuple

import torch
from torch import Tensor

from torch_robust._backend import devices
from torch_robust._backend.sorting import ascending
from torch_robust._filter.apart import MINORITY
from torch_robust._filter.budget import count, hostile_counts
from torch_robust._filter.draw import digest
from torch_robust._filter.frame import axis_frame
from torch_robust._filter.long_samples import MOST_VALUES
from torch_robust._filter.search import Plan
from torch_robust._filter.steps import drop_groups
from torch_robust._missing.columns import (
    apart_in_columns,
    by_columns,
    column_blocks,
    in_each_column,
)
from torch_robust._missing.conditional import expected
from torch_robust._missing.em import (
    Gaussian,
    blocks_of,
    fit_gaussian,
    related_columns,
    residuals,
)

PERIOD = 2**12  # rows, after which the noise repeats; that keeps its memory fixed
# A fit understates its errors by about the ratio of columns to rows. Above this ratio that is
# measured, by holding out this share of the cells.
HELD_OUT = 0.05
SPARSE = 0.75  # of the rows; in a fuller column, hostile ones gain under a third in weight
MOST_COLUMNS = 4  # the emptiest; each costs about as much as choosing the rows of the table


def _standard_normal(n: int, d: int, shifts: Tensor | None) -> Tensor:
    """Unlike `randn`, `rand` gives the same first rows however many follow."""
    seed = 0x9E3779B9 if shifts is None else digest(shifts.cpu()[:, None])  # not a user's own seed
    source = torch.Generator().manual_seed(seed)
    uniform = torch.rand(min(n, PERIOD), d, generator=source, dtype=torch.float64, device="cpu")
    return torch.special.ndtri(uniform)


class DrawOptions(NamedTuple):
    eps: float
    shifts: Tensor | None  # as in `Plan`
    centred: bool


class Draws(NamedTuple):
    values: Tensor  # (PERIOD or fewer, d)
    places: Tensor  # (batch, n), the row of those for each row of the table
    gain: Tensor  # (batch, 1, 1)


def _draw(table: Tensor, present: Tensor, rows: Tensor, model: Gaussian, noise: Draws) -> None:
    """Write a draw into each cell of the marked `rows` that is not `present`.

    A draw of the whole row, plus the expected difference from it, is a conditional draw.
    """
    precision, limit = model.precision(), torch.finfo(table.dtype).max
    factor = noise.gain * torch.linalg.cholesky_ex(model.shrunk()).L
    unconditional = noise.values @ factor.mT
    for block in blocks_of(table, present & rows[..., None]):
        z = unconditional.take_along_dim(noise.places[:, block.rows, None], -2)
        differences = (model.standardised(block.x, block.known) - z).where(block.known, 0)
        drawn = model.restored(z + expected(differences, block.holes, precision).rows)
        holes = ~block.known & rows[:, block.rows, None]
        block.x.copy_(drawn.nan_to_num().clamp(-limit, limit).where(holes, block.x))


def _with_ties(values: Tensor, present: Tensor) -> Tensor:
    """Move a draw to the nearest `present` value, if over a MINORITY of those are equal to it.

    The solvers know a category by its ties. Every such value is one of the deciles.
    """
    n, size = values.shape[-1], count(present)
    ordered = ascending(values.where(present, math.inf)).contiguous()
    shares = torch.arange(MINORITY, 1, MINORITY, device=values.device)
    deciles = ordered.gather(-1, (shares * size).long())
    first, stop = (torch.searchsorted(ordered, deciles, right=side) for side in (False, True))
    below = ordered.gather(-1, (first - 1).clamp(min=0)).where(first > 0, -math.inf)
    above = ordered.gather(-1, stop.clamp(max=n - 1)).where(stop < n, math.inf)
    tied = (stop - first > (MINORITY * size).clamp(min=1)) & (size > 0)
    for i in tied.any(0).nonzero()[:, 0].tolist():
        tie, low, high = deciles[:, [i]], below[:, [i]], above[:, [i]]
        nearest = (values - low > tie - values) & (high - values > values - tie)
        values = tie.where(nearest & tied[:, [i]] & ~present, values)
    return values


def _trusted_model(
    x: Tensor, present: Tensor, eps: float, centred: bool
) -> tuple[Gaussian, Tensor]:
    """A model that no hostile rows can bend toward themselves, and the cells that it uses.

    The others stand apart in their column, or from their prediction. Hostile rows may all be
    complete, so a column may lose as many cells as eps allows rows, however few it has.
    """
    hostile = hostile_counts(eps, count(present.any(-1)))[..., None].expand(-1, 1, x.shape[-1])
    step = torch.zeros_like(hostile)  # sparing a rare category would spare hostile copies too
    known = present & ~apart_in_columns(x, present, hostile, step, eps)
    # They may even be most of a column. Rows that a fuller one shows as faulty have no say there.
    sparse = in_each_column(present) <= 2 * hostile
    if sparse.any() and (faulty := (present & ~known & ~sparse).any(-1, keepdim=True)).any():
        voting = present & ~faulty
        known = (voting & ~apart_in_columns(x, voting, hostile, step, eps)).where(sparse, known)
    model = fit_gaussian(x, known, centred)
    scores = torch.empty_like(x, dtype=devices.at_least_float32(x.dtype))
    for block in residuals(x, known, known, model):
        scores[:, block.rows] = block.scores
    apart = apart_in_columns(scores, known, hostile, step, eps)
    known = known & ~apart
    if apart.any():
        model = fit_gaussian(x, known, centred)
    return model, known


def _optimism(x: Tensor, known: Tensor, noise: Draws, centred: bool) -> Tensor:
    """By how many of its own standard errors a fit misses cells that it has not seen; at least 1.

    Draws that were not widened by this would agree with each other better than real cells do.
    """
    hidden = (noise.values < NormalDist().inv_cdf(HELD_OUT))[noise.places] & known
    model = fit_gaussian(x, known & ~hidden, centred)
    hidden = hidden & (model.scale > 0)
    squares = sum(
        (block.scores**2).where(hidden[:, block.rows], 0).sum((-2, -1), keepdim=True)
        for block in residuals(x, known, known & ~hidden, model)
    )
    return (squares / hidden.sum((-2, -1), keepdim=True).clamp(min=1)).clamp(min=1).sqrt()


def _completed(
    x: Tensor, missing: Tensor, rows: Tensor, noise: Draws, options: DrawOptions
) -> Tensor:
    (eps, shifts, centred), present = options, ~missing & rows[..., None]
    model, known = _trusted_model(x, present, eps, centred)
    wide = x.shape[-1] > HELD_OUT * count(rows)
    if wide.any():
        gain = _optimism(x, known, noise, centred)
        noise = noise._replace(gain=gain.where(wide[..., None], noise.gain))
    table, suspects = x.masked_fill(missing, 0), (present & ~known).any(-1)
    _draw(table, present, rows & ~suspects, model, noise)

    room = hostile_counts(eps, count(rows))
    apart = apart_in_sparse_columns(table, known, rows & ~suspects, room, eps, shifts)
    if apart.any():
        model = fit_gaussian(x, known & ~apart[..., None], centred)
        suspects = suspects | apart
        _draw(table, present, rows & ~suspects, model, noise)
    if (suspects & ~present.all(-1)).any():
        # The trusted model would give ordinary values to the holes of a faulty group, and so
        # scatter it. A model of all the rows keeps it together.
        _draw(table, present, suspects, fit_gaussian(x, present, centred), noise)
    for some in column_blocks(x):
        tied = by_columns(_with_ties, table[..., some], present[..., some])
        table[..., some] = tied.where(missing[..., some], table[..., some])
    return table


def stand_in(
    x: Tensor, missing: Tensor, real: Tensor, eps: float, shifts: Tensor | None, centred: bool
) -> Tensor:
    """A copy of x with a draw for each `missing` cell of its `real` rows. Infinite rows stay so."""
    if not (missing.any(-1) & real).any():
        return x.clone()
    rows = real & ~(x.isinf() & ~missing).any(-1)
    values = _standard_normal(x.shape[-2], x.shape[-1], shifts).to(x.device)
    places = (rows.cumsum(-1) - 1) % len(values)  # which padding does not change
    gain = values.new_ones(len(x), 1, 1)
    tables = [
        _completed(part, holes, rows, Draws(some, places, gain), DrawOptions(eps, shifts, centred))
        for part, holes, some in zip(*map(related_columns, (x, missing, values)), strict=True)
    ]
    return tables[0] if len(tables) == 1 else torch.cat(tables, -1)


def _apart_among(table: Tensor, rows: Tensor, room: Tensor, eps: float, plan: Plan) -> Tensor:
    frame = axis_frame(table, rows, eps)
    hostile = room.minimum((count(rows) - 1) // 2).clamp(min=0)
    frame = frame._replace(hostile=hostile, most=int(hostile.max()))
    return rows & ~(drop_groups(frame, frame.bulk, plan, []).kept if frame.most else frame.bulk)


def apart_in_sparse_columns(
    table: Tensor, known: Tensor, rows: Tensor, room: Tensor, eps: float, shifts: Tensor | None
) -> Tensor:
    """Flag up to `room` of a complete `table`'s `rows`, for each column that few have `known`.

    Those rows alone teach a model how that column follows from the others. Hostile ones can be
    enough of them to bend it, and its draws would then hide them in the whole table.
    """
    (n, d), flags = table.shape[-2:], torch.zeros_like(rows)
    sizes, plan = in_each_column(known)[:, 0], Plan(wide=2, tailed=3, skewed=3, shifts=shifts)
    sizes, columns = sizes.where(sizes > 0, n).sort(stable=True)
    parts = math.ceil(n * d / MOST_VALUES)  # of interleaved rows, which keeps the memory fixed
    sparse = (sizes < SPARSE * count(rows)) & (room > 0)
    for i in range(min(MOST_COLUMNS, int(count(sparse).max()))):
        items = sparse[:, i].nonzero()[:, 0]
        having = known[items, :, columns[items, i]] & rows[items]
        for start in range(parts):
            some = slice(start, n, parts)
            part = table[items, some], having[:, some], room[items]
            flags[items, some] |= _apart_among(*part, eps, plan)
    return flags
