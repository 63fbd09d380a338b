"""The paper's covariance: the matrix in the set (7) whose worst gap to the MADs is least.

Gaps are those of the display after (7), over its constant 0.6745, which makes them differences of
standard deviations.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_robust._backend import linalg
from torch_robust._filter.budget import count
from torch_robust._median.median import GAUSSIAN_MAD
from torch_robust._minimax.constraints import admit, tune
from torch_robust._minimax.descent import Pool, Schedule, descend, recomputed
from torch_robust._minimax.medians import drawn_medians, median_of
from torch_robust._minimax.scaled import Scaled, scaled_rows
from torch_robust._minimax.search import best_candidate, split_noise, unit

KERNEL_WIDTH = 0.3  # rows this close to the MAD, relative to it, steer the search
# The absolute value is softened over this many widths of the maximum. Their curvatures then sum to
# at most 4/3 of what the step size assumes, which is where Nesterov's descent stays stable.
ROUNDED = 3
# Directions with less than this share of the top variance move in proportion to their own spread.
# The objective hardly sees them, and would otherwise fill them with the noise of the large ones.
SLIGHT = 0.02
# Longer than the mean's, since the softened absolute value slows the descent.
COV_SCHEDULE = (0.2, 12), (0.1, 12), (0.1, 12)


def _deviations(along: Tensor, drawn: Tensor) -> Tensor:
    """sqrt(theta^T Gamma theta) for every theta = v + g, from the rows v L and g L."""
    squares = along.square().sum(-1, keepdim=True) + drawn.square().sum(-1)[:, None]
    return squares.baddbmm(along, 2 * drawn.mT).clamp(min=torch.finfo(along.dtype).eps ** 2).sqrt()


def _axes_of_change(factor: Tensor) -> Tensor:
    """The factor's axes, of length near 1 but where its variance is SLIGHT."""
    gram = factor.mT @ factor
    damping = SLIGHT * linalg.top_eigenvalue(gram) + torch.finfo(gram.dtype).eps ** 2
    return linalg.divided(linalg.cholesky(gram + damping * linalg.identity(gram)), factor.mT).mT


def _slopes(along: Tensor, drawn: Tensor, mads: Tensor, softness: Tensor) -> Tensor:
    """The softened objective's gradient in the rows v L, and below them in the rows g L."""
    deviations = _deviations(along, drawn)
    gaps = (deviations - mads) / softness
    absolute = (gaps**2 + ROUNDED**2).sqrt()
    weights = absolute.mean(-1, keepdim=True).softmax(1) / drawn.shape[1]
    pulls = weights * gaps / (absolute * deviations)
    by_along = pulls.sum(2, keepdim=True) * along + pulls @ drawn
    return torch.cat([by_along, pulls.sum(1)[..., None] * drawn + pulls.mT @ along], 1)


class CovProblem(NamedTuple):
    """A `Problem` whose candidate is a factor L of the paper's Gamma = L L^T, `(batch, m, m)`."""

    scaled: Scaled
    draws: Tensor  # (batch, draws, m): theta - v

    def schedule(self) -> Schedule:
        return COV_SCHEDULE

    def targets(self, directions: Tensor) -> Tensor:
        """Med |<x_i, theta>| over 0.6745, for every draw."""
        points, usable = self.scaled.points, self.scaled.usable
        return drawn_medians(points, usable, directions, self.draws, absolute=True) / GAUSSIAN_MAD

    def losses(self, pool: Pool, candidate: Tensor) -> Tensor:
        deviations = _deviations(pool.directions @ candidate, self.draws @ candidate)
        return (deviations - pool.targets).abs().mean(-1, keepdim=True)

    def lower(self, pool: Pool, candidate: Tensor, softness: Tensor, steps: int) -> Tensor:
        """Descends on the `change` in `candidate + axes @ change`."""
        axes = _axes_of_change(candidate)
        vectors, parts = torch.cat([pool.directions, self.draws], 1), [pool.directions.shape[1]]
        images, moves = vectors @ candidate, vectors @ axes
        reach = _deviations(*moves.tensor_split(parts, 1)).square().mean(-1, keepdim=True)
        size = softness / reach.amax(1, keepdim=True)

        def gradient(change: Tensor, images: Tensor, moves: Tensor, *rest: Tensor) -> Tensor:
            return moves.mT @ _slopes(*(images + moves @ change).tensor_split(parts, 1), *rest)

        def step(change: Tensor) -> Tensor:
            return size * recomputed(gradient, change, images, moves, pool.targets, softness)

        return candidate + axes @ descend(step, torch.zeros_like(axes), steps)

    def ascent(self, directions: Tensor, candidate: Tensor) -> Tensor:
        """Widen the gap between the MAD and the candidate's deviation, whichever is larger."""
        points, usable = self.scaled.points, self.scaled.usable
        projections, along = directions @ points.mT, directions @ candidate
        mads = median_of(projections.abs(), usable) + torch.finfo(points.dtype).eps
        scores = projections / mads
        middling = (-(((scores.abs() - 1) / KERNEL_WIDTH) ** 2) / 2).where(usable, -torch.inf)
        by_mad = middling.softmax(-1) * scores.clamp(-1, 1) @ points / GAUSSIAN_MAD
        slopes = by_mad - unit(along) @ candidate.mT
        return slopes * (mads / GAUSSIAN_MAD - along.norm(dim=-1, keepdim=True)).sign()


def _start(scaled: Scaled) -> Tensor:
    """A factor of the trusted rows' second moments, in the widest dtype."""
    columns = scaled.points.mT.to(scaled.unit.dtype) * scaled.trusted
    return linalg.gram_factor(columns @ columns.mT / count(scaled.trusted).clamp(min=1))


def solve_cov(
    x: Tensor,
    usable: Tensor,
    kept: Tensor,
    beta: Tensor,
    noise: Tensor,
    eps: float,
    directions: Tensor | None,
) -> tuple[Tensor, Tensor, Tensor]:
    """For rows of mean zero: the estimate, the largest gap found, and the directions."""
    scaled = scaled_rows(x, usable, kept, centred=False)
    draws, noise = split_noise(scaled, noise, beta)
    problem, start = CovProblem(scaled, draws), _start(scaled)
    if x.shape[-1] == 1:  # smoothing only rescales the values, so the MAD has no gap at all
        factor = median_of(scaled.points.mT.abs(), usable) / GAUSSIAN_MAD
        pool = Pool(torch.ones_like(factor), factor * (1 + draws.mT).abs())
    else:
        factor, pool = best_candidate(problem, scaled, start.to(draws.dtype), noise, directions)

    factor = scaled.from_basis(factor.mT.to(start.dtype)).mT
    factor = admit(tune(scaled, start, eps), factor)
    losses = problem.losses(pool, scaled.into_basis(factor.mT.to(draws.dtype)).mT)
    factor, gap = scaled.unit * factor, (scaled.unit * losses).amax((-2, -1))
    return factor @ factor.mT, gap, pool.directions
