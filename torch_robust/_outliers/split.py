"""Find the group of rows whose mean is least likely to lie where it does. No gradients.

A cluster of outliers stretches the covariance toward itself, and so looks near. But it then makes
up nearly all the variance along that direction, which Wilks's statistic measures in any units and
under any correlations. Its distribution is known at any sample size.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torch_robust._backend.devices import TINY
from torch_robust._backend.sorting import ascending, descending_order
from torch_robust._filter.budget import count

SEEDS = 32  # rows to start from, evenly spaced in length, so that any sizeable cluster has one
# Turns of a direction toward its group's mean; later ones change few rows. For the first half of
# them, a twin of each start takes as many rows as it may, since part of a loose group is no group.
TURNS = 8
# At most this share of Gaussian samples has a suspected group, and this a sure one. The second is
# small enough to leave the false-alarm rate alone.
SUSPECTED, SURE = 0.25, 0.005
WHOLE = 1 - 1e-9  # all of the variance, but for rounding
# The climb looks at no more rows than these, evenly spaced in length. Its result is tested on all.
SEARCHED, SEARCHED_PER_COLUMN = 512, 8


class Group(NamedTuple):
    """Masks `(batch, n)`, which hold the group or nothing."""

    suspected: Tensor
    sure: Tensor


class _Odds(NamedTuple):
    """What the chance of a group of k rows depends on, for k from 1 along the last dimension."""

    a: Tensor
    b: Tensor
    pairs: Tensor  # of one row in the group and one outside
    prior: Tensor  # minus the logarithm of the chance's constant factor; -inf where k is barred


def _log_beta(a: Tensor, b: Tensor) -> Tensor:
    return a.lgamma() + b.lgamma() - (a + b).lgamma()


def _odds(rows: Tensor, room: Tensor, most: int, white: Tensor) -> _Odds:
    d, room = white.shape[-1], room[:, None]
    size, k = (
        count(rows)[:, None].to(white.dtype),
        torch.arange(1, most + 1, device=white.device, dtype=white.dtype),
    )
    # The share of variance left within the two groups has a Beta(a, b) distribution.
    a, b = ((size - d - 1) / 2).clamp(min=TINY), torch.full_like(size, d / 2)
    rest = (size - k).clamp(min=1)
    # The logarithm of the number of groups of k rows, times the number of sizes tried.
    choices = ((room - 1).clamp(min=1) / (size + 1)).log() - _log_beta(k + 1, rest + 1)
    allowed = (k > 1) & (k <= room) & (size > d + 2)
    return _Odds(a, b, k * rest, (a.log() + _log_beta(a, b) - choices).where(allowed, -math.inf))


def _groups_along(
    directions: Tensor, white: Tensor, rows: Tensor, odds: _Odds, sizes: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """The least likely group at each direction's end, and minus the logarithm of its chance.

    Where `sizes` is positive, the group has that many rows.
    """
    along = (normalize(directions, dim=-1) @ white.mT).masked_fill_(~rows[:, None], -math.inf)
    top = ascending(along)[..., -odds.pairs.shape[-1] :].flip(-1)
    between = (top.clamp(min=0).cumsum(-1).square_() / odds.pairs).clamp_(TINY, WHOLE)
    # Beta's lower tail, by its leading term; where d is large that holds only far out.
    usual = odds.b / (odds.a + odds.b)
    tail = odds.a * (-between).log1p() + (odds.b - 1) * between.maximum(usual).log()
    evidence, last = (odds.prior - tail).max(-1, keepdim=True)
    if sizes is not None:
        last = last.where(sizes <= 0, sizes - 1)
    return along >= top.gather(-1, last), evidence


def _best_direction(white: Tensor, rows: Tensor, room: Tensor, most: int) -> Tensor:
    """`(batch, 1, d)`, climbing from single rows. The `rows` come first, in order of length."""
    odds, starts = _odds(rows, room, most, white), torch.arange(2 * SEEDS, device=white.device)
    directions = white.take_along_dim((starts // 2 * count(rows) // SEEDS)[..., None], -2)
    twins = (starts % 2 * room)[..., None]
    for turn in range(TURNS):
        sizes = twins if turn < TURNS // 2 else None
        members, evidence = _groups_along(directions, white, rows, odds, sizes)
        directions = members.to(white.dtype) @ white
    return directions.take_along_dim(evidence.argmax(-2, keepdim=True), -2)


def shifted_group(white: Tensor, rows: Tensor, room: Tensor, most: int) -> Group:
    """Up to `room` of the `rows`. `white` has zero mean and unit covariance over them."""
    n, d = white.shape[-2:]
    white, size = white.where(rows[..., None], 0), count(rows).clamp(min=1)
    order = descending_order(torch.linalg.vector_norm(white, dim=-1).where(rows, -1))
    few = min(n, max(SEARCHED, SEARCHED_PER_COLUMN * d))
    picks = order.gather(-1, torch.arange(few, device=white.device) * size.clamp(min=few) // few)
    direction = _best_direction(
        white.take_along_dim(picks[..., None], -2),
        rows.gather(-1, picks),
        room * size.clamp(max=few) // size,
        min(most, few // 2),
    )
    odds = _odds(rows, room, most, white)
    members, _ = _groups_along(direction, white, rows, odds)
    members, evidence = _groups_along(members.to(white.dtype) @ white, white, rows, odds)
    members, chance = members[:, 0] & rows, (-evidence[:, 0]).exp()
    return Group(members & (chance < SUSPECTED), members & (chance < SURE))
