"""Selection in slices that fit in one program's registers, by bisection on integer keys."""

import triton
import triton.language as tl
from torch import Tensor

from torch_robust._kernels import steps
from torch_robust._kernels.addressing import get_slices, round_up_to_power_of_two
from torch_robust._kernels.requests import SelectionRequest, get_sum_scale
from torch_robust._kernels.steps import INFINITY

VALUES_PER_WARP = 1024  # 32 in each thread's registers


@triton.jit
def _count_at_most(values: tl.tensor, counts: tl.tensor, threshold: tl.tensor) -> tl.tensor:
    """Excluded entries hold inf, so only weighted `counts`, which are int64, need to be read."""
    if counts.dtype == tl.int64:
        return tl.sum(tl.where(values <= threshold[None, :], counts, 0), 0)
    else:  # a float32 sum is exact here, and leaves the integer units to the comparisons
        return tl.sum(tl.where(values <= threshold[None, :], 1.0, 0.0), 0).to(tl.int32)


@triton.jit
def bisect_rank(
    values: tl.tensor, counts: tl.tensor, rank: tl.tensor, KEY_SHIFT: tl.constexpr
) -> tl.tensor:
    """The value of `rank` in each column of a `(rows, slices)` tile; inf for an empty column."""
    minimum = tl.min(values, 0)
    maximum = tl.maximum(tl.max(tl.where(counts > 0, values, -INFINITY), 0), minimum)
    lower, upper = steps.encode_keys(minimum, KEY_SHIFT), steps.encode_keys(maximum, KEY_SHIFT)
    while tl.max((lower < upper).to(tl.int32), 0) > 0:
        pivot = (lower & upper) + ((lower ^ upper) >> 1)  # their mean, without overflow
        count = _count_at_most(values, counts, steps.decode_keys(pivot, KEY_SHIFT))
        # A pivot with exactly rank + 1 entries at or below it ends the search.
        lower = tl.where(count <= rank, pivot + 1, tl.where(count == rank + 1, pivot, lower))
        upper = tl.where(count <= rank, upper, pivot)
    threshold = steps.decode_keys(upper, KEY_SHIFT)
    return tl.max(tl.where(values <= threshold[None, :], values, -INFINITY), 0)


@triton.jit(do_not_specialize=["slice_count", "length"])
def bisection_kernel(
    operands: tl.tuple,
    slice_count: tl.tensor,
    length: tl.tensor,
    sum_scale: tl.tensor,
    NAN_POLICY: tl.constexpr,
    KEY_SHIFT: tl.constexpr,
    ROWS: tl.constexpr,
    SLICES: tl.constexpr,
) -> None:
    slices, rows = get_slices(slice_count, SLICES), tl.arange(0, ROWS)[:, None]
    values, counts, votes = steps.load_entries(
        operands, slices[None, :], rows, rows < length, NAN_POLICY
    )
    total, votes = tl.sum(counts, 0), tl.sum(votes, 0)
    low_rank, high_rank = steps.compute_ranks(operands, slices, total)
    low = bisect_rank(values, counts, low_rank, KEY_SHIFT)
    if operands.ranks is None and operands.weights is None:  # the two ranks differ by at most 1
        successor = tl.min(tl.where(values > low[None, :], values, INFINITY), 0)
        high = tl.where(_count_at_most(values, counts, low) > high_rank, low, successor)
    else:
        high = bisect_rank(values, counts, high_rank, KEY_SHIFT)
    low, high = steps.store_bounds(operands, slices, low, high, votes, NAN_POLICY)
    if operands.mean is not None:
        head, tail = steps.compute_terms(values, counts, low[None, :], high[None, :], sum_scale)
        sums = tl.sum(head, 0), tl.sum(tail, 0)
        steps.store_mean(operands, slices, low, high, total, sums, sum_scale)


def choose_tile(rows: int) -> tuple[int, int]:
    """The slices and the warps of one program. Within one warp, a step needs no barrier."""
    return max(VALUES_PER_WARP // rows, 1), max(rows // VALUES_PER_WARP, 1)


def launch(request: SelectionRequest) -> list[Tensor]:
    results = steps.allocate_results(request)
    layout, operands = steps.bind_operands(request, results)
    length = request.x.shape[-1]
    rows = max(round_up_to_power_of_two(length), 32)
    slices, warps = choose_tile(rows)
    bisection_kernel[(-(-layout.slice_count // slices),)](
        operands,
        layout.slice_count,
        length,
        get_sum_scale(length),
        request.nan_policy,
        steps.get_key_shift(request),
        rows,
        slices,
        num_warps=warps,
        enable_fp_fusion=False,
    )
    return list(results.values())
