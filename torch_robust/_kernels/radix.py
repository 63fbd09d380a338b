"""Selection in long slices: histograms narrow an interval of integer keys until it holds one.

1. A subsample of each slice gives an interval that very probably holds the result.
2. A first pass over the input counts the entries below the interval and at its two ends, and makes
   a histogram of those inside. So few entries need an atomic addition, however many are tied.
3. Each later pass makes a histogram of the one bin that holds the result.

The subsample only affects the time: if the result is outside its interval, the later passes still
resolve all bits. Passes that are not needed return at once, so the host never reads a value.

`low` and `high` each have an interval, and share one histogram while their intervals are equal.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from torch_robust._kernels import steps
from torch_robust._kernels.addressing import choose_stream_tile, flatten_tile, split_length
from torch_robust._kernels.bisection import bisect_rank
from torch_robust._kernels.requests import SelectionRequest
from torch_robust._kernels.steps import INFINITY

BIN_BITS = tl.constexpr(11)  # three passes resolve a float32
BIN_COUNT = tl.constexpr(2**BIN_BITS.value)
SUBSAMPLE_SIZE = tl.constexpr(4096)
# In the first pass, the bins are: below, at the lower end, inside, ..., at the upper end.
FIRST_INNER_BIN = tl.constexpr(2)
# A slice's state is int64: these three fields for `low`, the same for `high`, and then two sums.
LOWER_KEY, UPPER_KEY, RESIDUAL_RANK, SIDE_FIELDS = map(tl.constexpr, range(4))
TOTAL_FIELD, VOTES_FIELD, STATE_FIELDS = map(tl.constexpr, range(6, 9))
HISTOGRAM_TILE, HISTOGRAM_WARPS = 512, 4
MAX_REPLICAS, ROWS_PER_REPLICA = 32, 2**18  # copies of a histogram spread the atomic additions
MIN_WORKSPACE_BYTES, WORKSPACE_FRACTION = 2**22, 1 / 16  # of the input


@triton.jit(do_not_specialize=["first_slice", "length"])
def subsample_kernel(
    operands: tl.tuple,
    states: tl.tensor,
    first_slice: tl.tensor,
    length: tl.tensor,
    NAN_POLICY: tl.constexpr,
    KEY_SHIFT: tl.constexpr,
) -> None:
    """One program finds both ends of an interval: that of `low` or of `high` in one slice."""
    end, side = tl.arange(0, 2), tl.program_id(1)
    index = tl.program_id(0) + tl.zeros_like(end)
    slices, step = index.to(tl.int64) + first_slice, length // SUBSAMPLE_SIZE
    strata = tl.arange(0, SUBSAMPLE_SIZE)[:, None]
    # The jitter keeps periodic data, such as the rows of an image, from aliasing.
    jitter = (strata * 40503 & 0xFFFF).to(tl.int64) * step >> 16
    rows = strata.to(tl.int64) * length // SUBSAMPLE_SIZE + jitter
    values, counts, _ = steps.load_entries(
        operands, slices[None, :], rows, rows < length, NAN_POLICY
    )

    total = tl.sum(counts, 0)
    rank, high_rank = steps.compute_ranks(operands, slices, total, SUBSAMPLE_SIZE / length)
    rank = tl.where(side == 0, rank, high_rank)
    # The rank's standard deviation is at most total / (2 sqrt(size)). The margin is four of them.
    size = tl.sum(tl.where(counts > 0, 1.0, 0.0), 0)
    margin = (2 * total.to(tl.float32) * tl.rsqrt(size + 4)).to(total.dtype)
    rank = tl.maximum(tl.minimum(rank + (2 * end - 1) * margin, total - 1), 0)
    key = steps.encode_keys(bisect_rank(values, counts, rank, KEY_SHIFT), KEY_SHIFT)
    fields = states + index * STATE_FIELDS + LOWER_KEY + end
    tl.store(fields + side * SIDE_FIELDS, key)
    if operands.ranks is None:  # the two middle values share an interval
        tl.store(fields + SIDE_FIELDS, key)


@triton.jit
def _load_interval(state: tl.tensor, side: tl.constexpr) -> tl.tuple:
    fields = state + side * SIDE_FIELDS
    return tl.load(fields + LOWER_KEY), tl.load(fields + UPPER_KEY)


@triton.jit
def _share_histogram(state: tl.tensor) -> tl.tensor:
    lower, upper = _load_interval(state, 0)
    other_lower, other_upper = _load_interval(state, 1)
    return (lower == other_lower) & (upper == other_upper)


@triton.jit
def _as_unsigned(keys: tl.tensor) -> tl.tensor:
    return keys.to(tl.uint64 if keys.dtype == tl.int64 else tl.uint32, bitcast=True)


@triton.jit
def _plan_bins(lower: tl.tensor, upper: tl.tensor, FIRST: tl.constexpr) -> tl.tuple:
    """The first key of the histogram, its number of keys, and the log2 of a bin's width."""
    start = lower + 1 if FIRST else lower
    size = _as_unsigned(tl.where(lower < upper, upper - start + (0 if FIRST else 1), 0))
    remainder = (tl.maximum(size, 1) - 1) >> (BIN_BITS - 1 if FIRST else BIN_BITS)
    shift = tl.zeros_like(size)
    for level in tl.static_range(5 if size.dtype == tl.uint64 else 4, -1, -1):
        shift += tl.where(remainder >> shift >> (1 << level) > 0, 1 << level, 0).to(size.dtype)
    return start, size, shift + (remainder > 0).to(size.dtype)


