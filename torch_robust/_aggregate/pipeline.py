"""Run an aggregator's stages over separate tensors, a block of columns at a time. No gradients."""

import copy
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor, nn

from torch_robust._aggregate.consensus import ConsensusRule, Evidence
from torch_robust._aggregate.slots import Round, Scratch, Slot, Workers, read_block
from torch_robust._backend.devices import widest_dtype
from torch_robust._backend.gram import Gram, Stream, column_slices, streamed_gram
from torch_robust._modules.base import Coordinatewise, GramRule, Mixing, Robust, Weighting, mix
from torch_robust._modules.by_columns import TrimmedMean
from torch_robust._modules.distances import gram_of

Aggregator = Callable[[Tensor], Tensor]

# A rule for single columns needs distances only to warn. With more workers they would cost more
# than its sort.
WORTH_A_WARNING = 256


class Stacked(Robust):
    """Any other callable, which gets a stacked copy of the updates."""

    def __init__(self, function: Aggregator) -> None:
        super().__init__(0)
        self.function = function

    def reduce(self, slots: list[Slot]) -> list[Tensor]:
        sizes = [slot.shape.numel() for slot in slots]
        stacked = torch.cat([read_block(s, slice(None)).to(slots[0].device) for s in slots], 1)
        result = self.function(stacked)
        if not isinstance(result, Tensor) or result.shape != (sum(sizes),):
            found = tuple(result.shape) if isinstance(result, Tensor) else type(result).__name__
            raise ValueError(
                f"aggregator must map {tuple(stacked.shape)} to a tensor of shape ({sum(sizes)},), "
                f"got {found}"
            )
        pieces = zip(result.split(sizes), slots, strict=True)
        return [piece.to(s.device, s.dtype, copy=True).view(s.shape) for piece, s in pieces]


class Pipeline(NamedTuple):
    steps: list[Mixing]
    last: Weighting | Coordinatewise | Stacked

    @property
    def eps(self) -> float:
        return max(stage.eps for stage in (*self.steps, self.last))

    @property
    def first(self) -> Robust:
        """The stage that sees the updates as they were sent."""
        return self.steps[0] if self.steps else self.last

    @property
    def compares_rows(self) -> bool:
        return bool(self.steps) or isinstance(self.last, Weighting)

    @property
    def by_consensus(self) -> bool:
        """Whether it is the default rule alone, which has a norm, a bound and a history."""
        return isinstance(self.first, ConsensusRule)

    def measures(self, n: int) -> bool:
        """Whether it needs distances. The trimmed mean's eps counts rows, and so can be too low."""
        return self.compares_rows or (isinstance(self.last, TrimmedMean) and n <= WORTH_A_WARNING)

    def hostile(self, workers: Workers) -> int:
        """How many of the finite `workers` may be."""
        stages = (*self.steps, self.last)
        return max(stage._budget(workers.total, len(workers.ids)) for stage in stages)

    def weigh(self, updates: Round, seen: Evidence, kept: np.ndarray, hostile: int) -> np.ndarray:
        """The weights of the `kept` workers, of whom `seen` tells, and `hostile` may be so."""
        assert isinstance(self.last, Weighting)
        if self.steps:
            return np.asarray(linear_map([*self.steps, self.last], updates, seen, kept))
        if isinstance(self.last, ConsensusRule):
            weights = self.last._weigh(seen, hostile)
        else:
            rows = gram_of(seen.squares, seen.unit)
            weights = self.last._rule(rows, hostile, seen.columns).double().numpy()
        return updates.ranks.first(torch.from_numpy(weights / weights.sum())).numpy()

    def reduce(self, updates: Round, kept: np.ndarray, mixing: Tensor | None) -> list[Tensor]:
        """Each tensor's result, where the last stage has no weights."""
        if isinstance(self.last, Stacked):
            return self.last.reduce(updates.slots)
        assert isinstance(self.last, Coordinatewise)
        results, scratch, hostile = [], Scratch(), _budget(self.last, updates.workers, kept)
        for slot in updates.slots:
            part = _part(slot.of(np.flatnonzero(kept)), mixing, scratch, slot.device)
            result = part.like.new_empty(slot.shape.numel())
            for at in column_slices(part.shape, part.like):
                result[at] = self.last._reduce(part.read(at), hostile)
            results.append(result.view(slot.shape))
        return results


