"""Tell an honest shape from an attack: the skew of columns, and the check of shape. No gradients.

Mixing independent variables makes them less skewed, so honest skew is greatest along a column. An
attack in any other direction shows far less in the columns than along that direction. And honest
skew is still there without the end of its tail, while Gaussian rows without a fault are symmetric.
Its tail also thins out slowly, and does not end in a point.

An honest shape shows in other directions too, where hostile rows leave none once they are gone.
Evidence against a Gaussian is measured as the share of the rows that it would take to fake it. So
an attacker who would switch the Gaussian tests off must spend rows on it, which then do less harm.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_robust._backend.devices import TINY
from torch_robust._backend.memory import row_blocks
from torch_robust._backend.sorting import descending_order
from torch_robust._filter.apart import ERRORS, MINORITY, NEIGHBOURS
from torch_robust._filter.budget import count
from torch_robust._filter.cloud import cloud_of, weights_of
from torch_robust._filter.frame import Frame
from torch_robust._filter.search import Survey

# Of a direction's skewness, for a column to explain it. A search adds the rest by chance.
EXPLAINED = 0.8
# The skewness that must remain, over the tail's part in the third absolute moment. Gamma and
# lognormal columns keep 0.15 or more, and a Gaussian column with a cluster beside it next to none.
LASTING = 0.1
# A long tail's own deviation, over the sample's. It is 1 for an exponential and 0.7 for gamma(4).
# A Gaussian's outer tenth has 0.4, and a tail that was moved to one point has less.
LONG_TAIL = 0.5
# The least rows times effective rank beside the widest direction. Real tables with fewer often
# pass for Gaussians under attack, as the other directions show too little to refute that.
WITNESSES = 150
AXES = 6  # on which the joint shape is tested; the work grows as their square
FURTHEST_SQUARE = 26  # on those, which one Gaussian row in 5,000 passes
# Trust falls from one to zero over this share of eps. The remaining hostile rows then move a mean
# about as far as all of them would move a median.
FADE = 1 / 3


class ColumnMoments(NamedTuple):
    """Each column's central moments, `(batch, 1, d)`."""

    second: Tensor
    third: Tensor

    def skewed(self, side: Tensor, least: Tensor) -> Tensor:
        """Whether the skewness toward `side` is at `least` so much.

        A constant column counts, as the limit of one whose other values grow ever rarer.
        """
        return side * self.third >= least * self.second**1.5


def column_moments(points: Tensor, rows: Tensor) -> ColumnMoments:
    """Over the marked `rows`. Offsets from one of them are exactly zero in a constant column."""
    anchor = points.take_along_dim(rows.to(torch.uint8).argmax(-1)[:, None, None], -2)
    weights, sums = weights_of(rows, points).mT, points.new_zeros(())
    for block in row_blocks(points):
        offsets = points[:, block] - anchor
        powers = offsets, offsets**2, offsets**3
        sums = sums + torch.stack([weights[..., block] @ power for power in powers])
    mean, squares, cubes = sums
    return ColumnMoments((squares - mean**2).clamp(min=0), cubes - 3 * mean * squares + 2 * mean**3)


def _thin_out(frame: Frame, whole: ColumnMoments, tail: Tensor) -> Tensor:
    """`(batch, 1, d)`: the columns in which the `tail` rows may be as wide as a long tail.

    More ties than hostile rows could make show a discrete column, whose tail may be one value.
    """
    size = count(tail)[:, None]
    least = LONG_TAIL * torch.exp(-ERRORS / size.sqrt())
    rows = descending_order(tail.byte())[:, : max(frame.most, 1)]
    moments = column_moments(frame.points.take_along_dim(rows[..., None], 1), tail.gather(1, rows))
    wide = moments.second > least**2 * whole.second
    discrete = frame.size[:, None] - frame.untied > frame.hostile[:, None] + 1
    return wide | discrete | (size < NEIGHBOURS)


def skew_of_columns(
    frame: Frame, kept: Tensor, left: Tensor, directions: Tensor, profiles: Tensor
) -> Tensor:
    """`(batch, k, 1)`: whether honestly skewed columns give most of each direction's variance.

    `profiles` are the rows' projections, and `left` marks the `kept` rows without a suspect tail.
    """
    points, weights = frame.points, weights_of(kept, profiles)
    scores = (profiles - profiles @ weights) * kept[:, None]
    scores = scores / (scores**2 @ weights).sqrt().clamp(min=TINY)
    skewness = scores**3 @ weights
    in_tail = (scores.abs() ** 3 * ~left[:, None]) @ weights

    covariances = (scores * weights.mT) @ points
    side = (covariances * skewness).sign()
    whole = column_moments(points, kept)
    explains = whole.skewed(side, EXPLAINED * skewness.abs())
    lasts = column_moments(points, left).skewed(side, LASTING * in_tail)
    honest = explains & lasts & _thin_out(frame, whole, kept & ~left)
    shares = directions * covariances
    return 2 * (shares * honest).sum(-1, keepdim=True) > shares.sum(-1, keepdim=True)


