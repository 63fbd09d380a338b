"""The one path of a round, which `aggregate`, the hooks, Flower and `ConsensusMean` all take.

Each of them first unpacks its updates into a `Round`.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_robust._aggregate.history import History
from torch_robust._aggregate.judge import Verdict, judge
from torch_robust._aggregate.measure import measure
from torch_robust._aggregate.pipeline import Pipeline
from torch_robust._aggregate.remember import remember
from torch_robust._aggregate.slots import Round, Slot
from torch_robust._backend import devices
from torch_robust._backend.average import long_mean, running_means
from torch_robust._backend.memory import block_values


class Outcome(NamedTuple):
    """Arrays have an entry for everybody."""

    results: list[Tensor] | None  # one for each slot; None without a finite majority
    finite: np.ndarray  # (tensors, everybody)
    inliers: np.ndarray
    weights: np.ndarray | None
    element_radius: float | None  # to carry to a round on other tensors of the same updates
    advice: Sequence[str]


def run_round(pipeline: Pipeline, updates: Round, history: History | None = None) -> Outcome:
    """Measure, judge, average and remember."""
    n = len(updates.workers.ids)
    if not updates.slots:
        verdict = Verdict(np.ones(n, bool), reported=np.full(n, 1 / n))
        return _outcome([], np.ones((0, updates.workers.everybody), bool), updates, verdict)
    with torch.no_grad(), devices.no_autocast_anywhere():
        measured = measure(updates, pipeline.measures(n))
        finite = updates.workers.among_everybody(measured.finite, True)
        sound = np.logical_and.reduce(measured.finite)
        if 2 * sound.sum() <= updates.workers.total:
            verdict = Verdict(np.zeros(n, bool), element_radius=updates.element_radius)
            return _outcome(None, finite, updates, verdict)
        measured = measured.of(sound)
        verdict = judge(pipeline, measured, history)
        results = _average(pipeline, measured.updates, verdict)
    notes = [] if history is None else remember(history, measured, verdict)
    return _outcome(results, finite, measured.updates, verdict, notes)


def _outcome(
    results: list[Tensor] | None,
    finite: np.ndarray,
    updates: Round,
    verdict: Verdict,
    notes: Sequence[str] = (),
) -> Outcome:
    among_everybody, weights = updates.workers.among_everybody, verdict.reported
    weights = None if weights is None else among_everybody(weights.astype(np.float32), 0)
    inliers, advice = among_everybody(verdict.kept, False), [*verdict.advice, *notes]
    return Outcome(results, finite, inliers, weights, verdict.element_radius, advice)


def _average(pipeline: Pipeline, updates: Round, verdict: Verdict) -> list[Tensor]:
    """Each slot's result, contiguous. Short slots share their launches."""
    if verdict.table is None:
        return pipeline.reduce(updates, verdict.kept, verdict.mixing)
    slots = updates.slots
    results = [torch.empty(slot.shape, dtype=slot.dtype, device=slot.device) for slot in slots]
    for bundle in _bundles(slots):
        first, means = slots[bundle[0]], [results[index] for index in bundle]
        if first.shape.numel() > block_values(means[0]):
            long_mean(first.read, verdict.table[bundle[0]], means[0].view(-1))
        else:
            by_worker = list(zip(*(slots[index].whole() for index in bundle), strict=True))
            running_means(by_worker.__getitem__, verdict.table[bundle], means)
    if pipeline.steps:
        torch._foreach_mul_(results, verdict.factor)
    return results


def _bundles(slots: Sequence[Slot]) -> Iterator[list[int]]:
    """Slots of one dtype and device, with no more elements than a block; or one long slot."""
    alike = defaultdict(list)
    for index, slot in enumerate(slots):
        alike[slot.dtype, slot.device].append(index)
    for members in alike.values():
        bundle: list[int] = []
        room = piece = block_values(slots[members[0]].tensors[0])
        for index in members:
            size = slots[index].shape.numel()
            if bundle and size > room:
                yield bundle
                bundle, room = [], piece
            bundle.append(index)
            room -= size
        yield bundle
