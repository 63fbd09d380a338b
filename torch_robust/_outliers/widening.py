"""Widen a covariance for ties, without hiding the relations between columns. No gradients.

Each column gains the square of its `tie_spread` as variance. Otherwise the rarer of two categories
would be far out, and infinitely far from a tight half of the rows.
"""

from torch import Tensor
from torch.nn.functional import normalize

from torch_robust._backend.batching import where_needed
from torch_robust._backend.devices import TINY
from torch_robust._backend.linalg import eigh
from torch_robust._filter.apart import NEIGHBOURS
from torch_robust._filter.budget import count
from torch_robust._filter.cloud import cloud_of
from torch_robust._filter.ties import untied_cells
from torch_robust._filter.whitening import Widening, rows_to_whiten
from torch_robust._outliers.columns import LEAST_DEVIATION, Columns

# A column is in a relation from this variance inflation factor on, the usual mark of collinearity.
# Neighbouring pixels mostly stay below it, and lose by being treated as related.
INFLATED = 5


def each_on_its_own(tie_spread: Tensor) -> Widening:
    return Widening(tie_spread**2, tie_spread[:, :0])


def _within_relations(columns: Columns, rows: Tensor) -> Widening:
    cloud = cloud_of(columns.points, rows, columns.centred)
    covariance = cloud.scatter()
    deviations = covariance.diagonal(dim1=-2, dim2=-1)[:, None].sqrt()
    # A few untied values may agree with another column's by chance.
    shown = (untied_cells(columns.points * cloud.mask) >= NEIGHBOURS) & (deviations > TINY**0.5)
    inverse = (1 / deviations).where(shown, 0)
    values, vectors = eigh(inverse.mT * covariance * inverse)
    # An eigenvalue is a relation as far as it is under those of chance (Marchenko and Pastur).
    by_chance = (1 - (values.shape[-1] / cloud.size).sqrt()) ** 2
    damping = vectors * (values[:, None] / by_chance).clamp(0, 1).sqrt() @ vectors.mT
    inflation = (1 / values.clamp(min=LEAST_DEVIATION**2))[:, None] @ vectors.mT**2
    related = shown & (inflation * (1 - values.shape[-1] / cloud.size) > INFLATED)
    steps = (columns.tie_spread * inverse * related).mT * normalize(damping, dim=-1) * deviations
    return Widening((columns.tie_spread**2).where(~related, 0), steps)


def widening_for(columns: Columns, rows: Tensor) -> Widening:
    """Each column's step, less the part of it that would break a relation among the `rows`."""
    batch, n, d = columns.points.shape
    separate = each_on_its_own(columns.tie_spread)
    if n < rows_to_whiten(d):
        return separate
    separate = separate._replace(steps=columns.points.new_zeros(batch, d, d))
    needed = (count(rows) >= rows_to_whiten(d)) & (columns.tie_spread > 0).any(-1)
    return where_needed(needed, separate, _within_relations, columns, rows)
