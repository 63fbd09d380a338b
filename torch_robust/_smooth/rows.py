"""Put weighted rows where arithmetic is safe. Tensors here lead with one batch dimension.

A profile holds one value for each row, and k of them are `(batch, k, n)`.
"""

import math
from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from torch_robust._backend import devices, linalg
from torch_robust._backend.memory import MEDIAN_BYTES, how_many_fit, sizes_known, split_rows
from torch_robust._backend.ranks import ALONE, Ranks
from torch_robust._median.autograd import weighted_median
from torch_robust._median.closed_form import weighted_sum

# Rows are shortened to this many units. They have no weight by then, and their cubes fit float32.
SHORTENED = 2.0**20
LEAST_SQUARE = 1e-12  # in units; added under every root, so that ties have finite derivatives


class Rows(NamedTuple):
    points: (
        Tensor  # (batch, n, m), about a robust origin in units of a usual row's distance from it
    )
    weights: Tensor  # (batch, 1, n), as given: flags, or numbers
    centred: bool  # False if the mean is known to be zero
    ranks: Ranks = ALONE
    # On many ranks, medians are taken over the rows that this picks of `(n, k)` values.
    drawn: Callable[[Tensor], Tensor] | None = None

    def total(self, profiles: Tensor, weights: Tensor) -> Tensor:
        """`(batch, k, 1)`."""
        return weighted_sum(profiles, weights, self.ranks)

    def shares(self, weights: Tensor) -> Tensor:
        """The weights, made to sum to one."""
        return weights / self.ranks.total(weights.sum(-1, keepdim=True))

    def combined(self, coefficients: Tensor) -> Tensor:
        """The points' sums by `(batch, k, n)` coefficients: `(batch, k, m)`."""
        return self.ranks.total(coefficients @ self.points)

    def centre(self, shares: Tensor) -> Tensor:
        return self.combined(shares) if self.centred else torch.zeros_like(self.points[:, :1])

    def about_centre(self, profiles: Tensor, shares: Tensor) -> Tensor:
        return profiles - self.total(profiles, shares) if self.centred else profiles

    def median(self, profiles: Tensor) -> Tensor:
        """By the given weights: `(batch, k, 1)`."""
        weights = self.weights
        if self.drawn is not None:
            profiles, weights = (
                self.drawn(values[0].mT).mT[None] for values in (profiles, weights)
            )
        return weighted_median(profiles, weights)[..., None]

    def along(self, directions: Tensor, shares: Tensor) -> Tensor:
        """The projections, about the centre. A direction of next to no length gives zeros."""
        squares = (directions * directions).sum(-1, keepdim=True)
        projections = (directions * (squares + LEAST_SQUARE).rsqrt()) @ self.points.mT
        return self.about_centre(projections, shares)

    def pulled(self, pulls: Tensor, shares: Tensor) -> Tensor:
        """The directions in which each profile of `pulls` grows: its covariance with the rows."""
        return self.combined(shares * self.about_centre(pulls, shares))

    def squared_lengths(self, change: Callable[[Tensor], Tensor] = lambda rows: rows) -> Tensor:
        """The points' profile, after a `change`. A norm would have no second derivative at zero."""
        changed = (change(block) for (block,) in split_rows(self.points))
        return torch.cat([(block * block).sum(-1) for block in changed], -1)[:, None]

    def scatter(self, centre: Tensor, shares: Tensor) -> Tensor:
        """The weighted mean of the outer products about the `centre`, in its dtype."""
        blocks = ((block - centre, part) for block, part in split_rows(self.points, shares.mT))
        products = ((offsets * part).mT @ offsets for offsets, part in blocks)
        return self.ranks.total(reduce(torch.add, products))


class Placed(NamedTuple):
    """x is `2 * (origin + unit * rows.points)`. Halves cannot overflow in their differences."""

    rows: Rows
    origin: Tensor  # (batch, 1, d)
    unit: Tensor  # (batch, 1, 1); every result scales with x, so it needs no gradient


def placed(given: Rows) -> Placed:
    """About the columns' medians. Rows without weight may hold anything, and become zero."""
    x, dtype = given.points, devices.at_least_float32(given.points.dtype)
    origin = given.weights.new_zeros(x.shape[0], 1, x.shape[-1], dtype=dtype)
    if given.centred:
        parts = (
            x.split(how_many_fit(MEDIAN_BYTES * len(x) * given.ranks.length(x)), -1)
            if sizes_known(x)
            else [x]
        )
        origin = torch.cat([given.median(part.to(dtype).mT).mT for part in parts], -1) / 2
    offsets = torch.add(-origin, x, alpha=1 / 2).masked_fill_(given.weights.mT == 0, 0)

    peaks = torch.maximum(offsets.detach().amax(-1), -offsets.detach().amin(-1))[:, None]
    # Where most rows tie, the nearest of the others gives the unit, and so has no weight.
    nearest = given.ranks.stacked(peaks.where(peaks > 0, math.inf).amin(-1, keepdim=True)).amin(0)
    unit = given.median(peaks).maximum(nearest.nan_to_num(posinf=1))
    points = offsets.div_(unit.maximum(peaks / SHORTENED).mT)
    return Placed(given._replace(points=points), origin, unit)


def in_their_span(rows: Rows) -> Rows:
    """Fewer rows than columns, in n coordinates that keep their inner products."""
    n, d = rows.points.shape[-2:]
    if rows.ranks.length(rows.points) >= d:
        return rows
    products = rows.points @ rows.points.mT
    # A row this far out has no weight, and must not get a gradient from the factor's rounding.
    far = products.diagonal(dim1=-2, dim2=-1)[:, None] > SHORTENED * d
    products = products.where(~(far | far.mT), products.detach())
    ridge = linalg.ridge(products.dtype, n) * (products.diagonal(dim1=-2, dim2=-1) + 1)
    return rows._replace(points=linalg.cholesky(products + ridge.diag_embed()))
