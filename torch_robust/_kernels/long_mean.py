"""The mean of the ranks from `low` to `high`, in slices that span many programs."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from torch_robust._kernels import radix, steps
from torch_robust._kernels.addressing import (
    choose_stream_tile,
    get_pointers,
    get_slices,
    split_length,
)
from torch_robust._kernels.requests import SelectionRequest, get_sum_scale

PARTIAL_SUM_TILE = 1024


@triton.jit
def _load_bounds(operands: tl.tuple, slices: tl.tensor) -> tl.tuple:
    FLOAT: tl.constexpr = tl.float64 if operands.x[0].dtype.element_ty == tl.float64 else tl.float32
    low = tl.load(get_pointers(operands.low, operands.sizes, slices, 0))
    high = tl.load(get_pointers(operands.high, operands.sizes, slices, 0))
    return low.to(FLOAT), high.to(FLOAT)


@triton.jit(do_not_specialize=["slice_count", "length", "span"])
def partial_sum_kernel(
    operands: tl.tuple,
    partial_sums: tl.tensor,
    slice_count: tl.tensor,
    length: tl.tensor,
    span: tl.tensor,
    sum_scale: tl.tensor,
    NAN_POLICY: tl.constexpr,
    ROWS: tl.constexpr,
    SLICES: tl.constexpr,
) -> None:
    """Each program stores its own three sums: atomic float additions are not deterministic."""
    slices = get_slices(slice_count, SLICES)[None, :]
    low, high = _load_bounds(operands, slices)
    first_row = tl.program_id(1).to(tl.int64) * span
    row_count = tl.minimum(length - first_row, span).to(tl.int32)
    heads, tails = tl.zeros((ROWS, SLICES), tl.float64), tl.zeros((ROWS, SLICES), tl.float64)
    total = tl.zeros((ROWS, SLICES), tl.int32)
    for offset in range(0, row_count, ROWS):
        rows = offset + tl.arange(0, ROWS)[:, None]
        values, counts, _ = steps.load_entries(
            operands, slices, first_row + rows, rows < row_count, NAN_POLICY
        )
        head, tail = steps.compute_terms(values, counts, low, high, sum_scale)
        heads += head
        tails += tail
        total += counts
    sums = partial_sums + 3 * (slices * tl.num_programs(1) + tl.program_id(1))
    tl.store(sums, tl.sum(heads, 0, keep_dims=True))
    tl.store(sums + 1, tl.sum(tails, 0, keep_dims=True))
    tl.store(sums + 2, tl.sum(total, 0, keep_dims=True))


@triton.jit
def mean_kernel(operands: tl.tuple, sums: tl.tensor, sum_scale: tl.tensor) -> None:
    index = tl.program_id(0).to(tl.int64)
    low, high = _load_bounds(operands, index)
    sums += 3 * index
    head, tail, total = tl.load(sums), tl.load(sums + 1), tl.load(sums + 2).to(tl.int64)
    steps.store_mean(operands, index, low, high, total, (head, tail), sum_scale)


def launch(request: SelectionRequest) -> list[Tensor]:
    low, high = radix.launch(request._replace(outputs=("low", "high"), dtype=torch.float64))
    results = steps.allocate_results(request)
    layout, operands = steps.bind_operands(request, {**results, "low": low, "high": high})
    length, slice_count = request.x.shape[-1], layout.slice_count
    rows, slices = choose_stream_tile(layout, length, PARTIAL_SUM_TILE)
    grid, span = split_length(slice_count, slices, length, rows)
    partial_sums = low.new_empty((slice_count, grid[1], 3), dtype=torch.float64)
    sum_scale = get_sum_scale(length)
    partial_sum_kernel[grid](
        *(operands, partial_sums, slice_count, length, span, sum_scale),
        *(request.nan_policy, rows, slices),
        enable_fp_fusion=False,
    )
    mean_kernel[(slice_count,)](operands, partial_sums.sum(1), sum_scale, enable_fp_fusion=False)
    return list(results.values())
