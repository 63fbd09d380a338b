"""The third stage: who takes part, and with what weight. It only reads a history."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_robust._aggregate.bound import held_near_anchor
from torch_robust._aggregate.consensus import Evidence, tensor_gains
from torch_robust._aggregate.evidence import Trusts, trusts_of
from torch_robust._aggregate.history import History
from torch_robust._aggregate.limits import Limits, limits_of
from torch_robust._aggregate.measure import Distances, Measured, distances_of
from torch_robust._aggregate.pipeline import Pipeline, linear_map
from torch_robust._aggregate.recall import Past, Record, recall, record_of
from torch_robust._aggregate.slots import Workers
from torch_robust._backend.gram import submatrix, upper_median
from torch_robust._modules.base import MeanLike, Weighting
from torch_robust._modules.distances import least


class Lesson(NamedTuple):
    """What a history is to learn of the round."""

    past: Past
    record: Record
    distances: Distances
    limits: Limits
    hostile: int
    trusts: Trusts
    shares: np.ndarray  # of each worker's full weight


class Verdict(NamedTuple):
    """Arrays have an entry for each finite worker. Unless a rule weighs them, it has no `table`."""

    kept: np.ndarray
    table: np.ndarray | None = None  # (tensors, n), each row summing to one
    factor: float = 1.0  # on the result, which is under one after clipping
    reported: np.ndarray | None = None  # the weights that the user is told
    mixing: Tensor | None = None  # what earlier stages make of the kept workers, without a table
    element_radius: float | None = None
    advice: Sequence[str] = ()  # warnings, each in the same words whenever its cause is the same
    lesson: Lesson | None = None


@np.errstate(all="ignore")
def judge(pipeline: Pipeline, measured: Measured, history: History | None) -> Verdict:
    """Limit the workers who are far out, have the rule weigh the rest, and bound the result."""
    updates, workers = measured.updates, measured.updates.workers
    if not measured.radii.size:
        return Verdict(kept=np.ones(len(workers.ids), bool))
    hostile = pipeline.hostile(workers)
    distances = distances_of(measured, tensor_gains if pipeline.by_consensus else None)
    past = None
    if history is not None and hostile:
        past = recall(history, measured, distances, pipeline.eps, hostile)
    limits = limits_of(measured, distances, hostile, isinstance(pipeline.first, MeanLike), past)

    kept = ~limits.out if pipeline.compares_rows else np.ones_like(limits.out)
    kept &= ~_trusted_and_odd(workers, distances, hostile)
    squares = submatrix(distances.squares, kept)
    seen = Evidence(squares, distances.lengths[kept], distances.columns, measured.unit)
    if not isinstance(pipeline.last, Weighting):
        mixing = linear_map(pipeline.steps, updates, seen, kept)
        advice = _too_many_far(pipeline, hostile, limits.far, kept, past)
        return Verdict(kept, mixing=mixing, element_radius=distances.element_radius, advice=advice)

    coefficients, left = np.zeros(len(kept)), max(hostile - int(limits.out.sum()), 0)
    if past:
        record = record_of(past, distances, kept, hostile)
        trusts = trusts_of(seen, past, record, workers.sizes[kept], pipeline.eps, left)
        trust = np.min(list(trusts.by_reason.values()), 0)
        trust = trust if trust.any() else trusts.by_reason["record"]  # each test has its suspects
        coefficients[kept] = updates.ranks.first(torch.from_numpy(trust / trust.sum())).numpy()
    else:
        coefficients[kept] = pipeline.weigh(updates, seen, kept, left)
    table = _tensor_weights(coefficients, workers.sizes, distances, limits, kept)
    alike = (workers.sizes == workers.sizes[0]).all()
    if pipeline.by_consensus and hostile and distances.gains.any() and alike:
        eligible, usual = ~limits.beyond_eps, past.usual if past else 0.0
        table = held_near_anchor(table, measured, distances, eligible, hostile, usual)
    table = _with_trusted(table, workers)

    reported, factor = table[_least_limited_tensor(distances, limits, kept)], coefficients.sum()
    advice = _too_many_far(pipeline, hostile, limits.far, reported > 0, past)
    if pipeline.by_consensus and updates.element_radius is None:
        advice = _mostly_zeros(measured.lengths.sum(0) > 0, reported, hostile) or advice
    shares = reported * workers.sizes.sum() / workers.sizes
    lesson = Lesson(past, record, distances, limits, hostile, trusts, shares) if past else None
    return Verdict(
        kept=reported > 0,
        table=table,
        factor=float(factor),
        reported=factor * reported,
        element_radius=distances.element_radius,
        advice=advice,
        lesson=lesson,
    )


def _trusted_and_odd(workers: Workers, distances: Distances, hostile: int) -> np.ndarray:
    """Trusted workers who stand out. If the rule saw them, they would displace suspects."""
    if not workers.trusted.any():
        return workers.trusted
    n = len(workers.ids)
    return workers.trusted & least(-distances.radii, min(n - 2 * hostile - 1, n // 2))


def _tensor_weights(
    coefficients: np.ndarray,
    sizes: np.ndarray,
    distances: Distances,
    limits: Limits,
    kept: np.ndarray,
) -> np.ndarray:
    """`(tensors, n)`, each row summing to one, even if all who have weight are held back in it."""
    wanted = coefficients * (limits.share / upper_median(coefficients[coefficients > 0]))
    # Where the rule saw nothing of a tensor, it only says who takes part.
    wanted = np.where(distances.gains[:, None] > 0, wanted, wanted > 0)
    allowed = limits.shares * kept
    table = np.where(allowed < 1, np.minimum(wanted, allowed), wanted)
    for fallback in (allowed, wanted):
        if table.any(1).all():
            break
        table = np.where(table.any(1, keepdims=True), table, fallback)
    table *= sizes
    return table / table.sum(1, keepdims=True)


def _with_trusted(table: np.ndarray, workers: Workers) -> np.ndarray:
    """A trusted worker gets as much weight for its size as anybody has."""
    if not workers.trusted.any():
        return table
    full = workers.sizes * (table / workers.sizes).max(1, keepdims=True)
    table = np.where(workers.trusted, full, table)
    return table / table.sum(1, keepdims=True)


def _least_limited_tensor(distances: Distances, limits: Limits, kept: np.ndarray) -> int:
    """The one in which the fewest were held back, among those that the rule saw, if any."""
    return np.lexsort((limits.shares @ kept, distances.gains > 0))[-1]


def _too_many_far(
    pipeline: Pipeline, hostile: int, far: np.ndarray, kept: np.ndarray, past: Past | None
) -> list[str]:
    if far.sum() <= hostile:
        return []
    found = f"eps={pipeline.eps:g} looks too low: more workers are far from the rest than it allows"
    fate = "Some were kept" if kept[far].any() else "They were left out, but nearer ones may remain"
    remedy = "raise eps"
    if past:
        remedy += (
            " if they are faulty. If honest workers are far out in turn, as with sparse rewards, "
            "pass History(large_updates='honest'), or wait until they prove usual"
        )
    elif pipeline.by_consensus:
        remedy += ", or pass history=History() if honest workers are far out now and then"
    return [f"{found}. {fate}; {remedy}"]


def _mostly_zeros(live: np.ndarray, weights: np.ndarray, hostile: int) -> list[str]:
    message = (
        "most workers sent only zeros, and too few sent an update to be told from faulty ones, so "
        "they were left out; with history=History() they count once more workers than eps "
        "allows have been as far out"
    )
    return [message] if 0 < live.sum() <= hostile and not weights[live].any() else []
