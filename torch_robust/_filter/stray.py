"""Believe a long tail only as far as the bulk is skewed too. No gradients.

Honest long tails, as of money or counts, come with a bulk that is squeezed on its short side. Bad
rows on the long side do not squeeze it, however smooth a tail they form. So beside a symmetric
bulk, a tail or a cluster is *stray* at a distance where `apart.py` would spare it.
"""

from statistics import NormalDist
from typing import NamedTuple

import torch
from torch import Tensor

from torch_robust._backend.batching import in_blocks, where_needed
from torch_robust._backend.memory import profiles_at_once
from torch_robust._backend.sorting import ascending
from torch_robust._filter.apart import (
    ERRORS,
    FEWEST_FOR_TAIL,
    GROSS,
    HEAVY,
    NEIGHBOURS,
    Profiles,
    end_of,
    largest_cluster,
    least_rest,
    suspicion_of,
    tail_of,
)
from torch_robust._filter.budget import count
from torch_robust._median.median import GAUSSIAN_MAD

# Three quantiles, from the short side. Bad rows on the long side reach none, short of 45%.
LEVELS = (0.05, 0.3, 0.55)
GAUSSIAN_SPAN = NormalDist().inv_cdf(LEVELS[-1]) - NormalDist().inv_cdf(LEVELS[0])
# The first step between them over the second is 1.7 for a Gaussian, 1 for a uniform and 0.7 for an
# exponential. A Gaussian that has lost its lowest 30% keeps this much.
SYMMETRIC = 0.8
# A heavy tail is stray at these many spreads, and is cut back to these. Gaussian rows pass them
# once in 16,000 and once in 370.
STRAY, CUT_TO = 4.0, 3.0
# The share of a symmetric sample that may honestly lie beyond CUT_TO, as in Student's t with four
# degrees of freedom. More far rows than these and eps allow are a shape of the data's own.
HONEST_TAIL = 0.03
# A cluster is stray if it adds this share to the variance, as a tenth does 2.5 spreads out; and
# if it is this many spreads out for each tenth that it holds, since large honest modes are common.
HARM, PER_TENTH = 0.7, 1.9
# Its separation. A tenth of 200 Gaussian rows, shifted by 5, has as much 99 times in 100.
SEPARATE = 2.0
FEWEST_IN_CLUSTER = 2 * NEIGHBOURS  # fewer values are often so separate by chance
# The rest's deviation over the bulk's spread. A Gaussian's is under this, from 200 rows on.
LIGHT_TAILED = 1.2


class Bulk(NamedTuple):
    """Each is `(..., 1)`."""

    upward: Tensor  # whether the longer tail is the upper one
    shape: Tensor  # to compare with SYMMETRIC
    spread: Tensor  # a Gaussian's deviation, which bad rows cannot raise much


def _bulk(profiles: Profiles, ordered: Tensor, distances: Tensor) -> Bulk:
    """From the ascending values and their descending `distances`."""
    size, n = profiles.size, ordered.shape[-1]
    upward = (ordered * ordered.abs()).sum(-1, keepdim=True) >= 0
    turned = ordered.where(upward, -ordered.flip(-1))
    # The absent rows' zeros lie between the negative values and the others.
    ranks = torch.cat([level * size for level in LEVELS], -1).long()
    below, above = (turned.take_along_dim(at, -1) for at in (ranks, ranks + n - size))
    low, middle, high = below.where(below < 0, above).split(1, -1)

    # A group on one side widens the MAD most, and groups on both sides widen the span.
    by_mad = distances.take_along_dim(size // 2, -1) / GAUSSIAN_MAD
    spread = by_mad.minimum((high - low) / GAUSSIAN_SPAN).maximum(profiles.least_spread)
    shape = ((middle - low) / (high - middle)).where(high > middle, 0)  # a tie has no shape
    return Bulk(upward, shape, spread)


def _tail(profiles: Profiles, distances: Tensor, bulk: Bulk) -> Tensor:
    """A bulk that may be skewed or not, within its noise, spares any tail but a gross one."""
    tail = tail_of(distances, profiles.least_spread, profiles.most)
    gross = ((tail.weight > GROSS**2) & (tail.k <= profiles.room)).any(-1, keepdim=True)
    noise = torch.exp(ERRORS / profiles.size.sqrt())
    symmetric = bulk.shape > SYMMETRIC * noise.where(~gross, 1 / noise)
    heavy = symmetric & (tail.weight > HEAVY) & (tail.k <= profiles.room)
    far = (heavy & (tail.edge > STRAY * bulk.spread)).any(-1, keepdim=True)
    found = far & heavy & (tail.edge > CUT_TO * bulk.spread)
    return suspicion_of(profiles.values.abs(), found, tail.edge, bulk.spread)


def _cluster(profiles: Profiles, ordered: Tensor, bulk: Bulk) -> Tensor:
    end = end_of(profiles, ordered.flip(-1).where(bulk.upward, -ordered))
    k, size = end.k, profiles.size
    far = (k * end.height**2 > HARM * (size - k)) & (end.height > PER_TENTH * 10 * k / size)
    gaussian_rest = (bulk.shape > SYMMETRIC) & (end.spread < LIGHT_TAILED * bulk.spread)
    separate = (end.distance > SEPARATE * end.width) & (k >= FEWEST_IN_CLUSTER)
    turned = profiles.values.where(bulk.upward, -profiles.values)
    return largest_cluster(turned, end, far & gaussian_rest & (k <= profiles.room), separate)


def _stray(profiles: Profiles) -> Tensor:
    ordered, distances = ascending(profiles.values), ascending(profiles.values.abs()).flip(-1)
    bulk, size = _bulk(profiles, ordered, distances), profiles.size
    long_side = profiles.values.where(bulk.upward, -profiles.values)
    far_rows, honest = count(long_side > CUT_TO * bulk.spread), HONEST_TAIL * size
    explained = far_rows <= profiles.room + honest
    return explained * _tail(profiles, distances, bulk).maximum(_cluster(profiles, ordered, bulk))


def may_have_strays(profiles: Profiles, distances: Tensor | None = None) -> Tensor:
    """`(..., 1)`: whether a tail could be heavy, or the values are lopsided as by a cluster.

    A cluster that does HARM leaves one side ahead by more than a third of that, in all squares.
    The descending `distances` give a tighter answer, for one more sort.
    """
    values, size, room = profiles.values, profiles.size, profiles.room
    signed = values * values.abs()
    squares = signed.abs()
    total = squares.sum(-1, keepdim=True)
    heavy = total > (1 + HEAVY) * least_rest(squares, 2 * total / size, room)
    if distances is not None:
        heavy &= distances[..., :1] > STRAY * _bulk(profiles, ascending(values), distances).spread
    lopsided = signed.sum(-1, keepdim=True).abs() > HARM / 3 * total
    return (heavy | lopsided & (room >= FEWEST_IN_CLUSTER)) & (room > 0)


def strays(profiles: Profiles, size: Tensor) -> Tensor:
    """As `stands_apart`, for one profile of each item. It had `size` rows before any went."""
    values, nothing = profiles.values, torch.zeros_like(profiles.values)
    if values.shape[-1] < FEWEST_FOR_TAIL:
        return nothing
    needed = may_have_strays(profiles) & (size >= FEWEST_FOR_TAIL)
    return where_needed(needed, nothing, in_blocks(_stray, profiles_at_once(values)), profiles)
