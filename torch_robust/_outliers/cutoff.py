"""The distance that a clean row passes with a given chance. No gradients.

Distances and row masks are `(batch, n)`, and results `(batch, 1)`.
"""

import math
from statistics import NormalDist
from typing import NamedTuple

import torch
from torch import Tensor

from torch_robust._backend.devices import TINY
from torch_robust._backend.sorting import ascending
from torch_robust._filter.apart import ERRORS
from torch_robust._filter.budget import FIXED_POINT, count, drop
from torch_robust._outliers.metric import Fitted

# A row is trusted up to these normal scores. The first, one row in 740, holds where the distances
# are as steady as a Gaussian's. The second, one in 100,000, holds where their variance is UNSTEADY
# times that: long honest tails are then likely.
STRICT, LAX, UNSTEADY = 3.0, 4.3, 1.5
ADMISSIONS = 3  # rounds; with more, the trusted rows creep into a near cluster
SLACK = 1 + 1e-5  # rows that tie at a cutoff must pass it, however they are rounded
MOST_SKEW = 1.0  # one far row among the trusted would otherwise excuse itself


def normal_score(level: float) -> float:
    return -NormalDist().inv_cdf(level)


def student_quantile(score: Tensor | float, freedom: Tensor) -> Tensor:
    """Student's t at the same chance as a normal `score`, by a transformation to near normality."""
    rate = (freedom - 1.5) / (freedom - 1) ** 2
    exponent = (score**2 * rate).clamp(min=TINY)
    return score * (freedom * rate * exponent.expm1() / exponent).sqrt()


def _mean(values: Tensor, rows: Tensor) -> Tensor:
    return values.where(rows, 0).sum(-1, keepdim=True) / count(rows).clamp(min=1)


class Law(NamedTuple):
    """The distribution of squared distances, by the moments of `log1p(squares / unit) ** (1 / 3)`.

    The logarithm takes off the heavy tail that an estimated covariance adds (Bartlett), and the
    cube root makes what is left nearly normal (Wilson and Hilferty).
    """

    size: Tensor
    average: Tensor  # of the squares
    unit: Tensor
    mean: Tensor
    deviation: Tensor
    skew: Tensor  # positive, less half its standard error

    @staticmethod
    def of(squares: Tensor, rows: Tensor, fitted: Tensor) -> "Law":
        """From the `rows`, under a metric that was `fitted` in so many directions."""
        size, average = count(rows).clamp(min=2).double(), _mean(squares, rows).clamp(min=TINY)
        unit = average * size / fitted.clamp(min=TINY)
        scores = (squares / unit).log1p() ** (1 / 3)
        mean = _mean(scores, rows)
        deviation = _mean((scores - mean).square(), rows).sqrt()
        skew = _mean(((scores - mean) / deviation.clamp(min=TINY)) ** 3, rows)
        skew = (skew - (6 / size).sqrt() / 2).clamp(0, MOST_SKEW)
        return Law(size, average, unit, mean, deviation, skew)

    def bound(self, score: Tensor | float, skewed: Tensor | float, own: bool = False) -> Tensor:
        """The square at a normal `score`: for a new row, or for one of the law's `own` rows.

        `skewed` is the share of the skew to allow for.
        """
        t = student_quantile(score, (self.size - 2).clamp(min=2))
        t = t + skewed * self.skew * (score**2 - 1) / 6  # Cornish and Fisher's first term
        if own:  # such a row has pulled the mean and the deviation toward itself (Thompson)
            t = t * ((self.size - 1) / (self.size - 2 + t.square()).clamp(min=TINY)).sqrt()
        else:
            t = t * ((self.size + 1) / (self.size - 1)).sqrt()
        square = self.unit * ((self.mean + t * self.deviation).clamp(min=0) ** 3).expm1()
        # Markov's inequality is the tighter for a handful of rows. Two are always equally far.
        chance = torch.special.ndtr(-score * torch.ones_like(square))
        return SLACK * square.where(self.size > 2, math.inf).minimum(self.average / chance)


