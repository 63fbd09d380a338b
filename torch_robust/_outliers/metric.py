"""A distance fitted to some rows, with each row's own distance as if it had been left out.

The covariance is shrunk toward its diagonal, and kept as a diagonal plus at most min(n, d) axes,
so no d x d matrix is needed where n < d. Fitting takes one batch dimension, and no gradients.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_robust._backend.devices import TINY
from torch_robust._backend.linalg import eigh
from torch_robust._filter.cloud import Cloud, cloud_of, weights_of
from torch_robust._outliers.columns import Columns
from torch_robust._outliers.widening import widening_for

# Ridges tried, as powers of ten. The least keeps float32's rounding in dependent columns from
# looking like distance, and the largest leaves the diagonal alone.
LEAST_RIDGE, LARGEST_RIDGE, RIDGES = -7, 2, 28
ROUNDING = 1e-9  # a share of variance below this, far under the least ridge, is taken for none
TAILS = 2  # degrees of freedom for each column, in the likelihood that judges a ridge
HIDERS = 8  # the furthest rows of the support; the others widen the metric too little to matter


class Metric(NamedTuple):
    centre: Tensor  # (*batch, 1, d)
    scale: Tensor  # (*batch, 1, d)
    axes: Tensor  # (*batch, k, d); `I - axes.mT @ axes` is the symmetric whitening after scaling

    def unmix(self, scaled: Tensor) -> Tensor:
        return scaled - scaled @ self.axes.mT @ self.axes

    def whiten(self, rows: Tensor) -> Tensor:
        """Vectors as long as the rows' distances, each entry as like its column as can be."""
        return self.unmix((rows - self.centre) / self.scale)


class Fitted(NamedTuple):
    metric: Metric
    squares: Tensor  # (batch, n), each row's squared distance from the support without it
    scores: Tensor  # the same, but never less for a row that lies beyond another
    fitted: Tensor  # (batch, 1), the number of directions that the ridge leaves to the data
    ridge: Tensor  # (batch, 1, 1)


def _spectrum(rows: Tensor) -> tuple[Tensor, Tensor]:
    """The eigenvalues `(batch, k, 1)` of `rows.mT @ rows`, and eigenvectors times their roots."""
    wide = rows.shape[-2] < rows.shape[-1]
    values, vectors = eigh(rows @ rows.mT if wide else rows.mT @ rows)
    values = values.clamp(min=0)[..., None]
    return values, vectors.mT @ rows if wide else vectors.mT * values.sqrt()


def _freedom(cloud: Cloud) -> tuple[Tensor, Tensor]:
    """The scatter's divisor, and the factor by which a row is further from the others' mean."""
    divisor = (cloud.size - int(cloud.centred)).clamp(min=1)
    return divisor, cloud.size / divisor


def likeliest_ridge(columns: Columns, cloud: Cloud, variances: Tensor, judges: Tensor) -> Tensor:
    """The ridge under which the `judges` are likeliest, each held out: `(batch, 1, 1)`.

    The likelihood is Student's, so that a few far rows cannot decide.
    """
    divisor, shift = _freedom(cloud)
    widened = variances + columns.floor + columns.tie_spread**2
    rows = (columns.points - cloud.centre) / (widened * divisor).sqrt()
    values, axes = _spectrum(rows * cloud.mask)
    ridges = torch.logspace(
        LEAST_RIDGE, LARGEST_RIDGE, RIDGES, device=rows.device, dtype=rows.dtype
    )
    along = (rows @ axes.mT) ** 2 * (1 / values).where(values > ROUNDING, 0).mT
    beside = (rows.square().sum(-1, keepdim=True) - along.sum(-1, keepdim=True)) * (1 - cloud.mask)
    leverage = along @ (values + ridges).reciprocal() + beside.clamp(min=0) / ridges
    left = (1 - cloud.mask * shift * leverage).clamp(min=TINY)
    squares = shift.square() * divisor * (1 + ridges) * leverage / left
    live = (variances > 0).sum(-1, keepdim=True).clamp(min=1)
    losses = (TAILS + 1) * live * (squares / (TAILS * live)).log1p() + left.log()
    volumes = (values / ridges).log1p().sum(-2, keepdim=True) - live * (1 / ridges).log1p()
    return ridges[(weights_of(judges, rows).mT @ losses + volumes).argmin(-1, keepdim=True)]


def _passed_on(white: Tensor, squares: Tensor, support: Tensor) -> Tensor:
    """Raise each row outside the `support` to the score of any row inside that it lies beyond.

    A row inside widens the metric for all but itself, and would hide a further one.
    """
    scores, picks = squares.where(support, 0).topk(min(HIDERS, squares.shape[-1]))
    hiders = white.take_along_dim(picks[..., None], -2)
    beyond = (hiders @ white.mT).abs() > hiders.square().sum(-1, keepdim=True)
    return squares.where(support, squares.maximum((scores[..., None] * beyond).amax(-2)))


def fit_metric(columns: Columns, support: Tensor, judges: Tensor) -> Fitted:
    """The `support` rows' metric, shrunk to suit the `judges`, and every row's distance in it."""
    points, widening = columns.points, widening_for(columns, judges)
    cloud = cloud_of(points, support, columns.centred)
    divisor, shift = _freedom(cloud)
    rows = cloud.rows()
    variances = rows.square().sum(-2, keepdim=True) / divisor
    ridge = likeliest_ridge(columns, cloud, variances, judges)
    scale = (variances * ridge / (1 + ridge) + columns.floor + widening.variances).sqrt()
    weight = 1 / (divisor * (1 + ridge))  # of one row in the covariance
    scaled = rows / scale
    values, axes = _spectrum(torch.cat([scaled * weight.sqrt(), widening.steps / scale], -2))
    roots = (1 + values).sqrt()
    metric = Metric(cloud.centre, scale, axes * (roots * (1 + roots)).rsqrt())
    white = metric.whiten(points)
    squares = white.square().sum(-1, keepdim=True)

    # Taking a row out of the mean and the scatter is a change of rank one.
    left = (1 - shift * weight * squares).clamp(min=ROUNDING)
    # Taking it out of each variance is one more for each column; their cross terms are neglected.
    pulls = metric.unmix(white) ** 2
    diagonal = 1 - (axes / roots).square().sum(-2, keepdim=True) + pulls * (shift * weight / left)
    changes = scaled**2 * (ridge * shift * weight)
    gains = (pulls * changes / (1 - changes * diagonal).clamp(min=ROUNDING)).sum(-1, True)
    held_out = shift.square() * (squares + gains / left) / left * (divisor - 1) / divisor
    # A new row meets one row more than these did, so the centre and the variances are steadier.
    held_out *= (1 - cloud.size**-2) * (1 - 2 / ((divisor - 1) * (divisor - 2)).clamp(min=6))
    squares = held_out.maximum(squares).where(support[..., None], squares)[..., 0]
    fitted = (values / (1 + values)).sum(-2)
    return Fitted(metric, squares, _passed_on(white, squares, support), fitted, ridge)
