"""The geometric median, and its gradient."""

import math
from typing import Any

import torch
from torch import Tensor

from torch_robust._backend import devices, linalg
from torch_robust._backend.average import average
from torch_robust._backend.devices import FURTHEST, widest_dtype
from torch_robust._backend.gram import Gram, gram
from torch_robust._backend.operators import last_derivative, uncompiled
from torch_robust._backend.selection import centre_of, middle
from torch_robust._filter.frame import finite_majority
from torch_robust._inputs.messages import require_finite_majority, require_real_rows
from torch_robust._inputs.tensors import Data, as_mask, as_samples
from torch_robust._modules.base import Weighting
from torch_robust._modules.distances import common_units

DESCENT_STEPS = 8  # the total distance is then within 1e-4 of its least, on thin samples too
# Each step tries this many lengths of Newton's, each a third of the last, and then Weiszfeld's.
LENGTHS = 8
SETTLED = 1e-9  # of a usual row's distance; the host stops at a step this short


def _lengths(offsets: Tensor) -> Tensor:
    return torch.linalg.vector_norm(offsets, dim=-1, keepdim=True)


def _weights_of(points: Tensor, usable: Tensor) -> Tensor:
    """The median's coefficients `(*batch, n)`, for points whose usual length is about one."""
    real, least = usable[..., None].to(points.dtype), torch.finfo(points.dtype).eps ** 0.5
    lengths = torch.logspace(0, 1 - LENGTHS, LENGTHS, 3, dtype=points.dtype, device=points.device)
    identity = linalg.identity(points) * (1 + least)  # rows on a line have no curvature along it
    offsets = points - (real / _lengths(points).clamp(min=1) * points).sum(-2, True) / real.sum(
        -2, True
    )
    for _ in range(DESCENT_STEPS):
        distances = _lengths(offsets).clamp(min=least)
        shares = torch.nn.functional.normalize(real / distances, p=1, dim=-2, eps=0)
        weiszfeld = shares.mT @ offsets
        curvature = identity - (offsets * (shares / distances**2)).mT @ offsets
        newton = torch.linalg.solve_ex(curvature, weiszfeld, left=False).result
        steps = torch.cat([lengths[:, None] * newton, weiszfeld], -2)
        totals = torch.cdist(steps, offsets, compute_mode="donot_use_mm_for_euclid_dist") @ real
        step = steps.take_along_dim(totals.argmin(-2, keepdim=True), -2)
        offsets = offsets - step
        if devices.on_host(step) and not (step.abs() > SETTLED).any():
            break

    # A row is itself the median if it and its copies outweigh the pull of all the others.
    distances = _lengths(offsets).where(usable[..., None], math.inf)
    from_nearest = offsets - offsets.take_along_dim(distances.argmin(-2, keepdim=True), -2)
    apart = _lengths(from_nearest)
    copies = real * (apart <= least)
    pull = _lengths((from_nearest * (real - copies) / apart.clamp(min=least)).sum(-2, True))
    weights = copies.where(pull < copies.sum(-2, True) - least, 1 / distances.clamp(min=least))
    return (weights / weights.sum(-2, True))[..., 0]


