"""The kept rows about their mean. No gradients. Tensors here lead with one batch dimension."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_robust._backend.memory import row_blocks
from torch_robust._backend.ranks import ALONE, Ranks


class Cloud(NamedTuple):
    """The kept rows about their mean, or about zero if the centre is known.

    Only `rows` and `scatter` make a copy. Products subtract the centre after multiplying, which
    is accurate since a frame's origin lies among its points.
    """

    points: Tensor  # (batch, n, m), all finite
    centre: Tensor  # (batch, 1, m)
    mask: Tensor  # (batch, n, 1), ones for the kept rows
    weights: Tensor  # (batch, n, 1), summing to one
    size: Tensor  # (batch, 1, 1), the number of kept rows
    centred: bool
    ranks: Ranks  # the `centre`, the `size`, sums and averages are over all ranks' rows

    def rows(self) -> Tensor:
        """`(batch, n, m)`, with zeros for those dropped."""
        return (self.points - self.centre).mul_(self.mask)

    def scatter(self) -> Tensor:
        """The mean outer product of the kept `rows`, `(batch, m, m)`."""
        rows = self.rows()
        return rows.mT @ rows / self.size

    def along(self, directions: Tensor) -> Tensor:
        """The points' projections on `(batch, k, m)` directions: `(batch, k, n)`."""
        return directions @ self.points.mT

    def summed(self, pulls: Tensor) -> Tensor:
        """`pulls @ rows`, for pulls that are `about_centre`, so that the centre cancels."""
        return self.ranks.total(pulls @ self.points)

    def lengths(self) -> Tensor:
        """Of the `rows`, `(batch, 1, n)`."""
        lengths = self.mask.mT.clone()  # a list of blocks' results would fragment the host's heap
        for rows in row_blocks(self.points):
            lengths[..., rows].mul_(lengths_of(self.points[:, rows] - self.centre))
        return lengths

    def about_centre(self, profiles: Tensor) -> Tensor:
        """Linear profiles of the points, as those of the `rows`."""
        return self.less_average(profiles) if self.centred else profiles * self.mask.mT

    def average(self, profiles: Tensor) -> Tensor:
        """Of `(batch, k, n)` over the kept rows: `(batch, k, 1)`."""
        return self.ranks.total((profiles * self.weights.mT).sum(-1, keepdim=True))

    def less_average(self, profiles: Tensor) -> Tensor:
        """With zeros for the rows dropped."""
        return (profiles - self.average(profiles)) * self.mask.mT


def lengths_of(points: Tensor) -> Tensor:
    """The profile of the rows' lengths, `(batch, 1, n)`."""
    return torch.linalg.vector_norm(points, dim=-1)[:, None]


def weights_of(keep: Tensor, like: Tensor) -> Tensor:
    """`(batch, n, 1)`: equal weights on the marked rows, or zeros if there are none."""
    mask = keep[..., None].to(like.dtype)
    return mask / mask.sum(-2, keepdim=True).clamp(min=1)


def cloud_of(points: Tensor, keep: Tensor, centred: bool = True, ranks: Ranks = ALONE) -> Cloud:
    mask = keep[..., None].to(points.dtype)
    size = ranks.total(mask.sum(-2, keepdim=True)).clamp(min=1)
    weights = mask / size
    centre = ranks.total(weights.mT @ points) if centred else torch.zeros_like(points[..., :1, :])
    return Cloud(points, centre, mask, weights, size, centred, ranks)
