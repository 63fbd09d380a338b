"""The steps that the three selection kernels share: loading, ranks, integer keys and results."""

from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from torch_robust._kernels.addressing import (
    Layout,
    Operand,
    describe_operands,
    get_pointers,
    load_floats,
    load_tile,
    store_floats,
)
from torch_robust._kernels.requests import FLOAT64_EPSILON, TIE_TOLERANCE_BITS, SelectionRequest

INFINITY = tl.constexpr(float("inf"))
_EPSILON = tl.constexpr(FLOAT64_EPSILON)
_TOLERANCE_SHIFT = tl.constexpr(TIE_TOLERANCE_BITS)
# The low bits of a float32 that are zero in every value of a 16-bit dtype.
_ZERO_BITS = {torch.bfloat16: 16, torch.float16: 13}


class Operands(NamedTuple):
    """A `SelectionRequest` and its results, as a kernel receives them."""

    sizes: tuple[int, ...]
    x: Operand
    mask: Operand
    weights: Operand
    weight_scales: Operand
    ranks: Operand
    center: Operand
    low: Operand
    high: Operand
    midpoint: Operand
    mean: Operand


def allocate_results(request: SelectionRequest) -> dict[str, Tensor]:
    x, dtype = request.x, request.dtype
    return {name: x.new_empty(x.shape[:-1], dtype=dtype) for name in request.outputs}


def bind_operands(request: SelectionRequest, results: dict[str, Tensor]) -> tuple[Layout, Operands]:
    outputs = map(results.get, ("low", "high", "midpoint", "mean"))
    layout, operands = describe_operands(request[:3], (*request[3:6], *outputs))
    return layout, Operands(layout.sizes, *operands)


def get_key_shift(request: SelectionRequest) -> int:
    """How many low bits of the values the integer keys may drop."""
    return _ZERO_BITS.get(request.x.dtype, 0) if request.center is None else 0


@triton.jit
def load_entries(
    operands: tl.tuple,
    slices: tl.tensor,
    rows: tl.tensor,
    in_range: tl.tensor,
    NAN_POLICY: tl.constexpr,
) -> tl.tuple:
    """The values, with inf for NaN and for excluded entries, and two counts for each entry.

    The first count is the entry's multiplicity in the selection. The second is its vote: a slice's
    result is NaN unless its votes have a positive sum.
    """
    sizes = operands.sizes
    values = load_floats(get_pointers(operands.x, sizes, slices, rows), in_range)
    if operands.center is not None:
        values = tl.abs(values - tl.load(get_pointers(operands.center, sizes, slices, 0)))
    included = tl.broadcast_to(in_range, values.shape)
    if operands.mask is not None:
        included &= load_tile(get_pointers(operands.mask, sizes, slices, rows), in_range) != 0
    multiplicity = 1
    if operands.weights is not None:
        weights = load_floats(get_pointers(operands.weights, sizes, slices, rows), in_range)
        scales = tl.load(get_pointers(operands.weight_scales, sizes, slices, 0))
        multiplicity = tl.ceil(weights.to(tl.float64) * scales).to(tl.int64)
        included &= multiplicity > 0

    valid = included & (values == values)
    counts = tl.where(included if NAN_POLICY == "largest" else valid, multiplicity, 0)
    votes = counts
    if NAN_POLICY == "finite_majority" or NAN_POLICY == "missing":
        voters = valid if NAN_POLICY == "missing" else included
        votes = tl.where(voters, tl.where(tl.abs(values) < INFINITY, 1, -1) * multiplicity, 0)
    return tl.where(valid, values, INFINITY), counts, votes


@triton.jit
def compute_ranks(
    operands: tl.tuple, slices: tl.tensor, total: tl.tensor, sampled_fraction: tl.tensor = None
) -> tl.tuple:
    """The ranks of `low` and `high` among `total` entries, which may be a subsample."""
    last = tl.maximum(total - 1, 0)
    if operands.ranks is None:
        rank = last >> 1
    else:
        rank = tl.load(get_pointers(operands.ranks, operands.sizes, slices, 0))
        if rank.dtype.is_floating():
            rank = (last.to(tl.float64) * rank.to(tl.float64)).to(tl.int64)
        elif sampled_fraction is not None:
            rank = (rank.to(tl.float32) * sampled_fraction).to(tl.int64)
    if operands.weights is not None:
        rank -= total >> _TOLERANCE_SHIFT
    rank = tl.minimum(tl.maximum(rank, 0), last).to(total.dtype)
    return rank, last - rank