def testable(size: Tensor, seen: Survey) -> Tensor:
    """`(batch, 1)`: whether there are enough rows and directions to check their shape."""
    return size * (seen.rank[:, 0] - 1) >= WITNESSES


def axes_across(frame: Frame, rows: Tensor, seen: Survey, suspect: Tensor) -> tuple[Tensor, Tensor]:
    """Standardised projections, uncorrelated with each other and `suspect`; the rows' weights.

    The axes are rows of middling length, which are then left out, so that nothing is fitted to
    the others. Where too few directions exist, the spare projections have no variance.
    """
    ranks = (torch.arange(AXES, device=rows.device) + AXES // 2) * count(rows) // (2 * AXES)
    picks = seen.order.gather(-1, ranks)
    others = rows.scatter(-1, picks, False)
    cloud = cloud_of(frame.points, others)
    axes = frame.points.take_along_dim(picks[..., None], -2) - cloud.centre
    if frame.own_axes:  # small columns say as much about the shape as large ones
        axes = (axes / column_moments(frame.points, others).second).nan_to_num(0, 0, 0)
    values = cloud.less_average(torch.cat([suspect, cloud.along(axes)], -2))
    values = values / cloud.average(values**2).clamp(min=TINY).sqrt()
    # The ridge shrinks a projection that depends on the earlier ones to nothing.
    ridge = 1e-3 * torch.eye(AXES + 1, device=values.device, dtype=values.dtype)
    factor = torch.linalg.cholesky_ex(values @ values.mT / cloud.size + ridge).L
    across = torch.linalg.solve_triangular(factor, values, upper=False)[:, 1:]
    # A few rows far out on a narrow axis would make all the others look squeezed.
    near = ((across**2).sum(-2) < FURTHEST_SQUARE) & (cloud.mask[..., 0] > 0)
    weights = weights_of(near, across)
    return across - across @ weights, weights


def odd_shape(axes: Tensor, weights: Tensor) -> Tensor:
    """`(batch, 1)`: the share of the rows that it would take to fake their shape, net of noise.

    Moving a share q of the rows to one point moves the characteristic function by about q. That is
    compared with a Gaussian's, along each axis and both diagonals of each pair.
    """
    first, second = axes[:, torch.triu_indices(AXES, AXES, 1, device=axes.device)].unbind(1)
    profiles = torch.cat(
        [axes, (first + second) / math.sqrt(2), (first - second) / math.sqrt(2)], 1
    )
    variances = profiles**2 @ weights  # 1, or less where an axis is spare
    angles = math.sqrt(3) * profiles  # the frequency at which skewness moves the function most
    v = 3 * variances
    gaps = (angles.cos() @ weights - torch.exp(-v / 2)) ** 2 + (angles.sin() @ weights) ** 2

    # What sampling alone gives, once the mean and the variance have been fitted.
    noise = (1 - torch.exp(-v) * (1 + v + v**2 / 2)).sum(-2) * weights.amax(-2)
    # The sum is about chi-squared, with a degree of freedom for each pair of live axes.
    # It may be one standard error above its mean: wrong trust harms more data than wrong doubt.
    live = variances[:, :AXES].sum(-2).clamp(min=1)
    freedom = live * (live + 1) / 2
    surplus = gaps.sum(-2) - noise * (1 + (2 / freedom).sqrt())
    return (surplus / (variances**3).sum(-2).clamp(min=1)).clamp(min=0).sqrt()


def belief_in_gaussian(
    frame: Frame, kept: Tensor, left: Tensor, seen: Survey, direction: Tensor, suspect: Tensor
) -> Tensor:
    """From 0 to 1, `(batch, 1)`: whether the `kept` rows could be Gaussian but for an attack.

    `left` marks the rows that the Gaussian tests would keep, and `suspect`, `(batch, 1, n)`, is
    the profile that they object to, along `direction`. An eps above a MINORITY makes no shape more
    believable.
    """
    share = (frame.room(kept).clamp(min=1) / count(kept).clamp(min=1)).clamp(max=MINORITY)
    axes, weights = axes_across(frame, left, seen, suspect)
    belief = (1 - odd_shape(axes, weights) / (FADE * share)).clamp(0, 1)
    if frame.own_axes:
        belief = belief * ~skew_of_columns(frame, kept, left, direction, suspect)[:, 0]
    # Rows that vary along no other axis, such as mostly zero ones, vouch for nothing.
    return belief.where((axes**2 @ weights).sum(1) > 1, 0)
