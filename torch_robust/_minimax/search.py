"""The supremum over the sphere, replaced by a pool of directions that grows where it is needed.

The search has no gradient. Its directions come from a net or are rounded, so a small change in the
rows leaves them exactly as they are.
"""

import math

import torch
from torch import Tensor

from torch_robust._backend import devices
from torch_robust._backend.devices import TINY
from torch_robust._filter.budget import count
from torch_robust._minimax.descent import Pool, Problem, minimise
from torch_robust._minimax.scaled import NET_COLUMNS, Scaled

# On a net: directions on half the sphere, by dimension. In three dimensions each refinement adds
# four around each of the highest peaks, and the result is as good as from a plain net of 1,000.
NET_SIZES = {2: 160, 3: 88}
REFINEMENTS, PEAKS = 3, 6
PEAK_RADIUS = 0.6  # in the net's spacings; beyond the first refinement's own radius of a half
WHILE_REFINING = (0.1, 15), (0.02, 15)
ON_NET = (0.3, 10), (0.1, 20), (0.03, 30), (0.01, 30), (0.003, 30)

# Beyond nets: each round climbs from STARTS of the worst directions so far, and as many random
# ones. More steps, or a finer grid, lowered the objective by under 2%.
ROUNDS, STARTS, ASCENT_STEPS = 8, 8, 4
GRID = 2  # steps in a typical coordinate of a direction; rounding turns it by eight degrees
WHILE_CLIMBING = ((0.2, 6),)


def random_starts(d: int) -> int:
    """How many rows of the noise the search takes."""
    return 0 if d <= NET_COLUMNS else (ROUNDS + 1) * STARTS


def pool_size(d: int) -> int:
    if d > NET_COLUMNS:
        return 2 * STARTS * ROUNDS
    if d == 3:
        return NET_SIZES[3] + 4 * PEAKS * REFINEMENTS
    return NET_SIZES[2] if d == 2 else 1


def split_noise(scaled: Scaled, noise: Tensor, beta: Tensor) -> tuple[Tensor, Tensor]:
    """Draws of the smoothing in pairs g and -g, `(batch, draws, m)`, and the rest of the noise."""
    pairs = len(noise) - random_starts(noise.shape[-1])
    noise = scaled.into_basis(devices.moved(noise, scaled.points))
    draws, rest = noise[..., :pairs, :], noise[..., pairs:, :]
    return torch.cat([draws, -draws], -2) / beta.to(noise.dtype).sqrt(), rest


def unit(vectors: Tensor) -> Tensor:
    return torch.nn.functional.normalize(vectors, dim=-1, eps=TINY)


def _half_sphere(like: Tensor) -> Tensor:
    """Evenly spread directions `(batch, k, d)`, one of each opposite pair."""
    d = like.shape[-1]
    index = torch.arange(NET_SIZES[d], dtype=like.dtype, device=like.device)
    share = (index + 0.5) / len(index)
    if d == 2:
        columns = [(math.pi * share).sin(), (math.pi * share).cos()]
    else:
        turns, radii = math.pi * (3 - math.sqrt(5)) * index, (1 - share**2).sqrt()  # golden angle
        columns = [radii * turns.cos(), radii * turns.sin(), share]
    return torch.stack(columns, -1).expand(len(like), -1, -1)


def _pool_of(problem: Problem, directions: Tensor) -> Pool:
    return Pool(directions, problem.targets(directions))


def _joined(old: Pool, new: Pool) -> Pool:
    return Pool(*(torch.cat(parts, 1) for parts in zip(old, new, strict=True)))


def _highest(pool: Pool, scores: Tensor, number: int) -> Tensor:
    order = scores.argsort(dim=1, descending=True, stable=True)
    return pool.directions.take_along_dim(order[:, :number], 1)


def refined(problem: Problem, pool: Pool, candidate: Tensor) -> Pool:
    """Make a net in three dimensions finer around the local maxima of the loss."""
    axes = torch.eye(4, 3, dtype=candidate.dtype, device=candidate.device)
    tetrahedron = unit(2 * axes + 1 - 2 * axes.sum(-1, keepdim=True))
    spacing = math.sqrt(2 * math.pi / NET_SIZES[3])
    for level in range(REFINEMENTS):
        candidate = minimise(problem, pool, candidate, WHILE_REFINING)
        losses = problem.losses(pool, candidate)
        close = (pool.directions @ pool.directions.mT).abs() > math.cos(PEAK_RADIUS * spacing)
        overshadowed = (close & (losses.mT > losses)).any(-1, keepdim=True)
        peaks = _highest(pool, losses.masked_fill(overshadowed, 0), PEAKS)
        around = spacing / 2 / (-math.sqrt(2)) ** level * tetrahedron
        pool = _joined(pool, _pool_of(problem, unit(peaks[:, :, None] + around).flatten(1, 2)))
    return pool


def climbed(problem: Problem, scaled: Scaled, candidate: Tensor, noise: Tensor) -> Pool:
    """Take turns to climb toward the candidate's worst directions, and to improve the candidate."""
    grid = GRID * count(scaled.usable).clamp(max=noise.shape[-1]).to(noise.dtype).sqrt()

    def found(directions: Tensor, candidate: Tensor) -> Pool:
        for index in range(ASCENT_STEPS):
            step = unit(problem.ascent(directions, candidate)) / (2 + index)
            directions = unit(directions + step)
        return _pool_of(problem, unit((directions * grid).round()))

    # One step of the power method, since gaps are widest where the rows spread most.
    starts = unit((noise @ scaled.points.mT * scaled.trusted) @ scaled.points)
    pool = found(starts[:, : 2 * STARTS], candidate)
    for fresh in starts[:, 2 * STARTS :].split(STARTS, 1):
        candidate = minimise(problem, pool, candidate, WHILE_CLIMBING)
        worst = _highest(pool, problem.losses(pool, candidate), STARTS)
        pool = _joined(pool, found(torch.cat([worst, fresh], 1), candidate))
    return pool


def best_candidate(
    problem: Problem, scaled: Scaled, start: Tensor, noise: Tensor, directions: Tensor | None
) -> tuple[Tensor, Pool]:
    """The best candidate, and the pool; over `directions`, if an earlier search found them."""
    d = scaled.rows.shape[-1]
    if directions is not None:
        pool = _pool_of(problem, directions.to(start.dtype))
    elif d > NET_COLUMNS:
        pool = climbed(problem, scaled, start, noise)
    else:
        pool = _pool_of(problem, _half_sphere(start))
        pool = refined(problem, pool, start) if d == 3 else pool
    return minimise(problem, pool, start, problem.schedule() if d > NET_COLUMNS else ON_NET), pool