@triton.jit
def _flip_negative(bits: tl.tensor, KEY_SHIFT: tl.constexpr) -> tl.tensor:
    SIGN: tl.constexpr = bits.dtype.primitive_bitwidth - 1
    return bits ^ (bits >> SIGN & ((1 << SIGN) - 1 >> KEY_SHIFT))


@triton.jit
def encode_keys(values: tl.tensor, KEY_SHIFT: tl.constexpr) -> tl.tensor:
    """Signed integers in the order of the `values`. Adding 0 gives -0 and 0 the same key."""
    bits = (values + 0.0).to(tl.int64 if values.dtype == tl.float64 else tl.int32, bitcast=True)
    return _flip_negative(bits >> KEY_SHIFT, KEY_SHIFT)


@triton.jit
def decode_keys(keys: tl.tensor, KEY_SHIFT: tl.constexpr) -> tl.tensor:
    bits = _flip_negative(keys, KEY_SHIFT) << KEY_SHIFT
    return bits.to(tl.float64 if keys.dtype == tl.int64 else tl.float32, bitcast=True)


@triton.jit
def compute_terms(
    values: tl.tensor, counts: tl.tensor, low: tl.tensor, high: tl.tensor, sum_scale: tl.tensor
) -> tl.tuple:
    """`split_terms` of the values clamped to `[low, high]`; zeros for an excluded entry."""
    clamped = tl.where(counts > 0, tl.minimum(tl.maximum(values, low), high), 0)
    terms = clamped.to(tl.float64) * sum_scale
    if values.dtype == tl.float64:
        offset = tl.abs(low) * 0.25 + tl.abs(high) * 0.25
        head = (terms + offset) - offset
        offset *= _EPSILON / sum_scale
        return head, ((terms - head) + offset) - offset
    else:
        return terms, tl.zeros_like(terms)


@triton.jit
def store_mean(
    operands: tl.tuple,
    slices: tl.tensor,
    low: tl.tensor,
    high: tl.tensor,
    total: tl.tensor,
    sums: tl.tuple,
    sum_scale: tl.tensor,
) -> None:
    """`sums` are those of `compute_terms`, where each trimmed entry counts as `low` or `high`."""
    low_rank, high_rank = compute_ranks(operands, slices, total)
    low_terms = compute_terms(low, total, low, high, sum_scale)
    high_terms = compute_terms(high, total, low, high, sum_scale)
    head = sums[0] - low_rank.to(tl.float64) * (low_terms[0] + high_terms[0])
    tail = sums[1] - low_rank.to(tl.float64) * (low_terms[1] + high_terms[1])
    mean = (head + tail) / ((high_rank - low_rank + 1).to(tl.float64) * sum_scale)
    mean = tl.where((low > -INFINITY) & (high < INFINITY), mean.to(low.dtype), float("nan"))
    store_floats(get_pointers(operands.mean, operands.sizes, slices, 0), mean)


@triton.jit
def store_bounds(
    operands: tl.tuple,
    slices: tl.tensor,
    low: tl.tensor,
    high: tl.tensor,
    votes: tl.tensor,
    NAN_POLICY: tl.constexpr,
) -> tl.tuple:
    """Apply the `votes`, store `low`, `high` and their midpoint, and return the first two."""
    if NAN_POLICY != "largest":
        low = tl.where(votes > 0, low, float("nan"))
        high = tl.where(votes > 0, high, float("nan"))
    if operands.low is not None:
        store_floats(get_pointers(operands.low, operands.sizes, slices, 0), low)
    if operands.high is not None:
        store_floats(get_pointers(operands.high, operands.sizes, slices, 0), high)
    if operands.midpoint is not None:
        midpoint = tl.where(low == high, low, low * 0.5 + high * 0.5)
        store_floats(get_pointers(operands.midpoint, operands.sizes, slices, 0), midpoint)
    return low, high
