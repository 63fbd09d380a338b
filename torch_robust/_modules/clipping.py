"""The aggregators that shorten long rows."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from torch_robust._backend import devices
from torch_robust._backend.gram import Gram
from torch_robust._backend.operators import refuse_backward, uncompiled
from torch_robust._backend.selection import middle
from torch_robust._backend.sorting import ascending
from torch_robust._inputs.messages import require_finite_majority
from torch_robust._inputs.options import check_count, check_positive
from torch_robust._inputs.tensors import Data, as_samples
from torch_robust._modules.base import Mixing


def adaptive_clipping(rows: Gram, hostile: int) -> Tensor:
    """`rows` must not be centred."""
    n = rows.units.shape[-1]
    finite = rows.units.isfinite()
    # Relative to the largest unit's square root, so that no length overflows or vanishes.
    units = rows.units.where(finite, 0)
    units = units / units.amax(-1, keepdim=True).sqrt()
    lengths = units.nan_to_num(0) * rows.products.diagonal(dim1=-2, dim2=-1).sqrt()
    lengths = lengths.where(finite, math.inf)
    count = finite.sum(-1, keepdim=True)
    rank = count.clamp(1, n - 2 * hostile * (n - hostile) // n) - 1
    limit = ascending(lengths).gather(-1, rank)
    factors = (limit / lengths).where(lengths > limit, 1)
    return factors.where(2 * count > n, math.nan).diag_embed()


class AdaptiveClipping(Mixing):
    r"""Shorten the longest rows, as a step before another aggregator.

    With :math:`k = \lfloor 2 f (n - f) / n \rfloor`, let C be the length of the longest row after
    the k longest. Each row keeps its direction, and is cut to that length:

    .. math::

        y_i = x_i \, \min(1, \; C / \|x_i\|)

    It takes `(*batch, n, d)` to the same shape, so it fits in an `nn.Sequential`. Use it on
    gradients or differences, where zero means no change. A non-finite row becomes zero. It has no
    gradient, and raises on backward.

    Args:
        eps: the fraction of rows that may be hostile, in [0, 0.5). It allows f = ceil(eps * n)
            of them, and never half.

    Example:
        >>> AdaptiveClipping(eps=0.25)(torch.tensor([[1.0], [2.0], [3.0], [-100.0]])).flatten()
        tensor([ 1.,  2.,  3., -3.])

    References:
        Allouah, Guerraoui, Gupta, Jellouli, Rizk and Stephan. *Adaptive Gradient Clipping for
        Robust Federated Learning.* ICLR 2025. https://arxiv.org/abs/2405.14432
    """

    _centred = False
    _locally_constant = False

    def _rule(self, rows: Gram, hostile: int, columns: int) -> Tensor:
        return adaptive_clipping(rows, hostile)


def clipped_step(x: Tensor, finite: Tensor, centre: Tensor, radius: float | None) -> Tensor:
    """`centre` plus the mean of the finite rows' offsets from it, each cut to `radius`."""
    offsets = (x - centre[..., None, :]).nan_to_num(0)
    peaks = offsets.abs().amax(-1, keepdim=True).clamp(min=torch.finfo(x.dtype).tiny)
    offsets = offsets / peaks  # so that squares neither overflow nor vanish
    norms = torch.linalg.vector_norm(offsets, dim=-1, keepdim=True).clamp(min=1)
    lengths = (peaks * norms).where(finite, math.nan)
    limit = middle(lengths.mT, finite.mT)[0][..., None] if radius is None else radius
    pulls = (lengths.clamp(max=limit) / norms / finite.sum(-2, keepdim=True)).where(finite, 0)
    return centre + (pulls * offsets).sum(-2)


class CenteredClip(nn.Module):
    r"""Move the last result by the mean of the rows' offsets from it, each cut to a radius.

    With v the last result and :math:`\tau` the radius, one step is

    .. math::

        v \leftarrow v + \frac{1}{n} \sum_i (x_i - v) \, \min(1, \; \tau / \|x_i - v\|)

    From `(*batch, n, d)` to `(*batch, d)`. It starts from zero, so use it on gradients or
    differences, and make one for each run. Non-finite rows are left out. Raises on backward.

    Args:
        radius: in the rows' units. By default, the rows' median distance from the centre.
        steps: how many times to clip and move in each call.

    Attributes:
        centre: the last result, a buffer that is empty before the first call.

    Example:
        >>> clip = CenteredClip(radius=3.0)
        >>> x = torch.tensor([[3.0], [3.0], [-1e9]])
        >>> clip(x), clip(x)
        (tensor([1.]), tensor([1.3333]))

    References:
        Karimireddy, He and Jaggi. *Learning from History for Byzantine Robust Optimization.* ICML
        2021.
    """

    centre: Tensor

    def __init__(self, radius: float | None = None, *, steps: int = 1) -> None:
        super().__init__()
        self.radius = None if radius is None else check_positive(radius, "radius")
        self.steps = check_count(steps, "steps")
        self.register_buffer("centre", torch.empty(0))

    def extra_repr(self) -> str:
        return f"radius={self.radius!r}, steps={self.steps}"

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        if isinstance(stored := state.get(prefix + "centre"), Tensor):
            self.centre = torch.empty_like(stored, device=self.centre.device)
        super()._load_from_state_dict(state, prefix, *args)

    @uncompiled
    def forward(self, x: Data) -> Tensor:
        x, scalars = as_samples(x)
        rows, shape = x.detach().to(devices.at_least_float32(x.dtype)), x[..., 0, :].shape
        if self.centre.numel() and self.centre.shape != shape:
            raise ValueError(
                f"x must give a result of shape {tuple(self.centre.shape)}, like the last call's, "
                f"got {tuple(x.shape)}; make a CenteredClip for each stream of updates"
            )
        finite = rows.isfinite().all(-1, keepdim=True)
        require_finite_majority(2 * finite.sum((-2, -1)) <= x.shape[-2])
        centre = devices.moved(self.centre, rows) if self.centre.numel() else rows.new_zeros(shape)
        for _ in range(self.steps):
            centre = clipped_step(rows, finite, centre, self.radius)
        self.centre, result = centre, centre.to(x.dtype, copy=True)
        if x.requires_grad:
            result = refuse_backward(x, result, "CenteredClip has no gradient; detach x")
        return result[..., 0] if scalars else result
