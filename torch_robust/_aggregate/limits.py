"""Hold back or leave out the workers who are far out, before any aggregator sees them.

A distance over the whole update is blind to most tensors, so each has a limit of its own. With a
history the whole update has one too. A worker beyond a limit is scaled down to it, and one that is
LEAVE_OUT times beyond it is left out. Arrays are `(tensors, n)`, and lengths are radii.
"""

from typing import NamedTuple

import numpy as np

from torch_robust._aggregate.measure import Distances, Measured
from torch_robust._aggregate.recall import Past
from torch_robust._backend.gram import upper_median
from torch_robust._modules.distances import (
    COPY_SHARES,
    LEAVE_OUT,
    REACH,
    REMOTE,
    honest_most,
)

# The limit in a tensor that the majority left untouched, for each element, in units of the other
# tensors' radius. A head's gradient is several times its trunk's.
HEAD_REACH = 8.0
# A radius from k independent values is r times too small about once in r ** k tries. Before a
# worker is left out, limits grow to make that this rare.
RARELY = 1e-4
FREE = 4  # a gradient's elements move together, so a tensor counts as at most this many values


class Limits(NamedTuple):
    out: np.ndarray  # (n,): who is left out of the whole update
    beyond_eps: np.ndarray  # (n,): who of those goes however many there are
    far: np.ndarray  # (n,): who is grossly far from the majority, whatever eps is
    share: np.ndarray  # (n,): how much of each worker's weight counts
    shares: np.ndarray  # the most of a full weight that it may have in each tensor
    profile: np.ndarray  # for a history: the radii in units of the whole update's


def _wrong_signs(measured: Measured, hostile: int) -> np.ndarray:
    """Who is negative in a vector that all the honest must hold positive.

    A variance is such a vector. One element below zero ruins a network, yet may be well within
    the honest workers' distance over all of its elements.
    """
    negative, positive = measured.signs  # a dead channel may be zero, but all zeros say nothing
    return negative & ((positive & ~negative).sum(1, keepdims=True) >= positive.shape[1] - hostile)


