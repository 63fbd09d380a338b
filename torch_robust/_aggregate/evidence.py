"""How far to trust each worker, on this round and its history together. Nothing here changes it."""

import math
from typing import NamedTuple

import numpy as np

from torch_robust._aggregate.conduct import conduct
from torch_robust._aggregate.consensus import (
    Evidence,
    copy_trust,
    idle_and_compared,
    near_trust,
    trust_among,
)
from torch_robust._aggregate.history import DECAY
from torch_robust._aggregate.recall import Past, Record
from torch_robust._backend.gram import host_median, majority_radii, squares_of, submatrix
from torch_robust._modules.distances import honest_most

# Like workers are in the long run about equally far out, however heavy their tails. So one loses
# weight if it tends to be this many times further out than any who must be honest.
LOUDEST_WORKER = 1.5
# A worker who loses weight has its data forgotten, and looks worse on its record in each round. So
# a record must give this many times the proof. That halves the harm to very skewed honest workers.
DOUBT = 1.25
FIRM = 0.5  # one round often takes a little from honest workers, and seldom more than this
# A record is first judged when it has so many rounds. It changes slowly and is dear to judge, so a
# verdict then stands for so many.
FIRST_READ, REREAD = 4, 8
LIKE_SIZES = 1.5  # a site this many times larger or smaller than most differs for good reason


class Trusts(NamedTuple):
    """Arrays are of the kept workers."""

    by_reason: dict[str, np.ndarray]  # each from zero to one; the least counts
    idle: np.ndarray
    stood_out: np.ndarray  # who would have under half of its weight on this round alone
    excused: np.ndarray  # who may do so, since that is usual


def _loudness_trust(past: Past, here: np.ndarray, eps: float, hostile: int) -> np.ndarray:
    """eps is a share of all the known workers, of whom a round may draw more than its share."""
    loudness = np.exp(past.arrays["loudness"])
    most = honest_most(loudness[here], hostile)
    if len(known := loudness[past.arrays["counts"] > 0]) > np.count_nonzero(here):
        most = np.clip(honest_most(known, math.ceil(eps * len(known))), 1, most)
    return near_trust(loudness[here] / (LOUDEST_WORKER * most)) ** 2


def trusts_of(
    seen: Evidence, past: Past, record: Record, sizes: np.ndarray, eps: float, hostile: int
) -> Trusts:
    """Of the kept workers, of whom `seen` tells, and `hostile` may be so."""
    n, own = len(sizes), {name: array[..., record.here] for name, array in past.arrays.items()}
    hostile, radii = min(hostile, (n - 1) // 2), majority_radii(seen.squares)
    earlier = squares_of(submatrix(record.before, record.here))
    idle, compared = idle_and_compared(seen, earlier, hostile, past.usual)
    # A record excuses only the kinds of update that it holds, and a newcomer's holds none.
    newcomers = 2 * own["counts"] < min(max(host_median(own["counts"]), 1), 1 / (1 - DECAY))
    newcomers &= past.by_worker
    excused = ~newcomers & (np.sqrt(radii) < past.excused)

    def trust_in(squares: np.ndarray, rounds: int, doubt: float) -> np.ndarray:
        trust = np.ones(n)
        trust[compared] = trust_among(squares, compared, hostile, seen.columns * rounds, doubt)
        return trust

    now = np.ones(n) if newcomers.all() else trust_in(seen.squares, 1, DOUBT)
    stood_out, now = now < FIRM, np.minimum(now / FIRM, 1)
    if newcomers.any():
        now = np.where(newcomers, trust_in(seen.squares, 1, 1.0), now)
    by_reason = {"copies": np.ones(n), "record": np.ones(n), "strikes": np.where(excused, 1, now)}
    if not idle.all() and hostile and (usual := host_median(radii[~idle])):
        by_reason["copies"][~idle] = copy_trust(submatrix(seen.squares, ~idle) / usual, hostile)
    if past.by_worker:
        due = past.rounds % REREAD == FIRST_READ or not past.same_workers
        reread = past.rounds >= FIRST_READ and due
        alike = abs(np.log(sizes / host_median(sizes))) <= math.log(LIKE_SIZES)
        by_reason = {
            "far": _loudness_trust(past, record.here, eps, hostile),
            **by_reason,
            "record": trust_in(earlier, past.rounds, DOUBT) if reread else 1 - own["doubts"],
            **{why: np.where(alike, trust, 1) for why, trust in conduct(own, hostile).items()},
        }
    by_reason = {reason: np.where(idle, 1, trust) for reason, trust in by_reason.items()}
    return Trusts(by_reason, idle, stood_out & ~idle, excused)
