"""Whether occasional large updates are honest. One rule decides: faults are rare.

A corrupted batch and the only batch with a rare class look alike. But faults that strike at random
must be rarer than half of eps, or they would often exceed it. So updates that stand out are usual
once over that share of all updates has lately done so.

`tails` has a column for each worker: a fading count of its updates, and then of those that stood
out and reached each of the TAIL_LEVELS.
"""

import math

import numpy as np

from torch_robust._aggregate.measure import Distances
from torch_robust._backend.gram import submatrix, upper_median
from torch_robust._modules.distances import LEAVE_OUT, REACH, around, honest_most, products_of

# Radii over the round's median one. The last is where float32 can no longer add the others.
TAIL_LEVELS = np.append(0, 2.0 ** np.arange(1, 25))
CHOICES = ("auto", "faults", "honest")
# A usual tail is believed as far out as it holds this share of eps. Its end holds the rare class,
# and its start only the hard cases of the common one.
TAIL_END = 1 / 8
LUCKIEST = 1.25  # by chance, a worker may stand out this many times as often as the next
FADED = 0.02  # an update counts for this much after 200 rounds, and is then forgotten


def usual_ratio(tails: np.ndarray, eps: float, choice: str) -> float:
    """How many median radii out an update may usually stand; zero if none usually does."""
    seen = int(np.count_nonzero(tails[0]))
    if choice == "faults" or seen < 3:
        return 0.0
    # Faulty workers must not decide what is usual, so an honest one's count limits theirs.
    hostile = min(math.ceil(eps * seen), (seen - 1) // 2)
    counts = np.minimum(tails[1:], LUCKIEST * honest_most(tails[1:], hostile)[:, None]).sum(1)
    allowed = eps * tails[0].sum()
    if choice == "auto" and counts[1] <= allowed / 2:  # near ones do not vouch for a long tail
        counts = counts[:1] * (counts[0] > allowed / 2)
    levels = np.count_nonzero(counts > (TAIL_END * allowed if choice == "auto" else FADED))
    return math.inf if levels == len(TAIL_LEVELS) else 2.0**levels * bool(levels)


def reached(ratios: np.ndarray, stood_out: np.ndarray) -> np.ndarray:
    """What a round adds to the `tails` of those who are present."""
    return np.vstack([np.ones(len(ratios)), stood_out & (ratios >= TAIL_LEVELS[:, None])])


def _in_span(squares: np.ndarray, kept: np.ndarray, columns: int) -> np.ndarray:
    """Who lies in the span of the `kept` workers' differences far more than noise would."""
    products = around(products_of(squares), kept)
    variances, axes = np.linalg.eigh(submatrix(products, kept))
    real = abs(variances) > 1e-6 * variances[-1]  # the others are float32's rounding
    explained = 1 / variances[real] @ (axes.T[real] @ products[kept]) ** 2
    return explained > LEAVE_OUT * kept.sum() / columns * products.diagonal()


def plausible(distances: Distances, out: np.ndarray, hostile: int, usual: float) -> np.ndarray:
    """Whose update could be honest. One that is `out` and like noise could not, however common.

    Nothing tells that if the others have no spread, or if more are far out than may be hostile.
    """
    radii, median = distances.radii, upper_median(distances.radii)
    gross = out & (radii > LEAVE_OUT * REACH * np.maximum(median, usual))
    if not (median and gross.any()) or np.count_nonzero(radii > REACH * median) > hostile:
        return np.ones_like(out)
    return ~gross | _in_span(distances.squares, ~out, distances.columns)
