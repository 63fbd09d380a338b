"""Read and write tensors of any strides in place, one slice of the last dimension at a time.

A kernel receives each tensor as an operand: `(pointer, strides)`, or None. The first stride is the
one along a slice. The others match `sizes`, the batch dimensions from the innermost outwards.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import triton
import triton.language as tl
from torch import Tensor

Operand = tuple[Tensor, tuple[int, ...]] | None
TARGET_PROGRAMS = 4096  # several waves on each multiprocessor
MIN_SPAN_TILES = 8  # a program's setup and reductions cost about as much as a few tiles


class Layout(NamedTuple):
    sizes: tuple[int, ...]  # encoded, like the strides
    strides: tuple[tuple[int, ...], ...]  # of each operand
    slice_count: int
    adjacent_slices: int  # how many consecutive slices are interleaved in memory; 1 if none are


def _encode(values: Sequence[int]) -> tuple[int, ...]:
    """Triton compiles a variant for each tuple element that is 1 or a multiple of 16.

    `do_not_specialize` does not reach into tuples. `4 * value + 2` is never either, so one variant
    serves all strides.
    """
    return tuple(4 * value + 2 for value in values)


@triton.jit
def _decode(value: tl.tensor) -> tl.tensor:
    return value.to(tl.int64) >> 2


@lru_cache(maxsize=1024)
def _compute_layout(shape: tuple[int, ...], *geometries: Any) -> Layout:
    """Broadcast each `(shape, strides)`, sort the batch dimensions by stride, and merge them."""
    table = [
        [0] * (len(shape) - len(sizes))
        + [stride if size > 1 else 0 for size, stride in zip(sizes, strides, strict=True)]
        for sizes, strides in filter(None, geometries)
    ]
    *batch_strides, row_strides = zip(*table, strict=True)
    sizes: list[int] = []
    merged: list[tuple[int, ...]] = []
    dims = sorted(zip(batch_strides, shape[:-1], strict=True), key=lambda d: (not d[0][0], d[0][0]))
    for strides, size in dims:
        if merged and strides == tuple(sizes[-1] * stride for stride in merged[-1]):
            sizes[-1] *= size
        elif size > 1:
            sizes.append(size)
            merged.append(strides)
    if not sizes:
        sizes, merged = [1], [row_strides]
    by_operand = map(_encode, zip(row_strides, *merged, strict=True))
    return Layout(
        _encode(sizes),
        tuple(next(by_operand) if geometry else () for geometry in geometries),
        math.prod(sizes),
        sizes[0] if merged[0][0] < row_strides[0] else 1,
    )


def describe_operands(
    entrywise: Sequence[Tensor | None], slicewise: Sequence[Tensor | None]
) -> tuple[Layout, list[Operand]]:
    """`entrywise` tensors broadcast to the first of them, and `slicewise` ones to its batch."""
    geometries: list[Any] = [None if t is None else (t.shape, t.stride()) for t in entrywise]
    geometries += [None if t is None else ((*t.shape, 1), (*t.stride(), 0)) for t in slicewise]
    layout = _compute_layout(geometries[0][0], *geometries)
    pairs = zip((*entrywise, *slicewise), layout.strides, strict=True)
    return layout, [None if tensor is None else (tensor, strides) for tensor, strides in pairs]


def round_up_to_power_of_two(value: int) -> int:
    """`triton.next_power_of_2` costs microseconds outside a kernel."""
    return 1 << (value - 1).bit_length()


def choose_stream_tile(layout: Layout, length: int, size: int) -> tuple[int, int]:
    """The rows and slices of a tile of `size` entries, for a kernel that is bound by memory."""
    slices = max(
        min(round_up_to_power_of_two(layout.adjacent_slices), 32),
        size // round_up_to_power_of_two(length),
    )
    return size // slices, slices


def split_length(slice_count: int, slices: int, length: int, rows: int) -> tuple[Any, int]:
    """A grid over tiles of `slices` and spans of rows, and the span: a multiple of `rows`."""
    tile_count = -(-slice_count // slices)
    span_count = -(-TARGET_PROGRAMS // tile_count)
    span = rows * min(max(-(-length // (span_count * rows)), MIN_SPAN_TILES), 2**30 // rows)
    return (tile_count, -(-length // span)), span


@triton.jit
def get_pointers(
    operand: tl.tuple, sizes: tl.tuple, slices: tl.tensor, rows: tl.tensor
) -> tl.tensor:
    """The entries `rows` of the `slices`. The two index tensors broadcast together."""
    pointers = operand[0]
    for dim in tl.static_range(len(sizes) - 1):
        pointers += slices % _decode(sizes[dim]) * _decode(operand[1][dim + 1])
        slices //= _decode(sizes[dim])
    return pointers + slices * _decode(operand[1][len(sizes)]) + rows * _decode(operand[1][0])


@triton.jit
def flatten_tile(tile: tl.tensor, pointers: tl.tensor) -> tl.tensor:
    """Broadcast to the shape of `pointers`, and flatten.

    In a flat memory access, a tile's last dimension runs across the lanes of a warp. In a 2-D one
    with unknown strides, Triton 3.6 chooses the first dimension and Triton 3.9 the last.
    """
    return tl.reshape(tl.broadcast_to(tile, pointers.shape), (pointers.numel,))


@triton.jit
def load_tile(pointers: tl.tensor, mask: tl.tensor) -> tl.tensor:
    """With `mask` None, `pointers` may have any shape."""
    if mask is None:
        return tl.load(pointers)
    else:
        flat = tl.load(flatten_tile(pointers, pointers), flatten_tile(mask, pointers))
        return tl.reshape(flat, pointers.shape)


@triton.jit
def load_floats(pointers: tl.tensor, mask: tl.tensor) -> tl.tensor:
    """In at least 32 bits. bfloat16 is widened by its bits, which the interpreter gets right."""
    values = load_tile(pointers, mask)
    if values.dtype == tl.bfloat16:
        values = (values.to(tl.int16, bitcast=True).to(tl.int32) << 16).to(tl.float32, bitcast=True)
    elif values.dtype == tl.float16:
        values = values.to(tl.float32)
    return values


@triton.jit
def store_floats(pointers: tl.tensor, values: tl.tensor, mask: tl.tensor = None) -> None:
    """Round to the nearest even. The interpreter would truncate to bfloat16."""
    if pointers.dtype.element_ty == tl.bfloat16:
        bits = values.to(tl.int32, bitcast=True)
        rounded = tl.where(values == values, (bits + 0x7FFF + (bits >> 16 & 1)) >> 16, 0x7FC0)
        values = rounded.to(tl.int16).to(tl.bfloat16, bitcast=True)
    tl.store(pointers, values, mask)


@triton.jit
def get_slices(slice_count: tl.tensor, SLICES: tl.constexpr) -> tl.tensor:
    """This program's slices. Lanes past the end repeat the last one, so they need no mask."""
    slices = tl.program_id(0).to(tl.int64) * SLICES + tl.arange(0, SLICES)
    return tl.minimum(slices, slice_count - 1)
