"""The default rule: how far to trust each of a few long rows. In NumPy, on the host.

There are four tests: distance, noise, novelty and copies. `products` are around the mean of the
central n - f rows, in units of a usual row's length. A strain is a length over its limit.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_robust._aggregate.novelty import EPSILON, novelty, precision_of
from torch_robust._backend.gram import (
    LARGEST_SQUARE,
    Gram,
    host_median,
    majority_radii,
    submatrix,
    to_host,
)
from torch_robust._modules.base import MeanLike
from torch_robust._modules.by_distances import TrainingMean
from torch_robust._modules.distances import (
    COPY_SHARES,
    LEAVE_OUT,
    around,
    gram_of,
    honest_most,
    least,
    pair_distances,
    products_of,
)

OWN_LENGTH = 1.25  # of a row apart from any common offset; independent rows stay under this
# The variance that honest workers may have along one direction, as those do whose labels have a
# Dirichlet skew of 0.1 to 1. By Chebyshev, a share s of them is at most sqrt(VARIANCE / s) out.
VARIANCE = 0.22
FEWEST = 8  # fewer rows get the lone limit of this many, since their unit of length is uncertain
# Those workers have at least this much more variance along their leading axis than along the mean
# one. Limits shrink for rows that have less, which are more nearly independent.
UNLIKE = 0.2
# The part of a row that no other explains is mostly its sampling noise, which stays small even in
# a worker that is far out. For k unlike workers at once it is seldom 1 + OWN_NOISE / k times the
# usual. Weight is lost from there to TOO_NOISY times that.
OWN_NOISE, TOO_NOISY = 3.5, 1.25
# Weight is lost by outscoring the best novelty that must be honest, by between these shares of it:
# for the even margin, and for the free one. Honest groups seldom lead by the first share. Those who
# hold one class in unequal amounts look like graded colluders, so the free margin asks for more.
OUTSCORING = ((0.15, 0.5), (0.35, 0.7))
# It takes this many unlike workers to span the ways in which they differ. With fewer, those shares
# grow in proportion.
ENOUGH_WORKERS = 25
NEGLIGIBLE = 0.02  # a worker with less trust than this is left out, and so is reported
# With fewer columns than this for each row, the others explain much of any offset by chance.
# Rows then have tails to compare, which is where the smoothed median is better.
COLUMNS_PER_ROW = 2
# In the distance over the whole update, an element's radius counts as at most this many times the
# usual one. Otherwise a few running variances would be all that the rule sees.
LOUDEST_TENSOR = 10.0
IDLE = 0.01  # of an honest radius; an update this short says as little as zeros do


class Evidence(NamedTuple):
    """What a round shows of n workers' whole updates, in NumPy."""

    squares: np.ndarray  # (n, n): squared distances in this round
    lengths: np.ndarray  # (n,): distances from zero
    columns: int
    unit: float = 1.0  # of those lengths


def ramp(values: np.ndarray, start: float, stop: float) -> np.ndarray:
    return np.minimum(np.maximum(values - start, 0) / (stop - start), 1)


def unlikeness(products: np.ndarray, central: np.ndarray) -> float:
    """Near zero for many independent rows, and at most one. A few rows may hide any amount.

    All rows count as having the median length, since heavy tails are no sign of unlike data.
    """
    block = submatrix(products, central)
    n = len(block)
    lengths = np.sqrt(np.maximum(block.diagonal(), EPSILON))
    factors = host_median(lengths) / lengths
    variances = np.linalg.eigvalsh(around(factors[:, None] * block * factors))[1:] / n
    return min(np.sqrt((variances[-1] - variances.sum() / (n - 1) + 2 / n**2) / UNLIKE), 1)


def lone_limit(n: int, unlike: float) -> float:
    """How far one honest row of n may be from the others' mean."""
    return np.sqrt(OWN_LENGTH**2 * n / (n - 1) + unlike**2 * VARIANCE * max(n, FEWEST))


def near_trust(strains: np.ndarray) -> np.ndarray:
    """Distance alone only shortens a row's pull to its limit, until it is nearly gross.

    Honest workers whose pull falls see their data forgotten, are further out in the next round,
    and would never come back.
    """
    return (1 - ramp(strains, LEAVE_OUT - 1, LEAVE_OUT)) / np.maximum(strains, 1)


