"""The first stage: line up the workers' updates leaf by leaf, by majority."""

import copy
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from numbers import Number
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_robust._aggregate.layouts import Column, checked, column_of, form_of
from torch_robust._aggregate.leaves import (
    PLAIN,
    Container,
    Leaves,
    Malformed,
    Path,
    is_numeric,
    leaves_of,
    name,
    rebuild,
    refuse_sharded,
    same_state,
    snapshot,
)
from torch_robust._aggregate.slots import Round, Slot, Workers
from torch_robust._backend import devices
from torch_robust._inputs.tensors import FLOATS

Faults = dict[int, str]  # what is wrong with each worker that is left out

_kind = attrgetter("dtype", "device", "layout", "shape")
NOT_FINITE = "holds NaN, inf or values whose squares overflow"


def majority_vote[U](values: Sequence[U], same: Callable[[U, U], bool]) -> tuple[U, list[bool]]:
    """The value that a majority holds, if any does, by Boyer and Moore's vote; and who holds it."""
    leader, lead = values[0], 0
    for value in values:
        leader = leader if lead else value
        lead += 1 if not lead or same(leader, value) else -1
    return leader, [same(leader, value) for value in values]


def lower_median(slot: Slot) -> Tensor:
    """Exact in any integer type, and never outside the range of an honest majority."""
    wide = [tensor.to(slot.device, torch.int64) for tensor in slot.tensors]  # which all sort
    ordered = torch.stack(wide).sort(0).values
    return devices.fresh(ordered[(len(wide) - 1) // 2], slot.dtype)


class NoMajorityError(ValueError):
    """No structure is shared by more than half of the workers."""


class Lineup(NamedTuple):
    workers: list[int]  # those whose structure agrees with the majority's
    columns: dict[Path, Column]  # hold `workers` only
    state: dict[Path, Any]  # leaves that are not numbers
    template: Leaves  # of an update with the usual containers and key order

    def without(self, faults: Faults) -> "Lineup":
        rows = [row for row, worker in enumerate(self.workers) if worker not in faults]
        if len(rows) == len(self.workers):
            return self
        columns = {path: c._replace(slot=c.slot.of(rows)) for path, c in self.columns.items()}
        return self._replace(workers=[self.workers[row] for row in rows], columns=columns)

    @property
    def is_one_buffer(self) -> bool:
        """Whether several workers' tensors are all the same memory."""
        slots = [column.slot for column in self.columns.values() if column.slot.shape.numel()]
        same = (
            tensor.data_ptr() == slot.tensors[0].data_ptr() != 0
            for slot in slots
            for tensor in slot.tensors
        )
        return len(self.workers) > 1 and bool(slots) and all(same)

    def to_average(self, masks: Mapping[Path, Tensor]) -> dict[Path, Column]:
        """The floating-point columns that are not empty, and no `masks`."""
        return {
            path: column
            for path, column in self.columns.items()
            if column.slot.dtype.is_floating_point
            and column.slot.shape.numel()
            and path not in masks
        }


def require_majority(n: int, faults: Mapping[int, str]) -> None:
    if 2 * len(faults) >= n:
        worker = min(faults)
        raise NoMajorityError(
            f"updates must have a majority that is finite and shares one structure, but "
            f"{len(faults)} of {n} workers are non-finite or differ; "
            f"worker {worker}: {faults[worker]}"
        )


def received(updates: Iterable[Any]) -> tuple[dict[int, Leaves], Faults]:
    """Each worker's leaves, or its fault. Generators run here, in the caller's grad mode."""
    if isinstance(updates, Mapping | str) or not isinstance(updates, Iterable):
        raise TypeError(f"updates must hold one update per worker, got a {type(updates).__name__}")
    if isinstance(updates, Tensor | np.ndarray) and updates.ndim == 0:
        raise ValueError("updates must hold one update per worker, got a scalar")
    refuse_sharded(updates, "updates")
    sent, faults = {}, {}
    for worker, update in enumerate(updates.detach() if isinstance(updates, Tensor) else updates):
        try:
            leaves = leaves_of(update)
        except Malformed as error:
            faults[worker] = str(error)
        else:
            sent[worker] = snapshot(leaves) if isinstance(updates, Iterator) else leaves
    if not sent and not faults:
        raise ValueError("updates must hold at least one worker's update, got none")
    return sent, faults


def _commonest[T: Hashable](values: list[T]) -> tuple[T, int]:
    votes = values.count(values[0])
    return (values[0], votes) if 2 * votes > len(values) else Counter(values).most_common(1)[0]


def _usual_slot(leaves: list[Any]) -> Slot | None:
    """The short way, for dense floating-point tensors that are alike in every respect."""
    if not PLAIN.issuperset(map(type, leaves)):
        return None
    try:
        kinds = list(map(_kind, leaves))
    except RuntimeError:  # a nested tensor has no shape
        return None
    dtype, device, layout, shape = kinds[0]
    usual = kinds.count(kinds[0]) == len(kinds) and layout == torch.strided and dtype in FLOATS
    return Slot(leaves, shape, dtype, device) if usual else None


def _vote_on_state(path: Path, leaves: dict[int, Any], faults: Faults) -> Any:
    leader, agreeing = majority_vote(list(leaves.values()), same_state)
    for worker, agrees in zip(leaves, agreeing, strict=True):
        if not agrees:
            faults.setdefault(worker, f"{name(path)} is not a tensor, and differs between workers")
    return leader


def _vote_on_tensors(
    path: Path, leaves: dict[int, Any], hostile: int, faults: Faults
) -> dict[int, Tensor]:
    """The tensors of the usual form; none if at most `hostile` workers vouch for it."""
    tensors = {}
    for worker, leaf in leaves.items():
        try:
            if is_numeric(leaf):
                tensors[worker] = checked(leaf, path)
            elif leaf is not None:
                raise Malformed(f"{name(path)} must be a tensor or None, got {type(leaf).__name__}")
        except Malformed as error:
            faults.setdefault(worker, str(error))
    if not tensors:
        return {}
    forms = {worker: form_of(tensor) for worker, tensor in tensors.items()}
    form, votes = _commonest(list(forms.values()))
    if votes <= hostile and 2 * len(forms) <= len(leaves):
        return {}
    for worker, own in forms.items():
        if own != form:
            faults.setdefault(worker, f"{name(path)} is {own}, not {form}")
    return tensors


def line_up(sent: dict[int, Leaves], faults: Faults, hostile: int) -> Lineup:
    """Adds to `faults`. None counts as zeros, unless too few workers sent a tensor there."""
    n = len(sent) + len(faults)
    require_majority(n, faults)
    paths, _ = _commonest([frozenset(leaves) for leaves in sent.values()])
    for worker, leaves in sent.items():
        if leaves.keys() != paths:
            path = min(paths ^ leaves.keys(), key=repr)
            faults[worker] = f"{name(path)} is {'missing' if path in paths else 'unexpected'}"
    sent = {worker: leaves for worker, leaves in sent.items() if worker not in faults}

    voted: dict[Path, Slot | dict[int, Tensor]] = {}
    state, containers = {}, []
    # In an order of its own, since a worker's order of keys is not to be trusted.
    for path in sorted(paths, key=repr):
        column = [leaves[path] for leaves in sent.values()]
        if slot := _usual_slot(column):
            voted[path] = slot
        elif isinstance(column[0], Container):
            containers.append(path)
        elif 2 * sum(not (leaf is None or is_numeric(leaf)) for leaf in column) > len(column):
            state[path] = _vote_on_state(path, dict(zip(sent, column, strict=True)), faults)
        else:
            by_worker = dict(zip(sent, column, strict=True))
            voted[path] = _vote_on_tensors(path, by_worker, hostile, faults)
    require_majority(n, faults)

    workers = [worker for worker in sent if worker not in faults]
    kept = [index for index, worker in enumerate(sent) if worker not in faults]
    columns = {}
    for path, found in voted.items():
        if isinstance(found, Slot):
            columns[path] = Column(found if len(kept) == len(sent) else found.of(kept))
        elif found.keys() & workers:
            columns[path] = column_of([found.get(worker) for worker in workers])
    layouts = [tuple(sent[worker][path] for path in containers) for worker in workers]
    template = sent[workers[layouts.index(_commonest(layouts)[0])]]
    return Lineup(workers, columns, state and copy.deepcopy(state), template)


def round_of(columns: Mapping[Path, Column], workers: Workers) -> Round:
    keys = {repr(path): c.sparse_size or c.slot.shape.numel() for path, c in columns.items()}
    return Round([column.slot for column in columns.values()], workers, keys)


def sort_out_non_finite(
    paths: list[Path], updates: Round, finite: np.ndarray, faults: Faults
) -> dict[Path, Tensor]:
    """Return the tensors in which a majority has the same infinities, as an attention mask has.

    Adds the other workers who are not `finite`, `(tensors, everybody)`, to `faults`.
    """
    masks, positions = {}, updates.workers.positions
    for index in np.flatnonzero(~finite.all(1)):
        path, slot = paths[index], updates.slots[index]
        sound, fault = finite[index, positions], NOT_FINITE
        if path and 2 * sound.sum() < len(sound):
            mask, same = majority_vote(slot.whole(), torch.equal)  # NaN equals nothing
            if 2 * sum(same) > len(same):
                masks[path] = devices.fresh(mask, slot.dtype)
                sound, fault = np.array(same), "differs from the mask that the others share"
        for worker in positions[~sound].tolist():
            faults.setdefault(worker, f"{name(path)} {fault}")
    require_majority(updates.workers.total, faults)
    return masks


def repacked(lineup: Lineup, floats: dict[Path, Tensor]) -> Any:
    """The whole result, given its floating-point tensors."""
    values: dict[Path, Any] = {}
    for path, (slot, restore, _) in lineup.columns.items():
        value = floats[path] if path in floats else lower_median(slot)
        value = restore(value) if restore else value
        # Beside strings and objects, a number is part of a record, and not a tensor.
        in_record = lineup.state and isinstance(lineup.template[path], Number)
        values[path] = value.item() if in_record else value
    return rebuild(lineup.template, values | lineup.state)
