"""Fit a Gaussian to incomplete rows by expectation maximisation (EM), and fill their holes.

The fit is differentiable in the rows. Tensors here lead with one batch dimension, and are on a
device that has float64. Rows are widened to that one block at a time.
"""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torch_robust._backend.devices import TINY
from torch_robust._backend.memory import row_blocks
from torch_robust._missing.conditional import Holes, expected, holes_of, predicted

# EM stops once a step moves no mean or covariance by this many standard errors. The second serves a
# model that only judges cells or rows.
FINE, ROUGH = 0.01, 0.3
ENOUGH_ROWS = 10**4  # rows; more ask for no finer fit, so that the time stays linear in them
MOST_CYCLES = 50  # of two steps and a leap; a column known only for the lowest sixth takes 35
GROWTH = 4.0  # of the longest leap allowed, each time that one reaches it, as in SQUAREM
LEAST_SHRINKAGE = 1e-6  # keeps float32's rounding in dependent columns from being taken for signal
# A step inverts a d x d matrix, which takes seconds for a few thousand columns. Beyond the WIDEST,
# groups of neighbouring columns keep the time linear in d.
WIDEST, GROUP = 1024, 256


class Gaussian(NamedTuple):
    centre: Tensor  # (batch, 1, d)
    scale: Tensor  # (batch, 1, d); zero for a column that is constant, or has no values
    correlation: Tensor  # (batch, d, d)
    sizes: Tensor  # (batch, 1, d), the number of values that each column was fitted to
    rows: Tensor  # (batch, 1, 1), the number of rows that have any

    def shrunk(self) -> Tensor:
        """The correlations, drawn toward zero where a column has few values for its regression.

        Its share is Ledoit and Wolf's, the noise in its correlations over their sum of squares.
        That would blur an exact relation among unrelated columns, so it is held to `(d / size)^2`.

        EM applies it anew to the rows that lack the column, so it counts only for the rows that
        have it. That much is also spread over the other columns, which makes its regression on them
        a ridge regression.
        """
        d, sizes = self.centre.shape[-1], self.sizes.clamp(min=1)
        identity = torch.eye(d, dtype=self.centre.dtype, device=self.centre.device)
        between, noise = self.correlation * (1 - identity), d / sizes
        share = noise / between.square().sum(-2, keepdim=True).maximum(noise)
        seen = self.sizes / self.rows.clamp(min=1)
        share = share.minimum(noise**2) * seen
        ridge = (share * (1 - seen)).amax(-1, keepdim=True)
        left = _root(1 - share.maximum(ridge).clamp(LEAST_SHRINKAGE, 1))
        return left.mT * between * left + identity

    def precision(self) -> Tensor:
        return torch.cholesky_inverse(torch.linalg.cholesky_ex(self.shrunk()).L)

    def standardised(self, x: Tensor, known: Tensor) -> Tensor:
        """The `known` cells of x in deviations from the centre, and zero for the others."""
        return (x.double() - self.centre).where(known, 0) * _reciprocal(self.scale)

    def restored(self, z: Tensor) -> Tensor:
        return self.centre + z * self.scale


class Block(NamedTuple):
    """Some rows of a table. One that has no known cell is left out, and has no holes either."""

    rows: slice
    x: Tensor
    known: Tensor
    holes: list[Holes]


def blocks_of(x: Tensor, known: Tensor) -> Iterator[Block]:
    slices = row_blocks(x)
    parts = x.split(slices[0].stop or x.shape[-2], -2)  # slices would make backward quadratic
    for rows, part in zip(slices, parts, strict=True):
        cells = known[:, rows]
        yield Block(rows, part, cells, holes_of(~cells & cells.any(-1, keepdim=True)))


def _root(variances: Tensor) -> Tensor:
    """With a finite gradient at zero."""
    return variances.where(variances > 0, 1).sqrt().where(variances > 0, 0)


def _reciprocal(scale: Tensor) -> Tensor:
    return scale.where(scale > 0, math.inf).reciprocal()


