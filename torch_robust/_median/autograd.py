"""The differentiable median along the last dimension. Tied values share its gradient."""

from typing import Any

import torch
from torch import Tensor

from torch_robust._backend import devices
from torch_robust._backend.plain_selection import midpoint, share_gradient_plainly
from torch_robust._backend.selection import select
from torch_robust._kernels.dispatch import run_request
from torch_robust._kernels.requests import GradientRequest


def _compute_gradients(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
    """Each middle value takes half the gradient, split evenly among the entries equal to it."""
    x, mask, weights, low, high = ctx.saved_tensors
    if weights is not None:
        mask = weights > 0 if mask is None else mask & (weights > 0)
    request = GradientRequest(x.detach(), mask, low, high, grad)
    # A compiler fuses the plain formula itself, and a second derivative needs it.
    if devices.needs_autograd(grad):
        (result,) = share_gradient_plainly(request)
    else:
        (result,) = run_request(request, share_gradient_plainly)
    return result, None, None, None, None


class _Median(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, x: Tensor, mask: Tensor | None, weights: Tensor | None, nan_policy: str
    ) -> Tensor:
        median, low, high = select(x, "midpoint low high", nan_policy, mask=mask, weights=weights)
        ctx.save_for_backward(x, mask, weights, low, high)
        return median

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        return _compute_gradients(ctx, grad)


class _TraceableMedian(torch.autograd.Function):
    """The form that `torch.func` requires. Its `apply` takes longer than a small kernel."""

    generate_vmap_rule = True

    @staticmethod
    def forward(
        x: Tensor, mask: Tensor | None, weights: Tensor | None, low: Tensor, high: Tensor
    ) -> Tensor:
        return midpoint(low, high)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        return _compute_gradients(ctx, grad)


def compute_median(
    x: Tensor,
    nan_policy: str = "finite_majority",
    *,
    mask: Tensor | None = None,
    weights: Tensor | None = None,
    center: Tensor | None = None,
    dtype: torch.dtype | None = None,
    inline: bool = False,
) -> Tensor:
    """The "midpoint" of `select`, with gradients for x and `center`."""
    if not devices.needs_autograd(x):
        return select(
            x, "midpoint", nan_policy, mask=mask, weights=weights, center=center, dtype=dtype
        )[0]
    x = x if dtype is None else x.to(dtype)
    if center is not None:  # `where`, unlike `abs`, has a finite backward at NaN
        offsets = x - center[..., None]
        x = torch.where(offsets < 0, -offsets, offsets)
    weights = None if weights is None else weights.detach()
    if devices.is_plain_eager(x):
        return _Median.apply(x, mask, weights, nan_policy)
    low, high = select(x, "low high", nan_policy, mask=mask, weights=weights, inline=inline)
    return _TraceableMedian.apply(x, mask, weights, low, high)


def weighted_median(values: Tensor, weights: Tensor) -> Tensor:
    """By `weights` that broadcast, and may be boolean; NaN if all are zero.

    An exported program holds it as torch's own operations, and so loads without this package.
    """
    inline = torch.compiler.is_exporting()
    if weights.dtype == torch.bool:
        return compute_median(values, "omit", mask=weights, inline=inline)
    return compute_median(values, "omit", weights=weights, inline=inline)
