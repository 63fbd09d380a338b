"""The median's backward: count the entries tied at each middle value, and share among them."""

from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from torch_robust._kernels.addressing import (
    Operand,
    choose_stream_tile,
    describe_operands,
    flatten_tile,
    get_pointers,
    get_slices,
    load_floats,
    load_tile,
    split_length,
    store_floats,
)
from torch_robust._kernels.requests import MAX_TILE_LENGTH, GradientRequest

GRADIENT_TILE, GRADIENT_WARPS = 2048, 4
MIN_GROUPED_SLICES = 512  # with fewer, grouping adjacent slices leaves most multiprocessors idle


class GradientOperands(NamedTuple):
    sizes: tuple[int, ...]
    x: Operand
    mask: Operand
    result: Operand
    low: Operand
    high: Operand
    grad: Operand


@triton.jit
def _find_ties(
    operands: tl.tuple, slices: tl.tensor, rows: tl.tensor, in_range: tl.tensor, bounds: tl.tuple
) -> tl.tuple:
    values = load_floats(get_pointers(operands.x, operands.sizes, slices, rows), in_range)
    if operands.mask is not None:
        pointers = get_pointers(operands.mask, operands.sizes, slices, rows)
        in_range &= load_tile(pointers, in_range) != 0
    return in_range & (values == bounds[0]), in_range & (values == bounds[1])


@triton.jit
def _compute_share(grad: tl.tensor, tie_count: tl.tensor) -> tl.tensor:
    """Triton's `/` is approximate in float32."""
    divisor = tl.maximum(tie_count, 1).to(grad.dtype)
    if grad.dtype == tl.float64:
        return grad * 0.5 / divisor
    else:
        return tl.div_rn(grad * 0.5, divisor)


@triton.jit(do_not_specialize=["slice_count", "length", "span"])
def gradient_kernel(
    operands: tl.tuple,
    tie_counts: tl.tensor,
    slice_count: tl.tensor,
    length: tl.tensor,
    span: tl.tensor,
    COUNT: tl.constexpr,
    WRITE: tl.constexpr,
    ROWS: tl.constexpr,
    SLICES: tl.constexpr,
    ROW_AXIS: tl.constexpr,
) -> None:
    """A slice that spans several programs takes one launch to `COUNT` and another to `WRITE`."""
    sizes, slices = operands.sizes, tl.expand_dims(get_slices(slice_count, SLICES), ROW_AXIS)
    tile_rows = tl.expand_dims(tl.arange(0, ROWS), 1 - ROW_AXIS)
    low = load_floats(get_pointers(operands.low, sizes, slices, 0), None)
    bounds = low, load_floats(get_pointers(operands.high, sizes, slices, 0), None)
    first_row = tl.program_id(1).to(tl.int64) * span
    row_count = tl.minimum(length - first_row, span).to(tl.int32)
    if COUNT:
        low_ties = tl.zeros_like(slices + tile_rows).to(tl.int32)
        high_ties = low_ties
        for offset in range(0, row_count, ROWS):
            rows = offset + tile_rows
            at_low, at_high = _find_ties(
                operands, slices, first_row + rows, rows < row_count, bounds
            )
            low_ties += at_low.to(tl.int32)
            high_ties += at_high.to(tl.int32)
        counts = (
            tl.sum(low_ties, ROW_AXIS, keep_dims=True),
            tl.sum(high_ties, ROW_AXIS, keep_dims=True),
        )
    else:
        counts = tl.load(tie_counts + 2 * slices), tl.load(tie_counts + 2 * slices + 1)
    if WRITE:
        grad = load_floats(get_pointers(operands.grad, sizes, slices, 0), None)
        low_share, high_share = _compute_share(grad, counts[0]), _compute_share(grad, counts[1])
        for offset in range(0, row_count, ROWS):
            rows = offset + tile_rows
            in_range = rows < row_count
            at_low, at_high = _find_ties(operands, slices, first_row + rows, in_range, bounds)
            shares = tl.where(at_low, low_share, 0) + tl.where(at_high, high_share, 0)
            pointers = get_pointers(operands.result, sizes, slices, first_row + rows)
            store_floats(
                flatten_tile(pointers, pointers),
                flatten_tile(shares, pointers),
                flatten_tile(in_range, pointers),
            )
    else:
        is_distinct = slices == tl.program_id(0) * SLICES + tl.expand_dims(
            tl.arange(0, SLICES), ROW_AXIS
        )
        for side in tl.static_range(2):
            mask = is_distinct & (counts[side] > 0)
            tl.atomic_add(
                tie_counts + 2 * slices + side, counts[side].to(tl.int64), mask, "relaxed"
            )


def launch(request: GradientRequest) -> list[Tensor]:
    x, mask, *slicewise = request
    result, length = torch.empty_like(x), x.shape[-1]
    layout, operands = describe_operands((x, mask, result), slicewise)
    row_axis = int(layout.adjacent_slices == 1)
    if length <= MAX_TILE_LENGTH and layout.slice_count < MIN_GROUPED_SLICES:
        layout = layout._replace(adjacent_slices=1)
    rows, slices = choose_stream_tile(layout, length, GRADIENT_TILE)
    if length <= MAX_TILE_LENGTH:
        grid, span = (-(-layout.slice_count // slices),), length
        tie_counts, phases = None, [(True, True)]
    else:
        grid, span = split_length(layout.slice_count, slices, length, rows)
        tie_counts = x.new_zeros(2 * layout.slice_count, dtype=torch.int64)
        phases = [(True, False), (False, True)]
    for phase in phases:
        gradient_kernel[grid](
            GradientOperands(layout.sizes, *operands),
            *(tie_counts, layout.slice_count, length, span, *phase, rows, slices),
            ROW_AXIS=row_axis,
            num_warps=GRADIENT_WARPS,
            enable_fp_fusion=False,
        )
    return [result]