def _extreme(blocks: list[Block], sign: int) -> Tensor:
    """Each column's greatest value, or its least; zero without any."""
    parts = [(sign * b.x.detach()).where(b.known, -math.inf).amax(-2, keepdim=True) for b in blocks]
    return sign * torch.stack(parts).amax(0).double().nan_to_num(neginf=0)


def _independent(blocks: list[Block], centred: bool) -> Gaussian:
    """Each column's own mean and deviation.

    They are summed in units of its range, in which nothing overflows and a constant is exact.
    """
    greatest, least = _extreme(blocks, 1), _extreme(blocks, -1)
    origin = least if centred else torch.zeros_like(least)
    sizes = sum(block.known.sum(-2, keepdim=True) for block in blocks) * torch.ones_like(origin)
    identity = torch.ones_like(origin[:, 0]).diag_embed()
    rows = sum(block.known.any(-1).sum(-1)[:, None, None] for block in blocks) * identity[:, :1, :1]
    ranges = Gaussian(origin, (greatest - origin).maximum(origin - least), identity, sizes, rows)
    total = squares = torch.zeros_like(origin)
    for block in blocks:
        z = ranges.standardised(block.x, block.known)
        total, squares = total + z.sum(-2, keepdim=True), squares + (z**2).sum(-2, keepdim=True)
    mean = centred * total / sizes.clamp(min=1)
    variances = (squares - mean * total) / (sizes - int(centred)).clamp(min=1)
    return ranges._replace(centre=ranges.restored(mean), scale=ranges.scale * _root(variances))


def em_step(model: Gaussian, precision: Tensor, blocks: Iterable[Block], centred: bool) -> Gaussian:
    size = total = scatter = precision.new_zeros(())
    for block in blocks:
        z, hidden = expected(model.standardised(block.x, block.known), block.holes, precision)
        size = size + block.known.any(-1).sum(-1)[:, None, None]
        total, scatter = total + z.sum(-2, keepdim=True), scatter + z.mT @ z + hidden
    mean = centred * total / size.clamp(min=1)
    covariance = (scatter - mean.mT * total) / (size - int(centred)).clamp(min=1)
    varies = model.scale > 0
    deviations = _root(covariance.diagonal(dim1=-2, dim2=-1)[:, None]).where(varies, 0)
    correlation = covariance * _reciprocal(deviations) * _reciprocal(deviations).mT
    return Gaussian(model.restored(mean), model.scale * deviations, correlation, *model[3:])


def _change(old: Gaussian, new: Gaussian, before: Tensor, after: Tensor) -> Tensor:
    """Each column's largest move in a step, given the precisions `before` and `after` it.

    Their diagonals count too. Without them, a close relation would seem settled while its small
    residual variance was still many times too large.
    """
    columns = torch.cat([new.centre - old.centre, new.scale - old.scale], -2)
    residual = (before / after).diagonal(dim1=-2, dim2=-1)[:, None] - 1
    moves = [columns * _reciprocal(old.scale), new.shrunk() - old.shrunk(), residual]
    return torch.cat(moves, -2).abs().amax(-2, keepdim=True)


def _where(condition: Tensor, model: Gaussian, other: Gaussian) -> Gaussian:
    return Gaussian(*(a.where(condition, b) for a, b in zip(model, other, strict=True)))


def _leap(
    start: Gaussian, first: Gaussian, second: Gaussian, longest: Tensor
) -> tuple[Gaussian, Tensor]:
    """Where two steps are heading, and how many times the first step that is, up to the `longest`.

    This is SQUAREM, of Varadhan and Roland (2008). A length of one gives the `second` itself.
    """
    unit = _reciprocal(second.scale)
    a, b, c = (
        torch.cat([(m.centre - second.centre) * unit, m.scale * unit, m.correlation], -2)
        for m in (start, first, second)
    )
    step, bend = b - a, c - 2 * b + a
    steps, bends = (move.square().sum((-2, -1), keepdim=True) for move in (step, bend))
    length = (steps / bends.clamp(min=TINY)).clamp(min=1).sqrt()
    taken = length.minimum(longest)
    centre, scale, correlation = (a + 2 * taken * step + taken**2 * bend).split(
        [1, 1, a.shape[-1]], -2
    )
    found = Gaussian(second.restored(centre), second.scale * scale, correlation, *second[3:])
    definite = torch.linalg.cholesky_ex(found.shrunk().detach()).info == 0
    valid = definite[:, None, None] & (found.scale >= second.scale / 2).all(-1, keepdim=True)
    return _where(valid, found, second), length.where(valid, -length)


