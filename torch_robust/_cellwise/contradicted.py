"""Find the ordinary values that the rest of their row contradicts. No gradients.

Such cells blur the very correlations that would show them, and make their neighbours look wrong.
So every mildly odd cell is first set aside, the worst of a row first, and the model is fitted
without them. Under that sharper model, only those that are far out are flagged.

Tensors here lead with one batch dimension, and are on a device that has float64.
"""

import math
from statistics import NormalDist
from typing import NamedTuple

import torch
from torch import Tensor

from torch_robust._backend import devices
from torch_robust._backend.devices import TINY
from torch_robust._backend.memory import row_blocks
from torch_robust._backend.selection import kept_median
from torch_robust._backend.sorting import ascending
from torch_robust._filter.apart import MINORITY
from torch_robust._filter.budget import count, drop
from torch_robust._filter.remote import typical
from torch_robust._filter.ties import largest_tie
from torch_robust._filter.whitening import rows_to_whiten
from torch_robust._median.median import GAUSSIAN_MAD
from torch_robust._missing.columns import by_columns, in_each_column
from torch_robust._missing.em import (
    Gaussian,
    Residuals,
    blocks_of,
    em_step,
    fit_gaussian,
    residuals,
)
from torch_robust._outliers.columns import RARE

ORDINARY = 2.5  # deviations, within which 99% of a Gaussian lies
CONTRADICTED = 4.0  # standard errors; one Gaussian residual in 16,000 is beyond
PASSES = 3  # of setting cells aside; five more find two in a hundred more
# A tail is judged at this share of the residuals from their far end. It leaves room for outlying
# cells, and for those of them that were not set aside to spoil a neighbour's prediction.
TAIL = 0.15
_GAUSSIAN_TAIL = -NormalDist().inv_cdf(TAIL / 2)
# Carries the step from the median to the TAIL on, so that a Gaussian's ends at CONTRADICTED.
_REACH = math.log(CONTRADICTED / _GAUSSIAN_TAIL) / math.log(_GAUSSIAN_TAIL / GAUSSIAN_MAD)


class Marginal(NamedTuple):
    """Each field is `(batch, 1, d)`, in the data's units."""

    median: Tensor
    deviation: Tensor  # from the values that are not the median
    step: Tensor  # from the commonest value to the next category; near zero for continuous data


