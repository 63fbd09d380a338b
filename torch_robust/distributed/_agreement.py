"""Check each rank's call and compare them, so that all ranks go on or all raise the same error."""

import hashlib
import json
import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor
from torch.distributed.tensor import DTensor, Replicate, Shard

from torch_robust._backend.ranks import Ranks, device_for, device_types
from torch_robust._inputs.messages import warn_caller
from torch_robust._inputs.tables import column_names
from torch_robust._inputs.tensors import Data, as_tensor
from torch_robust.distributed._ranks import GroupRanks

# What a rank tells the others has a fixed size. JSON takes up to 12 bytes for a character.
NOTE_BYTES, LONGEST_ERROR, SHOWN = 4096, 320, 200


class Part(NamedTuple):
    """This rank's part of a sample."""

    x: Tensor  # (n, d). A rank without rows gets one of NaN, which no step counts
    scalars: bool  # whether the sample came as n scalars
    ranks: Ranks
    own: slice  # its rows among all

    def all_rows(self) -> Tensor:
        """Differentiable."""
        whole = self.x.new_zeros(self.ranks.length(self.x), self.x.shape[-1])
        whole[self.own] = self.x[: self.own.stop - self.own.start]
        return self.ranks.total(whole)


def _group_of(x: DTensor, group: dist.ProcessGroup | None) -> dist.ProcessGroup:
    """All ranks know a DTensor's layout, so each can raise alone."""
    split = [dim for dim, placement in enumerate(x.placements) if placement != Replicate()]
    if len(split) != 1 or x.placements[split[0]] != Shard(0):
        raise ValueError(
            f"x must be sharded by rows along one dimension of its mesh, got {x.placements}; "
            "call x.redistribute first"
        )
    if group is not None:
        raise ValueError("group must be None for a DTensor, whose mesh gives it, got a group")
    return x.device_mesh.get_group(split[0])


def _checked_group(group: object) -> dist.ProcessGroup:
    if not dist.is_initialized():
        raise RuntimeError(
            "torch.distributed must be initialised, but is not; call init_process_group on every "
            "rank, or use torch_robust.mean and torch_robust.cov in a single process"
        )
    group = dist.group.WORLD if group is None else group
    if not isinstance(group, dist.ProcessGroup):
        raise TypeError(f"group must be a process group that this rank is in, got {group!r}")
    return group


def _rows_of(data: Data, kinds: list[str]) -> Tensor:
    x = as_tensor(data)
    if x.dim() not in (1, 2) or (len(x) and not x.numel()):
        raise ValueError(
            f"x must have shape (n, d) or (n,), with at least one column, got {tuple(x.shape)}"
        )
    if len(x) and x.device.type not in kinds:
        raise ValueError(f"x must be on a device that the group serves, {kinds}, got {x.device}")
    return x


def _exchanged(note: dict[str, Any], group: dist.ProcessGroup, device: torch.device) -> list[Any]:
    sent = torch.tensor(list(json.dumps(note).encode().ljust(NOTE_BYTES)), dtype=torch.uint8)
    received = torch.empty(group.size(), NOTE_BYTES, dtype=torch.uint8, device=device)
    dist.all_gather(list(received), sent.to(device), group)
    return [json.loads(text.tobytes()) for text in received.cpu().numpy()]


def _common(notes: list[Any], key: str) -> dict[str, Any]:
    """The settings under `key`, which must be the same on all ranks that have them."""
    (first, usual), *others = [(rank, note[key]) for rank, note in enumerate(notes) if key in note]
    for rank, settings in others:
        for name, value in usual.items():
            if settings[name] != value:
                raise ValueError(
                    f"{name} must be the same on every rank, got {value} on rank {first} and "
                    f"{settings[name]} on rank {rank}"
                )
    return usual


def _raise_first_error(notes: list[Any], cause: Exception | None) -> None:
    for rank, note in enumerate(notes):
        if "error" in note:
            kind = TypeError if note["wrong type"] else ValueError
            raise kind(f"on rank {rank}: {note['error']}") from cause


def _digest(names: Sequence[str]) -> str:
    return hashlib.sha256(json.dumps(names).encode()).hexdigest()


def _compare_names(notes: list[Any]) -> None:
    """Columns are matched by position, which their names must not contradict."""
    named = [(rank, *note["names"]) for rank, note in enumerate(notes) if "names" in note]
    for (rank, order, kinds, start), (other, own_order, own_kinds, own_start) in pairwise(named):
        found = f"got {start} on rank {rank} and {own_start} on rank {other}"
        if kinds != own_kinds:
            warn_caller(f"x's columns are matched by position, since their names differ: {found}")
        elif order != own_order:
            raise ValueError(
                f"x's columns must be in the same order on every rank, {found}; pass "
                "x[sorted(x.columns)]"
            )


def _note_on(x: Tensor, data: Data) -> dict[str, Any]:
    """A rank without rows need not know their layout."""
    note: dict[str, Any] = {"rows": len(x), "needs gradient": x.requires_grad}
    if len(x):
        note["layout"] = {
            "the shape of x's rows": list(x.shape[1:]),
            "x's dtype": str(x.dtype).removeprefix("torch."),
            "x's device": x.device.type,
        }
        if names := column_names(data, x[0].numel()):
            note["names"] = _digest(names), _digest(sorted(names)), f"{list(names)!r:.{SHOWN}}"
    return note


def agreed_part(
    data: Data, group: dist.ProcessGroup | None, checked_options: Callable[[], dict[str, Any]]
) -> Part:
    """`checked_options` raises for bad options, and gives those that the ranks must share."""
    if isinstance(data, DTensor):
        group, data = _group_of(data, group), data.to_local()
    group, failure = _checked_group(group), None
    kinds = device_types(group)
    try:
        x = _rows_of(data, kinds)
        note = {"options": checked_options(), **_note_on(x, data)}
    except Exception as error:  # whatever it is, the other ranks must not be left waiting
        failure = error
        note = {"error": str(error)[:LONGEST_ERROR], "wrong type": isinstance(error, TypeError)}
    notes = _exchanged(note, group, device_for(group, "cpu", data))

    _raise_first_error(notes, failure)
    _common(notes, "options")
    lengths = [note["rows"] for note in notes]
    if not any(lengths):
        raise ValueError("x must have at least one row on some rank, got none")
    shape, dtype, kind = _common(notes, "layout").values()
    _compare_names(notes)
    if not len(x):
        like = {"dtype": getattr(torch, dtype), "device": device_for(group, kind, data)}
        x = torch.full((1, *shape), math.nan, **like) + x.sum().to(**like)
    if any(note["needs gradient"] for note in notes) and not x.requires_grad:
        x = x.detach().requires_grad_()  # every rank must take part in the backward pass
    start, ranks = sum(lengths[: group.rank()]), GroupRanks([group], x.device, sum(lengths))
    return Part(x.reshape(len(x), -1), not shape, ranks, slice(start, start + lengths[ranks.rank]))
