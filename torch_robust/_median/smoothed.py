"""Smoothing noise, and the smoothed median along given directions."""

import math

import torch
from torch import Tensor

from torch_robust._backend import devices
from torch_robust._backend.devices import known_true, widest_dtype
from torch_robust._backend.memory import MEDIAN_BYTES, how_many_fit
from torch_robust._backend.operators import operator
from torch_robust._inputs.messages import require_finite_majority
from torch_robust._inputs.options import check_count, check_generator, check_positive
from torch_robust._inputs.tensors import Data, as_samples, as_tensor, broadcast
from torch_robust._median.autograd import compute_median

DRAWS = 256
SEED = 0


def _drawn(rows: int, columns: int, generator: torch.Generator) -> Tensor:
    return torch.randn(
        rows, columns, generator=generator, device=generator.device, dtype=torch.float32
    )


def _fixed_noise(rows: int, columns: int) -> Tensor:
    """The same standard normal matrix on every call. An operator, so that compile can trace it."""
    return _drawn(rows, columns, torch.Generator().manual_seed(SEED))


fixed_noise = operator(
    "fixed_noise",
    _fixed_noise,
    lambda rows, columns: torch.empty(rows, columns, dtype=torch.float32, device="cpu"),
)


def noise_for(rows: int, columns: int, generator: torch.Generator | None) -> Tensor:
    """Standard normal float32 rows, on the generator's device; without one, the fixed noise."""
    return fixed_noise(rows, columns) if generator is None else _drawn(rows, columns, generator)


def direction_blocks(projections: Tensor, offsets: Tensor, copies: int = 1) -> tuple[Tensor, ...]:
    """`(..., k, n)` projections, in blocks that are small enough to add every offset to.

    `copies` is how many tensors of that size the work holds at once.
    """
    return projections.split(how_many_fit(copies * offsets.numel() * MEDIAN_BYTES), -2)


def mean_median(projections: Tensor, offsets: Tensor) -> Tensor:
    """Average the medians of `(..., k, n)` projections plus and minus `(..., pairs, n)` offsets."""
    offsets = torch.cat([offsets, -offsets], -2)[..., None, :, :]
    chunks = direction_blocks(projections, offsets)
    return torch.cat(
        [compute_median(chunk[..., None, :] + offsets).mean(-1) for chunk in chunks], -1
    )


def smoothed_median(
    x: Data,
    directions: Data,
    beta: float,
    *,
    draws: int = DRAWS,
    generator: torch.Generator | None = None,
) -> Tensor:
    r"""The median of the rows along a direction, averaged over random changes of that direction.

    For a direction v and a standard normal vector g, it is

    .. math::

        m(v) = \mathbb{E}_g \, \operatorname{median}_i \, \langle x_i, v + g / \sqrt{\beta} \rangle

    `x` is `(*batch, n, d)`. `directions` is `(*batch, k, d)`, with batch dimensions that
    broadcast, and the result is `(*batch, k)` in x's dtype; a single `(d,)` direction gives
    `(*batch,)`. Directions are used as given; the paper takes them of unit length.

    The expectation is a Monte Carlo average, with each g paired with -g so that the result
    shifts exactly with the data. Non-finite rows are left out and get zero gradient. The
    work is done in float64 (float32 on MPS), and the noise takes `draws * d / 2` numbers.

    Args:
        x: samples in rows.
        directions: the directions v.
        beta: larger values smooth less.
        draws: Monte Carlo draws, rounded up to an even number.
        generator: the source of the noise. By default it is the same on every call.

    Example:
        >>> x = torch.tensor([[0.0, 5.0], [1.0, 6.0], [2.0, 7.0]])
        >>> smoothed_median(x, torch.eye(2), beta=10)
        tensor([1., 6.])

    References:
        Minasyan and Zhivotovskiy. *Statistically Optimal Robust Mean and Covariance Estimation for
        Anisotropic Gaussians.* https://arxiv.org/abs/2301.09024
    """
    x, _ = as_samples(x)
    directions = as_tensor(directions, "directions")
    beta = check_positive(beta, "beta")
    check_generator(generator)
    pairs, d = math.ceil(check_count(draws, "draws") / 2), x.shape[-1]
    if directions.shape[-1:] != (d,) or not broadcast(x.shape[:-2], directions.shape[:-2]):
        raise ValueError(
            f"directions must have shape (*batch, k, {d}) or ({d},) to suit x of shape "
            f"{tuple(x.shape)}, got {tuple(directions.shape)}"
        )
    if known_true(~directions.isfinite()):
        raise ValueError("directions must be finite, got NaN or inf")

    finite = x.isfinite().all(-1, keepdim=True)
    require_finite_majority(2 * finite.sum((-2, -1)) <= x.shape[-2])
    columns = x.where(finite, 0).to(widest_dtype(x)).mT
    noise = noise_for(pairs, d, generator)
    with devices.no_autocast(x):
        projections = devices.moved(torch.atleast_2d(directions), columns) @ columns
        offsets = devices.moved(noise, columns) @ columns / math.sqrt(beta)
    result = mean_median(projections.where(finite.mT, math.nan), offsets).to(x.dtype)
    return result[..., 0] if directions.dim() == 1 else result
