"""A Gaussian's missing cells, given the other cells of their rows.

With precision matrix P, the cells M that a row lacks have covariance `C = inv(P[M, M])` and mean
`-C @ (P @ z)[M]`, where z is the centred row with zeros in M. So a row costs one inverse as large
as its number of holes, and rows with equally many are solved together.

Tensors here lead with one batch dimension, and are in float64.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_robust._backend.memory import CACHED


class Holes(NamedTuple):
    """The missing cells of m rows that each lack k."""

    items: Tensor  # (m, 1)
    rows: Tensor  # (m, 1)
    columns: Tensor  # (m, k)

    @property
    def pairs(self) -> tuple[Tensor, Tensor, Tensor]:
        """The index of each row's `[M, M]` block in a `(batch, d, d)` tensor."""
        return self.items[..., None], self.columns[:, :, None], self.columns[:, None]

    def covariances(self, precision: Tensor) -> Tensor:
        """C for each row, `(m, k, k)`."""
        return torch.linalg.inv_ex(precision[self.pairs]).inverse


def holes_of(missing: Tensor) -> list[Holes]:
    """The `missing` cells, `(batch, n, d)`, in groups small enough to stay in a CPU's cache."""
    counts = missing.sum(-1)
    groups: list[Holes] = []
    for k in counts[counts > 0].unique().tolist():
        items, rows = (counts == k).nonzero(as_tuple=True)
        columns = missing[items, rows].nonzero()[:, 1].view(-1, k)
        size = max(CACHED // (k * missing.shape[-1]), 1)
        parts = (index.split(size) for index in (items[:, None], rows[:, None], columns))
        groups += map(Holes, *parts)
    return groups


class Expected(NamedTuple):
    rows: Tensor  # (batch, n, d), with each hole's mean
    scatter: Tensor  # (batch, d, d), the sum of the rows' C


def expected(z: Tensor, holes: list[Holes], precision: Tensor) -> Expected:
    """For centred rows z, which are zero in their `holes`."""
    pulls, rows, scatter = z @ precision, z.clone(), torch.zeros_like(precision)
    for group in holes:
        covariances = group.covariances(precision)
        rows[group] = -(covariances * pulls[group][:, None]).sum(-1)
        scatter.index_put_(group.pairs, covariances, accumulate=True)
    return Expected(rows, scatter)


class Prediction(NamedTuple):
    """Of each cell, from the other cells that its row has: `(batch, n, d)`."""

    mean: Tensor
    variance: Tensor


def predicted(z: Tensor, holes: list[Holes], precision: Tensor) -> Prediction:
    """For rows z as in `expected`."""
    pulls, rows = z @ precision, z.clone()
    # Each cell's precision given the known ones: P's diagonal, less what the holes would explain.
    precisions = precision.diagonal(dim1=-2, dim2=-1)[:, None].expand_as(z).clone()
    for group in holes:
        covariances, links = group.covariances(precision), precision[group.items, group.columns]
        rows[group] = -(covariances * pulls[group][:, None]).sum(-1)
        precisions[group.items[:, 0], group.rows[:, 0]] -= (links * (covariances @ links)).sum(-2)
        precisions[group] = 1 / covariances.diagonal(dim1=-2, dim2=-1)
    return Prediction(rows - rows @ precision / precisions, 1 / precisions)
