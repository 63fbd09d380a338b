"""Fit a distance to incomplete rows, and judge each on the cells that it has.

A row's distance over those cells is that of its nearest completion: the one that puts every hole at
its expected value.
"""

import math
from typing import Any

import torch
from torch import Tensor

from torch_robust._backend import devices
from torch_robust._backend.devices import TINY
from torch_robust._backend.memory import row_blocks
from torch_robust._backend.operators import operator
from torch_robust._missing.columns import in_each_row
from torch_robust._missing.conditional import holes_of
from torch_robust._missing.stand_in import stand_in
from torch_robust._outliers.metric import Metric
from torch_robust._outliers.solver import Options, Solution, solve_any_length


def _solved_in_holes(values: Tensor, missing: Tensor, axes: Tensor, mixed: Tensor) -> Tensor:
    """`inv(P[M, M]) @ values[M]` in each row's `missing` cells M, for `P = I - axes.mT @ mixed`."""
    solved = torch.zeros_like(values)
    for group in holes_of(missing):
        left, right = (factor.mT[group.items, group.columns] for factor in (axes, mixed))
        block = torch.ones_like(left[..., 0]).diag_embed() - left @ right.mT
        solved[group] = torch.linalg.solve_ex(block, values[group][..., None]).result[..., 0]
    return solved


def _nearest(scaled: Tensor, missing: Tensor, axes: Tensor, transposed: bool) -> Tensor:
    """The nearest completion of `scaled` rows under a `Metric` with these `axes`.

    That is a linear map, so its gradient is the `transposed` one.
    """
    if not missing.any():
        return scaled.clone(memory_format=torch.contiguous_format)
    batch = scaled.shape[:-2]
    axes = devices.in_float64(axes)
    mixed = 2 * axes - axes @ axes.mT @ axes  # the whitening, squared, is `I - axes.mT @ mixed`
    rows, missing, axes, mixed = (
        value.expand(*batch, -1, -1).reshape(-1, *value.shape[-2:])
        for value in (devices.in_float64(scaled), missing.to(axes.device), axes, mixed)
    )
    if transposed:
        solved = _solved_in_holes(rows, missing, axes, mixed)
        rows = rows - (solved - solved @ axes.mT @ mixed)
    else:
        rows = rows - _solved_in_holes(rows - rows @ axes.mT @ mixed, missing, axes, mixed)
    return rows.reshape(scaled.shape).to(scaled.dtype).to(scaled.device).contiguous()


_operator = operator(
    "nearest_completion", _nearest, lambda scaled, *_: scaled.new_empty(scaled.shape)
)


class _Nearest(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(scaled: Tensor, missing: Tensor, axes: Tensor, transposed: bool) -> Tensor:
        return _operator(scaled, missing, axes, transposed)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.save_for_backward(*inputs[1:3])
        ctx.transposed = inputs[3]

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None, None]:
        return _Nearest.apply(grad, *ctx.saved_tensors, not ctx.transposed), None, None, None


def nearest_completion(scaled: Tensor, missing: Tensor, axes: Tensor) -> Tensor:
    """Finite rows `(*batch, m, d)`, with their `missing` cells where their distance is least."""
    axes = axes[(None,) * (scaled.dim() - axes.dim())]  # vmap adds its dimension in front
    return _Nearest.apply(scaled, missing, axes, False)


def _chi_squared(freedom: Tensor, level: float) -> Tensor:
    """The quantile that is passed with the chance `level`, by Wilson and Hilferty's cube root."""
    variance = 2 / (9 * freedom.clamp(min=1))
    # The formula fails for quantiles near zero. A tensor lets the compiler trace the normal score.
    score = -torch.special.ndtri(torch.full((), min(level, 0.5), dtype=torch.float64, device="cpu"))
    return freedom.clamp(min=1) * (1 - variance + score.to(freedom.dtype) * variance.sqrt()) ** 3


def cutoff_ratio(cells: Tensor, columns: Tensor, level: float) -> Tensor:
    """A Gaussian's squared cutoff for complete rows of `columns`, over that for so many `cells`."""
    return _chi_squared(columns, level) / _chi_squared(cells, level)


def _held_out_squares(table: Tensor, missing: Tensor, solution: Solution) -> Tensor:
    """Each row's squared distance over its own cells, as if the fit had left it out.

    Leaving a row out takes the same amount off the reciprocal of its square over any of its cells,
    since that is a change of rank one. The solver has found it for the whole row.
    """
    fit = solution.fit
    metric = Metric(fit.location[:, None], fit.scale[:, None], fit.axes)
    whole, own = torch.empty_like(solution.squares), torch.empty_like(solution.squares)
    for rows in row_blocks(table):
        scaled = ((table[:, rows] - metric.centre) / metric.scale).nan_to_num()
        nearest = nearest_completion(scaled, missing[:, rows], metric.axes)
        whole[:, rows], own[:, rows] = (metric.unmix(z).square().sum(-1) for z in (scaled, nearest))
    pull = (1 / whole.clamp(min=TINY) - 1 / solution.squares.clamp(min=TINY)).clamp(min=0)
    return (1 / (1 / own - pull.where(fit.support, 0)).clamp(min=0)).nan_to_num(math.inf, math.inf)


def _per_cell(squares: Tensor, cells: Tensor, rows: Tensor) -> Tensor:
    return squares.where(rows, 0).sum(-1, keepdim=True) / (cells * rows).sum(-1, keepdim=True)


def solve_incomplete(x: Tensor, real: Tensor, options: Options) -> Solution:
    """As `solve`, by a fit to the stand-in. `squares` are on the scale of complete rows."""
    table = stand_in(x, x.isnan(), real, options.eps, options.shifts, options.centred)
    solution = solve_any_length(table, real, options)
    present = ~x.isnan() & real[..., None]
    cells, columns = in_each_row(present).double(), present.any(-2).sum(-1, keepdim=True).double()
    incomplete = real & (cells < x.shape[-1]) & ~x.isinf().any(-1)
    squares = _held_out_squares(table, ~present & incomplete[..., None], solution)
    fit = solution.fit
    # A row has shaped the others' draws, so it still looks too near. On average, a real cell should
    # add as much to a square as a cell of the stand-in does, which set the cutoff.
    drawn = _per_cell(solution.squares, columns.expand_as(cells), fit.support)
    shortfall = (drawn / _per_cell(squares, cells, fit.support)).nan_to_num(1, 1).clamp(min=1)
    ratio = shortfall * cutoff_ratio(cells, columns, options.level)
    squares = (squares * ratio).where(cells > 0, 0)
    flagged = (squares > fit.cutoff[:, None] ** 2).where(incomplete, fit.flagged)
    return solution._replace(
        fit=fit._replace(flagged=flagged), squares=squares.where(incomplete, solution.squares)
    )
