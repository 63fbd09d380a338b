"""Look for directions along which the kept rows are wide, lopsided or oddly tailed. No gradients.

This is projection pursuit by fixed-point steps, as in FastICA. Directions are rows of
`(batch, k, m)` tensors, and projections are `(batch, k, n)`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vector_norm
from torch.nn.functional import pad

from torch_robust._backend import devices
from torch_robust._backend.devices import TINY
from torch_robust._backend.sorting import ascending, descending_order
from torch_robust._filter.budget import count
from torch_robust._filter.cloud import Cloud, cloud_of, weights_of
from torch_robust._median.median import GAUSSIAN_MAD

SHIFTS = 12  # no plan has more directions; exported programs store this number
CANCELLED = 1e-4  # pulls can cancel; a sum this much shorter than a row is float32's rounding
# Of the mean squared length. Gaussian rows stay under it where they have columns enough, about 80,
# for a row to stand apart along its own direction.
ORDINARY_SQUARE = 2.0


@dataclass(frozen=True)
class Plan:
    """How many directions follow variance, odd tails and skewness, in that order.

    Two for variance are enough, as they converge on one vector. Skew is what moves a mean, while
    a covariance is moved as much by symmetric tails.
    """

    wide: int
    tailed: int
    skewed: int
    steps: int = 6  # later ones turn the directions little
    whitened: bool = True  # whether the step on whitened rows follows
    shifts: Tensor | None = None  # (SHIFTS,) in [0, 1), which move the starts

    @property
    def directions(self) -> int:
        return self.wide + self.tailed + self.skewed


def drawn_shifts(generator: torch.Generator | None, device: torch.device) -> Tensor | None:
    """`Plan.shifts` that an attacker cannot predict, or None without a generator."""
    if generator is None:
        return None
    shifts = torch.rand(SHIFTS, generator=generator, device=generator.device, dtype=torch.float32)
    return shifts.to(device)


class Aim(NamedTuple):
    """Directions as combinations of the rows: `directions = pulls @ rows`."""

    pulls: Tensor
    directions: Tensor


class Found(NamedTuple):
    """The fields of a `Survey` that a search gives."""

    directions: Tensor
    projections: Tensor
    trace: Tensor


class Survey(NamedTuple):
    """The kept rows along k directions."""

    centre: Tensor  # (batch, 1, m), their mean
    directions: Tensor
    projections: Tensor  # less each row's own pull on the direction
    medians: Tensor  # (batch, k, 1)
    deviations: Tensor  # (batch, k, 1), from the quartiles, and no more than the plain ones
    variances: Tensor  # (batch, k, 1), the plain ones
    trace: Tensor  # (batch, 1, 1), the mean squared distance from the centre
    order: Tensor  # (batch, n), the kept rows from the longest to the shortest, then the others
    searched: float = 1  # the rows that set the directions, for each of these

    @property
    def top(self) -> Tensor:
        """`(batch, 1, 1)`: a robust square root of the top eigenvalue."""
        return self.deviations.amax(1, keepdim=True)

    @property
    def rank(self) -> Tensor:
        """`(batch, 1, 1)`: the effective rank, which is the trace over the top eigenvalue."""
        return self.trace / self.variances.amax(1, keepdim=True).clamp(min=TINY)

    @property
    def along_widest(self) -> Tensor:
        """`(batch, 1, n)`: the projections on the widest direction, less their median.

        By variance alone, chance would often pick an honest tail beside an equally wide bulk.
        """
        widest = (self.variances + self.deviations**2).argmax(1, keepdim=True)
        return self.projections.take_along_dim(widest, 1) - self.medians.take_along_dim(widest, 1)

    def project(self, points: Tensor) -> Tensor:
        """The projections of rows that took no part in the search."""
        return self.directions @ points.mT - self.directions @ self.centre.mT


def starting_rows(cloud: Cloud, order: Tensor, plan: Plan) -> Tensor:
    """`(batch, k, n)`: the row that each direction but the last two starts from.

    They are picked by their rank in length, and mostly among the longest, where outliers are:
    cubing the ranks puts half of them in the first eighth. `order` is as in `Survey`.
    """
    singles = plan.directions - 2
    places = torch.arange(singles, device=order.device).roll(plan.wide).to(cloud.size.dtype)
    if plan.shifts is not None:
        places = places + devices.moved(plan.shifts[:singles], places)
    ranks = ((places / singles) ** 3 * (cloud.size[:, 0] - 1)).long()
    picks = pad(order.gather(-1, ranks), (0, 2), value=-1)
    return picks[..., None] == torch.arange(order.shape[-1], device=order.device)


def _starts(cloud: Cloud, squares: Tensor, start_rows: Tensor, plan: Plan) -> Tensor:
    """The rows' pulls on each starting direction.

    The last two are waves over the rows' lengths, in which a cluster adds up while other rows
    cancel. No start depends on the axes, the order of the rows or any padding.
    """
    excess = cloud.less_average(squares)
    excess = excess / cloud.average(excess.abs()).clamp(min=TINY)
    starts = torch.cat([start_rows[:, :-2].to(excess.dtype), excess, excess.cos()], -2)
    if plan.shifts is None:
        return starts
    # Each start gains a wave of its own, about as long as a row.
    shifts = devices.moved(plan.shifts[: plan.directions], squares)
    return starts + torch.sin(math.tau * shifts[:, None] * (excess + 1)) / cloud.size.sqrt()


def _pulls(cloud: Cloud, scores: Tensor, plan: Plan) -> Tensor:
    """How hard each row pulls a direction, from its projection in deviations."""
    if plan.wide == plan.directions:
        return scores
    wide, tailed, skewed = scores.split_with_sizes([plan.wide, plan.tailed, plan.skewed], -2)
    # By Stein's lemma, this pull cancels out on Gaussian rows. Its bump reaches into the tails.
    squares = tailed.square()
    bump = torch.exp(squares / -4)
    tails = tailed * (cloud.average(bump * (1 - squares / 2)) - bump)
    # This one cancels out on symmetric rows, and points toward a long tail.
    skewness = -torch.exp(skewed.square() / -2)
    if not cloud.centred:
        skewness = cloud.less_average(skewness)
    return torch.cat([wide, tails, skewness], -2)


def _length(aim: Aim, least: Tensor | float) -> Tensor:
    return vector_norm(aim.directions, dim=-1, keepdim=True).clamp(min=least)


def _unit(aim: Aim, least: Tensor | float) -> Aim:
    length = _length(aim, least)
    return Aim(aim.pulls / length, aim.directions / length)


def _aim(cloud: Cloud, pulls: Tensor) -> Aim:
    pulls = cloud.about_centre(pulls)
    return Aim(pulls, cloud.summed(pulls))


def _own_products(cloud: Cloud, squares: Tensor, trace: Tensor) -> Tensor:
    """Each row's product with itself, as it was before centring.

    For n rows that are nearly orthogonal, centring turns a square q into `q (n - 2) / n` plus
    `1 / n` of the mean square, which is `trace / (n - 1)`.
    """
    if not cloud.centred:
        return squares
    n = cloud.size.clamp(min=3)
    return ((squares - trace / (n - 1)) * n / (n - 2)).clamp(min=0)


def _held_out(cloud: Cloud, aim: Aim, projections: Tensor, own: Tensor) -> Tensor:
    """Each row's projection on the direction without that row's own term.

    With many columns the own term would dominate, and any subset would look like a cluster.
    """
    return cloud.about_centre(projections.addcmul(aim.pulls, own, value=-1))


def _climbed(cloud: Cloud, pulls: Tensor, own: Tensor, trace: Tensor, plan: Plan) -> Aim:
    """From the starting `pulls`, in steps half way to where the rows pull. Full ones oscillate."""
    shortest, root_size = CANCELLED * trace.sqrt(), cloud.size.sqrt()
    # Odd tails may pull either way, and the nearer is taken. The other pulls keep their sign, so
    # that a faint one adds up over the steps.
    least_agreement = torch.ones_like(pulls[..., :1])
    least_agreement[:, plan.wide : plan.wide + plan.tailed] = -1

    aim = _unit(_aim(cloud, pulls), shortest)
    for _ in range(plan.steps):
        projections = _held_out(cloud, aim, cloud.along(aim.directions), own)
        deviations = cloud.ranks.norm(vector_norm(projections, dim=-1, keepdim=True)) / root_size
        new = _aim(cloud, _pulls(cloud, projections / deviations.clamp(min=TINY**0.5), plan))
        length = _length(new, shortest)
        if plan.tailed:
            agreement = (new.directions * aim.directions).sum(-1, keepdim=True)
            length = length.copysign(agreement.maximum(least_agreement))
        pulls = aim.pulls.addcdiv(new.pulls, length)
        aim = _unit(Aim(pulls, aim.directions.addcdiv(new.directions, length)), 1)
    return aim


def search(cloud: Cloud, lengths: Tensor, start_rows: Tensor, plan: Plan) -> Found:
    """Climb from several starts at once.

    `lengths` are the rows', `(batch, 1, n)`, and `start_rows` are as from `starting_rows`.
    """
    squares = lengths**2
    trace = cloud.average(squares).clamp(min=TINY)
    if cloud.points.shape[-1] == 1:
        return Found(torch.ones_like(trace), cloud.rows().mT, trace)
    own = _own_products(cloud, squares, trace)
    aim = _climbed(cloud, _starts(cloud, squares, start_rows, plan), own, trace, plan)

    # With an effective rank far below sqrt(n), no row can turn a direction much, and taking its
    # term out would only distort the tails.
    plain = cloud.about_centre(cloud.along(aim.directions))
    held_out = _held_out(cloud, aim, plain, own)
    rank = trace / cloud.average(held_out**2).clamp(min=TINY)
    projections = torch.lerp(plain, held_out, 1 / (1 + cloud.size.sqrt() / rank))

    # Where nothing turns a direction, it stays on its start. If that row is of an ordinary length,
    # it counts as no further out than the next.
    excused = start_rows & (squares < ORDINARY_SQUARE * trace)
    reach = projections.abs().masked_fill(excused, 0).amax(-1, keepdim=True)
    return Found(aim.directions, projections.clamp(-reach, reach), trace)


def survey(
    points: Tensor,
    kept: Tensor,
    centred: bool,
    plan: Plan,
    search: Callable[[Cloud, Tensor, Tensor, Plan], Found] = search,
) -> Survey:
    """`search` among the kept rows, and describe them along the directions found."""
    cloud = cloud_of(points, kept, centred)
    lengths = cloud.lengths()
    order = descending_order(lengths[:, 0].where(kept, -1))
    directions, projections, trace = search(cloud, lengths, starting_rows(cloud, order, plan), plan)
    summary = _summary(projections, kept, cloud.weights)
    return Survey(cloud.centre, directions, projections, *summary, trace, order)


def without_dropped(seen: Survey, kept: Tensor) -> Survey:
    """The same directions, with the statistics of the rows that are still kept."""
    medians, deviations, variances = _summary(seen.projections, kept, weights_of(kept, seen.trace))
    return seen._replace(medians=medians, deviations=deviations, variances=variances)


def _summary(projections: Tensor, kept: Tensor, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    ordered = ascending(projections.where(kept[:, None], math.inf))
    quarters = torch.arange(1, 4, device=kept.device) * count(kept)[:, None] // 4
    quartiles = ordered.gather(-1, quarters.expand(-1, ordered.shape[1], -1))
    lower, medians, upper = quartiles.nan_to_num(0, 0).chunk(3, -1)
    variances = projections**2 @ weights
    return medians, torch.minimum((upper - lower) / (2 * GAUSSIAN_MAD), variances.sqrt()), variances
