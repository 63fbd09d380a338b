"""The smoothed median and MAD along a direction, in closed form. docs/smooth.md derives it.

Smoothing adds Gaussian noise of deviation `blur` to each row's projection. A quantile of the noisy
values is then the root of a smooth function, and needs no draws.

Projections are `(batch, k, n)`, and the rows' weights `(batch, 1, n)` sum to one over all ranks.
"""

import math
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from torch_robust._backend import devices
from torch_robust._backend.devices import TINY
from torch_robust._backend.memory import split_rows
from torch_robust._backend.ranks import ALONE, Ranks
from torch_robust._median.median import GAUSSIAN_MAD

# The mean is at most 3.2 blurs from the median. Steps of one blur cover that, and Newton's then
# reach float64's rounding.
NEWTON_STEPS = 6
ROOT_2, ERF_SLOPE = math.sqrt(2), 2 / math.sqrt(math.pi)


def weighted_sum(profiles: Tensor, weights: Tensor, ranks: Ranks = ALONE) -> Tensor:
    """Over the rows of all ranks: `(batch, k, 1)`."""
    return ranks.total(profiles @ weights.mT)


def _sums_at(u: Tensor, z: Tensor, weights: Tensor, ranks: Ranks) -> tuple[Tensor, Tensor]:
    """The weighted sums of `erf(u - z)` and of `exp(-(u - z)^2)`. A long sample goes in blocks."""
    sums = []
    for values, shares in split_rows(z.mT, weights.mT):
        gaps = u - values.mT
        sums.append((gaps.erf() @ shares, torch.exp(-gaps * gaps) @ shares))
    erfs, densities = (ranks.total(reduce(torch.add, parts)) for parts in zip(*sums, strict=True))
    return erfs, densities.clamp(min=TINY)


class _Root(torch.autograd.Function):
    """The u at which the weighted sum of `erf(u - z) - level` is zero.

    Its derivatives follow from that equation by the implicit function theorem, so backward keeps
    none of Newton's steps. It is written in differentiable operations, which gives the second ones.
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(
        z: Tensor, weights: Tensor, start: Tensor, level: float, steps: int, ranks: Ranks
    ) -> Tensor:
        u, steepest, settled = start, ERF_SLOPE / ROOT_2, torch.finfo(z.dtype).eps ** 0.5
        may_stop = ranks.size == 1 and devices.in_numpy(z)
        for _ in range(steps):
            erfs, densities = _sums_at(u, z, weights, ranks)
            # The density vanishes between clusters, so a step is held to one blur.
            step = ((erfs - level) / densities).clamp(-steepest, steepest)
            u = u.sub(step, alpha=1 / ERF_SLOPE)
            if may_stop and not (step.abs() > settled).any():  # the next would be its square
                break
        return u

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        z, weights, _, ctx.level, _, ctx.ranks = inputs
        ctx.save_for_backward(z, weights, output)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        z, weights, u = ctx.saved_tensors
        densities = torch.exp(-((u - z) ** 2))
        scale = ctx.ranks.total(grad) / weighted_sum(densities, weights, ctx.ranks).clamp(min=TINY)
        by_z = scale * weights * densities
        by_weights = (scale * (ctx.level - (u - z).erf())).sum(-2, keepdim=True) / ERF_SLOPE
        return by_z, by_weights, None, None, None, None


def blurred_median(
    projections: Tensor,
    weights: Tensor,
    blur: Tensor,
    start: Tensor,
    steps: int = NEWTON_STEPS,
    ranks: Ranks = ALONE,
) -> Tensor:
    """The median of the noisy projections, by `steps` from `start`."""
    unit = ROOT_2 * blur
    return unit * _Root.apply(projections / unit, weights, start / unit, 0.0, steps, ranks)


def blurred_mad_variance(
    projections: Tensor,
    weights: Tensor,
    blur: Tensor,
    guess: Tensor,
    steps: int = NEWTON_STEPS,
    ranks: Ranks = ALONE,
) -> Tensor:
    """The Gaussian variance that the noisy projections' MAD about zero implies, less the noise's.

    That MAD is the upper quartile of the projections and their mirror images together.
    """
    unit, start = ROOT_2 * blur, GAUSSIAN_MAD * (guess + blur**2).sqrt()
    z, halves = projections / unit, weights / 2
    mirrored = torch.cat([z, -z], -1), torch.cat([halves, halves], -1)
    mad = unit * _Root.apply(*mirrored, start / unit, 0.5, steps, ranks)
    return ((mad / GAUSSIAN_MAD) ** 2 - blur**2).clamp(min=0)
