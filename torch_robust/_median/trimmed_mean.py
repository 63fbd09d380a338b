"""The differentiable trimmed mean along the last dimension."""

import math
from typing import Any

import torch
from torch import Tensor

from torch_robust._backend import devices
from torch_robust._backend.selection import select
from torch_robust._median.autograd import compute_median


class _TrimmedMean(torch.autograd.Function):
    """The entries that are averaged share the gradient. Ties at a cut are ordered by index."""

    generate_vmap_rule = True

    @staticmethod
    def forward(x: Tensor, cuts: Tensor, mask: Tensor | None) -> Tensor:
        return select(x, "mean", "largest", mask=mask, ranks=cuts)[0]

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        x, cuts, mask = ctx.saved_tensors
        valid, size = (x == x, x.shape[-1]) if mask is None else ((x == x) & mask, mask.sum(-1))
        order = x.detach().where(valid, math.inf).argsort(dim=-1, stable=True)
        ranks = torch.arange(x.shape[-1], device=x.device)
        averaged = (ranks >= cuts[..., None]) & (ranks < (size - cuts)[..., None])
        share = grad.to(devices.at_least_float32(grad.dtype)) / (size - 2 * cuts)
        shares = share.to(x.dtype)[..., None].where(averaged, 0)
        return torch.zeros_like(x).scatter(-1, order, shares), None, None


def compute_trimmed_mean(x: Tensor, cuts: Tensor, mask: Tensor | None = None) -> Tensor:
    """The mean without the `cuts` smallest and largest values in `mask`; NaN counts as large.

    Where a non-finite value remains, the slice's median replaces each such value. The result is NaN
    if they are half or more.
    """
    average = _TrimmedMean.apply if devices.needs_autograd(x) else _TrimmedMean.forward
    result = average(x, cuts, mask)
    if not devices.may_contain_nan(result):
        return result
    repaired = x.where(x.isfinite(), compute_median(x, mask=mask)[..., None])
    return result.where(result == result, average(repaired, cuts, mask))
