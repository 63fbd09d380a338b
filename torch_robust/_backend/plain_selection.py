"""The selection operator and the median's backward in plain torch: the kernels' reference.

CPU tensors go through NumPy where that is faster.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torch_robust._backend import devices, host_selection
from torch_robust._backend.sorting import ascending, view_as_array
from torch_robust._kernels.requests import (
    TIE_TOLERANCE_BITS,
    GradientRequest,
    SelectionRequest,
    find_failures,
    get_sum_scale,
    split_terms,
)


def midpoint(low: Tensor, high: Tensor) -> Tensor:
    """Halving first avoids overflow; equal values pass through, so denormals survive."""
    return torch.where(low == high, low, low / 2 + high / 2)


def compact(tensor: Tensor, dim_count: int) -> Tensor:
    """Undo `expand` in the first `dim_count` dimensions."""
    strides = tensor.stride()[:dim_count]
    if torch.compiler.is_compiling() or all(strides):
        return tensor
    return tensor[tuple(slice(None if stride else 1) for stride in strides)]


def _select_in_numpy(values: Tensor, request: SelectionRequest) -> dict[str, Tensor] | None:
    """None unless the ranks and the mask are the same in all slices."""
    length, columns = values.shape[-1], None
    if request.mask is not None:
        mask = view_as_array(compact(request.mask, request.mask.dim() - 1))
        if not mask.all():
            if mask.shape[-1] != length or mask.size != length or not mask.any():
                return None
            columns = np.flatnonzero(mask)
    if request.ranks is None and "mean" not in request.outputs:
        slices = view_as_array(values).reshape(-1, length)
        low, high = host_selection.select_middle(slices, columns, request.nan_policy)
        arrays = {"low": low, "high": high}
    elif (cut := _get_shared_cut(request)) is not None and columns is None:
        slices = view_as_array(values).reshape(-1, length)
        arrays = {"mean": host_selection.compute_trimmed_mean(slices, cut)}
    else:
        return None
    return {name: torch.from_numpy(a.reshape(values.shape[:-1])) for name, a in arrays.items()}


def _get_shared_cut(request: SelectionRequest) -> int | None:
    """The rank, if the request is for a trimmed mean with the same one in every slice."""
    ranks = request.ranks
    if request.outputs != ("mean",) or request.nan_policy != "largest" or ranks is None:
        return None
    ranks = compact(ranks, ranks.dim())
    return int(ranks) if ranks.numel() == 1 and not ranks.is_floating_point() else None


def _compute_multiplicities(request: SelectionRequest) -> Tensor:
    """How many times each entry counts, NaN included. The result is boolean without weights."""
    x, mask, weights, weight_scales = request[:4]
    if weights is None or weight_scales is None:
        return x.new_ones((), dtype=torch.bool) if mask is None else mask
    counts = (compact(weights, x.dim() - 1) * weight_scales[..., None]).ceil().long()
    return counts if mask is None else counts * mask


def _compute_ranks(request: SelectionRequest, total: Tensor) -> tuple[Tensor, Tensor]:
    """The ranks of `low` and `high` among `total` entries."""
    last = (total - 1).clamp(min=0)
    if request.ranks is None:
        rank = last // 2
    else:
        rank = request.ranks[..., None]
        if rank.is_floating_point():
            rank = (last.to(devices.widest_dtype(last)) * rank).long()
        rank = rank.clamp(min=0).minimum(last)
    if request.weights is not None:
        rank = (rank - total // 2**TIE_TOLERANCE_BITS).clamp(min=0)
    return rank, last - rank


def _average_ranks(ordered: Tensor, low_rank: Tensor, high_rank: Tensor) -> Tensor:
    length, dtype = ordered.shape[-1], devices.widest_dtype(ordered)
    index, sum_scale = torch.arange(length, device=ordered.device), get_sum_scale(length)
    values = ordered.where((index >= low_rank) & (index <= high_rank), 0)
    if ordered.dtype == torch.float64:
        low, high = ordered.gather(-1, low_rank), ordered.gather(-1, high_rank)
        head, tail = split_terms(values, low, high, sum_scale)
        total = head.sum(-1) + tail.sum(-1)
    else:
        total = (values.to(dtype) * sum_scale).sum(-1)
    mean = total / ((high_rank - low_rank + 1)[..., 0].to(dtype) * sum_scale)
    return mean.where(mean.isfinite(), math.nan).to(ordered.dtype)


def _select_by_sorting(values: Tensor, request: SelectionRequest) -> dict[str, Tensor]:
    """Excluded entries are replaced by what an empty slice gives, which sorts last."""
    multiplicities = _compute_multiplicities(request).expand(values.shape)
    if request.nan_policy == "largest":
        counts, values = multiplicities, values.nan_to_num(math.inf, math.inf, -math.inf)
        if request.mask is not None or request.weights is not None:
            values = values.where(counts.bool(), math.inf)
    else:
        counts = multiplicities * (values == values)
        values = values.where(counts.bool(), math.nan)
    total = counts.sum(-1, keepdim=True)
    ranks = _compute_ranks(request, total)
    if request.weights is None:
        ordered, indices = ascending(values), list(ranks)
    else:
        ordered, order = values.sort()
        cumulative = counts.gather(-1, order).cumsum(-1)[..., :-1]
        indices = [(cumulative <= rank).sum(-1, keepdim=True) for rank in ranks]
    results = {
        name: ordered.gather(-1, index)[..., 0]
        for name, index in zip(("low", "high"), indices, strict=True)
        if name in request.outputs or "midpoint" in request.outputs
    }
    if "mean" in request.outputs:
        results["mean"] = _average_ranks(ordered, *ranks)
    if request.nan_policy in ("largest", "omit"):
        return results
    finite_count = (counts * (values.abs() < math.inf)).sum(-1)
    failed = find_failures(request.nan_policy, multiplicities.sum(-1), total[..., 0], finite_count)
    return {name: result.masked_fill(failed, math.nan) for name, result in results.items()}


def select_plainly(request: SelectionRequest) -> list[Tensor]:
    values, results = request.x.to(devices.at_least_float32(request.x.dtype)), None
    if request.center is not None:
        values = (values - request.center[..., None]).abs_()
    if request.weights is None and devices.in_numpy(values) and values.numel():
        results = _select_in_numpy(values, request)
    results = results or _select_by_sorting(values, request)
    if "midpoint" in request.outputs:
        results["midpoint"] = midpoint(results["low"], results["high"])
    return [results[name].to(request.dtype).contiguous() for name in request.outputs]


def share_gradient_plainly(request: GradientRequest) -> list[Tensor]:
    """Unlike the kernel, it is differentiable in `grad`."""
    x, mask, low, high, grad = request
    half = grad[..., None].to(devices.at_least_float32(grad.dtype)) / 2

    def compute_share(value: Tensor) -> Tensor:
        tied = x == value[..., None]
        tied = tied if mask is None else tied & mask
        return torch.where(tied, half / tied.sum(-1, keepdim=True).clamp(min=1), 0)

    return [(compute_share(low) + compute_share(high)).to(x.dtype)]
