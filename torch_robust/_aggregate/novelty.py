"""Find workers whose common offset from the rest is not a mixture of the rest's differences.

Honest workers differ mostly in how much of each kind of data they hold, so that any group's offset
is largely such a mixture, however long it is. Colluders who move the mean somewhere new must leave
that span together, however central they are and whatever noise they add.

Everything follows from `precision`: for any z, `z @ precision @ z` is the least squared length of
an affine function that takes the values z at the rows. It is small if the rows are easily told
apart in that way. Groups are rows of an integer array `(groups, size)`.
"""

import numpy as np

from torch_robust._backend.gram import host_median
from torch_robust._modules.distances import GRAM_RIDGE

# A score is a margin over this power of the group's gap. At one, length would not count at all, and
# nothing would stand out among independent rows. At zero, the workers who alone hold a class would
# score highest. From 0.6 to 0.75 the bias under attack is much the same.
POWER = 0.7
# A member with less than this share of an even part of the margin is only making up the numbers.
PASSENGER = 0.25
MOST_SEEDS = 48  # searches start from at most this many rows and axes, which keeps their time cubic
SWAPS = 4  # rounds; searches seldom improve after the second
EPSILON = np.finfo(float).eps


def precision_of(products: np.ndarray) -> np.ndarray:
    inverse = np.linalg.inv(products + GRAM_RIDGE * np.eye(len(products)))
    sums = inverse.sum(1)
    return inverse - sums[:, None] * sums / sums.sum()


def _seed_rows(products: np.ndarray) -> np.ndarray:
    """Spread over the rows from the longest to the shortest, so that row order does not matter."""
    order = (-products.diagonal()).argsort(kind="stable")
    step = max((len(order) - 1) / (MOST_SEEDS - 1), 1)
    return order[(step * np.arange(min(len(order), MOST_SEEDS))).round().astype(int)]


def grown(precision: np.ndarray, seeds: np.ndarray, size: int) -> np.ndarray:
    """A group from each seed, by adding the row that is most correlated with its members.

    This is a Cholesky factorisation of `precision`, with each group's own pivots.
    """
    each, groups = np.arange(len(seeds)), seeds[:, None].repeat(size, 1)
    factor = np.empty((len(seeds), size, len(precision)))
    pull, left = np.zeros(factor[:, 0].shape), precision.diagonal()[None].repeat(len(seeds), 0)
    for step in range(size - 1):
        new = groups[:, step]
        pivot = np.sqrt(left[each, new])[:, None]
        known = (factor[each, :step, new][:, None] @ factor[:, :step])[:, 0]
        factor[:, step] = (precision[new] - known) / pivot
        pull = pull - (1 + pull[each, new])[:, None] / pivot * factor[:, step]
        left = left - factor[:, step] ** 2
        correlations = pull / np.sqrt(np.maximum(left, EPSILON))
        correlations[each[:, None], groups[:, : step + 1]] = -np.inf
        groups[:, step + 1] = correlations.argmax(1)
    return groups


def along_axes(products: np.ndarray, size: int) -> np.ndarray:
    """The groups at both ends of principal axes.

    A group whose score is near the highest possible is near an axis, even if no part of it is.
    """
    axes = np.linalg.eigh(products)[1].T[1:]
    orders = axes[-MOST_SEEDS:].argsort(1)
    return np.concatenate([orders[:, :size], orders[:, -size:]])


def _each(groups: np.ndarray) -> np.ndarray:
    return np.arange(len(groups))[:, None]


def _blocks(matrix: np.ndarray, groups: np.ndarray) -> np.ndarray:
    return matrix[groups[:, :, None], groups[:, None, :]]


def _after_swaps(matrices: np.ndarray, groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """In each matrix, the sum of each group's block; and `(groups, size, n)`, after each swap."""
    rows, own = matrices.take(groups, 1), matrices.diagonal(0, 1, 2)
    sums = rows.sum(2)
    inside = sums[:, _each(groups), groups]
    now = inside.sum(2)
    without = now[..., None] + own.take(groups, 1) - 2 * inside
    return now, without[..., None] + (2 * sums + own[:, None])[:, :, None] - 2 * rows


def polished(precision: np.ndarray, products: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Swap members for outsiders while that raises the score with an even margin."""
    groups, active, ridge = groups.copy(), np.arange(len(groups)), groups.shape[1] * GRAM_RIDGE
    for _ in range(SWAPS):
        some = groups[active]
        (cost, gap), (costs, gaps) = _after_swaps(np.array([precision, products]), some)
        costs *= (gaps + ridge) ** POWER
        costs[_each(some), :, some] = np.inf
        costs = costs.reshape(len(some), -1)
        better = costs.min(1) < cost * (gap + ridge) ** POWER
        if not better.any():
            break
        leaving, joining = np.divmod(costs.argmin(1)[better], len(products))
        active = active[better]
        groups[active, leaving] = joining
    return groups


def novelty(products: np.ndarray, precision: np.ndarray, size: int) -> np.ndarray:
    """Each row's score in its worst group of `size`, `(2, n)`: by the even margin, and the free.

    `products` are centred on the rows' mean. A group's gap is the squared length of its summed
    offset, and its margin is what the others leave unexplained of that. The even margin takes the
    members to be equally far out, and is the sharper. The free one gives each its own part, and so
    catches colluders of graded strengths.
    """
    groups = grown(precision, _seed_rows(products), size)
    if size > 1:
        groups = np.concatenate([groups, along_axes(products, size)])
    if 1 < size <= SWAPS**2:  # so few swaps hardly change a larger group, and would take most time
        groups = np.concatenate([groups, polished(precision, products, groups)])
    inner = _blocks(precision, groups)
    parts = np.linalg.solve(inner, np.ones(size)) if size > 1 else 1 / inner[:, 0]
    even, free = size**2 / inner.sum((1, 2)), parts.sum(1)
    gaps = _blocks(products, groups).sum((1, 2)) + size * GRAM_RIDGE
    # A member counts if its part is no less than a passenger's, nor than a usual row's own margin.
    least = np.maximum(PASSENGER * free[:, None] / size, host_median(1 / precision.diagonal()))
    belonging = np.zeros((len(groups), len(products)))
    belonging[_each(groups), groups] = np.minimum(np.maximum(parts / least, 0), 1)
    return ((np.array([even, free]) / gaps**POWER)[:, :, None] * belonging).max(1)
