"""Selection in slices of up to 32 values: each thread sorts one slice in its registers.

The slice is a tuple of row vectors. The same network on a 2-D tile compiles to shuffles.
"""

import triton
import triton.language as tl
from torch import Tensor

from torch_robust._kernels import steps
from torch_robust._kernels.addressing import get_slices, round_up_to_power_of_two
from torch_robust._kernels.comparators import list_comparators
from torch_robust._kernels.requests import SelectionRequest, get_sum_scale

NETWORK_WARPS = 4
_list_comparators = triton.constexpr_function(list_comparators)


@triton.jit
def _unbind_rows(tile: tl.tensor) -> tl.tuple:
    ROWS: tl.constexpr = tile.shape[0]
    if ROWS == 1:
        return (tl.reshape(tile, (tile.shape[1],)),)
    else:
        halves = tl.reshape(tile, (2, ROWS // 2, tile.shape[1]))
        first, second = tl.split(tl.permute(halves, (1, 2, 0)))
        return _unbind_rows(first) + _unbind_rows(second)


@triton.jit
def _match_row_layout(vector: tl.tensor, tile: tl.tensor) -> tl.tensor:
    """The same values. Mixing layouts with the sorted rows multiplies the compile time."""
    return _unbind_rows(tl.broadcast_to(vector[None, :], tile.shape))[0]


@triton.jit
def _sort_rows(rows: tl.tuple) -> tl.tuple:
    """The compiler removes the comparators whose results are never read."""
    PAIRS: tl.constexpr = _list_comparators(len(rows))
    for step in tl.static_range(len(PAIRS)):
        first, second = rows[PAIRS[step][0]], rows[PAIRS[step][1]]
        rows = (
            rows[: PAIRS[step][0]]  # noqa: RUF005 (Triton has no unpacking)
            + (tl.minimum(first, second),)
            + rows[PAIRS[step][0] + 1 : PAIRS[step][1]]
            + (tl.maximum(first, second),)
            + rows[PAIRS[step][1] + 1 :]
        )
    return rows


@triton.jit
def _pick_row(rows: tl.tuple, rank: tl.tensor, MAX_RANK: tl.constexpr) -> tl.tensor:
    value = rows[0]
    for index in tl.static_range(1, MAX_RANK + 1):
        value = tl.where(rank == index, rows[index], value)
    return value


@triton.jit(do_not_specialize=["slice_count"])
def network_kernel(
    operands: tl.tuple,
    slice_count: tl.tensor,
    sum_scale: tl.tensor,
    LENGTH: tl.constexpr,
    NAN_POLICY: tl.constexpr,
    ROWS: tl.constexpr,
    SLICES: tl.constexpr,
) -> None:
    slices = get_slices(slice_count, SLICES)
    index = tl.arange(0, ROWS)[:, None]
    values, counts, votes = steps.load_entries(
        operands, slices[None, :], index, index < LENGTH, NAN_POLICY
    )
    total, votes = tl.sum(counts, 0), tl.sum(votes, 0)
    rows = _sort_rows(_unbind_rows(values)[:LENGTH])

    MAX_RANK: tl.constexpr = LENGTH // 2 if operands.ranks is None else LENGTH - 1
    low_rank, high_rank = steps.compute_ranks(operands, slices, total)
    low = _pick_row(rows, _match_row_layout(low_rank, values), MAX_RANK)
    high = _pick_row(rows, _match_row_layout(high_rank, values), MAX_RANK)
    low, high = steps.store_bounds(operands, slices, low, high, votes, NAN_POLICY)
    if operands.mean is not None:
        total = _match_row_layout(total, values)
        sums = tl.zeros((SLICES,), tl.float64), tl.zeros((SLICES,), tl.float64)
        for rank in tl.static_range(LENGTH):  # the sorted rows, so that `values` need no registers
            head, tail = steps.compute_terms(rows[rank], total - rank, low, high, sum_scale)
            sums = sums[0] + head, sums[1] + tail
        steps.store_mean(operands, slices, low, high, total, sums, sum_scale)


def launch(request: SelectionRequest) -> list[Tensor]:
    results = steps.allocate_results(request)
    layout, operands = steps.bind_operands(request, results)
    length, slices = request.x.shape[-1], 32 * NETWORK_WARPS
    network_kernel[(-(-layout.slice_count // slices),)](
        operands,
        layout.slice_count,
        get_sum_scale(length),
        length,
        request.nan_policy,
        round_up_to_power_of_two(length),
        slices,
        num_warps=NETWORK_WARPS,
        enable_fp_fusion=False,
    )
    return list(results.values())
