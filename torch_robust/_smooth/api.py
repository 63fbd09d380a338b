"""The smooth mean and covariance of checked samples, in plain torch operations."""

import math
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from typing import NamedTuple

import torch
from torch import Tensor

from torch_robust._backend import devices
from torch_robust._backend.batching import in_blocks, map_tensors
from torch_robust._backend.devices import widest_dtype
from torch_robust._backend.gram import Gram
from torch_robust._backend.memory import how_many_fit, sizes_known
from torch_robust._backend.ranks import ALONE
from torch_robust._filter.draw import WORD, random_words
from torch_robust._filter.frame import finite_majority, span_frame
from torch_robust._smooth.rows import Placed, Rows, in_their_span, placed
from torch_robust._smooth.steps import (
    COV_DIRECTIONS,
    COV_ROUNDS,
    Weighed,
    cov_weights,
    mean_weights,
)

# What the steps hold at once: values for each cell, for each row, and matrices of the smaller side.
CELL_COPIES, MEAN_PROFILES, COV_PROFILES, MATRICES = 3, 20, 60, 4


class Smoothed(NamedTuple):
    """Fields lead with the sample's batch dimensions. Estimates are NaN without usable rows."""

    location: Tensor  # in at least 32 bits
    covariance: Tensor  # in the widest dtype; it has no entries for a mean
    inliers: Tensor  # the rows that keep over half of their weight
    beta: Tensor
    disagreement: Tensor


def usable_rows(x: Tensor, mask: Tensor | None) -> Tensor:
    """The real and finite rows; none where they are not most of the real ones."""
    with devices.no_autocast(x):  # half of a row's mean cannot overflow, and takes one pass
        halves = x.detach() @ x.new_full(x.shape[-1:], 0.5 / x.shape[-1])
    return finite_majority(halves.abs() < math.inf, mask)


def _results(at: Placed, weighed: Weighed, covariance: Tensor) -> Smoothed:
    rows, origin, unit = at
    kept, beta, gap = weighed
    location = 2 * (origin + unit * rows.centre(rows.shares(rows.weights * kept)))
    diagnostics = (value.detach()[:, 0, 0] for value in (beta, 2 * unit * gap))
    return Smoothed(
        location[:, 0], covariance, ((kept > 0.5) & (rows.weights > 0))[:, 0], *diagnostics
    )


def mean_of(given: Rows, eps: float, beta: float | None) -> Smoothed:
    with devices.no_autocast(given.points):
        at = placed(given)
        return _results(at, mean_weights(in_their_span(at.rows), eps, beta), at.unit[:, :0])


def _probes(points: Tensor, shifts: Tensor | None) -> Iterator[Tensor]:
    """Projections on scrambled directions, which are the same in every call without `shifts`."""
    key = torch.arange(2, device=points.device) if shifts is None else (shifts[:2] * WORD).long()
    shape = COV_ROUNDS, COV_DIRECTIONS, points.shape[-1]
    directions = random_words(key, math.prod(shape)).view(shape).to(points.dtype) / WORD - 0.5
    for some in directions.unbind():
        yield some @ points.mT


def cov_of(given: Rows, eps: float, beta: float | None, shifts: Tensor | None) -> Smoothed:
    with devices.no_autocast(given.points):
        rows, _, unit = at = placed(given)
        weighed = cov_weights(in_their_span(rows), eps, beta, _probes(rows.points, shifts))
        weights, wide = rows.weights * weighed.kept, widest_dtype(unit)
        shares = rows.shares(weights)
        scatter = rows.scatter(rows.centre(shares).to(wide), shares)
        if rows.centred:  # Bessel's correction, which is n / (n - 1) if no weight was lost
            size = rows.ranks.total(weights.sum(-1, keepdim=True))
            scatter = scatter / (1 - rows.total(weighed.kept, shares) / size).clamp(min=1 / 4)
        return _results(at, weighed, scatter * (2 * unit.to(wide)) ** 2)


def _batched(
    estimate: Callable[[Rows], Smoothed], x: Tensor, weights: Tensor, centred: bool, profiles: int
) -> Smoothed:
    """For any batch dimensions. A large batch goes in blocks."""

    def block(x: Tensor, weights: Tensor) -> Smoothed:
        return estimate(Rows(x, weights[:, None], centred, ALONE))

    (n, d), batch = x.shape[-2:], x.shape[:-2]
    working = n * (CELL_COPIES * d + profiles) + MATRICES * min(n, d) ** 2 if sizes_known(x) else 0
    solve = in_blocks(block, how_many_fit(4 * working, x.nbytes)) if working else block
    plain = devices.in_numpy(x) and not (x.requires_grad or weights.requires_grad)
    with devices.solving(x) if plain else nullcontext():
        found = solve(x.reshape(batch.numel(), n, d), weights.reshape(batch.numel(), n))
    return map_tensors(lambda value: value.reshape(batch + value.shape[1:]).clone(), found)


def smooth_mean(x: Tensor, weights: Tensor, eps: float, beta: float | None) -> Smoothed:
    """For samples `(*batch, n, d)` and their rows' weights or flags, `(*batch, n)`."""
    return _batched(lambda rows: mean_of(rows, eps, beta), x, weights, True, MEAN_PROFILES)


def smooth_cov(
    x: Tensor, weights: Tensor, eps: float, beta: float | None, shifts: Tensor | None, centred: bool
) -> Smoothed:
    """As `smooth_mean`. `shifts` vary the directions that the search starts from."""
    return _batched(lambda rows: cov_of(rows, eps, beta, shifts), x, weights, centred, COV_PROFILES)


def smooth_weights(gram: Gram, origin: Tensor, eps: float, beta: float | None) -> Tensor:
    """The smooth mean's weights `(n,)`, from the rows' Gram matrix.

    That has no columns to take medians of, so the rows' sum by the weights `origin` stands in.
    """
    one = Gram(gram.products[None], gram.units[None])
    frame = span_frame(one, None, 0, len(origin), gram.products.dtype)
    rows = Rows(frame.points - origin @ frame.points, frame.usable[:, None], centred=True)
    return rows.shares(rows.weights * mean_weights(rows, eps, beta).kept)[0, 0]
