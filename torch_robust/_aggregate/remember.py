"""The last stage, and the only one that changes a history."""

import hashlib

import numpy as np

from torch_robust._aggregate.conduct import probe
from torch_robust._aggregate.consensus import IDLE
from torch_robust._aggregate.history import DECAY, QUICK_DECAY, History
from torch_robust._aggregate.judge import Lesson, Verdict
from torch_robust._aggregate.measure import Measured
from torch_robust._aggregate.recall import Record, rate_of, rescaled
from torch_robust._aggregate.report import REASONS
from torch_robust._aggregate.tails import plausible, reached
from torch_robust._backend.gram import upper_median
from torch_robust._modules.distances import LEAVE_OUT, REACH, REMOTE, honest_most

PATIENCE = 50  # rounds under half weight, less those above it, before a warning names a worker
FEWEST_TO_NAME = 5  # of its own rounds, where each stands for many because workers are sampled
AFRESH = (
    "the history was kept for other tensors than these, so it starts afresh; make one History "
    "for each model"
)
NOW_HONEST = (
    "over half of eps of all updates stand out from their round, so such updates now count as "
    "honest, as a rare class or sparse rewards need. If they are corrupted batches, pass "
    "History(large_updates='faults'); to keep them without this warning, pass 'honest'"
)

Arrays = dict[str, np.ndarray]


def _faded_products(record: Record, rounds: int, counts: np.ndarray) -> np.ndarray:
    before, change = record.before, record.now - record.before
    # A worker's length is an average over its own rounds alone, which a short record cannot dilute.
    squares = before.diagonal() + rate_of(counts) * change.diagonal()
    return rescaled(before + rate_of(rounds) * change, squares)


def _among_present(values: np.ndarray, lesson: Lesson, others: bool | float) -> np.ndarray:
    """`(..., n)`: the kept workers' `values`, and `others` for those who were left out."""
    n = len(lesson.shares)
    result = np.full((*values.shape[:-1], n), others, values.dtype)
    result[..., lesson.record.here[:n]] = values
    return result


def _note_sizes(own: Arrays, lesson: Lesson, unit: float, choice: str) -> None:
    """The tails, the peaks and the loudness."""
    past, _, distances, limits, hostile, trusts, _ = lesson
    radii, median = distances.radii, upper_median(distances.radii)
    credit = plausible(distances, limits.out, hostile, past.usual) | (choice == "honest")
    ratios = np.fmax(radii / median, 0)
    stood_out = _among_present(trusts.stood_out, lesson, False) | (ratios > REACH)
    own["tails"] += reached(ratios, stood_out & credit)
    peaks = np.fmin(radii * credit * unit, np.finfo(float).max)
    np.maximum(DECAY * own["radii"], peaks, out=own["radii"])
    own["peaks"][: len(past.peaks)] = np.maximum(DECAY * past.peaks, limits.profile * credit)

    if usual := float(median or honest_most(radii, hostile) or past.usual):
        logs = np.log((radii / usual).clip(1 / (LEAVE_OUT * REACH), LEAVE_OUT * REACH))
        counted = (radii > 0) & (radii < REMOTE * usual)
        own["loudness"] += counted * rate_of(own["counts"], QUICK_DECAY) * (logs - own["loudness"])


def _note_conduct(own: Arrays, lesson: Lesson, measured: Measured, seed: int) -> None:
    """The running sums, and the habits of sending zeros or the same again."""
    live = _among_present(~lesson.trusts.idle, lesson, False) & (lesson.distances.lengths > 0)
    offsets, agreed, checksums = probe(measured.updates, lesson.distances.gains > 0, live, seed)
    fading = np.where(live, DECAY, 1)
    own["offsets"] *= fading
    own["offsets"] += offsets
    own["sums"] *= [fading**2, fading, fading**2]
    # Whole models hardly differ in their signs, and one sign more or less is no evidence.
    own["sums"] += [np.einsum("kn,kn->n", offsets, offsets), agreed, agreed**2 + live]
    zeros = lesson.distances.lengths <= IDLE * upper_median(lesson.distances.lengths)
    habits = zeros, (checksums == own["checksums"]) & (checksums != 0)
    own["habits"] += rate_of(own["seen"], QUICK_DECAY) * (habits - own["habits"])
    own["checksums"][:] = checksums


def _note_losses(named: Arrays, lesson: Lesson) -> None:
    """What a report tells. `named` are of those present, and of any who sent nothing usable."""
    n, reasons, by_reason = len(lesson.shares), list(REASONS), lesson.trusts.by_reason
    places = np.array([reasons.index(reason) for reason in by_reason])
    causes = _among_present(
        places[np.argmin(list(by_reason.values()), 0)], lesson, reasons.index("far")
    )
    losses = np.zeros(named["losses"].shape)
    losses[causes, np.arange(n)] = 1 - np.minimum(lesson.shares / upper_median(lesson.shares), 1)
    losses[reasons.index("unusable"), n:] = 1
    rate = rate_of(named["seen"], QUICK_DECAY)
    named["losses"] += rate * (np.fmax(losses, 0) - named["losses"])
    damped = named["damped"][: len(lesson.limits.shares), :n]
    damped += rate[:n] * ((1 - lesson.limits.shares) * (lesson.shares > 0) - damped)


def _overdue(own: Arrays, lesson: Lesson) -> list[str]:
    """A warning for each worker who has long had little weight."""
    low, ids = own["low_rounds"], lesson.past.ids
    step = min(len(ids) / len(low), PATIENCE / FEWEST_TO_NAME)
    low[:] = (low + np.where(lesson.shares < 0.5, step, -step)).clip(0, PATIENCE)
    return [
        f"worker {ids[worker]!r} has had under half of its weight for some {PATIENCE} "
        "rounds. Check its data and its hardware. If it is honest and only unlike the rest, "
        f"pass trusted=[{ids[worker]!r}], or the model will not learn its data"
        for worker in (low == PATIENCE).nonzero()[0]
    ]


@np.errstate(all="ignore")
def remember(history: History, measured: Measured, verdict: Verdict) -> list[str]:
    """Write the round into the history, and return any warnings."""
    if (lesson := verdict.lesson) is None:
        return []
    past, record, trusts = lesson.past, lesson.record, lesson.trusts
    arrays = {name: array.copy() for name, array in past.arrays.items()}
    arrays["counts"] += record.here
    arrays["products"] = _faded_products(record, past.rounds + 1, arrays["counts"])
    arrays["tails"] *= DECAY
    named, own = (
        {name: array[..., :count] for name, array in arrays.items()}  # views
        for count in (measured.updates.workers.total, len(lesson.shares))
    )
    named["seen"] += 1
    arrays["doubts"][record.here] = 1 - trusts.by_reason["record"]
    seed = history._seed or int(
        hashlib.sha256(lesson.distances.squares.tobytes()).hexdigest()[:15], 16
    )
    _note_sizes(own, lesson, measured.unit, history._large_updates)
    if past.by_worker:
        _note_conduct(own, lesson, measured, seed)
    _note_losses(named, lesson)
    overdue = _overdue(own, lesson) if past.by_worker else []

    history.rounds, history._seed = past.rounds + 1, seed
    history._ids, history._keys, history._arrays = past.ids, past.keys, arrays
    passed = (
        trusts.stood_out & trusts.excused & (lesson.shares[record.here[: len(lesson.shares)]] > 0.5)
    )
    decided = history._large_updates == "auto" and past.excused < np.inf and bool(passed.any())
    return [AFRESH] * past.afresh + [NOW_HONEST] * decided + overdue