@triton.jit
def _add_atomically(pointers: tl.tensor, counts: tl.tensor, mask: tl.tensor) -> None:
    counts, mask = flatten_tile(counts, pointers), flatten_tile(mask, pointers)
    tl.atomic_add(
        flatten_tile(pointers, pointers), counts.to(pointers.dtype.element_ty), mask, sem="relaxed"
    )


@triton.jit(do_not_specialize=["first_slice", "slice_count", "length", "span", "replicas"])
def histogram_kernel(
    operands: tl.tuple,
    states: tl.tensor,
    histograms: tl.tensor,
    first_slice: tl.tensor,
    slice_count: tl.tensor,
    length: tl.tensor,
    span: tl.tensor,
    replicas: tl.tensor,
    NAN_POLICY: tl.constexpr,
    KEY_SHIFT: tl.constexpr,
    FIRST: tl.constexpr,
    ROWS: tl.constexpr,
    SLICES: tl.constexpr,
) -> None:
    """One program counts `span` rows of `SLICES` slices."""
    SIDES: tl.constexpr = 1 if FIRST and operands.ranks is None else 2
    KEY: tl.constexpr = tl.int64 if operands.x[0].dtype.element_ty == tl.float64 else tl.int32
    index = tl.program_id(0) * SLICES + tl.arange(0, SLICES)[None, :]
    active = index < slice_count
    index = tl.minimum(index, slice_count - 1).to(tl.int64)
    state = states + index * STATE_FIELDS
    histogram = histograms + (index * replicas + tl.program_id(1) % replicas) * 2 * BIN_COUNT

    plans: tl.tuple = ()
    unresolved = tl.zeros(index.shape, tl.int32)
    for side in tl.static_range(SIDES):
        lower, upper = _load_interval(state, side)
        lower, upper = lower.to(KEY), upper.to(KEY)
        start, size, shift = _plan_bins(lower, upper, FIRST)
        counted = active & ~_share_histogram(state) if side else active
        plans += ((start, tl.where(counted, size, 0), shift, lower, upper),)
        unresolved |= (lower < upper).to(tl.int32)
    first_row = tl.program_id(1).to(tl.int64) * span
    row_count = tl.minimum(length - first_row, span).to(tl.int32)
    if not FIRST:
        row_count *= tl.max(unresolved)

    zeros = tl.zeros((ROWS, SLICES), tl.int32 if operands.weights is None else tl.int64)
    total, vote_sum = zeros, zeros
    edges = (
        ((zeros, zeros, zeros),) if SIDES == 1 else ((zeros, zeros, zeros), (zeros, zeros, zeros))
    )
    for offset in range(0, row_count, ROWS):
        rows = offset + tl.arange(0, ROWS)[:, None]
        values, counts, votes = steps.load_entries(
            operands, index + first_slice, first_row + rows, rows < row_count, NAN_POLICY
        )
        keys = steps.encode_keys(values, KEY_SHIFT)
        total += counts
        vote_sum += votes
        updated: tl.tuple = ()
        for side in tl.static_range(SIDES):
            start, size, shift, lower, upper = plans[side]
            distance = _as_unsigned(keys - start)
            bins = (distance >> shift).to(tl.int32) + (FIRST_INNER_BIN if FIRST else 0)
            inside = (distance < size) & (counts > 0)
            _add_atomically(histogram + side * BIN_COUNT + bins, counts, inside)
            below, at_lower, at_upper = edges[side]
            below += tl.where(keys < lower, counts, 0)
            at_lower += tl.where(keys == lower, counts, 0)
            at_upper += tl.where(keys == upper, counts, 0)
            updated += ((below, at_lower, at_upper),)
        edges = updated

    if FIRST:
        _add_atomically(state + TOTAL_FIELD, tl.sum(total, 0, keep_dims=True), active)
        _add_atomically(state + VOTES_FIELD, tl.sum(vote_sum, 0, keep_dims=True), active)
        for side in tl.static_range(SIDES):
            start, size, shift, lower, upper = plans[side]
            for edge in tl.static_range(3):
                _add_atomically(
                    histogram + side * BIN_COUNT + (BIN_COUNT - 1 if edge == 2 else edge),
                    tl.sum(edges[side][edge], 0, keep_dims=True),
                    active & (lower < upper) if edge == 2 else active,
                )