def unsteadiness(measured: Fitted, rows: Tensor) -> Tensor:
    """From 0, if the `rows`' distances vary no more than Hotelling's, to 1 if far more."""
    size, roots = count(rows).clamp(min=1).double(), measured.squares ** (1 / 3)
    found = _mean(roots.square(), rows) / _mean(roots, rows).square().clamp(min=TINY) - 1
    own = 2 / (9 * measured.metric.scale.shape[-1])
    estimated = measured.fitted / (size - measured.fitted).maximum(size / 2)
    expected = own / (1 - own) * (1 + estimated)
    excess = (found / expected).clamp(min=TINY).log() - ERRORS * (2 / size).sqrt()
    return (excess / math.log(UNSTEADY)).clamp(0, 1)


def trusted_rows(
    measured: Fitted, rows: Tensor, support: Tensor, foreign: Tensor, room: Tensor
) -> Tensor:
    """All but at most `room` of the `rows`: a forward search, outward from the nearest.

    A `foreign` group was tested against a Gaussian, so it is barred only if the rest could be one.
    """
    squares = measured.squares
    core = drop(rows, squares, room)
    doubt = unsteadiness(measured, core | support)
    score, barred = STRICT + doubt * (LAX - STRICT), foreign & (doubt < 1)
    trusted = (core | support & (doubt < 1)) & ~barred
    for _ in range(ADMISSIONS):
        limit = Law.of(squares, trusted, measured.fitted).bound(score, skewed=0)
        trusted = drop(rows, squares.where(barred | (squares > limit.maximum(score**2)), 0), room)
    return trusted


def conformal_cutoff(distances: Tensor, rows: Tensor, level: float) -> Tensor:
    """The least of the `rows`' distances that one more row like them passes with chance <= level.

    It is inf where there are too few rows for that.
    """
    above = (count(rows) + 1) * math.ceil(level * 2**FIXED_POINT) // 2**FIXED_POINT
    ordered = SLACK * ascending(distances.where(rows, 0))
    last = ordered.shape[-1] - 1
    return ordered.gather(-1, (last + 1 - above).clamp(0, last)).where(above > 0, math.inf)


def _least_cutoff(columns: Tensor, others: Tensor, level: float) -> Tensor:
    """The square that some one of so many Gaussian `columns` passes with the chance `level`.

    Each has its mean and deviation from `others` rows, so it follows Student's law, or Cauchy's.
    """
    tail, others = level / (2 * columns), others.clamp(min=1)
    student = student_quantile(-torch.special.ndtri(tail), (others - 1).clamp(min=2))
    return student.where(others > 2, 1 / torch.tan(math.pi * tail)) ** 2 * (1 + 1 / others)


def cutoffs(
    measured: Fitted, trusted: Tensor, support: Tensor, level: float
) -> tuple[Tensor, Tensor]:
    """The squared cutoffs for new rows, `(batch, 1)`, and for the fit's own, `(batch, n)`."""
    squares = measured.squares
    law = Law.of(squares, trusted, measured.fitted)
    # A Gaussian's own scores are skewed in few columns, but their short tails offset half of that.
    skewed = (1 + unsteadiness(measured, trusted)) / 2
    # The law may overshoot a tail that ends abruptly, and sees too little spread in a handful of
    # distances, or in tied ones.
    most = conformal_cutoff(squares, trusted, level / 2)
    columns = law.average.clamp(1, measured.metric.scale.shape[-1])
    others = count(support).double()
    least_new, least_own = (
        _least_cutoff(columns, others - left, level) for left in (0, support.int())
    )
    # A row that passes a cutoff beyond STRICT has been left out of the law, like a new one.
    score = normal_score(level)
    new, own = (law.bound(score, skewed, own) for own in (False, score < STRICT))
    return new.minimum(most).maximum(least_new), own.minimum(most).maximum(least_own)
