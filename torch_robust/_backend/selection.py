"""Order statistics along the last dimension, without gradients.

`select` is the one operator behind every median. `_kernels/dispatch.py` runs it as a Triton kernel
or by `plain_selection.py`.
"""

import math
from collections.abc import Callable, Iterable

import torch
from torch import Tensor

from torch_robust._backend import devices
from torch_robust._backend.operators import operator
from torch_robust._backend.plain_selection import compact, select_plainly
from torch_robust._backend.ranks import ALONE, Ranks
from torch_robust._kernels.dispatch import run_request
from torch_robust._kernels.requests import SelectionRequest

DIGIT = 16  # bits that one pass selects by: two passes for float32, with 0.5 MiB of counts
TOTAL_WEIGHT_BITS = 60  # a slice's integer weights, and twice their sum, fit in int64


def _compute_weight_scales(weights: Tensor) -> Tensor:
    """A power of two for each slice, so that scaling rounds no weight."""
    dtype = devices.widest_dtype(weights)
    bound = compact(weights, weights.dim() - 1).amax(-1).to(dtype) * weights.shape[-1]
    max_exponent = math.frexp(torch.finfo(dtype).max)[1] - 1
    return (TOTAL_WEIGHT_BITS - bound.log2().ceil()).clamp(max=max_exponent).exp2()


def _select(
    x: Tensor,
    mask: Tensor | None,
    weights: Tensor | None,
    ranks: Tensor | None,
    center: Tensor | None,
    nan_policy: str,
    outputs: str,
    dtype: torch.dtype,
) -> list[Tensor]:
    scales = None if weights is None else _compute_weight_scales(weights)
    names = tuple(outputs.split())
    request = SelectionRequest(x, mask, weights, scales, ranks, center, nan_policy, names, dtype)
    return run_request(request, select_plainly)


def _allocate_selection(x: Tensor, *arguments: object) -> list[Tensor]:
    *_, outputs, dtype = arguments
    assert isinstance(outputs, str) and isinstance(dtype, torch.dtype)
    return [x.new_empty(x.shape[:-1], dtype=dtype) for _ in outputs.split()]


select_operator = operator("select", _select, _allocate_selection, capturable=True)


def select(
    x: Tensor,
    outputs: str,
    nan_policy: str,
    *,
    mask: Tensor | None = None,
    weights: Tensor | None = None,
    ranks: Tensor | None = None,
    center: Tensor | None = None,
    dtype: torch.dtype | None = None,
    inline: bool = False,
) -> list[Tensor]:
    """The `outputs`, separated by spaces, of a `SelectionRequest`; by default in x's dtype.

    With `inline`, a tracer records the plain path's own operations instead of the operator.
    """
    x, options = x.detach(), (nan_policy, outputs, dtype or x.dtype)
    weights = None if weights is None else weights.detach().expand(x.shape)
    center = None if center is None else center.detach()
    # In eager mode, torch's dispatcher would take longer than a small kernel.
    if inline or devices.is_plain_eager(x):
        return _select(x, mask, weights, ranks, center, *options)
    # The operator's vmap rule needs the same batch dimensions in all arguments.
    mask = None if mask is None else mask.expand(x.shape)
    ranks, center = (None if t is None else t.expand(x.shape[:-1]) for t in (ranks, center))
    return select_operator(x, mask, weights, ranks, center, *options)


def middle(values: Tensor, mask: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """The two middle values among those in `mask`. NaN counts as inf, as does an empty slice."""
    low, high = select(values, "low high", "largest", mask=mask)
    return low, high


def kept_median(values: Tensor, mask: Tensor) -> Tensor:
    """The median of the entries in `mask`, which broadcasts."""
    return torch.lerp(*middle(values, mask), 0.5)


def centre_of(x: Tensor, valid_mask: Tensor | None = None) -> Tensor:
    """Each column's lower median, `(*batch, 1, d)`, over the valid rows; zero without any.

    Without `valid_mask`, all rows count. NaN counts as inf.
    """
    mask = None if valid_mask is None else valid_mask[..., None, :]
    (low,) = select(x.mT, "low", "largest", mask=mask)
    return (low if mask is None else low.nan_to_num(0, 0))[..., None, :]


def streamed_select(
    read: Callable[[], Iterable[Tensor]],
    like: Tensor,
    above: Callable[[], Tensor],
    ranks: Ranks = ALONE,
) -> Tensor:
    """The least value, `(1,)`, with no more than `above()` greater ones, among too many to sort.

    `read` yields this rank's values in vectors of the dtype of `like`, and none is negative. Such
    floats are in the order of their bits, so counting those that begin with the digits found so far
    gives the next digit. `above` is not asked until all have been read once.
    """
    bits, integers = 8 * like.itemsize, torch.int32 if like.itemsize == 4 else torch.int64
    found = like.new_zeros(1, dtype=integers)
    for shift in range(bits - DIGIT, -1, -DIGIT):
        counts = found.new_zeros(2**DIGIT + 2).long()  # the ends take those that begin otherwise
        for values in read():
            digits = (values.view(integers) >> shift).sub_(found << DIGIT).clamp_(-1, 2**DIGIT)
            counts.index_add_(0, digits.add_(1), counts.new_ones(()).expand_as(digits))
        counts = ranks.total(counts)
        beyond = counts.sum() - counts.cumsum(0)[1:]  # how many are above each digit
        found = (found << DIGIT) + (beyond > above()).sum().to(integers)
    return found.view(like.dtype)
