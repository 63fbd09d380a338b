"""The warnings that `mean` gives of rows, for the outlying cells of each column."""

import math

from torch import Tensor

from torch_robust._backend.devices import known_true
from torch_robust._filter.budget import hostile_counts
from torch_robust._filter.remote import eps_too_low
from torch_robust._filter.report import lost_variation
from torch_robust._inputs.messages import Names, first_index, warn_caller
from torch_robust._missing.columns import in_each_column


def warn_of_flags(
    x: Tensor, real: Tensor, outlying: Tensor, kept: Tensor, eps: float, names: Names | None
) -> None:
    """A cell that is alone in its column is a plain fault, and so is a row of outlying ones."""
    finite = x.isfinite() & real[..., None]
    usable = finite & ~outlying & kept[..., None]
    if not known_true(finite & ~usable):
        return
    sizes = in_each_column(finite)[..., 0, :]

    def first(columns: Tensor, cells: Tensor) -> tuple[int | str, str, int, int]:
        at = tuple(columns.nonzero()[0].tolist())
        name = names[at[-1]] if names else at[-1]
        return name, first_index(columns.any(-1)), int(cells[at]), int(sizes[at])

    low, high = x.where(usable, math.inf).amin(-2), x.where(usable, -math.inf).amax(-2)
    if (constant := low == high).any():
        faulty = (outlying & ~constant[..., None, :]).any(-1, keepdim=True)
        differing = in_each_column(finite & ~faulty & (x != low[..., None, :]))[..., 0, :]
        if (lost := constant & (differing > 1)).any():
            warn_caller(lost_variation(*first(lost, differing), float(low[lost][0]), eps, "they"))
    flagged, hostile = in_each_column(outlying & finite)[..., 0, :], hostile_counts(eps, sizes)
    if (excess := (flagged > hostile) & (hostile > 0)).any():
        name, where, found, size = first(excess, flagged)
        warn_caller(
            eps_too_low(eps, found, size, size - found, f"values in column {name!r}") + where
        )
