"""The weights of the smooth mean and covariance, by the steps of docs/smooth.md.

Every step is continuous in the rows, and sees them only through inner products and weighted sums.
Each row keeps a share of its given weight, from 1 down to 0. Those are `(batch, 1, n)`.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_robust._backend import linalg
from torch_robust._median.closed_form import blurred_mad_variance, blurred_median
from torch_robust._median.median import GAUSSIAN_MAD
from torch_robust._smooth.rows import LEAST_SQUARE, Rows

# A row fades between these many spreads above the median length. The mean of Gaussian rows then
# loses 1% of its precision. A covariance would be biased, so its rows fade from 3.3 deviations on.
MEAN_FADE, COV_FADE = (2.0, 4.0), (4.5, 7.0)
LEAST_SPREAD = 0.05  # of the median length; hostile rows could otherwise make the spread nothing
# The scatter's eighth power gives an axis of half the top variance under a 250th of the weight.
AXES_SQUARINGS = 3
# beta over the effective rank: by default, and the most that the paper allows.
BETA_PER_RANK, MOST_BETA_PER_RANK = 6, 10
MEAN_CLIMBS = 2  # more turn the directions too little to change the error
# The covariance takes fresh directions in each round. A round leaves about a third of a gap.
COV_ROUNDS, COV_DIRECTIONS = 3, 3
# The gap that chance explains, in standard errors: along one direction, and from choosing it.
# They are under one, since to trim a little by chance costs less than to leave an attack as much.
MEAN_CHANCE, COV_CHANCE = (0.3, 0.28), (1.0, 0.4)
FURTHEST_PULL = 6.0  # deviations; a row further out pulls a direction no harder


class Weighed(NamedTuple):
    kept: Tensor
    beta: Tensor  # (batch, 1, 1)
    disagreement: Tensor  # (batch, 1, 1), in the points' units


def mean_weights(rows: Rows, eps: float, beta: float | None) -> Weighed:
    """Fade the far rows. Then trim a tail, until the mean is near the smoothed median."""
    near = _near_rows(rows, MEAN_FADE)
    shares = rows.shares(rows.weights * near.kept)
    starts = rows.pulled(torch.cat([near.wide_squares, near.squares], -2), shares)
    projections = _climbed(rows, shares, starts, near.axes, _lopsided, MEAN_CLIMBS)

    variances, trace, size, blur = _spreads(rows, near, projections, beta)
    medians = blurred_median(projections, shares, blur, 0 * variances, ranks=rows.ranks)
    allowance = (MEAN_CHANCE[0] * variances.sqrt() + MEAN_CHANCE[1] * trace.sqrt()) / size.sqrt()
    # The mean is at zero, so the tail to trim lies opposite the median.
    tail = (-medians.sign() * projections).clamp(min=0)
    kept = near.kept * _trimmed(rows, shares, tail * tail, tail, medians.abs() - allowance, eps)

    gaps = rows.total(projections, rows.shares(rows.weights * kept)) - medians
    return Weighed(kept, trace / blur**2, gaps.abs().amax(-2, keepdim=True))


def cov_weights(rows: Rows, eps: float, beta: float | None, probes: Iterable[Tensor]) -> Weighed:
    """Fade the far rows. Then trim both tails, until the variance is near the smoothed MAD's.

    `probes` are the rows' projections on arbitrary directions, a few for each round.
    """
    near = _near_rows(rows, COV_FADE)
    for some in probes:
        shares = rows.shares(rows.weights * near.kept)
        starts = rows.pulled(some * (near.squares - rows.total(near.squares, shares)), shares)
        projections = _climbed(rows, shares, starts, near.axes, _long_tailed, 1)

        variances, trace, size, blur = _spreads(rows, near, projections, beta)
        offsets = projections
        if rows.centred:
            offsets = offsets - blurred_median(
                offsets, shares, blur, 0 * variances, ranks=rows.ranks
            )
        targets = blurred_mad_variance(offsets, shares, blur, variances, ranks=rows.ranks)
        top = variances.amax(-2, keepdim=True)
        allowance = (COV_CHANCE[0] * variances + COV_CHANCE[1] * (top * trace).sqrt()) / size.sqrt()
        allowance = allowance + trace / size  # which one row gives a direction that points at it
        surplus = offsets * offsets - targets
        gaps, tails = rows.total(surplus, shares) - allowance, surplus.clamp(min=0)
        near = near._replace(kept=near.kept * _trimmed(rows, shares, tails, tails, gaps, eps))

    left = rows.total(offsets * offsets, rows.shares(rows.weights * near.kept))
    return Weighed(near.kept, trace / blur**2, (left.sqrt() - targets.sqrt()).abs().amax(-2, True))


# Steps 2 and 3: far rows fade


class Near(NamedTuple):
    kept: Tensor
    squares: Tensor  # the rows' squared lengths
    axes: Tensor  # (batch, m, m), which stretches the widest directions
    wide_squares: Tensor  # the squared lengths after that


def _faded(rows: Rows, squares: Tensor, between: tuple[float, float]) -> Tensor:
    lengths = (squares + LEAST_SQUARE).sqrt()
    excess = lengths - (median := rows.median(lengths))
    spread = rows.median(excess.abs()) / GAUSSIAN_MAD + LEAST_SPREAD * median
    start, stop = between
    t = ((excess / spread - start) / (stop - start)).clamp(0, 1)
    return 1 - t * t * (3 - 2 * t)


def _near_rows(rows: Rows, between: tuple[float, float]) -> Near:
    """By their lengths, and then by their lengths along the widest axes.

    A group that could move an estimate far widens its own direction. The second profile sees all
    such directions at once, and has no starting point that a group could hide from.
    """
    squares = rows.squared_lengths()
    kept = _faded(rows, squares, between)
    centre = rows.centre(shares := rows.shares(rows.weights * kept))
    scatter = rows.scatter(centre, shares)
    axes = linalg.leading_power(scatter + LEAST_SQUARE * linalg.identity(scatter), AXES_SQUARINGS)
    wide_squares = rows.squared_lengths(lambda points: (points - centre) @ axes)
    return Near(kept * _faded(rows, wide_squares, between), squares, axes, wide_squares)


# Step 4: directions


def _lopsided(scores: Tensor) -> Tensor:
    """Rows that are moved from one tail to the other make a sample skewed, and flat on top.

    The square seeks the first. The rest seeks the second, and keeps a little to the old direction.
    """
    return scores * (scores + 1 / 2 - scores * scores / 9)


def _long_tailed(scores: Tensor) -> Tensor:
    """By Stein's lemma this cancels out on Gaussian rows, however wide."""
    return scores * (scores * scores - 3)


