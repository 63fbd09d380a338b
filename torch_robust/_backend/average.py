"""Weighted averages of rows, in which a row of weight zero is never read into the result."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_robust._backend import devices
from torch_robust._backend.gram import column_slices
from torch_robust._backend.memory import block_values, split_rows
from torch_robust._backend.operators import operator

LONG_ROW = 2**14  # values, from which a CPU is faster if it adds one row at a time


def running_means(
    read: Callable[[int], Sequence[Tensor]], weights: np.ndarray, results: list[Tensor]
) -> None:
    """Fill k `results` of one dtype with means by `(k, n)` weights; exact where all rows agree.

    `read` gives one row's k tensors.
    """
    dtype, work = results[0].dtype, devices.at_least_float32(results[0].dtype)
    steps = (weights / np.maximum(weights.cumsum(1), np.finfo(float).tiny)).T.tolist()
    first, *others = np.flatnonzero(weights.any(0)).tolist()

    def filled(targets: list[Tensor], tensors: Sequence[Tensor]) -> list[Tensor]:
        torch._foreach_copy_(targets, list(tensors))
        return targets

    def widened(tensors: Sequence[Tensor]) -> list[Tensor]:
        return filled([tensor.new_empty(tensor.shape, dtype=work) for tensor in tensors], tensors)

    running = filled(results, read(first)) if dtype == work else widened(read(first))
    for row in others:
        ends = list(read(row)) if dtype == work else widened(read(row))
        torch._foreach_lerp_(running, ends, steps[row])
    if dtype != work:
        filled(results, running)


def long_mean(read: Callable[[int, slice], Tensor], weights: np.ndarray, result: Tensor) -> Tensor:
    """Fill a vector with the mean of rows that are `read` in pieces; NaN without any weights."""
    if not (weights > 0).any():
        return result.fill_(torch.nan)

    def fill(piece: slice) -> None:
        running_means(lambda row: [read(row, piece)], weights[None], [result[piece]])

    for start in range(0, len(result), size := block_values(result)):
        fill(slice(start, start + size))
    return result


def _weighted_offsets(x: Tensor, anchor: Tensor, weights: Tensor) -> Tensor:
    """The weighted sum of `x / 2 - anchor`, in which nothing can overflow."""
    terms = torch.add(-anchor, x, alpha=1 / 2).mul_(weights)
    if devices.on_host(x) and math.isfinite((offset := terms.sum(-2)).sum()):
        return offset
    return terms.masked_fill_(weights == 0, 0).sum(-2)


def _weighted_columns(x: Tensor, weights: Tensor, heaviest: Tensor) -> Tensor:
    # Offsets from one trusted row keep the digits that a large common shift would cost.
    anchor = x.gather(-2, heaviest.expand(*x.shape[:-2], 1, x.shape[-1])).to(weights.dtype) / 2
    offsets = sum(
        _weighted_offsets(rows, anchor, shares) for rows, shares in split_rows(x, weights)
    )
    return (2 * (anchor[..., 0, :] + offsets)).to(x.dtype)


def _weighted_rows(x: Tensor, weights: Tensor) -> Tensor:
    if devices.on_host(x) and x.shape[-1] >= LONG_ROW and x.numel() and x.stride(-1) == 1:
        if x.dim() > 2:
            return torch.stack([_weighted_rows(*item) for item in zip(x, weights, strict=True)])
        shares = np.array(weights.tolist())
        return long_mean(lambda row, at: x[row, at], shares, x.new_empty(x.shape[1]))
    weights = weights[..., None].to(devices.at_least_float32(x.dtype))
    heaviest = weights.argmax(-2, keepdim=True)
    parts = [_weighted_columns(x[..., at], weights, heaviest) for at in column_slices(x.shape, x)]
    return torch.cat(parts, -1)


_average = operator(
    "average",
    _weighted_rows,
    lambda x, weights: x.new_empty(x.shape[:-2] + x.shape[-1:]),
    capturable=True,
)


class _Average(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(x: Tensor, weights: Tensor) -> Tensor:
        return _average(x, weights)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor], output: Tensor) -> None:
        ctx.save_for_backward(inputs[1])

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        weights = ctx.saved_tensors[0].nan_to_num(0)
        return (weights[..., None] * grad[..., None, :]).to(grad.dtype), None


def average(x: Tensor, weights: Tensor) -> Tensor:
    """`weights @ x` for weights `(*batch, n)` that sum to one and are locally constant in x."""
    return _Average.apply(x, weights)


def equal_weights(keep: Tensor, like: Tensor) -> Tensor:
    """Equal weights on the marked rows; NaN if there are none."""
    weights = keep.to(devices.at_least_float32(like.dtype))
    return weights / weights.sum(-1, keepdim=True)
