"""The paper's constraint set, equation (7), and the tuning of what it is made from."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_robust._backend import linalg
from torch_robust._backend.devices import TINY
from torch_robust._filter.budget import count, hostile_counts
from torch_robust._median.median import GAUSSIAN_MAD
from torch_robust._minimax.medians import median_of
from torch_robust._minimax.scaled import Scaled

CEILING = 10  # the paper's
# The paper leaves c and delta open. c also scales the sampling term, and for that it stays at
# least this large where the MAD's bias would ask for less.
LEAST_BAND_CONSTANT, DELTA = 7, 0.05


class Constraints(NamedTuple):
    """H is I / beta, so beta cancels from the band, which is left to hold the trace itself."""

    short: Tensor  # (batch, n, d): G is `short.mT @ short`
    omega: Tensor  # (batch, 1, 1), like the rest
    alpha: Tensor  # times beta
    band: Tensor  # the relative gap allowed between the trace and alpha


def _smaller_gram(matrix: Tensor) -> Tensor:
    return matrix.mT @ matrix if matrix.shape[-1] <= matrix.shape[-2] else matrix @ matrix.mT


def band_constant(share: Tensor) -> Tensor:
    """The paper's c: enough for a squared MAD's worst bias, so that the truth is in the set."""
    bias = 2 * ((0.5 + share).erfinv() / GAUSSIAN_MAD) ** 2 - 1
    return (bias / share).where(share > 0, 0).clamp(min=LEAST_BAND_CONSTANT)


def tune(scaled: Scaled, start: Tensor, eps: float) -> Constraints:
    """The paper's "Tuning the unknown parameters". `start` is a factor of a first estimate."""
    rows, size = scaled.rows.to(start.dtype), count(scaled.usable)
    hostile = hostile_counts(eps, size)
    share, n = hostile.to(rows.dtype) / size.clamp(min=1), size.clamp(min=1).to(rows.dtype)

    # G of (6): the second moments without the longest rows.
    squares = rows.detach().square().sum(-1)[:, None].where(scaled.usable, math.inf)
    ranks = squares.argsort(dim=-1, stable=True).argsort(dim=-1)
    short = rows * ((ranks < size - hostile) & scaled.near).mT / n.sqrt()
    gram = _smaller_gram(short)
    rank = linalg.trace(gram) / (linalg.top_eigenvalue(gram) + TINY)

    # alpha of (5): the sum of the columns' squared MADs.
    alpha = median_of(rows.mT.square(), scaled.usable).sum(1, keepdim=True) / GAUSSIAN_MAD**2
    band = band_constant(share) * (((rank + math.log(1 / DELTA)) / n).sqrt() + share)
    return Constraints(short, linalg.top_eigenvalue(start.mT @ start), alpha, band)


def _coefficients(short: Tensor, factor: Tensor) -> Tensor:
    """The least C for which `short.mT @ C` is nearest to `factor`, in each column's own units."""
    n, d = short.shape[-2:]
    scales = (short.square().sum(-2, keepdim=True) + TINY).sqrt()
    short, factor = short / scales, factor / scales.mT
    gram = _smaller_gram(short)
    lower = linalg.cholesky(gram + linalg.ridge(gram.dtype, d) * linalg.identity(gram))

    def solved(matrix: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(lower.mT, linalg.divided(lower, matrix), upper=True)

    return short @ solved(factor) if d <= n else solved(short @ factor)


def admit(limits: Constraints, factor: Tensor) -> Tensor:
    """Move a factor L of Gamma = L L^T into the set. Where limits conflict, the ceilings win."""
    short, omega, alpha, band = limits
    # With L = short^T C, Gamma is below 10 G if C^T C is below 10.
    coefficients = _coefficients(short, factor)
    total = (short.mT @ coefficients).square().sum((-2, -1), keepdim=True) + TINY
    wanted = total.maximum(alpha / (1 + band))
    wanted = wanted.where(wanted * (1 - band) <= alpha, alpha / (1 - band).where(band < 1, 1))
    coefficients = coefficients * ((wanted + TINY) / total).sqrt()
    factor = linalg.capped(short.mT @ coefficients, coefficients.mT @ coefficients / CEILING)
    return linalg.capped(factor, factor.mT @ factor / (CEILING * omega + TINY))
