"""An interval for the median that bad values cannot break."""

import math

import torch
from torch import Tensor

from torch_robust._backend import devices
from torch_robust._backend.operators import uncompiled
from torch_robust._backend.selection import select
from torch_robust._inputs.options import check_eps, check_positive, hostile_rows
from torch_robust._inputs.tensors import Data, as_tensor
from torch_robust._median.median import Dims, Reduction


def _rank(n: int, eps: float, level: float) -> int:
    """k - f, or 0 if that is less. The interval starts at the value of that rank, from 1."""
    heads = torch.arange(n // 2 + 1, dtype=torch.float64, device="cpu")
    logs = math.lgamma(n + 1) - (heads + 1).lgamma() - (n - heads + 1).lgamma() - n * math.log(2)
    k = int((logs.exp().cumsum(0) <= (1 - level) / 2).sum())
    return max(k - hostile_rows(eps, n), 0) if n else 0


def _attach_gradient(bound: Tensor, slices: Tensor) -> Tensor:
    """The entries equal to a finite `bound` share its gradient evenly."""
    if not devices.needs_autograd(slices):
        return bound
    tied = (slices == bound[..., None]) & slices.isfinite()
    return bound + (slices - slices.detach()).where(tied, 0).sum(-1) / tied.sum(-1).clamp(min=1)


@uncompiled
def median_interval(
    x: Data, eps: float = 0.1, level: float = 0.95, dim: Dims | None = None
) -> tuple[Tensor, Tensor]:
    r"""An interval that covers the honest values' median, whatever `eps` of the values hold.

    That is also their mean if their distribution is symmetric. The honest values must be drawn
    independently. Of n values, :math:`f = \lceil \varepsilon n \rceil` may then be replaced.

    Let k be the largest number such that n fair coins give fewer than k heads with a chance of at
    most :math:`(1 - \text{level}) / 2`. With the values in order, the interval is

    .. math:: [x_{(k - f)}, \; x_{(n + 1 - k + f)}]

    Proof: each honest value is at or below the median with a chance of a half or more. So at least
    k of them are, except with the chance above. Replacing f values leaves k - f of those, and so
    the lower end is at or below the median. The upper end is alike.

    Args:
        x: the values. NaN is left out, and infinities count as extreme values.
        eps: the share of the values that may be bad, in [0, 0.5).
        level: the least chance with which the interval covers the median, between 0 and 1.
        dim: the dimension to reduce, or a tuple of them. By default it is that of `mean`.

    Returns:
        `(low, high)`, each in x's shape without `dim`. With too few values they are -inf and inf.

    Example:
        >>> median_interval(torch.arange(1.0, 101.0), eps=0.05)
        (tensor(35.), tensor(66.))
    """
    check_eps(eps, dim_too=True)
    if check_positive(level, "level") >= 1:
        raise ValueError(f"level must be below 1, got {level!r}")
    x = as_tensor(x)
    slices = Reduction.of(x, max(x.dim() - 2, 0) if dim is None else dim).slices_last(x)
    if devices.may_contain_nan(slices):
        sizes, inverse = (slices == slices).sum(-1).unique(return_inverse=True)
        ranks = sizes.new_tensor([_rank(n, eps, level) for n in sizes.tolist()])[inverse]
    else:
        ranks = slices.new_full((), _rank(slices.shape[-1], eps, level), dtype=torch.int64)
    bounds = select(slices, "low high", "omit", ranks=ranks - 1)
    low, high = (_attach_gradient(bound, slices) for bound in bounds)
    return low.where(ranks > 0, -math.inf), high.where(ranks > 0, math.inf)
