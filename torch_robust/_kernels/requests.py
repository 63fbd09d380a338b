"""The arguments of each operator, which its kernels and its plain path both take."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

# Weights become integer counts, so that their sums do not depend on the order of addition. The
# middle rank moves down by 2^-40 of the total, so that weights such as 0.1, 0.2 and 0.3 still tie.
TIE_TOLERANCE_BITS = 40
FLOAT64_EPSILON = 2.0**-52
# The longest slices that fit in the registers of one thread, and of one program.
MAX_NETWORK_LENGTH, MAX_TILE_LENGTH = 32, 16384


class SelectionRequest(NamedTuple):
    """Find `low`, the value of a given rank in each slice, and `high`, that rank from the top.

    `nan_policy` is one of:

    - "largest": NaN counts as inf. An empty slice gives inf.
    - "omit": NaN is skipped. An empty slice gives NaN.
    - "finite_majority": as "omit", but the result is NaN unless most entries are finite.
    - "missing": as "omit", but the result is NaN unless most entries other than NaN are finite.

    `outputs` names the results: "low", "high", their "midpoint", or the "mean" of the ranks from
    one to the other. The mean takes no weights, and is NaN unless `low` and `high` are finite.
    """

    x: Tensor  # (*batch, n), with one slice along the last dimension
    mask: Tensor | None  # broadcasts to x; False excludes an entry
    weights: Tensor | None  # broadcasts to x; finite and not negative
    weight_scales: Tensor | None  # broadcasts to batch; an entry counts ceil(weight * scale) times
    ranks: Tensor | None  # broadcasts to batch; ranks from 0, or quantiles; None for the middle
    center: Tensor | None  # broadcasts to batch; selects among |x - center| instead of x
    nan_policy: str
    outputs: tuple[str, ...]
    dtype: torch.dtype  # of the results


class GradientRequest(NamedTuple):
    """Split half of `grad` among the entries equal to `low`, and half among those of `high`."""

    x: Tensor  # (*batch, n)
    mask: Tensor | None  # broadcasts to x; False excludes an entry
    low: Tensor  # (*batch,), like the next two
    high: Tensor
    grad: Tensor


def get_sum_scale(length: int) -> float:
    """A power of two: `length` scaled values add up to under an eighth of the largest value."""
    return 0.5 ** (length.bit_length() + 3)


def split_terms(values: Any, low: Any, high: Any, sum_scale: float) -> tuple[Any, Any]:
    """Split `values * sum_scale` into two parts whose sums do not depend on the order of addition.

    The values are float64, in NumPy or torch, and lie between `low` and `high`. Adding and
    subtracting an offset rounds them to a grid on which every partial sum is exact. Narrower values
    need no split, as they are added in float64.
    """
    tail, offset = values * sum_scale, abs(low) * 0.25 + abs(high) * 0.25
    head = tail + offset
    head -= offset
    tail -= head
    offset *= FLOAT64_EPSILON / sum_scale
    tail += offset
    tail -= offset
    return head, tail


def find_failures(nan_policy: str, total: Any, valid_count: Any, finite_count: Any) -> Any:
    """The slices for which `nan_policy` gives NaN, from counts in NumPy or torch."""
    if nan_policy in ("finite_majority", "missing"):
        return 2 * finite_count <= (valid_count if nan_policy == "missing" else total)
    return nan_policy == "omit" and valid_count == 0
