"""What an incomplete table cannot decide, and the warnings that name those columns."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_robust._backend.devices import at_least_float32, known_true, readable
from torch_robust._filter.budget import count, hostile_counts
from torch_robust._inputs.messages import (
    Names,
    first_index,
    warn_caller,
    warn_of_columns,
    warn_of_empty_columns,
)
from torch_robust._missing.columns import in_each_column

# Two groups of values are separate if their means are this many times the sum of their deviations
# apart. The halves of one Gaussian have 1.3, and those of a uniform 1.7.
TWO_GROUPS = 4.0
FEWEST_IN_GROUP = 5  # fewer are often so close together by chance


class Coverage(NamedTuple):
    inliers: Tensor  # (*batch, n), the kept rows that have a value
    empty: Tensor  # (*batch, d), the columns in which none of them has


def coverage(x: Tensor, kept: Tensor, names: Names | None) -> Coverage:
    """Warns of the empty columns, by their `names` if they have any."""
    known = ~x.isnan() & kept[..., None]
    empty = ~known.any(-2)
    warn_of_empty_columns(empty, names)
    return Coverage(known.any(-1), empty)


def warn_of_unsettled(unsettled: Tensor, names: Names | None) -> None:
    warn_of_columns(
        unsettled,
        names,
        "the fit to the missing cells did not settle in {}, so the result may be far off there. "
        "Too few values are known, or only over a narrow range of the other columns",
    )


def warn_of_undetermined(x: Tensor, kept: Tensor, names: Names | None) -> None:
    """For a covariance, whose entries each need two rows."""
    if not readable(known := ~x.isnan() & kept[..., None]):
        return
    sizes, rows = in_each_column(known)[..., 0, :], count(known.any(-1))
    lone = (sizes == 1) & (rows > 1)
    warn_of_columns(lone, names, "x has only one value in {}, so the variance is not determined")
    enough = sizes > 1
    if (2 * sizes.where(enough, rows) > rows + 1).all():  # any two then share two rows
        return
    marks = known.float()
    apart = (marks.mT @ marks < 2) & enough[..., None] & enough[..., None, :]
    if known_true(items := apart.any((-2, -1))):
        first, second = (
            repr(names[i] if names else i) for i in apart[items][0].nonzero()[0].tolist()
        )
        more = int(apart[items][0].sum()) // 2 - 1
        warn_caller(
            f"columns {first} and {second} of x are never seen together, or only once"
            f"{first_index(items)}, so their covariance is not determined"
            f"{f', nor is that of {more} more pairs' if more else ''}"
        )


def _is_split(values: Tensor) -> bool:
    """Whether the widest gap that has enough values on each side parts two groups with a spread."""
    ordered, fewest = values.double().sort().values, max(FEWEST_IN_GROUP, len(values) // 10)
    if len(values) < 2 * fewest:
        return False
    cut = fewest + int(ordered.diff()[fewest - 1 : len(values) - fewest].argmax())
    low, high = ordered[:cut], ordered[cut:]
    return bool(0 < TWO_GROUPS * (low.std() + high.std()) < high.mean() - low.mean())


def warn_of_outvoted(
    x: Tensor, real: Tensor, kept: Tensor, eps: float, names: Names | None
) -> None:
    """Where hostile rows could be most of a column, and its values form two groups.

    A row that went and is beyond the kept ones in a full column is a plain fault, and is ignored.
    """
    if not readable(present := x.isfinite() & real[..., None]):
        return
    sizes = in_each_column(present)
    sparse = (sizes <= 2 * hostile_counts(eps, count(real))[..., None]) & (sizes > 0)
    if not sparse.any():
        return
    x, used = x.detach().to(at_least_float32(x.dtype)), present & kept[..., None]
    low, high = x.where(used, math.inf).amin(-2, True), x.where(used, -math.inf).amax(-2, True)
    present &= ~(((x < low) | (x > high)) & ~sparse).any(-1, True)
    split = torch.zeros_like(sparse[..., 0, :])
    for *item, column in sparse[..., 0, :].nonzero().tolist():
        at = (*item, slice(None), column)
        split[(*item, column)] = _is_split(x[at][present[at]])
    warn_of_columns(
        split,
        names,
        f"x has two separate groups of values in {{}}, which so few rows fill that eps={eps:g} of "
        "the rows could outnumber the honest ones. Either group may be the faulty one; check them",
    )
