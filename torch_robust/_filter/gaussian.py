"""The tests that assume Gaussian honest rows, and the rows that they suspect. No gradients."""

import math
from statistics import NormalDist
from typing import NamedTuple

import torch
from torch import Tensor

from torch_robust._backend import devices
from torch_robust._backend.devices import TINY
from torch_robust._backend.sorting import ascending
from torch_robust._filter.apart import CHANCE, ERRORS, NEIGHBOURS, student_limit
from torch_robust._filter.budget import count
from torch_robust._filter.cloud import weights_of
from torch_robust._filter.frame import Frame
from torch_robust._filter.search import Survey
from torch_robust._median.closed_form import blurred_mad_variance, blurred_median

# The chance that one test of one group of Gaussian rows fires. A sample meets a hundred or so
# independent ones, so about one clean sample in fifty loses a row.
FALSE_ALARM = 2e-4
LAST_SCORE = 5.0  # soon after, float32 rounds a Gaussian's tail to zero, which would be proof
# beta over the estimated effective rank. Less smoothing means less bias, and the paper allows up
# to 10.
BETA_FACTOR = 9
FROM_QUANTILE = 2  # Newton's steps from the plain quantile, which is within a fraction of the blur
# The standard error of a Gaussian sample's median less its mean, in those of the mean.
MEDIAN_ERROR = math.sqrt(math.pi / 2 - 1)
# The standard error of a Gaussian sample's squared MAD less its variance, times sqrt(n).
MAD_ERROR = 1.85
WIDE = 2  # directions that follow variance


class Gaps(NamedTuple):
    """How a plain statistic exceeds the paper's smoothed one, along each of k directions."""

    surplus: Tensor  # (batch, k, n), each row's part; the gap is their average
    allowance: Tensor  # (batch, k, 1), the gap that chance explains


def caution(size: Tensor) -> Tensor:
    """The factor by which a deviation from so few rows may be too small: Student over Gauss."""
    return student_limit(size - 2) / math.sqrt(-2 * math.log(CHANCE))


def crowded(scores: Tensor, kept: Tensor, room: Tensor, most: int) -> Tensor:
    """Flag the rows in tails that hold far more of them than a standard normal's would.

    `scores` are `(batch, k, n)`. The evidence against a tail of k rows is the log-likelihood ratio
    of Poisson counts, and Chernoff's bound turns it into a chance. The spread is only roughly
    known, so nothing under twice the expected count is evidence. A search can line up a few rows
    of any sample, so those are none either.
    """
    if most < NEIGHBOURS:
        return torch.zeros_like(kept)
    scores = scores * kept[:, None]
    ordered = ascending(scores)
    edge = torch.cat([ordered[..., -most:].flip(-1), -ordered[..., :most]], 1)
    k = torch.arange(1, most + 1, device=edge.device, dtype=edge.dtype)
    beyond = torch.special.ndtr(-edge.clamp(max=LAST_SCORE))
    expected = (count(kept)[:, None] * beyond).clamp(min=TINY)
    possible = (k > 2 * expected) & (k >= NEIGHBOURS) & (k <= room[:, None])
    if devices.surely_none(possible):
        return torch.zeros_like(kept)
    evidence = k * (k / expected).log() - k + expected
    strongest, place = evidence.where(possible, 0).max(-1, keepdim=True)
    limit = edge.gather(-1, place).where(strongest > -math.log(FALSE_ALARM), math.inf)
    upper, lower = limit.chunk(2, 1)
    return ((scores >= upper) | (-scores >= lower)).any(1)


def trimmed(surplus: Tensor, allowance: Tensor, most: int) -> Tensor:
    """Flag the rows of largest `surplus`, without which its sum is as near to zero as it gets.

    None are flagged while that sum is within the `allowance`.
    """
    total = surplus.sum(-1, keepdim=True)
    largest = ascending(surplus)[..., -most:].flip(-1)
    wanted = (largest.cumsum(-1) - largest / 2 < total) & (total > allowance)
    edge = largest.where(wanted, math.inf).amin(-1, keepdim=True)
    return surplus >= edge.clamp(min=TINY)