def group_strains(products: np.ndarray, size: int, unlike: float) -> np.ndarray:
    """Each row's strain in its worst group, of the `size` that lie furthest along some row.

    A group is judged by its nearest member: honest workers thin out with distance, so one may be
    far out, but seldom five. Only products between different members count, so that a row's own
    noise is no offset.
    """
    n = len(products)
    towards = products / np.maximum(products.diagonal(), EPSILON) ** 0.25
    members = np.zeros((n, n), bool)
    members[np.arange(n)[:, None], (-towards).argsort()[:, :size]] = True
    shared = (members @ products - products.diagonal()) / (size - 1)
    own = shared[members].reshape(n, size)
    nearest = own.min(1) / np.sqrt(np.maximum(own.sum(1) / size, EPSILON)) * n / (n - size)
    # Any group shares the error of the others' mean, so allow twice its variance.
    limit = np.sqrt(max(unlike**2 * VARIANCE * n / size, 2 / (n - size)))
    return (members * nearest[:, None]).max(0) / limit


def group_trust(products: np.ndarray, hostile: int, unlike: float) -> np.ndarray:
    """Shorten the pull of groups to their limit: groups of `hostile`, half as many, and so on."""

    def trust_given(products: np.ndarray) -> np.ndarray:
        strains, size = np.ones(len(products)), hostile
        while size > 1:
            strains = np.maximum(strains, group_strains(products, size, unlike))
            size = (size + 1) // 2
        return 1 / strains

    # Limits are for offsets from the whole mean, but a far group must not draw that toward itself.
    first = trust_given(products)
    return trust_given(around(products, first)) if hostile > 1 else first


def quiet_trust(
    products: np.ndarray, own: np.ndarray, hostile: int, unlike: float, doubt: float
) -> np.ndarray:
    """Lower for rows with far more than the usual `own` part, which no other row explains."""
    trusted, usual = np.ones(len(own)), host_median(own)
    if own.max() <= usual * (doubt * (1 + unlike * OWN_NOISE / hostile)) ** 2:  # the least limit
        return trusted
    # A far row has more of it, and must not take a nearer suspect's place.
    suspects = np.argsort(-own / products.diagonal().clip(1) ** 0.25, kind="stable")[:hostile]
    # Each leading group of suspects is judged by its quietest, and each row by its worst group.
    quietest = np.sqrt(np.minimum.accumulate(own[suspects]) / usual)
    strains = quietest / doubt / (1 + unlike * OWN_NOISE / np.arange(1, hostile + 1))
    trusted[suspects] -= ramp(np.maximum.accumulate(strains[::-1])[::-1], 1, TOO_NOISY)
    return trusted


def novel_trust(
    centred: np.ndarray, precision: np.ndarray, hostile: int, unlike: float, doubt: float
) -> np.ndarray:
    """Lower for the `hostile` most novel rows, by the margin that sets them further apart.

    Only the even margin gets the `doubt`, since the free one already asks for more.
    """
    scores = novelty(centred, precision, hostile)
    ratios = np.minimum(scores / honest_most(scores, hostile)[:, None], np.finfo(float).max)
    leads = np.fmax(ratios / [[doubt], [1]] - 1, 0)
    lack = max(unlike * ENOUGH_WORKERS / len(centred), 1)
    margin = leads.sum(1).argmax()
    return 1 - ramp(leads[margin] / lack, *OUTSCORING[margin])


def copy_trust(squares: np.ndarray, hostile: int) -> np.ndarray:
    """Let each group of near-copies weigh as one row, taking off at most `hostile` rows' worth."""
    if np.count_nonzero(squares < COPY_SHARES[1]) == len(squares):  # each is near only itself
        return np.ones(len(squares))
    discounts = 1 - 1 / (1 - ramp(squares, *COPY_SHARES)).sum(1)
    return 1 - discounts * hostile / max(discounts.sum(), hostile)


