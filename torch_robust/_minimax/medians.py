"""Medians over the usable rows, plain and under every draw of the smoothing."""

import math
from typing import Any

import torch
from torch import Tensor

from torch_robust._median.autograd import weighted_median
from torch_robust._median.smoothed import direction_blocks

# Backward holds about eight copies of a block, and forward's own blocks are seldom full.
BACKWARD_COPIES = 32


def median_of(values: Tensor, usable: Tensor) -> Tensor:
    """The median of each of `(batch, k, n)` over the usable rows, `(batch, k, 1)`."""
    return weighted_median(values, usable)[..., None]


def _of_block(block: Tensor, offsets: Tensor, usable: Tensor, absolute: bool) -> Tensor:
    values = block[:, :, None] + offsets[:, None]
    return weighted_median(values.abs() if absolute else values, usable[:, None])


class _InBlocks(torch.autograd.Function):
    """`_of_block` for a few directions at a time, in backward too.

    Results go into tensors made beforehand: small ones made between blocks would split the heap.
    """

    @staticmethod
    def forward(ctx: Any, along: Tensor, offsets: Tensor, usable: Tensor, absolute: bool) -> Tensor:
        ctx.save_for_backward(along, offsets, usable)
        ctx.absolute = absolute
        medians = along.new_empty(*along.shape[:2], offsets.shape[1])
        copies = BACKWARD_COPIES if along.requires_grad else 1
        blocks = (direction_blocks(part, offsets, copies) for part in (along, medians))
        for block, result in zip(*blocks, strict=True):
            result.copy_(_of_block(block, offsets, usable, absolute))
        return medians

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        along, offsets, usable = (saved.detach() for saved in ctx.saved_tensors)
        by_along, by_offsets = torch.empty_like(along), torch.zeros_like(offsets)
        blocks = (direction_blocks(p, offsets, BACKWARD_COPIES) for p in (along, grad, by_along))
        for block, weights, result in zip(*blocks, strict=True):
            inputs = block.detach().requires_grad_(), offsets.detach().requires_grad_()
            with torch.enable_grad():
                medians = _of_block(*inputs, usable, ctx.absolute)
            of_block, of_offsets = torch.autograd.grad(medians, inputs, weights)
            result.copy_(of_block)
            by_offsets += of_offsets
        return by_along, by_offsets, None, None


def drawn_medians(
    points: Tensor, usable: Tensor, directions: Tensor, draws: Tensor, absolute: bool
) -> Tensor:
    """The median of `<x_i, v + g>`, or of its size, for every v and g: `(batch, k, draws)`."""
    along, offsets = ((v @ points.mT).where(usable, math.nan) for v in (directions, draws))
    return _InBlocks.apply(along, offsets, usable, absolute)
