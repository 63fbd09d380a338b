"""The one rule for "these values stand apart". It assumes no distribution. No gradients.

A profile is one value for each row: a column, a projection or a length. For every k that eps
allows, its k furthest values are a group, and the others are the rest. A group stands apart if it
is far from the rest, and is either a cluster or a heavy tail.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_robust._backend import devices
from torch_robust._backend.batching import in_blocks, map_tensors, unless_ruled_out, where_needed
from torch_robust._backend.devices import TINY
from torch_robust._backend.memory import profiles_at_once
from torch_robust._backend.sorting import ascending

# The next four hold at a margin of 1, which is for one variable on its own.
# A group is far at this many of the rest's spreads. Honest columns often have groups at 4 or 5.
FAR = 5.25
# The least separation of a cluster. Two like Gaussians six deviations apart have 3.
SEPARATION = 2.4
# A heavy tail holds this many times the rest's sum of squares. A lognormal's holds about 1.
HEAVY = 1.5
# Scattered faults thin out toward the rest, so a heavy tail is cut back to this share of FAR.
CUT_BACK = 0.85
# A tail is the outer eighth of the values, and is compared with the next eighth. A hostile MINORITY
# cannot fill it, which would push the honest extremes into the next and make that look steep.
TAIL_PARTS = 8
# By Chebyshev's inequality, at most k of n values lie sqrt(n / k) spreads out. A group is gross at
# this many times that: 25 spreads for a tenth of the rows. A power-law tail of index a reaches only
# sqrt(2 / a - 1) times it, which is 1 for Cauchy's.
GROSS = 8
SMOOTH = 1.5  # the separation in an exponential or a Gaussian tail is just under this
ERRORS = 2.0  # standard errors, within which a statistic counts as noise
NEIGHBOURS = 8  # the fewest values that a group is compared with; fewer have no usable deviation
FEWEST_FOR_TAIL = TAIL_PARTS * (NEIGHBOURS - 1) + 1  # the fewest values whose tail holds so many
# Honest minorities are commoner the larger they are, so a group of more than this share of the
# rows must be further out. A generous eps then costs little.
MINORITY = 0.1
# That a few Gaussian values lie so close together that one more looks far. A clean sample of three
# or more rows then loses under 2% of its variance on average.
CHANCE = 1 / 300


class Profiles(NamedTuple):
    """`values` is `(..., n)`, and the other tensors broadcast to `(..., 1)`."""

    values: Tensor  # less their median, or else lengths; zero for rows that are absent
    size: Tensor  # rows that are present
    room: Tensor  # the largest group
    least_spread: Tensor  # no rest counts as narrower than this
    far: Tensor  # FAR times the margin, or more
    margin: float  # how many times the evidence for one variable a group needs
    most: int  # at least 1, and no `room` is greater

    def flat(self) -> "Profiles":
        """As the tests take them: every tensor leads with one entry for each profile."""
        shape = (*self.values.shape[:-1], -1)
        return map_tensors(lambda field: field.expand(shape).flatten(0, -2), self)


class Tail(NamedTuple):
    """The k largest distances against the rest, for k = 1, 2, ... in the last dimension."""

    k: Tensor
    edge: Tensor  # the least of the k
    weight: Tensor  # their sum of squares over the rest's
    spread: Tensor  # the rest's root mean square, without its ties at the median
    freedom: Tensor  # the number of values in that


class End(NamedTuple):
    """The k highest values against the rest, for k = 1, 2, ... in the last dimension."""

    k: Tensor
    edge: Tensor  # the least of the k
    gap: Tensor  # from there to the next value
    height: Tensor  # their mean, over the rest's mean and in its spreads
    spread: Tensor  # the rest's deviation
    distance: Tensor  # from their mean to that of their neighbours, the next values
    width: Tensor  # their deviation plus that of the neighbours


def student_limit(freedom: Tensor) -> Tensor:
    """Roughly the t at which Student's tail, `(1 + t^2 / freedom)^(-freedom / 2)`, is CHANCE."""
    freedom = freedom.clamp(min=1)
    return (freedom * torch.expm1(-2 * math.log(CHANCE) / freedom)).sqrt()