def kept_variance(share: float) -> float:
    """What is left of a Gaussian's variance when its outer `share` is moved to the centre."""
    edge = -NormalDist().inv_cdf(max(share / 2, TINY))
    return 1 - share - 2 * edge * NormalDist().pdf(edge)


def tuned_beta(frame: Frame, kept: Tensor, seen: Survey, beta: float | None) -> Tensor:
    """`beta` if given; else a multiple of the effective rank. `(batch, 1, 1)`.

    The multiple leaves room for an attack that flattens the top eigenvalue, and for twice the
    rank's own relative error of 2 / sqrt(n).
    """
    trace = seen.trace
    if beta is not None:
        return torch.full_like(trace, beta)
    size = count(kept)[:, None].clamp(min=1).to(trace.dtype)
    rank = seen.rank.clamp(1, frame.columns)
    tuned = BETA_FACTOR * kept_variance(frame.eps) * rank / (1 + 4 / size.sqrt())
    return tuned.round().clamp(min=BETA_FACTOR)  # no effective rank is below 1


def blur_of(seen: Survey, beta: Tensor) -> Tensor:
    """The deviation of the noise that smoothing adds to a projection."""
    return (seen.trace / beta).sqrt().clamp(min=TINY**0.5)


def _from_medians(seen: Survey, weights: Tensor, blur: Tensor) -> Tensor:
    """Each projection less the smoothed median along its direction, by the rows' `weights`."""
    medians = blurred_median(seen.projections, weights.mT, blur, seen.medians, FROM_QUANTILE)
    return seen.projections - medians


def median_gaps(seen: Survey, rows: Tensor, blur: Tensor) -> Gaps:
    """How far the mean lies from the smoothed median, to whichever side that is."""
    weights, size = weights_of(rows, blur), count(rows)[:, None].to(blur.dtype)
    offsets = _from_medians(seen, weights, blur)
    side = (offsets @ weights).sign()
    # Smoothing draws the median toward the mean, which shrinks a gap and its noise alike.
    shrunk = seen.variances / (seen.variances + blur**2)
    sampling = ERRORS * shrunk * seen.variances.sqrt()
    # A search adds up the noise of all directions, and about half survives holding rows out.
    selection = (seen.trace / (4 * seen.searched)).sqrt()
    # Both the gap and the spread that it is measured in are unsteady with few rows.
    return Gaps(
        side * offsets, MEDIAN_ERROR * (sampling + selection) * caution(size) ** 2 / size.sqrt()
    )


def median_disagreement(seen: Survey, rows: Tensor, blur: Tensor) -> Tensor:
    weights = weights_of(rows, blur)
    return (_from_medians(seen, weights, blur) @ weights).abs()


def _squares_and_targets(
    seen: Survey, rows: Tensor, blur: Tensor, centred: bool
) -> tuple[Tensor, Tensor]:
    """The squared projections, and the variance that the smoothed MAD of the `rows` implies."""
    offsets, weights = seen.projections, weights_of(rows, blur)
    if centred:
        offsets = offsets - offsets @ weights
    guess = seen.deviations**2 + (0 if centred else seen.medians**2)
    return offsets**2, blurred_mad_variance(offsets, weights.mT, blur, guess, FROM_QUANTILE)


def mad_gaps(seen: Survey, rows: Tensor, blur: Tensor, centred: bool) -> Gaps:
    """How far the variance exceeds what the smoothed MAD implies."""
    squares, targets = _squares_and_targets(seen, rows, blur, centred)
    variances, size = squares @ weights_of(rows, blur), count(rows)[:, None].to(blur.dtype)
    # The caution is the mean's, squared for a variance.
    sampling = ERRORS * (variances * targets).sqrt() * caution(size) ** 4
    noise = seen.trace / seen.searched
    selection = (variances.amax(1, keepdim=True) * noise).sqrt().expand_as(sampling).clone()
    selection[:, :WIDE] = noise / size.sqrt()  # those were not picked for their gaps
    return Gaps(squares - targets, MAD_ERROR * (sampling + selection) / size.sqrt())


def mad_disagreement(seen: Survey, rows: Tensor, blur: Tensor, centred: bool) -> Tensor:
    squares, targets = _squares_and_targets(seen, rows, blur, centred)
    return ((squares @ weights_of(rows, blur)).sqrt() - targets.sqrt()).abs()