def geometric_median_weights(rows: Gram) -> Tensor:
    """From the rows' Gram matrix, whose factor has their distances in n columns."""
    products, usable = common_units(rows, (rows.units.shape[-1] - 1) // 2)
    wide = products.to(widest_dtype(products))
    lengths = wide.diagonal(dim1=-2, dim2=-1).clamp(min=1).sqrt()[..., None]
    scaled = wide / lengths / lengths.mT
    if wide.is_cpu:
        values, vectors = linalg.eigh(scaled)
        factor = vectors * values.clamp(min=0).sqrt()[..., None, :]
    else:  # `eigh` would wait for the device. Rounding may have left the matrix indefinite
        ridge = linalg.ridge(products.dtype, wide.shape[-1])
        factor = linalg.cholesky(scaled + ridge * linalg.identity(wide))
    return _weights_of(lengths * factor, usable).to(products.dtype)


def _weights_by_columns(x: Tensor, real: Tensor | None) -> Tensor:
    """Without a Gram matrix of all the rows, which may be too large, and would hold the padding."""
    usable, wide = finite_majority(x.isfinite().all(-1), real), x.to(widest_dtype(x)) / 2
    offsets = (wide - centre_of(wide, usable)).where(usable[..., None], 0)
    peaks = offsets.abs().amax(-1)
    unit = middle(peaks, usable)[1][..., None]
    unit = unit.where(unit > 0, peaks.amax(-1, keepdim=True)).clamp(
        min=torch.finfo(wide.dtype).tiny
    )
    usable = usable & (peaks <= FURTHEST * unit)
    points = (offsets / unit[..., None]).where(usable[..., None], 0)
    if x.shape[-2] < x.shape[-1]:
        points = torch.linalg.qr(points.mT).R.mT
    return _weights_of(points, usable)


class _Implicit(torch.autograd.Function):
    """The unit vectors from the median to the rows sum to zero, and must go on doing so."""

    generate_vmap_rule = True

    @staticmethod
    def forward(x: Tensor, weights: Tensor, median: Tensor) -> Tensor:
        return median.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        x, wide = ctx.saved_tensors[0], widest_dtype(grad)
        rows, shares, median = (value.detach().to(wide) for value in ctx.saved_tensors)
        shares, given = shares[..., None], grad.detach().to(wide)[..., None, :]
        offsets = (rows / 2 - median[..., None, :] / 2).where(shares > 0, 0)
        offsets = offsets / offsets.abs().amax(-1, keepdim=True).clamp(min=torch.finfo(wide).tiny)
        units = offsets / _lengths(offsets).clamp(min=1)
        with devices.no_autocast(x):
            moved = _through_curvature(shares.sqrt() * units, given)
        gradient = shares * (moved - units * (units * moved).sum(-1, keepdim=True))
        # Along a line of rows the median is not unique, and yet it moves when they all do.
        gradient = (gradient + shares * (given - gradient.sum(-2, keepdim=True))).to(x.dtype)
        reason = "GeometricMedian has no second derivative"
        return last_derivative(gradient, (x, grad), reason), None, None


def _through_curvature(factor: Tensor, row: Tensor) -> Tensor:
    """`row @ inverse(I - factor.mT @ factor)`, by Woodbury's identity if the factor is wide."""
    tall = factor.shape[-2] >= factor.shape[-1]
    products = factor.mT @ factor if tall else factor @ factor.mT
    matrix = (1 + linalg.ridge(row.dtype, products.shape[-1])) * linalg.identity(
        products
    ) - products
    solved = torch.linalg.solve_ex(matrix, row if tall else row @ factor.mT, left=False).result
    return solved if tall else row + solved @ factor


class GeometricMedian(Weighting):
    r"""The point with the least total distance to the rows, from `(*batch, n, d)` to `(*batch, d)`.

    .. math::

        y = \underset{z}{\operatorname{argmin}} \; \sum_i \|x_i - z\|

    It takes no eps, and non-finite rows are left out. It is found by Newton's method, with
    Weiszfeld's step to fall back on. It has a first derivative, by implicit differentiation.

    Example:
        >>> x = torch.tensor([[0.0, 0.0], [2.0, 0.0], [0.0, 2.0], [1000.0, 1000.0]])
        >>> GeometricMedian()(x).round(decimals=2)
        tensor([1., 1.])

    References:
        Weiszfeld. *Sur le point pour lequel la somme des distances de n points donnés est minimum.*
        Tohoku Mathematical Journal 43, 1937.

        Pillutla, Kakade and Harchaoui. *Robust Aggregation for Federated Learning.* IEEE
        Transactions on Signal Processing 70, 2022.
    """

    def __init__(self) -> None:
        super().__init__(0)

    def extra_repr(self) -> str:
        return ""

    def _budget(self, n: int, present: int) -> int:
        return (present - 1) // 2

    def _rule(self, rows: Gram, hostile: int, columns: int) -> Tensor:
        return geometric_median_weights(rows)

    @uncompiled
    def forward(self, x: Data, mask: Data | None = None) -> Tensor:
        """`mask` is `(*batch, n)`, and True or 1 for real rows."""
        x, scalars = as_samples(x)
        require_real_rows(real := as_mask(mask, x))
        with devices.no_autocast(x):
            if real is None and x.shape[-2] < x.shape[-1]:
                weights = geometric_median_weights(gram(x.detach()))
            else:
                weights = _weights_by_columns(x.detach(), real)
            require_finite_majority(weights.isnan().any(-1))
            weights = weights.to(devices.at_least_float32(x.dtype))
            result = _Implicit.apply(x, weights, average(x.detach(), weights))
        return result[..., 0] if scalars else result