def _chance(n: int, elements: np.ndarray | int, rounds: int = 1) -> np.ndarray:
    """How many times too small a majority's radius may be by chance."""
    return RARELY ** (-1 / (n // 2 * np.minimum(np.maximum(elements, 1), FREE) * rounds))


def _far_copies(squares: np.ndarray, radii: np.ndarray, usual: float, hostile: int) -> np.ndarray:
    """Rare batches differ from each other, so copies cannot vouch for each other as those do."""
    far = radii > LEAVE_OUT * usual
    copies = (squares < COPY_SHARES[0] * radii[:, None] ** 2).sum(1) > 1
    return far & copies & (far.sum() > hostile)


class Yardsticks(NamedTuple):
    """What the limits are made from. A trusted worker counts as no further out than the median."""

    radii: np.ndarray  # in each tensor
    medians: np.ndarray  # (tensors, 1), of those
    whole: np.ndarray  # (n,): in the whole update
    median: float  # of those
    usual: float  # that median, or what was usual lately if that is larger
    reach: float  # `usual`, or the most that must be honest if that is larger
    peaks: np.ndarray | int  # (tensors, 1): the usual peak of a tensor's radius over the whole's
    head: np.ndarray  # (tensors, 1): the limit in a tensor that most left untouched, or else zero
    chance: np.ndarray  # (tensors, 1), as from `_chance`


def _yardsticks(
    measured: Measured, distances: Distances, table: np.ndarray, hostile: int, past: Past | None
) -> Yardsticks:
    """`table` holds each tensor's radii, and below them the whole update's."""
    middles, elements = upper_median(table)[:, None], measured.elements[:, None]
    radii, whole, medians, median = table[:-1], table[-1], middles[:-1], middles[-1, 0]
    usual = max(float(median), past.usual if past else 0)
    reach = max(usual, float(honest_most(whole, hostile)))
    peaks = upper_median(past.peaks)[:, None] if past else 0
    head = HEAD_REACH * (distances.element_radius or 0) / measured.unit * np.sqrt(elements)
    head, chance = np.where(medians == 0, head, 0), _chance(len(whole), elements)
    return Yardsticks(radii, medians, whole, median, usual, reach, peaks, head, chance)


def _in_each_tensor(
    sticks: Yardsticks, lengths: np.ndarray, hostile: int
) -> tuple[np.ndarray, np.ndarray]:
    """The share of a full weight that each may have there; and the most times beyond a limit."""
    radii, head, chance = sticks.radii, sticks.head, sticks.chance
    limits = REACH * np.maximum(honest_most(radii, hostile)[:, None], sticks.peaks * sticks.reach)
    # To hold a worker back in error costs little, so chance counts for less there. Nor may a head
    # change by more than its own length, if it has one.
    own = np.where(lengths > 0, np.minimum(head, lengths), head)
    shares = np.fmin(np.maximum(limits * np.minimum(np.sqrt(chance), LEAVE_OUT), own) / radii, 1)
    # The aggregator sees for itself how far out a whole update is.
    relative = radii / np.fmax(sticks.whole / sticks.reach, 1)
    return shares, np.fmax(relative / np.maximum(limits * chance, head), 0).max(0)


def _beside_majority(
    sticks: Yardsticks, squares: np.ndarray, hostile: int
) -> tuple[np.ndarray, np.ndarray]:
    """Who is grossly far, and who goes beyond eps. Both hold however many are hostile."""
    lately = sticks.medians * np.fmax(sticks.usual / sticks.median, 1)
    bulk = np.maximum(np.maximum(lately, sticks.peaks * sticks.usual), sticks.head)
    distance = np.where(bulk > 0, sticks.radii / bulk, 0)
    far = (distance > LEAVE_OUT * REACH * sticks.chance).any(0)
    remote = np.logical_or.reduce(distance > REMOTE)
    if sticks.median:
        remote |= _far_copies(squares, sticks.whole, sticks.usual, hostile)
    return far, remote


def _places_in_line(first: np.ndarray, excess: np.ndarray) -> np.ndarray:
    """From 0, for who goes first: the marked workers before the others, each by their `excess`."""
    return np.lexsort((-excess, ~first)).argsort()


def limits_of(
    measured: Measured, distances: Distances, hostile: int, like_mean: bool, past: Past | None
) -> Limits:
    """If the aggregator is `like_mean`, some workers go whatever eps is."""
    n, trusted = len(distances.radii), measured.updates.workers.trusted
    nobody, share = np.zeros(n, bool), np.ones(n)
    if not hostile:
        return Limits(nobody, nobody, nobody, share, np.ones(measured.radii.shape), nobody)
    table = np.concatenate([distances.tensor_radii, distances.radii[None]])
    middles = upper_median(table)[:, None]
    table = np.where(trusted, np.minimum(table, middles), table)
    units = np.maximum(table[-1], honest_most(table[-1], hostile))
    profile, signed = (
        table[:-1] / np.where(units > 0, units, np.inf),
        ~_wrong_signs(measured, hostile),
    )
    if (table <= REACH * middles).all():  # no limit is under this
        return Limits(nobody, nobody, nobody, share, 1.0 * signed, profile)

    sticks = _yardsticks(measured, distances, table, hostile, past)
    shares, excess = _in_each_tensor(sticks, upper_median(measured.lengths)[:, None], hostile)
    far, beyond_eps = _beside_majority(sticks, distances.squares, hostile)
    if past:  # the whole update has a limit too
        wide = REACH * _chance(n, distances.columns, past.rounds + 1)
        excess = np.fmax(excess, sticks.whole / (wide * sticks.reach))
        share = np.fmin(REACH * sticks.reach / sticks.whole, 1)
        if past.rounds and sticks.usual:  # it is as telling that such updates are not usual
            beyond_eps |= sticks.whole > LEAVE_OUT * wide * sticks.usual

    places = _places_in_line(beyond_eps & like_mean, excess)
    beyond_eps &= like_mean & (2 * places + 2 <= n)
    out = beyond_eps | ((excess > LEAVE_OUT) & (places < hostile))
    return Limits(out, beyond_eps, far, share, shares * signed, profile)