@np.errstate(all="ignore")
def trust(squares: np.ndarray, hostile: int, doubt: float = 1.0) -> np.ndarray:
    """From zero to one, for rows of which `hostile` may be so.

    The tests of noise and novelty, which take a row's whole pull, need `doubt` times the proof.
    """
    n, radii = len(squares), majority_radii(squares)
    if not hostile:
        return np.ones(n)
    central = least(radii, n - hostile)
    if not (usual := host_median(radii)) > 0:  # a majority agrees exactly
        return 1.0 * ((radii == 0) | central)
    products = around(products_of(squares), central) / (usual / 2)
    unlike = unlikeness(products, central)
    strains = np.sqrt(np.maximum(products.diagonal(), 0)) / lone_limit(n, unlike)

    if (honest := honest_most(strains, hostile)) >= LEAVE_OUT:
        # Honest rows have heavy tails, as where two drew a rare class, so the tests have no unit.
        # A row further out pulls less than this one, and cannot undo it.
        return near_trust(strains / honest) ** 2
    if count := int(np.count_nonzero(strains >= LEAVE_OUT)):  # they would mask the others
        rest, trusted = least(strains, n - count), np.zeros(n)
        trusted[rest] = trust(submatrix(squares, rest), hostile - count, doubt)
        return trusted

    near = np.minimum(near_trust(strains), group_trust(products, hostile, unlike))
    centred = around(products)
    precision = precision_of(centred)
    novel = novel_trust(centred, precision, hostile, unlike, doubt)
    quiet = quiet_trust(products, 1 / precision.diagonal(), hostile, unlike, doubt)
    # Each may accuse `hostile` rows, so only the surer is heard. NaN comes of mere rounding.
    trusted = near * novel if novel.sum() < quiet.sum() else np.fmin(near, quiet)
    trusted *= copy_trust(squares / usual, hostile)
    return np.where(trusted < NEGLIGIBLE, 0, trusted)


def trust_among(
    squares: np.ndarray, rows: np.ndarray, hostile: int, columns: int, doubt: float = 1.0
) -> np.ndarray:
    """From zero to one, for each of the marked rows."""
    squares, hostile = submatrix(squares, rows), min(hostile, (int(rows.sum()) - 1) // 2)
    if columns >= COLUMNS_PER_ROW * len(squares):
        return trust(squares, hostile, doubt)
    weights = TrainingMean()._rule(gram_of(squares), hostile, columns).numpy()
    return weights / weights.max()


def idle_and_compared(
    seen: Evidence, record: np.ndarray, hostile: int, usual: float = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """Mark the rows near zero, which keep their weight unjudged; and the rows that are compared.

    Zero is a fair update unless it is far from every honest row, as it is among full weights.
    """
    radii = majority_radii(seen.squares)
    honest = honest_most(radii, hostile)
    idle = seen.lengths**2 <= IDLE**2 * honest
    idle &= radii <= LEAVE_OUT**2 * max(float(honest), usual * usual)
    if not idle.any():
        return idle, ~idle
    # Those with nothing else on record are copies, beside which every other row would look far.
    copies = record[:, idle] <= COPY_SHARES[0] * honest_most(majority_radii(record), hostile)
    compared = ~(idle & (copies.sum(1) > 1))
    # Unless that leaves no row that must be honest.
    return idle, compared | (compared.sum() <= hostile)


def tensor_gains(spreads: np.ndarray, elements: np.ndarray) -> np.ndarray:
    """How much each tensor's squares count in a distance, given its elements' usual radius.

    Loud tensors are turned down, and those that most workers left untouched are left out.
    """
    order = spreads.argsort()
    counts = (elements * (spreads > 0))[order].cumsum()
    usual = spreads[order[counts.searchsorted(counts[-1] / 2)]]  # the median over elements
    return np.minimum(LOUDEST_TENSOR * usual / np.where(spreads > 0, spreads, np.inf), 1) ** 2


class ConsensusRule(MeanLike):
    """`ConsensusMean` without its `forward`, which runs a whole round."""

    def _weigh(self, seen: Evidence, hostile: int) -> np.ndarray:
        weights = np.ones(len(seen.squares))
        if not (hostile := min(hostile, (len(weights) - 1) // 2)):
            return weights
        idle, compared = idle_and_compared(seen, seen.squares, hostile)
        weights[compared] = trust_among(seen.squares, compared, hostile, seen.columns)
        return np.where(idle, 1, weights)

    def _rule(self, rows: Gram, hostile: int, columns: int) -> Tensor:
        """After other stages, whose rows are known by their distances alone."""
        squares = to_host(pair_distances(rows, hostile)[0]).clip(max=LARGEST_SQUARE)
        weights = self._weigh(Evidence(squares, np.full(len(squares), np.inf), columns), hostile)
        return torch.from_numpy(weights / weights.sum())