def _step(values: Tensor, present: Tensor) -> Tensor:
    """The share of the commonest value, times the lower quartile of the others' distances from it.

    The median would not do: outlying cells may outnumber a rare category.
    """
    ordered, size = ascending(values.where(present, -math.inf)), count(present).clamp(min=1)
    equal, position = largest_tie(ordered.contiguous(), size).max(-1, keepdim=True)
    distances = ascending((values - ordered.gather(-1, position)).abs().where(present, 0))
    others = count(distances > 0)
    quartile = distances.gather(-1, values.shape[-1] - 1 - 3 * others // 4)
    return ((equal - 1) / size * quartile).where(others > (RARE * size).clamp(min=1), 0)


def _marginal(values: Tensor, present: Tensor) -> Tensor:
    values = values.double()
    median = kept_median(values, present)[:, None].nan_to_num()
    deviation = typical((values - median).abs().where(present, 0)) / GAUSSIAN_MAD
    return torch.cat([median, deviation, _step(values, present)], -1)


def marginal_of(x: Tensor, present: Tensor) -> Marginal:
    return Marginal(*by_columns(_marginal, x, present).split(1, -2))


def _median_and_tail(scores: Tensor, present: Tensor) -> Tensor:
    ordered, size = ascending(scores.abs()), count(present)
    ranks = torch.cat([size // 2, (TAIL * size).long()], -1)
    return ordered.gather(-1, scores.shape[-1] - 1 - ranks).clamp(min=TINY)


class Scores(NamedTuple):
    plain: Tensor  # (batch, n, d), the residuals in standard errors
    odd: Tensor  # those that are not ORDINARY, and more than a change of category
    median: Tensor  # (batch, 1, d), of their sizes
    tail: Tensor


def _scores(x: Tensor, present: Tensor, known: Tensor, model: Gaussian, own: Marginal) -> Scores:
    plain = torch.empty_like(x, dtype=devices.at_least_float32(x.dtype))
    odd = torch.empty_like(present)
    for block in residuals(x, present, known, model):
        # An exact relation leaves residuals near zero, beside which any other would look far.
        least = GAUSSIAN_MAD * block.blur.clamp(max=1) * present[:, block.rows]
        plain[:, block.rows] = block.scores.abs().maximum(least).copysign(block.scores)
        odd[:, block.rows] = block.values.abs() > 2 * own.step
    median, tail = by_columns(_median_and_tail, plain, present).split(1, -2)
    for rows in row_blocks(x):
        odd[:, rows] &= plain[:, rows].abs() > ORDINARY * median / GAUSSIAN_MAD
    return Scores(plain, odd, median, tail)


def _set_aside(scores: Scores, aside: Tensor, precision: Tensor) -> Tensor:
    """The cells `aside` that are still odd, and in each row the worst of the others.

    A long row may lose a MINORITY of its cells at once. Each takes with it the part of the others'
    scores that it explains, by their partial correlation.
    """
    unit = precision.diagonal(dim1=-2, dim2=-1)[:, None].sqrt()
    partial, usual = precision / unit / unit.mT, ORDINARY * scores.median / GAUSSIAN_MAD
    chosen = aside & scores.odd
    for rows in row_blocks(aside):
        left, free = scores.plain[:, rows], scores.odd[:, rows] & ~aside[:, rows]
        for _ in range(math.ceil(MINORITY * aside.shape[-1])):
            free = free & (left.abs() > usual)
            if not free.any():
                break
            worst = left.abs().where(free, 0).argmax(-1, keepdim=True)
            chosen[:, rows] |= torch.zeros_like(free).scatter(-1, worst, free.gather(-1, worst))
            left = left - left.gather(-1, worst) * partial.take_along_dim(worst, -2)
    return chosen


def _limit(scores: Scores, size: Tensor) -> Tensor:
    """CONTRADICTED for Gaussian residuals, and more for a longer tail or fewer rows."""
    growth = (scores.tail / scores.median).clamp(min=_GAUSSIAN_TAIL / GAUSSIAN_MAD)
    # The cells that were fitted look nearer than those set aside, by their leverage.
    fitted = (1 - size.shape[-1] / size).clamp(min=TINY)
    return scores.tail * growth**_REACH / fitted


def _evidence(x: Tensor, found: Residuals, model: Gaussian, own: Marginal) -> Tensor:
    """Twice the log of how much less likely its row makes a value than its column alone does."""
    values = x[:, found.rows].double()
    # In a long tail, errors grow with the values.
    furthest = (values - own.median).abs().maximum((values - found.values - own.median).abs())
    in_row = found.scores / (furthest / (ORDINARY * own.deviation)).clamp(min=1)
    return in_row**2 - model.standardised(values, values.isfinite()) ** 2


def contradicted(x: Tensor, present: Tensor, own: Marginal, room: Tensor) -> Tensor:
    """Flag up to `room` of the `present` cells in each column, `(batch, 1, d)`."""
    model, aside = fit_gaussian(x, present, True), torch.zeros_like(present)
    for _ in range(PASSES):
        known, precision = present & ~aside, model.precision()
        aside = _set_aside(_scores(x, present, known, model, own), aside, precision)
        model = em_step(model, precision, blocks_of(x, present & ~aside), True)

    known, size = present & ~aside, in_each_column(present)
    scores = _scores(x, present, known, model, own)
    limit, evidence = _limit(scores, size), scores.plain
    suspects = (evidence.abs_() > limit.to(evidence.dtype)) & (size >= rows_to_whiten(x.shape[-1]))
    suspects &= aside & scores.odd
    known &= suspects.any(-1, keepdim=True)  # the other rows then cost no inverses
    for found in residuals(x, present, known, model) if suspects.any() else ():
        evidence[:, found.rows] = (_evidence(x, found, model, own) - limit**2).clamp(0, 1 / TINY)
    return suspects & ~by_columns(drop, suspects, evidence, room)
