"""Quiet faults: workers who differ a little in each round, and always in the same way.

Chance differences cancel in a running sum, and persistent ones add up. Each worker may differ as
persistently as the majority does, so like workers meet a tight test and unlike ones a loose one.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch

from torch_robust._aggregate.consensus import ramp
from torch_robust._aggregate.history import DECAY, PROBED, PROBES
from torch_robust._aggregate.slots import Round
from torch_robust._backend.gram import to_host, upper_median
from torch_robust._modules.distances import honest_most

# A running sum's squared length, over what chance gives, is 1 plus an *excess*. Like workers'
# excess stays under the first of these. Their median's size shows how noisy the excess is, or how
# unlike they are, and honest ones seldom reach the second times that.
CHANCE_EXCESS, UNLIKE_SPREAD = 0.7, 4.0
# The standard errors by which a worker may agree less than the median one. Of many running sums,
# each looked at in every round, some reach three by chance.
DISAGREEMENT = 3.6
MOSTLY = 0.5  # the share of its rounds in which a worker may send the same update again
FULL_PROOF = 1.4  # a worker has no weight at this many times a limit


@lru_cache(64)
def _probes(seed: int, sizes: tuple[int, ...]) -> list[tuple[int, slice]]:
    """Which tensors to read, and where. A step that divided a size might stay in one column."""
    rng, probes = np.random.default_rng(seed), []
    draws = rng.random((len(sizes), 2))
    for index in np.argsort(-draws[:, 0] * np.minimum(sizes, PROBED))[:PROBES].tolist():
        if size := sizes[index]:
            step = max(size // PROBED, 1)
            while math.gcd(step, size) > 1:
                step -= 1
            start = int(draws[index, 1] * max(size - step * (PROBED - 1), 0))
            probes.append((index, slice(start, start + step * PROBED, step)))
    return probes


class Probe(NamedTuple):
    offsets: (
        np.ndarray
    )  # (PROBES * PROBED, n): each worker's side of the median, less the mean side
    agreement: (
        np.ndarray
    )  # (n,): how many more of its signs match another's than the median one's do
    checksums: np.ndarray  # (n,)


def probe(updates: Round, varying: np.ndarray, rows: np.ndarray, seed: int) -> Probe:
    """Read a few elements of the `varying` tensors. Only the marked `rows` get signs.

    Signs make quiet elements count as much as loud ones, and no round for more than another.
    """
    slots, n = updates.slots, len(rows)
    sizes = tuple(
        slot.shape.numel() * some for slot, some in zip(slots, varying.tolist(), strict=True)
    )
    offsets, (matches, checksums) = np.zeros((PROBES * PROBED, n)), np.zeros((2, n))
    if (count := np.count_nonzero(rows)) < 3:
        return Probe(offsets, matches, checksums)
    if probes := _probes(seed, sizes):
        device = slots[probes[0][0]].device
        pieces = [slots[i].read(worker, at) for worker in range(n) for i, at in probes]
        if any(slots[i].device != device for i, _ in probes):
            pieces = [piece.cpu() for piece in pieces]
        values = to_host(torch.cat(pieces)).reshape(n, -1).T
        ordered = np.sort(values[:, rows])
        median = ordered[:, (count - 1) // 2, None] / 2 + ordered[:, count // 2, None] / 2
        sides, signs = np.sign(values - median) * rows, np.sign(values) * rows
        offsets[: len(values)] = sides - sides.sum(1, keepdims=True) / count * rows
        matches = (signs * (signs.sum(1, keepdims=True) - signs)).sum(0) / (count - 1)
        checksums = np.frexp(values[::4])[0].sum(0)  # of mantissas, which cannot overflow
    offsets, matches, checksums = updates.ranks.add_up(offsets, matches, checksums)
    return Probe(offsets, (matches - upper_median(matches[rows])) * rows, checksums)


def _beyond(strains: np.ndarray, hostile: int) -> np.ndarray:
    """Trust falls from a strain of one on, and only for as many workers as may be hostile."""
    return 1 - ramp(strains / max(honest_most(strains, hostile) * FULL_PROOF, 1), 1, FULL_PROOF)


def _excess(sums: np.ndarray, squares: np.ndarray) -> np.ndarray:
    return np.where(squares > 0, np.einsum("kn,kn->n", sums, sums) / squares - 1, 0)


def conduct(own: dict[str, np.ndarray], hostile: int) -> dict[str, np.ndarray]:
    """Trust in each worker by its reason, from these workers' arrays in a history."""
    sums, (squares, agreed, agreed_squares) = own["offsets"], own["sums"]
    excess = _excess(sums, squares)
    # The sums add up to zero, so the most persistent worker's shows in each of the others.
    worst, leak = excess.argmax(), 1 / max(len(excess) - 1, 2)
    others = _excess(sums + leak * sums[:, worst, None], squares * (1 - leak**2))
    excess = np.where(np.arange(len(excess)) == worst, excess, others)
    # A persistent difference gives an excess in proportion to the pairs of rounds in the sum.
    fading = DECAY ** own["counts"]
    pairs = (1 + DECAY) / (1 - DECAY) * (1 - fading) / (1 + fading) - 1
    rates = np.where(own["counts"] > 1, abs(excess) / pairs, 1)
    usual = np.maximum(upper_median(rates) * pairs, upper_median(abs(excess)))
    error = np.sqrt(np.maximum(upper_median(agreed_squares), agreed_squares / 4) * (1 + usual))
    offset = np.fmax(excess / (CHANCE_EXCESS + UNLIKE_SPREAD * usual), 0)
    disagrees = np.fmax((upper_median(agreed) - agreed) / (DISAGREEMENT * error), 0)
    trust = _beyond(np.hypot(offset, disagrees), hostile)
    return {
        "repeats": _beyond(own["habits"][1] / MOSTLY, hostile),
        "offset": np.where(offset >= disagrees, trust, 1),
        "disagrees": np.where(offset < disagrees, trust, 1),
    }
