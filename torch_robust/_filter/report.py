"""Tell the caller what the filter found: no usable majority, too low an eps, or a flat column.

Where all but eps of a column's values are equal, an estimate that scales with the data and
withstands eps must return that value. The other values may be honest, as the revenue from a few
paying users is, and only the caller can know.
"""

import math

import torch
from torch import Tensor

from torch_robust._backend.devices import known_true
from torch_robust._backend.memory import row_blocks
from torch_robust._backend.ranks import ALONE, Ranks
from torch_robust._filter.remote import eps_too_low
from torch_robust._inputs.messages import (
    Names,
    first_index,
    require_finite_majority,
    require_real_rows,
    warn_caller,
)

REMEDY = (
    "; if those rows are incomplete, pass missing='cells', and if they are padding, leave them "
    "out with mask="
)
GLANCE = 64  # rows; most columns vary within so many, and the others then need not be read


def require_rows(failed: Tensor, mask: Tensor | None, remedy: str = "") -> None:
    """Raise for the items that have no real rows, or no finite majority among them."""
    require_real_rows(mask, remedy)
    require_finite_majority(failed, REMEDY + remedy)


def report_outcome(
    x: Tensor, mask: Tensor | None, eps: float, kept: Tensor, excess: Tensor, remedy: str = ""
) -> None:
    """Raise if no rows were `kept`, and warn of an `excess` of far ones; usually one read."""
    sound = kept.any(-1)
    if not known_true(sound <= excess):
        return
    require_rows(~sound, mask, remedy)
    real = x.isfinite().all(-1) if mask is None else x.isfinite().all(-1) & mask
    found, size, used = (int(each[excess > 0][0]) for each in (excess, real.sum(-1), kept.sum(-1)))
    warn_caller(eps_too_low(eps, found, size, used) + first_index(excess > 0))


def _extremes(x: Tensor, kept: Tensor, ranks: Ranks) -> tuple[Tensor, Tensor]:
    """The least and the greatest value of the `kept` rows in each column, `(*batch, 1, d)`."""
    lows, highs = [], []
    for rows in row_blocks(x):
        block = x[..., rows, :]
        present = kept[..., rows, None] & ~block.isnan()
        lows.append(block.where(present, math.inf).amin(-2, keepdim=True))
        highs.append(block.where(present, -math.inf).amax(-2, keepdim=True))
    low, high = torch.stack(lows).amin(0), torch.stack(highs).amax(0)
    return ranks.stacked(low).amin(0), ranks.stacked(high).amax(0)


def _flattened(x: Tensor, dropped: Tensor, low: Tensor, high: Tensor, ranks: Ranks) -> Tensor:
    """`(*batch, d)`: the columns that are constant but for `dropped` rows that are otherwise usual.

    A row is a plain fault if it is alone in that, is not finite, or is also beyond the kept rows in
    a column that varies. Those lie between `low` and `high`.
    """
    usual_rows = []
    for rows in row_blocks(x):
        block = x[..., rows, :]
        beyond = (block < low) | (block > high)
        faulty = (beyond & (low < high) | ~block.isfinite()).any(-1)
        usual_rows.append((beyond & (dropped[..., rows] & ~faulty)[..., None]).sum(-2))
    return (ranks.total(torch.stack(usual_rows).sum(0)) > 1) & (low == high)[..., 0, :]


def warn_of_lost_variation(
    x: Tensor,
    mask: Tensor | None,
    eps: float,
    kept: Tensor,
    names: Names | None,
    ranks: Ranks = ALONE,
) -> None:
    """x is `(*batch, n, d)`. With fewer rows than columns, many are constant by chance."""
    n, d = ranks.length(x), x.shape[-1]
    real = torch.ones_like(kept) if mask is None else mask
    dropped = real & ~kept
    if not eps or n < d or not known_true(ranks.stacked(dropped.any())):
        return
    x = x.detach()
    low, high = _extremes(x[..., :GLANCE, :], kept[..., :GLANCE], ranks)
    if not (low >= high).any():
        return
    low, high = _extremes(x, kept, ranks)
    lost = _flattened(x, dropped, low, high, ranks)
    if not lost.any():
        return

    *item, column = lost.nonzero()[0].tolist()
    values = x[(*item, ..., column)]
    present = real[(*item, ...)] & values.isfinite()
    usual = low[(*item, 0, column)]
    differing, size = (
        int(ranks.total(rows.sum())) for rows in (present & (values != usual), present)
    )
    others = int(lost[(*item, ...)].sum()) - 1
    where = f"{first_index(lost.any(-1))}{f', as did {others} more' if others else ''}"
    name = names[column] if names else column
    message = lost_variation(name, where, differing, size, float(usual), eps, "their rows")
    warn_caller(message + " for that column alone" * (d > 1))


def lost_variation(
    column: int | str, where: str, differing: int, size: int, usual: float, eps: float, what: str
) -> str:
    enough = differing // 2 / size  # the others then show the column's spread
    return (
        f"column {column!r} of x lost all its variation{where}: only {differing} of its {size} "
        f"values differ from {usual + 0.0:g}, and with eps={eps:g} {what} were left out. If they "
        f"are honest, pass eps=0 to keep them all, or eps={enough:.3g}"
    )