@triton.jit
def _narrow_interval(
    lower: tl.tensor,
    upper: tl.tensor,
    rank: tl.tensor,
    counts: tl.tensor,
    infinity_key: tl.tensor,
    FIRST: tl.constexpr,
) -> tl.tuple:
    """The interval of the bin that holds `rank`, and the rank within that bin."""
    passed = tl.cumsum(counts, 0) <= rank
    selected = tl.sum(passed.to(tl.int32), 0)
    start, size, shift = _plan_bins(lower, upper, FIRST)
    offset = (selected - (FIRST_INNER_BIN if FIRST else 0)).to(tl.uint64) << shift
    last_offset = tl.minimum(offset + ((1 << shift) - 1), size - 1)
    new_lower = start + offset.to(tl.int64, bitcast=True)
    new_upper = start + last_offset.to(tl.int64, bitcast=True)
    if FIRST:
        at_edge = (selected == 1) | (selected == BIN_COUNT - 1)
        edge = tl.where(selected == 1, lower, upper)
        new_lower, new_upper = (
            tl.where(at_edge, edge, new_lower),
            tl.where(at_edge, edge, new_upper),
        )
        new_lower = tl.where(selected == 0, ~infinity_key, new_lower)
        new_upper = tl.where(selected == 0, lower - 1, new_upper)
        new_lower = tl.where(selected == BIN_COUNT, tl.minimum(upper + 1, infinity_key), new_lower)
        new_upper = tl.where(selected == BIN_COUNT, infinity_key, new_upper)
    else:
        new_lower = tl.where(lower < upper, new_lower, lower)
        new_upper = tl.where(lower < upper, new_upper, upper)
    return new_lower, new_upper, rank - tl.sum(tl.where(passed, counts, 0), 0)


@triton.jit
def _load_bound(
    state: tl.tensor, side: tl.constexpr, FLOAT: tl.constexpr, KEY_SHIFT: tl.constexpr
) -> tl.tensor:
    key = tl.load(state + side * SIDE_FIELDS + LOWER_KEY)
    return steps.decode_keys(key if tl.float64 == FLOAT else key.to(tl.int32), KEY_SHIFT)