def settle(x: Tensor, known: Tensor, centred: bool, tolerance: float) -> tuple[Gaussian, Tensor]:
    """The fit to the `known` cells of x, and `(batch, 1, d)`: the columns that had not settled.

    Each item stops on its own, as in its own call.
    """
    blocks = list(blocks_of(x, known))
    model = fit = _independent(blocks, centred)
    allowed = tolerance * model.rows.clamp(1, ENOUGH_ROWS) ** -0.5
    moving, longest = torch.ones_like(model.sizes, dtype=torch.bool), torch.ones_like(allowed)
    slowest = longest
    for _ in range(MOST_CYCLES):
        first = em_step(model, model.precision(), blocks, centred)
        second = em_step(first, before := first.precision(), blocks, centred)
        model, length = _leap(model, first, second, longest)
        longest = (
            (longest * GROWTH)
            .where(length >= longest, longest)
            .where(length > 0, (longest / GROWTH).clamp(min=1))
        )
        # A slow fit is still many of its steps from its end.
        slowest = slowest.maximum(length.abs().minimum(longest))
        left = _change(first, second, before, second.precision()) * slowest
        active = moving.any(-1, keepdim=True)
        fit, moving = _where(active, second, fit), active & (left > allowed)
        if not moving.any():
            break
    return fit, moving & (fit.sizes < fit.rows)


def fit_gaussian(x: Tensor, known: Tensor, centred: bool = True) -> Gaussian:
    """A rough fit, which only judges cells or rows."""
    return settle(x, known, centred, ROUGH)[0]


def filled(x: Tensor, known: Tensor, model: Gaussian) -> tuple[Tensor, Tensor]:
    """x with its expected value for each cell that is not `known`, and the scatter that hides."""
    precision = model.precision()
    table, scatter = x.clone(), torch.zeros_like(precision)
    for block in blocks_of(x, known):
        z, hidden = expected(model.standardised(block.x, block.known), block.holes, precision)
        table[:, block.rows] = block.x.where(block.known, model.restored(z).to(x.dtype))
        scatter = scatter + hidden
    return table, model.scale.mT * scatter * model.scale


class Residuals(NamedTuple):
    """Each cell of some rows less its prediction from the other known cells of its row."""

    rows: slice
    values: Tensor  # in the data's units
    scores: Tensor  # in the prediction's standard errors
    blur: Tensor  # the size of score that the shrinkage alone may explain


def residuals(x: Tensor, present: Tensor, known: Tensor, model: Gaussian) -> Iterator[Residuals]:
    """Block by block. They are zero for cells that are not `present`."""
    precision = model.precision()
    shares = (x.shape[-1] / model.sizes.clamp(min=1)).square().clamp(min=LEAST_SHRINKAGE)
    blur = (shares @ (precision / precision.diagonal(dim1=-2, dim2=-1)[:, None]).square()).sqrt()
    for block in blocks_of(x, known):
        z = model.standardised(block.x, present[:, block.rows])
        mean, variance = predicted(z.where(block.known, 0), block.holes, precision)
        errors = (z - mean).where(present[:, block.rows], 0)
        deviations = variance.sqrt()
        yield Residuals(block.rows, errors * model.scale, errors / deviations, blur / deviations)


def related_columns(x: Tensor) -> tuple[Tensor, ...]:
    """The parts of x within which columns predict each other: all of it, unless it is very wide."""
    return x.split(GROUP, -1) if x.shape[-1] > WIDEST else (x,)
