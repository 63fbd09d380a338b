"""Put the rows where float32 can work on them, and choose those that give the start."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_robust._backend import devices, linalg
from torch_robust._backend.devices import widest_dtype
from torch_robust._filter.budget import count
from torch_robust._minimax.medians import median_of

NET_COLUMNS = 3  # up to this many, a net can cover the sphere
# Rows are shortened to this many units. No median can tell, and their squares then fit float32.
LONGEST = 2.0**24
# The start leaves out rows beyond this many median distances, eight deviations in one dimension,
# so that a fixed number of steps can reach the answer from it whatever eps is.
NEAR = 12


class Scaled(NamedTuple):
    """Rows about their centre. The estimators scale with x, so `unit` needs no gradient."""

    rows: Tensor  # (batch, n, d), zero where unusable
    points: Tensor  # (batch, n, m), the rows in the basis
    basis: Tensor | None  # (batch, m, d), orthonormal; None for the data's own axes
    usable: Tensor  # (batch, 1, n)
    near: Tensor  # (batch, 1, n), the usable rows within NEAR
    trusted: Tensor  # (batch, 1, n), the near rows that the default method kept
    centre: Tensor  # (batch, 1, d), their mean in x; NaN without usable rows
    unit: Tensor  # (batch, 1, 1), the length in x of 1 here

    def into_basis(self, vectors: Tensor) -> Tensor:
        return vectors if self.basis is None else vectors @ self.basis.mT

    def from_basis(self, vectors: Tensor) -> Tensor:
        return vectors if self.basis is None else vectors @ self.basis.to(vectors.dtype)


def _span(rows: Tensor) -> Tensor:
    """The rows made orthonormal in turn. One that adds nothing new becomes zero."""
    wide = rows.to(widest_dtype(rows))
    return linalg.divided(linalg.gram_factor(wide @ wide.mT), wide).to(rows.dtype)


def _basis(rows: Tensor, usable: Tensor) -> Tensor | None:
    """Fewer usable rows than columns are solved in their own span, however they are padded."""
    n, d = rows.shape[-2:]
    if d <= NET_COLUMNS:
        return None
    if n < d:
        return _span(rows)
    few = count(usable) < d
    if devices.on_host(rows) and not few.any():
        return None
    first = (~usable).to(torch.uint8).argsort(dim=-1, stable=True)[..., :d]
    return _span(rows.take_along_dim(first.mT, 1)).where(few, linalg.identity(rows))


def scaled_rows(x: Tensor, usable: Tensor, kept: Tensor, centred: bool = True) -> Scaled:
    """Unless `centred`, the centre is zero."""
    halves = x.to(devices.matmul_dtype(x)) / 2  # differences cannot now overflow
    origin = median_of(halves.detach().mT, usable).mT * centred
    rows = (halves - origin).where(usable.mT, 0)

    peaks = rows.detach().abs().amax(-1)[:, None]
    typical = median_of(peaks, usable)
    unit = typical.where(typical > 0, peaks.amax(-1, keepdim=True))
    unit = unit.where(unit > 0, 1)
    rows = rows / unit.maximum(peaks / LONGEST).mT

    distances = torch.linalg.vector_norm(rows.detach(), dim=-1)[:, None]
    near = (distances <= NEAR * median_of(distances, usable)) & (peaks <= LONGEST * typical)
    near, both = near & usable, near & kept
    trusted = both.where(both.any(-1, keepdim=True), near)
    shift = trusted.to(rows.dtype) @ rows / count(trusted).clamp(min=1) * centred
    rows = (rows - shift).where(usable.mT, 0)

    basis, unit = _basis(rows, usable), 2 * unit.to(widest_dtype(x))
    points = rows if basis is None else rows @ basis.mT
    return Scaled(rows, points, basis, usable, near, trusted, 2 * origin + unit * shift, unit)
