"""The argmin over a fixed pool of directions, in fixed steps that autograd can unroll.

The largest loss is softened to a log-sum-exp, whose width is a share of its value, the
temperature. That bounds the curvature, and so gives a step size at which nothing is amplified.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor
from torch.utils._pytree import tree_flatten, tree_map_only, tree_unflatten

Schedule = tuple[tuple[float, int], ...]  # each stage's temperature and number of steps


class Pool(NamedTuple):
    directions: Tensor  # (batch, k, m); each also stands for its opposite
    targets: Tensor  # (batch, k, any), what a candidate should match along them


class Problem(Protocol):
    """An estimator, as the argmin over candidates of the supremum over directions of a loss."""

    def schedule(self) -> Schedule:
        """The last descent, where the pool is no net."""

    def targets(self, directions: Tensor) -> Tensor:
        """What the data say along the directions. It does not depend on the candidate."""

    def losses(self, pool: Pool, candidate: Tensor) -> Tensor:
        """The paper's objective along each direction, `(batch, k, 1)`."""

    def lower(self, pool: Pool, candidate: Tensor, softness: Tensor, steps: int) -> Tensor:
        """Descend on the largest loss, softened over the width `softness`."""

    def ascent(self, directions: Tensor, candidate: Tensor) -> Tensor:
        """Roughly the way in which each direction's loss rises."""


def descend(step: Callable[[Tensor], Tensor], start: Tensor, steps: int) -> Tensor:
    """Nesterov's accelerated descent; `step` gives the gradient at a point times the step size."""
    point = ahead = start
    for index in range(steps):
        previous, point = point, ahead - step(ahead)
        ahead = point + index / (index + 3) * (point - previous)
    return point


def _stage(
    problem: Problem, pool: Pool, candidate: Tensor, temperature: float, steps: int
) -> Tensor:
    worst = problem.losses(pool, candidate).amax(1, keepdim=True)
    softness = temperature * (worst + torch.finfo(worst.dtype).eps)
    return problem.lower(pool, candidate, softness, steps)


def minimise(problem: Problem, pool: Pool, candidate: Tensor, schedule: Schedule) -> Tensor:
    for temperature, steps in schedule:
        candidate = recomputed(_stage, problem, pool, candidate, temperature, steps)
    return candidate


class _Recomputed(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, function: Callable[..., Tensor], *leaves: Any) -> Tensor:
        ctx.function, ctx.leaves = function, leaves
        return function(*leaves)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        leaves = tree_map_only(
            Tensor, lambda leaf: leaf.detach().requires_grad_(leaf.requires_grad), ctx.leaves
        )
        needed = ctx.needs_input_grad[1:]
        wanted = [leaf for leaf, need in zip(leaves, needed, strict=True) if need]
        with torch.enable_grad():
            grads = iter(
                torch.autograd.grad(ctx.function(*leaves), wanted, grad, allow_unused=True)
            )
        return None, *(next(grads) if need else None for need in needed)


def recomputed(function: Callable[..., Tensor], *args: Any) -> Tensor:
    """`function(*args)`, whose intermediate values backward computes again instead of storing.

    Every tensor that needs a gradient must be among the arguments, or in tuples of them.
    `torch.utils.checkpoint` cannot run under `torch.func`.
    """
    if not torch.is_grad_enabled():
        return function(*args)
    leaves, layout = tree_flatten(args)
    return _Recomputed.apply(lambda *leaves: function(*tree_unflatten(leaves, layout)), *leaves)
