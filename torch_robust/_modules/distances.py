"""Distances between rows, from their Gram matrix, for the rules that rank by them."""

import math

import numpy as np
import torch
from torch import Tensor

from torch_robust._backend.devices import FURTHEST, HUGE
from torch_robust._backend.gram import Gram, majority_radii, squared_distances
from torch_robust._backend.sorting import ascending

# Workers this many radii out go whatever eps is. Nearer, they may be the only ones who drew a rare
# class: dropping them from a hundred radii lost one that was 1% of the data.
REMOTE = 1000.0
# A limit, in units of the largest radius that must be honest. A fifth of the workers at this limit
# move a tensor by less than the honest workers' diameter.
REACH = 3.0
LEAVE_OUT = (
    4.0  # a worker this many times beyond a limit is left out; honest ones seldom reach three
)
# Rows cease to be copies between these shares of the usual squared distance. At 0.1, honest
# workers who hold the same labels would be merged.
COPY_SHARES = (0.01, 0.03)
# Added to each row's squared length, in units of the usual one. It must be under the workers'
# sampling noise, which is a few hundredths with skewed labels, and well over float32's rounding.
GRAM_RIDGE = 0.002


def common_units(rows: Gram, hostile: int) -> tuple[Tensor, Tensor]:
    """Inner products in one unit, with zeros for unusable rows; and the usable rows."""
    lengths = rows.products.diagonal(dim1=-2, dim2=-1).sqrt()
    sizes, n = rows.units * lengths, lengths.shape[-1]
    finite = sizes.isfinite()
    ordered, count = ascending(sizes.where(finite, math.inf)), finite.sum(-1, keepdim=True)
    typical = ordered.gather(-1, (count - 1).clamp(min=0) // 2)
    usable = finite & ~((sizes > HUGE) & (sizes > FURTHEST * typical) & (typical > 0))
    unit = ordered.gather(-1, (usable.sum(-1, keepdim=True) - 1).clamp(0, n - hostile - 1))
    usable &= (sizes <= FURTHEST * unit) & (2 * count > n)
    unit = unit.where((unit > 0) & unit.isfinite(), 1)
    ratio = (rows.units / unit).where(usable & (lengths > 0), 0)
    return rows.products * ratio[..., :, None] * ratio[..., None, :], usable


def pair_distances(rows: Gram, hostile: int) -> tuple[Tensor, Tensor]:
    """Squared distances, inf to and from unusable rows; and the usable rows."""
    products, usable = common_units(rows, hostile)
    pairs = usable[..., None] & usable[..., None, :]
    return squared_distances(products).where(pairs, math.inf), usable


def smallest(values: Tensor, count: int) -> Tensor:
    """Mark the `count` smallest finite values along the last dimension; ties go to the first."""
    order = values.argsort(dim=-1, stable=True)[..., :count]
    return torch.zeros_like(values, dtype=torch.bool).scatter_(-1, order, True) & values.isfinite()


def products_of(squares: np.ndarray) -> np.ndarray:
    """The products that give `(n, n)` squared distances, around the most central worker."""
    own = squares[majority_radii(squares).argmin()]
    return (own[:, None] - squares) / 2 + own / 2


def least(values: np.ndarray, count: int) -> np.ndarray:
    """Mark the `count` least values, on the host; ties go to the first."""
    return values.argsort(kind="stable").argsort() < count


def honest_most(values: np.ndarray, hostile: int) -> np.ndarray:
    """The largest after the `hostile` largest, which some honest row must reach."""
    return np.sort(values)[..., -hostile - 1]


def around(products: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """The products around the rows' mean, with these `weights` or marks if any."""
    weights = np.ones(len(products)) if weights is None else weights
    rows = np.flatnonzero(weights)  # the others may be too long to multiply by zero
    shares = weights[rows] / weights.sum()
    overlaps = shares @ products[rows]
    return products - overlaps - overlaps[:, None] + shares @ overlaps[rows]


def central_products(squares: np.ndarray) -> np.ndarray:
    """The products that give squared distances, around the mean of the central majority."""
    central = least(majority_radii(squares), len(squares) // 2 + 1)
    return around(products_of(squares), central)


def gram_of(squares: np.ndarray, unit: float = 1.0) -> Gram:
    units = np.full(len(squares), unit)
    return Gram(torch.from_numpy(products_of(squares)), torch.from_numpy(units))