def _far_limit(far: Tensor | float, k: Tensor, size: Tensor | int, freedom: Tensor) -> Tensor:
    """How many spreads are far for a group of k in `size`, if the spread has that `freedom`."""
    growth = (k / (MINORITY * size)).clamp(min=1).sqrt()
    return torch.maximum(far * growth, student_limit(freedom))


def _sums_from(values: Tensor) -> Tensor:
    """Entry k is the sum of `values[k:]`. Adding from the end keeps the small values' digits."""
    return pad(values.flip(-1).cumsum(-1).flip(-1), (0, 1))


def suspicion_of(values: Tensor, found: Tensor, edge: Tensor, spread: Tensor) -> Tensor:
    """The values in the largest group `found`, over the rest's spread; zero for the others."""
    edge = edge.where(found, math.inf).amin(-1, keepdim=True)
    spread = spread.where(found, math.inf).amin(-1, keepdim=True)
    return (values / spread.clamp(min=TINY)).where(values >= edge, 0)


def tail_of(descending: Tensor, least_spread: Tensor | float, most: int) -> Tail:
    k = torch.arange(1, most + 1, device=descending.device, dtype=descending.dtype)
    squares = _sums_from(descending**2)
    whole, rest = squares[..., :1], squares[..., 1 : most + 1]
    freedom = ((descending > 0).sum(-1, keepdim=True) - k).clamp(min=1)
    spread = (rest / freedom).sqrt().clamp(min=least_spread)
    return Tail(k, descending[..., :most], (whole - rest) / (freedom * spread**2), spread, freedom)


def _unpredicted(descending: Tensor, outer: Tensor, least_spread: Tensor) -> Tensor:
    """The largest k, up to `outer`, whose k distances reach further than the next ones predict.

    In a power law, the distance at rank j is in proportion to `j^-exponent`. The exponent of the k
    is Hill's estimate, and that of the ranks from `outer` to twice as many follows from their ends.
    """
    n, least_spread = descending.shape[-1], least_spread.clamp(min=TINY)
    ends = descending.take_along_dim(torch.cat([outer, 2 * outer], -1).clamp(max=n - 1), -1)
    predicted = -ends.maximum(least_spread).log2().diff()
    logs = descending[..., : math.ceil(n / TAIL_PARTS) + 1].maximum(least_spread).log()
    k = torch.arange(1, logs.shape[-1], device=logs.device, dtype=logs.dtype)
    exponents = logs[..., :-1].cumsum(-1) / k - logs[..., 1:]
    steep = exponents > predicted * torch.exp(ERRORS * (1 / k + 1 / outer).sqrt())
    return (k * (steep & (k <= outer))).amax(-1, keepdim=True)


def _unaffordable(tail: Tail, size: Tensor, room: Tensor) -> Tensor:
    """Whether the distances from the k-th to the `room`-th add up to a GROSS group of that size."""
    spread = tail.spread.where(tail.k == room, 0).sum(-1, keepdim=True)
    sums = _sums_from(tail.edge * (tail.k <= room))[..., :-1]
    return sums > GROSS * (size * room).sqrt() * spread