def _stages(aggregator: Aggregator) -> list[Any]:
    if type(aggregator) is nn.Sequential:
        return [stage for child in aggregator for stage in _stages(child)]
    return [aggregator]


def eps_of(aggregator: Aggregator) -> float:
    """The largest among its stages. It is zero for the medians, and for a function."""
    return max((s.eps for s in _stages(aggregator) if isinstance(s, Robust)), default=0)


def with_eps(aggregator: Aggregator, eps: float) -> Aggregator:
    """A copy in which each of our stages has this eps. The others, which may hold state, stay."""
    if type(aggregator) is nn.Sequential:
        return nn.Sequential(*(cast(nn.Module, with_eps(stage, eps)) for stage in aggregator))
    if isinstance(aggregator, Robust):
        aggregator = copy.copy(aggregator)
        aggregator.eps = eps
    return aggregator


def pipeline_of(aggregator: Aggregator) -> Pipeline:
    """The aggregator's stages, if each is one of ours that works on blocks; or else `Stacked`."""
    *steps, last = _stages(aggregator) or [None]
    if (
        all(isinstance(step, Mixing) and step._streams() for step in steps)
        and isinstance(last, Weighting | Coordinatewise)
        and last._streams()
    ):
        return Pipeline(steps, last)
    return Pipeline([], Stacked(aggregator))


def require_weighable(aggregator: Aggregator, option: str) -> None:
    steps, last = pipeline_of(aggregator)
    if steps or not isinstance(last, Weighting):
        raise ValueError(
            f"with {option}, aggregator must be the default or one module that weighs whole "
            f"workers, such as MultiKrum; got {aggregator!r}"
        )


def _part(slot: Slot, matrix: Tensor | None, scratch: Scratch, device: torch.device) -> Stream:
    """Each block is valid until the next is read."""
    like = torch.empty(0, dtype=slot.dtype, device=device)
    if matrix is not None:
        matrix = matrix.to(widest_dtype(like)).to(device)

    def read(columns: slice) -> Tensor:
        block = read_block(slot, columns, scratch).to(device)
        return block if matrix is None else mix(block, matrix)

    return Stream(read, (len(slot.tensors), slot.shape.numel()), like)


def _budget(stage: Robust, workers: Workers, kept: np.ndarray) -> int:
    return max(stage._budget(workers.total, len(kept)) - int((~kept).sum()), 0)


def linear_map(
    stages: Sequence[GramRule], updates: Round, seen: Evidence, kept: np.ndarray
) -> Tensor | None:
    """What `stages` make of the `kept` workers, each from the Gram matrix of what it is given."""
    slots = [slot.of(np.flatnonzero(kept)) for slot in updates.slots if slot.shape.numel()]
    matrix = None
    for stage in stages:
        rows = gram_of(seen.squares, seen.unit)
        if matrix is not None or not stage._centred:
            rows, scratch = gram_of(0 * seen.squares, 0.0), Scratch()  # if this rank has no columns
            if parts := [_part(slot, matrix, scratch, slots[0].device) for slot in slots]:
                rows = Gram(*(v.cpu().double() for v in streamed_gram(parts, stage._centred)))
            units = updates.ranks.stacked(rows.units).amax(0)
            rows = Gram(updates.ranks.total(rows.in_units(units)), units)
        own = stage._rule(rows, _budget(stage, updates.workers, kept), seen.columns)
        own = updates.ranks.first(own.double())
        matrix = own if matrix is None else own @ matrix
    return matrix
