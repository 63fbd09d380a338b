"""The paper's mean, equation (2): the point whose worst gap to a smoothed median is least."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_robust._backend.devices import TINY, at_least_float32
from torch_robust._minimax.descent import Pool, Schedule, descend
from torch_robust._minimax.medians import drawn_medians, median_of
from torch_robust._minimax.scaled import Scaled, scaled_rows
from torch_robust._minimax.search import best_candidate, split_noise

# A pool leaves most of a large sphere free. A longer descent would wander there, to fit its noise.
MEAN_SCHEDULE = (0.2, 7), (0.1, 7), (0.1, 7)
# Columns with less than this share of the widest one's spread stay at the start. The objective
# hardly sees them, and would otherwise fill them with the noise of the wide ones.
NARROW = 0.01


class MeanProblem(NamedTuple):
    """A `Problem` whose candidate is the paper's nu, `(batch, 1, m)`."""

    scaled: Scaled
    draws: Tensor  # (batch, draws, m); the paper's xi are their products with the rows
    blur: Tensor  # (batch, 1, n), the deviation of a row's xi from the middle row's

    def schedule(self) -> Schedule:
        return MEAN_SCHEDULE

    def targets(self, directions: Tensor) -> Tensor:
        """SmoothMed, the display before (2)."""
        points, usable = self.scaled.points, self.scaled.usable
        return drawn_medians(points, usable, directions, self.draws, absolute=False).mean(-1, True)

    def losses(self, pool: Pool, candidate: Tensor) -> Tensor:
        return (pool.targets - pool.directions @ candidate.mT).abs()

    def lower(self, pool: Pool, candidate: Tensor, softness: Tensor, steps: int) -> Tensor:
        directions, medians = (torch.cat([part, -part], 1) for part in pool)

        def step(point: Tensor) -> Tensor:  # the curvature is at most 1 / softness
            gaps = medians.mT - point @ directions.mT
            return -softness * ((gaps / softness).softmax(-1) @ directions)

        return descend(step, candidate, steps)

    def ascent(self, directions: Tensor, candidate: Tensor) -> Tensor:
        """A smoothed median's gradient is the mean of the rows that are likely to be middle."""
        points, usable = self.scaled.points, self.scaled.usable
        projections = directions @ points.mT
        medians = median_of(projections, usable)
        z = (projections - medians) / self.blur
        middling = (-self.blur.log() - z**2 / 2).where(usable, -torch.inf).softmax(-1)
        return (middling @ points - candidate) * (medians - directions @ candidate.mT).sign()


def solve_mean(
    x: Tensor, usable: Tensor, kept: Tensor, beta: Tensor, noise: Tensor, directions: Tensor | None
) -> tuple[Tensor, Tensor, Tensor]:
    """The estimate, the largest gap found, and the directions."""
    if x.shape[-1] == 1:  # smoothing only rescales the values, so the median has no gap at all
        median = median_of(x.mT.to(at_least_float32(x.dtype)), usable)
        return median[:, 0], 0 * median[:, 0, 0], torch.ones_like(median)

    scaled = scaled_rows(x, usable, kept)
    draws, noise = split_noise(scaled, noise, beta)
    squares = scaled.points.detach().square().sum(-1)[:, None]
    blur = ((squares + median_of(squares, usable)) / beta.to(squares.dtype) + TINY).sqrt()
    problem, start = MeanProblem(scaled, draws, blur), torch.zeros_like(scaled.points[:, :1])
    point, pool = best_candidate(problem, scaled, start, noise, directions)

    spreads = (scaled.rows.detach() * scaled.trusted.mT).norm(dim=1, keepdim=True)
    move = scaled.from_basis(point).where(spreads >= NARROW * spreads.amax(-1, keepdim=True), 0)
    location = scaled.centre + scaled.unit * move
    gap = (scaled.unit * problem.losses(pool, scaled.into_basis(move))).amax((-2, -1))
    return location[:, 0], gap, pool.directions
