"""The step that proves the bound: hold the result near the mean of the tightest workers.

docs/reference/aggregate.md has the proof.
"""

import math

import numpy as np

from torch_robust._aggregate.measure import Distances, Measured
from torch_robust._backend.gram import submatrix
from torch_robust._modules.distances import least

# In the bound's norm, a tensor that most workers left untouched counts for this much of its length.
# It may be a head that few train, and a head's gradient is several times its trunk's.
UNTOUCHED = 1 / 4
# The result stays this many times sqrt(f / (n - 2 f)) spreads from the tightest n - f rows' mean.
# The honest mean itself may be so far from it, so with less, colluders among those would gain.
BOUND_SLACK = 2.0


def _anchor(squares: np.ndarray, count: int) -> np.ndarray:
    """Equal weights on the `count` rows nearest to the row that is closest to as many."""
    row = np.sort(squares)[:, :count].sum(1).argmin()
    return least(squares[row], count) / count


def _common_cap(values: np.ndarray, total: float) -> float:
    """The largest cap under which the values add up to at most `total`."""
    ordered = np.sort(values)
    smaller = np.append(0, ordered[:-1].cumsum())
    return ((total - smaller) / np.arange(len(values), 0, -1)).max()


def held_near_anchor(
    weights: np.ndarray,
    measured: Measured,
    distances: Distances,
    eligible: np.ndarray,
    hostile: int,
    least_spread: float,
) -> np.ndarray:
    """Move `weights`, `(tensors, n)`, toward the anchor's until the two means are near enough.

    The anchor is among the `eligible` workers. Its spread is their root mean squared distance from
    their mean, or `least_spread` if that is larger. Only the tensors that are furthest off move.
    """
    n, gains, squares = len(eligible), distances.gains, distances.squares
    if not gains.all():
        gains = np.where(gains > 0, gains, UNTOUCHED**2)
        squares = measured.squares(gains)
    squares = submatrix(squares, eligible)
    own, anchor = _anchor(squares, min(n - hostile, len(squares))), np.zeros(n)
    anchor[eligible] = own
    spread = max(math.sqrt(own @ squares @ own / 2), least_spread)
    allowed = BOUND_SLACK * math.sqrt(hostile / (n - 2 * hostile)) * spread
    shifts = gains * measured.shifts(weights - anchor)
    if math.sqrt(shifts.sum()) <= allowed:
        return weights
    factors = np.fmin(np.sqrt(_common_cap(shifts, allowed**2) / shifts), 1)
    return anchor + factors[:, None] * (weights - anchor)