@triton.jit(do_not_specialize=["first_slice", "replicas", "is_last"])
def narrowing_kernel(
    operands: tl.tuple,
    states: tl.tensor,
    histograms: tl.tensor,
    first_slice: tl.tensor,
    replicas: tl.tensor,
    is_last: tl.tensor,
    NAN_POLICY: tl.constexpr,
    KEY_SHIFT: tl.constexpr,
    FIRST: tl.constexpr,
) -> None:
    """One program reads and clears the histograms of one slice, and updates its state."""
    FLOAT: tl.constexpr = tl.float64 if operands.x[0].dtype.element_ty == tl.float64 else tl.float32
    index = tl.program_id(0).to(tl.int64)
    state = states + index * STATE_FIELDS
    bins = histograms + index * replicas * 2 * BIN_COUNT + tl.arange(0, BIN_COUNT)
    infinity_key = steps.encode_keys(tl.full((), INFINITY, FLOAT), KEY_SHIFT).to(tl.int64)
    if FIRST:
        ranks = steps.compute_ranks(operands, index + first_slice, tl.load(state + TOTAL_FIELD))
    else:
        ranks = tl.load(state + RESIDUAL_RANK), tl.load(state + SIDE_FIELDS + RESIDUAL_RANK)

    intervals = _load_interval(state, 0), _load_interval(state, 1)
    if FIRST or (intervals[0][0] < intervals[0][1]) | (intervals[1][0] < intervals[1][1]):
        is_shared = _share_histogram(state)
        low_counts, high_counts = tl.zeros((BIN_COUNT,), tl.int64), tl.zeros((BIN_COUNT,), tl.int64)
        for replica in range(replicas):
            low_counts += tl.load(bins + replica * 2 * BIN_COUNT)
            high_counts += tl.load(bins + (replica * 2 + 1) * BIN_COUNT)
        counts = low_counts, tl.where(is_shared, low_counts, high_counts)
        tl.debug_barrier()  # every thread has read what the next lines overwrite
        for histogram in range(2 * replicas):
            tl.store(bins + histogram * BIN_COUNT, 0)
        for side in tl.static_range(2):
            fields = _narrow_interval(
                intervals[side][0],
                intervals[side][1],
                ranks[side],
                counts[side],
                infinity_key,
                FIRST,
            )
            for field in tl.static_range(SIDE_FIELDS):
                tl.store(state + side * SIDE_FIELDS + field, fields[field])
    if is_last:
        tl.debug_barrier()
        low, high = _load_bound(state, 0, FLOAT, KEY_SHIFT), _load_bound(state, 1, FLOAT, KEY_SHIFT)
        votes = tl.load(state + VOTES_FIELD)
        steps.store_bounds(operands, index + first_slice, low, high, votes, NAN_POLICY)


def launch(request: SelectionRequest) -> list[Tensor]:
    x, results = request.x, steps.allocate_results(request)
    layout, operands = steps.bind_operands(request, results)
    length, key_shift = x.shape[-1], steps.get_key_shift(request)
    key_bits = 64 if x.dtype == torch.float64 else 32 - key_shift
    pass_count = 1 + -(-key_bits // BIN_BITS.value)
    rows, slices = choose_stream_tile(layout, length, HISTOGRAM_TILE)
    constants = request.nan_policy, key_shift

    # The slices go in chunks, whose histograms take a small fraction of the input's memory.
    count_dtype = torch.int32 if request.weights is None and length < 2**31 else torch.int64
    replicas = min(max(length // ROWS_PER_REPLICA, 1), MAX_REPLICAS)
    bin_count = replicas * 2 * BIN_COUNT.value
    workspace_bytes = max(int(x.nbytes * WORKSPACE_FRACTION), MIN_WORKSPACE_BYTES)
    chunk = min(workspace_bytes // (bin_count * count_dtype.itemsize), layout.slice_count)
    histograms = x.new_zeros(chunk * bin_count, dtype=count_dtype)
    for first_slice in range(0, layout.slice_count, chunk):
        slice_count = min(chunk, layout.slice_count - first_slice)
        states = x.new_zeros(slice_count * STATE_FIELDS.value, dtype=torch.int64)
        subsample_kernel[slice_count, 1 if request.ranks is None else 2](
            operands, states, first_slice, length, *constants, num_warps=8, enable_fp_fusion=False
        )
        grid, span = split_length(slice_count, slices, length, rows)
        workspace = operands, states, histograms, first_slice
        for index in range(pass_count):
            is_first, is_last = index == 0, int(index == pass_count - 1)
            histogram_kernel[grid](
                *workspace,
                *(slice_count, length, span, replicas, *constants, is_first, rows, slices),
                num_warps=HISTOGRAM_WARPS,
                enable_fp_fusion=False,
            )
            narrowing_kernel[(slice_count,)](
                *workspace, replicas, is_last, *constants, is_first, enable_fp_fusion=False
            )
    return list(results.values())
