"""What a round works on: the workers, and their tensors, which are read a block at a time."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_robust._backend import devices
from torch_robust._backend.gram import block_width
from torch_robust._backend.ranks import ALONE, Ranks

Id = int | str

SMALL = 2**15  # values; a block of fewer costs less than the calls that would spare a copy of it


class Slot(NamedTuple):
    """One tensor of the update, as each worker sent it."""

    tensors: list[Tensor]
    shape: torch.Size
    dtype: torch.dtype
    device: torch.device
    uniform: bool = True  # whether every worker used this dtype and device

    def _converted(self, tensor: Tensor) -> Tensor:
        """MPS cannot copy straight to float64, even on another device."""
        return (tensor.to(self.device) if tensor.is_mps else tensor).to(self.device, self.dtype)

    def whole(self) -> list[Tensor]:
        if self.uniform:
            return self.tensors
        return [self._converted(tensor) for tensor in self.tensors]

    def read(self, worker: int, columns: slice) -> Tensor:
        """Part of one worker's flattened tensor, copying no more than that part needs."""
        tensor = self.tensors[worker]
        if tensor.dim() == 1:
            piece = tensor[columns]
        elif tensor.is_contiguous():
            piece = tensor.view(-1)[columns]
        else:
            start, stop, step = columns.indices(tensor.numel())
            inner = tensor[0].numel()
            flat = tensor[start // inner : -(-stop // inner)].reshape(-1)
            piece = flat[start % inner : start % inner + stop - start : step].clone()
        return piece if self.uniform else self._converted(piece)

    def of(self, workers: Iterable[int]) -> "Slot":
        return Slot([self.tensors[worker] for worker in workers], *self[1:])


class Workers(NamedTuple):
    """Some of a round's workers. Slots and arrays have an entry for each, in this order."""

    positions: np.ndarray  # among everybody
    ids: list[Id]
    sizes: np.ndarray
    trusted: np.ndarray
    everybody: int  # how many were named, whether or not they sent anything usable
    counted: list[Id]  # those of them who count: a worker of size zero is as good as absent

    @property
    def total(self) -> int:
        return len(self.counted)

    @staticmethod
    def numbered(
        sizes: np.ndarray, ids: list[Id] | None = None, trusted: Collection[Id] = ()
    ) -> "Workers":
        """Everybody. Without `ids`, they are known by position."""
        n = len(sizes)
        names: list[Id] = list(range(n)) if ids is None else ids
        counted = [name for name, size in zip(names, sizes.tolist(), strict=True) if size]
        return Workers(
            np.arange(n), names, sizes, np.array([i in trusted for i in names]), n, counted
        )

    def of(self, rows: Sequence[int]) -> "Workers":
        if len(rows) == len(self.ids):
            return self
        ids, at = [self.ids[row] for row in rows], np.array(rows, int)
        return Workers(self.positions[at], ids, self.sizes[at], self.trusted[at], *self[4:])

    def among_everybody(self, values: np.ndarray, others: bool | float) -> np.ndarray:
        """`(..., everybody)`: these workers' `values` in their positions."""
        result = np.full((*values.shape[:-1], self.everybody), others, values.dtype)
        result[..., self.positions] = values
        return result


class Round(NamedTuple):
    """The floating-point tensors of the workers whose updates are well-formed."""

    slots: list[Slot]  # on many ranks, this rank's part of each tensor, which may be empty
    workers: Workers
    keys: Mapping[str, int] = {}  # by which a history knows the tensors, with their sizes
    ranks: Ranks = ALONE
    shapes: Sequence[tuple[int, ...]] = ()  # of the whole tensors, if the slots are parts
    element_radius: float | None = None  # from a round on other tensors of the same updates


def _as_view(pieces: Sequence[Tensor]) -> Tensor | None:
    """The pieces as a matrix without a copy, if they are evenly spaced rows of one tensor."""
    first = pieces[0]
    storage, start = first.untyped_storage().data_ptr(), first.storage_offset()
    step = (pieces[-1].storage_offset() - start) // max(len(pieces) - 1, 1)
    if step >= len(first) and all(
        piece.untyped_storage().data_ptr() == storage
        and piece.storage_offset() == start + row * step
        and piece.stride(0) == 1
        for row, piece in enumerate(pieces)
    ):
        return first.as_strided((len(pieces), len(first)), (step, 1))
    return None


class Scratch:
    """Memory that one block after another reuses, which saves page faults."""

    def __init__(self) -> None:
        self._buffers: dict[tuple[torch.dtype, torch.device], Tensor] = {}

    def take(self, shape: Sequence[int], dtype: torch.dtype, device: torch.device) -> Tensor:
        size, buffer = torch.Size(shape).numel(), self._buffers.get((dtype, device))
        if buffer is None or len(buffer) < size:
            buffer = self._buffers[dtype, device] = torch.empty(size, dtype=dtype, device=device)
        return buffer[:size].view(shape)

    def stack(self, tensors: list[Tensor]) -> Tensor:
        first = tensors[0]
        if len(tensors) * first.numel() < SMALL:
            return torch.stack(tensors).contiguous()
        out = self.take((len(tensors), *first.shape), first.dtype, first.device)
        return torch.stack(tensors, out=out)


def read_block(slot: Slot, columns: slice, scratch: Scratch | None = None) -> Tensor:
    """The workers' pieces as rows, not to be written to."""
    pieces = [slot.read(worker, columns) for worker in range(len(slot.tensors))]
    if (block := _as_view(pieces)) is None:
        block = (scratch or Scratch()).stack(pieces)
    wide = devices.at_least_float32(slot.dtype)
    if scratch is None or block.dtype == wide:
        return block.to(wide)
    return scratch.take(block.shape, wide, block.device).copy_(block)


def batches(slots: Sequence[Slot], scratch: Scratch) -> Iterator[tuple[list[int], Tensor]]:
    """Every column once, in blocks `(k, n, c)`, each beside the k slots that it is from.

    Slots of one shape share a block, so that launches are few, and a long one takes several.
    A block is valid until the next is read. It may be the workers' own memory.
    """
    alike = defaultdict(list)
    for index, slot in enumerate(slots):
        alike[slot.shape, slot.dtype, slot.device].append(index)
    # The longest go first, so that the scratch memory seldom grows.
    for members in sorted(alike.values(), key=lambda members: -slots[members[0]].shape.numel()):
        first = slots[members[0]]
        n, size = len(first.tensors), first.shape.numel()
        width = block_width(n, first.tensors[0])
        if size > width:
            for index in members:
                for start in range(0, size, width):
                    columns = slice(start, start + width)
                    yield [index], read_block(slots[index], columns, scratch)[None]
        elif size:
            for start in range(0, len(members), count := width // size):
                owners = members[start : start + count]
                tensors = [tensor for index in owners for tensor in slots[index].whole()]
                yield owners, scratch.stack(tensors).view(len(owners), n, size)
