"""The two estimators, and their operators, which compile and vmap treat as one step each way.

Both take checked samples x `(*batch, n, d)` and their `mask`, and two things from the default
method: the rows that it `kept`, which give the start, and `beta`, `(*batch,)`.

Forward keeps its inputs and the directions that it found. Backward solves again over those
directions, under autograd, and so differentiates every step that gave the result.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_robust._backend import devices
from torch_robust._backend.devices import widest_dtype
from torch_robust._backend.operators import last_derivative, operator, recording
from torch_robust._median.smoothed import DRAWS, noise_for
from torch_robust._minimax.cov import solve_cov
from torch_robust._minimax.mean import solve_mean
from torch_robust._minimax.scaled import NET_COLUMNS
from torch_robust._minimax.search import pool_size, random_starts

Solver = Callable[..., tuple[Tensor, ...]]
NOISE = (4,)  # the position of the argument that every item shares
ONLY_ONCE = "method='minimax' has no second derivative; use method='smooth'"
# Of draws g and -g. The mean on a net is precise enough to repay all of `smoothed_median`'s.
PAIRS, NET_PAIRS = 16, DRAWS // 2


def _solve(
    solver: Solver,
    directions: Tensor | None,
    x: Tensor,
    usable: Tensor,
    kept: Tensor,
    beta: Tensor,
    *options: Any,
) -> list[Tensor]:
    """The solver's results for any batch dimensions, in the widest dtype."""
    batch, (n, d) = x.shape[:-2], x.shape[-2:]
    sample = x.reshape(-1, n, d), usable.reshape(-1, 1, n), kept.reshape(-1, 1, n)
    if directions is not None:
        directions = directions.reshape(-1, *directions.shape[-2:])
    with devices.no_autocast(x), torch.set_grad_enabled(directions is not None):
        results = solver(*sample, beta.reshape(-1, 1, 1), *options, directions)
    return [devices.fresh(r.reshape(batch + r.shape[1:]), widest_dtype(x)) for r in results]


def _pull_back(
    solver: Solver, grad: Tensor, directions: Tensor, x: Tensor, *options: Any
) -> Tensor:
    """The gradient of x, from that of the estimate."""
    with recording(), devices.no_autocast(x):
        x = x.detach().requires_grad_()
        (gradient,) = torch.autograd.grad(_solve(solver, directions, x, *options)[0], x, grad)
    return devices.fresh(gradient, x.dtype)


def _mean(x: Tensor, usable: Tensor, kept: Tensor, beta: Tensor, noise: Tensor) -> list[Tensor]:
    return _solve(solve_mean, None, x, usable, kept, beta, noise)


def _mean_backward(
    x: Tensor,
    usable: Tensor,
    kept: Tensor,
    beta: Tensor,
    noise: Tensor,
    directions: Tensor,
    grad: Tensor,
) -> Tensor:
    return _pull_back(solve_mean, grad, directions, x, usable, kept, beta, noise)


def _cov(
    x: Tensor, usable: Tensor, kept: Tensor, beta: Tensor, noise: Tensor, eps: float
) -> list[Tensor]:
    return _solve(solve_cov, None, x, usable, kept, beta, noise, eps)


def _cov_backward(
    x: Tensor,
    usable: Tensor,
    kept: Tensor,
    beta: Tensor,
    noise: Tensor,
    directions: Tensor,
    grad: Tensor,
    eps: float,
) -> Tensor:
    return _pull_back(solve_cov, grad, directions, x, usable, kept, beta, noise, eps)


def _mean_shapes(x: Tensor, *options: object) -> list[Tensor]:
    n, d = x.shape[-2:]
    directions = pool_size(d), d if d <= NET_COLUMNS else torch.sym_min(n, d)
    shapes = (d,), (), directions
    return [x.new_empty((*x.shape[:-2], *shape), dtype=widest_dtype(x)) for shape in shapes]


def _cov_shapes(x: Tensor, *options: object) -> list[Tensor]:
    location, *rest = _mean_shapes(x)
    return [location.new_empty(*location.shape, x.shape[-1]), *rest]


def _gradient_shape(x: Tensor, *options: object) -> Tensor:
    return x.new_empty(x.shape)


mean_forward = operator("minimax_mean", _mean, _mean_shapes, shared=NOISE)
mean_backward = operator("minimax_mean_backward", _mean_backward, _gradient_shape, shared=NOISE)
cov_forward = operator("minimax_cov", _cov, _cov_shapes, shared=NOISE)
cov_backward = operator("minimax_cov_backward", _cov_backward, _gradient_shape, shared=NOISE)


class _Minimax(torch.autograd.Function):
    """The location, or with an `eps` the covariance about zero; the gap; and the directions."""

    generate_vmap_rule = True

    @staticmethod
    def forward(
        x: Tensor, usable: Tensor, kept: Tensor, beta: Tensor, noise: Tensor, eps: float | None
    ) -> tuple[Tensor, ...]:
        sample = x, usable, kept, beta, noise
        return tuple(mean_forward(*sample) if eps is None else cov_forward(*sample, eps))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.save_for_backward(*inputs[:5], output[-1])
        ctx.eps = inputs[5]
        ctx.mark_non_differentiable(*output[-2:])

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        x, *rest = ctx.saved_tensors
        given = x.detach(), *rest, grads[0].detach()
        gradient = mean_backward(*given) if ctx.eps is None else cov_backward(*given, ctx.eps)
        return last_derivative(gradient, (x, grads[0]), ONLY_ONCE), *[None] * 5


def _usable_rows(x: Tensor, mask: Tensor | None, kept: Tensor) -> Tensor:
    """The real and finite rows; none in an item that the default method could not fit."""
    finite = x.isfinite().all(-1) & kept.any(-1, keepdim=True)
    return finite if mask is None else finite & mask


def minimax_mean(
    x: Tensor, mask: Tensor | None, kept: Tensor, beta: Tensor, generator: torch.Generator | None
) -> tuple[Tensor, Tensor, Tensor]:
    """The location in x's dtype, the rows used, and the largest gap found."""
    usable, d = _usable_rows(x, mask, kept), x.shape[-1]
    noise = noise_for(NET_PAIRS if d <= NET_COLUMNS else PAIRS + random_starts(d), d, generator)
    location, gap, _ = _Minimax.apply(x, usable, kept, beta, noise, None)
    return location.to(x.dtype), usable, gap.to(devices.at_least_float32(x.dtype))


def minimax_cov(
    x: Tensor,
    mask: Tensor | None,
    kept: Tensor,
    beta: Tensor,
    generator: torch.Generator | None,
    eps: float,
    centred: bool,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The location and the covariance in the widest dtype, the rows used, and the largest gap.

    The location is the minimax mean if `centred`, and otherwise zero.
    """
    usable, d = _usable_rows(x, mask, kept), x.shape[-1]
    halves = x.to(devices.at_least_float32(x.dtype)) / 2  # differences cannot now overflow
    centre = torch.zeros_like(halves[..., 0, :])
    if centred:
        centre = minimax_mean(halves, mask, kept, beta, generator)[0]
    noise = noise_for(PAIRS + random_starts(d), d, generator)
    covariance, gap, _ = _Minimax.apply(
        halves - centre[..., None, :], usable, kept, beta, noise, eps
    )
    return 2 * centre.to(covariance.dtype), 4 * covariance, usable, 2 * gap.to(halves.dtype)