def _climbed(
    rows: Rows,
    shares: Tensor,
    starts: Tensor,
    axes: Tensor,
    pull: Callable[..., Tensor],
    steps: int,
) -> Tensor:
    """The projections on a widest direction, and on those that the rows `pull` the others to."""
    widest, projections = starts[:, :1] @ axes, rows.along(starts[:, 1:], shares)
    for step in range(1, steps + 1):
        scores = projections * (rows.total(projections**2, shares) + LEAST_SQUARE).rsqrt()
        directions = rows.pulled(pull(scores.clamp(-FURTHEST_PULL, FURTHEST_PULL)), shares)
        last = step == steps
        projections = rows.along(
            torch.cat([widest, directions], -2) if last else directions, shares
        )
    return projections


# Step 5: trim


def _spreads(
    rows: Rows, near: Near, projections: Tensor, beta: float | None
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The directions' variances, their total over all axes, the weight left, and the blur."""
    weights = rows.weights * near.kept
    size = rows.ranks.total(weights.sum(-1, keepdim=True))
    variances = rows.total(projections**2, weights) / size + LEAST_SQUARE
    trace, top = rows.total(near.squares, weights) / size + LEAST_SQUARE, variances.amax(-2, True)
    noise = (
        top / BETA_PER_RANK if beta is None else (trace / beta).maximum(top / MOST_BETA_PER_RANK)
    )
    return variances, trace, size, noise.sqrt()


def _trimmed(
    rows: Rows, shares: Tensor, blame: Tensor, effects: Tensor, gaps: Tensor, eps: float
) -> Tensor:
    """Take weight in proportion to `blame`, until its `effects` make up the `gaps`, or eps is gone.

    Each row loses the most that any one direction asks of it.
    """
    needed = gaps.clamp(min=0) / (rows.total(blame * effects, shares) + LEAST_SQUARE)
    allowed = eps / (rows.total(blame, shares) + LEAST_SQUARE)
    return (1 - (needed.minimum(allowed) * blame).amax(-2, keepdim=True)).clamp(min=0)