def heavy_tail(profiles: Profiles, spare_smooth: bool = True) -> Tensor:
    """Suspect the values at both ends that are all far, and that outweigh the rest.

    An honest tail goes on as the values just inside it do. With `spare_smooth`, such a tail loses
    only as many values as keep its pull on a mean bounded.
    """
    distances = profiles.values.abs()
    descending = ascending(distances).flip(-1)
    tail = tail_of(descending, profiles.least_spread, profiles.most)
    heavy = (tail.weight > HEAVY * profiles.margin**2) & (tail.k <= profiles.room)
    limit = _far_limit(profiles.far, tail.k, profiles.size, tail.freedom) * tail.spread
    far = heavy & (tail.edge > limit)
    found = far.any(-1, keepdim=True) & heavy & (tail.edge > CUT_BACK * limit)
    if not spare_smooth or distances.shape[-1] < FEWEST_FOR_TAIL:
        return suspicion_of(distances, found, tail.edge, tail.spread)

    outer = ((profiles.size - 1) // TAIL_PARTS + 1).expand(*distances.shape[:-1], 1)
    predictable = (outer >= NEIGHBOURS) & ~(far & (tail.k > outer)).any(-1, keepdim=True)
    needed = found & (tail.k <= _unpredicted(descending, outer, profiles.least_spread))
    needed = needed | _unaffordable(tail, profiles.size, profiles.room)
    return suspicion_of(distances, needed.where(predictable, found), tail.edge, tail.spread)


def _moments(total: Tensor, squares: Tensor, size: Tensor) -> tuple[Tensor, Tensor]:
    """A mean and a deviation, from a sum and a sum of squares."""
    mean = total / size
    return mean, (squares / size - mean**2).clamp(min=0).sqrt()


def end_of(profiles: Profiles, descending: Tensor) -> End:
    most, n = profiles.most, descending.shape[-1]
    k = torch.arange(1, most + 1, device=descending.device)
    # The end holds every group and its neighbours. It stops at the median, where absent rows lie.
    depth = most + max(most, NEIGHBOURS)
    end = pad(descending[..., :depth].clamp(min=0), (0, max(depth - n, 0)))
    inner = descending - pad(end, (0, n - depth))
    sums, squares = _sums_from(end), _sums_from(end**2)

    def ranks(start: Tensor, stop: Tensor) -> tuple[Tensor, Tensor]:
        total = sums[..., start] - sums[..., stop]
        return _moments(total, squares[..., start] - squares[..., stop], stop - start)

    rest_size = (profiles.size - k).clamp(min=2).to(descending.dtype)
    rest_total = sums[..., k] + inner.sum(-1, keepdim=True)
    rest_squares = squares[..., k] + (inner**2).sum(-1, keepdim=True)
    centre, deviation = _moments(rest_total, rest_squares, rest_size)
    spread = (deviation * (rest_size / (rest_size - 1)).sqrt()).maximum(profiles.least_spread)
    height = ((sums[..., :1] - sums[..., k]) / k - centre) / spread.clamp(min=TINY)

    # A shifted copy of long-tailed rows has a tail of its own, which is left out here.
    group, group_width = ranks(k // NEIGHBOURS, k)
    near, near_width = ranks(k, k + k.clamp(min=NEIGHBOURS))
    # In discrete data, one step between values is twice the least spread, and is no gap.
    width = torch.maximum(group_width + near_width, 2 * profiles.least_spread)
    edge, following = end[..., :most], end[..., 1 : most + 1]
    return End(k, edge, edge - following, height, spread, group - near, width)


def largest_cluster(values: Tensor, end: End, far: Tensor, separate: Tensor) -> Tensor:
    """It may hold a few of the rest, so it is cut at the widest gap in its inner half."""
    largest = (end.k * (far & separate)).amax(-1, keepdim=True)
    cuts = separate & (2 * end.k > largest) & (end.k <= largest)
    gaps = end.gap.where(cuts, 0)
    return suspicion_of(values, cuts & (gaps == gaps.amax(-1, keepdim=True)), end.edge, end.spread)


def _either_cluster(profiles: Profiles, ordered: Tensor, lumpy: bool) -> Tensor:
    end = end_of(profiles, torch.stack([ordered.flip(-1), -ordered]))
    k, size = end.k, profiles.size
    far = (end.height > _far_limit(profiles.far, k, size, size - k - 1)) & (k <= profiles.room)
    # A lone value must clear its neighbours by NEIGHBOURS widths, which smooth tails seldom allow.
    smooth, lone = SMOOTH + ERRORS / k.sqrt(), NEIGHBOURS / k
    by_chance = smooth + lone if lumpy else torch.maximum(smooth, lone)
    least_separation = by_chance.clamp(min=SEPARATION * profiles.margin)
    separate = end.distance > least_separation * end.width.maximum(end.spread)
    both_signs = torch.stack([profiles.values, -profiles.values])
    return largest_cluster(both_signs, end, far, separate).amax(0)


def _may_have_cluster(profiles: Profiles, ordered: Tensor) -> Tensor:
    """False where no group at either end is far, with the spread that all the others have."""
    most, size = profiles.most, profiles.size
    k = torch.arange(1, most + 1, device=ordered.device, dtype=ordered.dtype)
    ends = torch.stack(
        [ordered[..., -most:].flip(-1).clamp(min=0), ordered[..., :most].clamp(max=0)]
    )
    sums, rest_size = ends.cumsum(-1), (size - k).clamp(min=2)
    centre, deviation = _moments(
        ordered.sum(-1, keepdim=True) - sums,
        (ordered**2).sum(-1, keepdim=True) - (ends**2).cumsum(-1),
        rest_size,
    )
    spread, group = deviation.maximum(profiles.least_spread), sums / k
    # A separation is no more than the group's own distance from the median.
    near = ((group - centre).abs() <= profiles.far * spread) | (sums.abs() <= NEIGHBOURS * spread)
    return ~near.all(-1).all(0)


def cluster(profiles: Profiles, lumpy: bool = False) -> Tensor:
    """Suspect a group at either end that is far on average, and separate from the next values.

    An honest tail thins out smoothly, however long it is. But a search among long tails finds
    those that are `lumpy` by chance, so there a small group must be more separate.
    """
    ordered = ascending(profiles.values)
    possible, nothing = partial(_may_have_cluster, profiles, ordered), torch.zeros_like(ordered)
    return unless_ruled_out(possible, nothing, _either_cluster, profiles, ordered, lumpy)


def cluster_or_heavy_tail(profiles: Profiles) -> Tensor:
    return torch.maximum(cluster(profiles), heavy_tail(profiles))


def least_rest(squares: Tensor, cap: Tensor, gone: Tensor) -> Tensor:
    """A lower bound on the sum of `squares` once any `gone` of them are left out, without sorting.

    With every square cut to any `cap`, each one that goes takes at most the cap with it.
    """
    return squares.minimum(cap).sum(-1, keepdim=True) - gone * cap


def has_far_value(profiles: Profiles) -> Tensor:
    """`(..., 1)`: whether the furthest value is far by the least root mean square of any rest."""
    squares = profiles.values**2
    cap = squares.sum(-1, keepdim=True) / (2 * profiles.size)
    least_variance = least_rest(squares, cap, profiles.room) / profiles.size
    limit = profiles.far**2 * least_variance.maximum(profiles.least_spread**2)
    return (squares.amax(-1, keepdim=True) > limit) & (profiles.room > 0)


def has_far_group(ordered: Tensor, total: Tensor, size: Tensor, most: int) -> Tensor:
    """`(..., 1)`: whether a few values are far enough to be a heavy tail or a cluster.

    `ordered` are all their distances, ascending, and `total` is their sum with signs. This is far
    tighter than `has_far_value`, but takes a step for each group size up to `most`.
    """
    n, found = ordered.shape[-1], torch.zeros_like(size, dtype=torch.bool)
    group, squares = torch.zeros_like(total), (ordered**2).sum(-1, keepdim=True)
    sizes = torch.arange(1, most + 1, device=ordered.device, dtype=ordered.dtype)
    # Absent values would only raise these.
    for k, limit in enumerate(_far_limit(FAR, sizes, n, n - sizes), 1):
        edge, rest = ordered[..., n - k, None], (size - k).clamp(min=1).to(ordered.dtype)
        group, squares = group + edge, squares - edge**2
        found |= edge**2 > limit**2 * squares / rest
        # A cluster lies on one side. At most half of all values lie on the other.
        centre, spread = _moments(total.abs() - group, squares, rest)
        possible = (centre * rest) ** 2 <= squares * (rest + k) / 2
        found |= possible & (group / k - centre > limit.clamp(min=NEIGHBOURS / k) * spread)
    return found


def stands_apart(profiles: Profiles, test: Callable[[Profiles], Tensor]) -> Tensor:
    """`(..., n)`: the distance, in spreads, of each value that `test` suspects; zero for others.

    Only profiles with a far value are tested, which saves sorting most clean ones.
    """
    values, needed = profiles.values, has_far_value(profiles)
    if devices.surely_none(needed):
        return torch.zeros_like(values)
    flat, step = profiles.flat(), in_blocks(test, profiles_at_once(values))
    return where_needed(needed, torch.zeros_like(flat.values), step, flat).view(values.shape)
