"""What `mean` and `cov` share: check the call, and find the rows that a method may use."""

from collections.abc import Callable, Sequence
from functools import wraps
from typing import NamedTuple

import torch
from torch import Tensor

from torch_robust._backend import devices
from torch_robust._backend.devices import known_true
from torch_robust._estimators.moments import as_counts
from torch_robust._filter.report import report_outcome, require_rows, warn_of_lost_variation
from torch_robust._filter.search import drawn_shifts
from torch_robust._filter.steps import Choice
from torch_robust._inputs.messages import EMPTY_REMEDY, Names, warn_caller, warn_of_dropped_rows
from torch_robust._inputs.options import check_eps, check_missing, check_options
from torch_robust._inputs.sets import Grouping, Sets, over_sets, rows_first, weighted_sets
from torch_robust._inputs.tables import column_names
from torch_robust._inputs.tensors import Data, as_mask, as_tensor, as_weights
from torch_robust._missing.coverage import warn_of_outvoted
from torch_robust._missing.operators import draw_cells, has_holes, rows_with_values
from torch_robust._smooth.api import usable_rows


class Request(NamedTuple):
    """The caller's arguments, as they were given."""

    eps: float
    mask: Data | None
    missing: str | None
    method: str
    beta: float | None
    generator: torch.Generator | None
    dim: int
    weights: Data | None
    grouping: Grouping
    centred: bool = True  # False if the mean is known to be zero

    @property
    def numbers(self) -> tuple[float, float | None]:
        """eps and beta, once they have been checked."""
        return float(self.eps), None if self.beta is None else float(self.beta)

    @property
    def smooth(self) -> bool:
        """With an eps of zero that is the plain estimate, which the filter gives."""
        return self.method == "smooth" and self.eps > 0


class Sample(NamedTuple):
    x: Tensor  # (*batch, n, d)
    mask: Tensor | None
    weights: Tensor | None
    names: Names | None  # of the columns
    incomplete: bool  # whether its missing cells are to be predicted


def warning_of_zero[**P, T](function: Callable[P, T]) -> Callable[P, T]:
    """`mean(x, 0)` reads as a dimension, which it is in torch and in `median`."""

    @wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        if len(args) > 1 and type(args[1]) is int and args[1] == 0 and "dim" not in kwargs:
            warn_caller(
                "the 0 after x is eps, so nothing is left out. Pass dim=0 if you meant a "
                "dimension, or eps=0 to go without this warning"
            )
        return function(*args, **kwargs)

    return call


def estimated(
    fit: Callable[[Sample], Sequence[Tensor]], data: Data, request: Request
) -> tuple[Sequence[Tensor], torch.Size]:
    """Check the call. Return the `fit` of every set that it names, and the shape of one row."""
    check_eps(request.eps, dim_too=True)
    check_options(request.eps, request.method, request.beta, request.generator)
    cells = check_missing(request.missing, request.method) == "cells"
    if request.weights is not None and (cells or request.method == "minimax"):
        other = "missing='cells'" if cells else "method='minimax'"
        raise ValueError(f"weights must be None with {other}, which takes none")
    x, row = rows_first(as_tensor(data), request.dim)
    names = column_names(data, x.shape[-1]) if len(row) == 1 else None

    def estimate(sets: Sets) -> Sequence[Tensor]:
        x, mask, weights = sets
        if incomplete := has_holes(x, request.missing):
            mask = rows_with_values(x, mask)
        return fit(Sample(x, mask, weights, names, incomplete))

    sets = weighted_sets(x, as_mask(request.mask, x), as_weights(request.weights, x))
    return over_sets(estimate, sets, request.grouping, cells), row


def filtered(
    sample: Sample, request: Request, choose: Callable[..., list[Tensor]], diagnose: bool
) -> Choice:
    """What the operator `choose` keeps, with the filter's errors and warnings if it is the method.

    Minimax only starts from there, and needs the tuned beta.
    """
    (x, mask, _, names, incomplete), minimax = sample, request.method == "minimax"
    eps, beta = request.numbers
    table, shifts = x.detach(), drawn_shifts(request.generator, x.device)
    if incomplete:
        table = draw_cells(table, x.isnan(), mask, eps, shifts, request.centred)
    choice = Choice(*choose(table, mask, eps, shifts, beta, diagnose or minimax))
    if known_true(~choice.kept | (choice.excess > 0)[..., None]):
        if minimax:
            require_rows(~choice.kept.any(-1), mask, EMPTY_REMEDY)
        else:
            report_outcome(table, mask, eps, choice.kept, choice.excess, EMPTY_REMEDY)
            warn_of_lost_variation(x, mask, eps, choice.kept, names)
        if request.missing is None:
            warn_of_dropped_rows(x, mask, choice.kept)
    if incomplete and mask is not None:
        warn_of_outvoted(x, mask, choice.kept, eps, names)
    return choice


def rows_to_weigh(sample: Sample, request: Request) -> Tensor:
    """For the smooth method, which reports on them only where that makes no device wait."""
    usable = usable_rows(sample.x, sample.mask)
    if devices.on_host(usable) and known_true(~usable):
        require_rows(~usable.any(-1), sample.mask, EMPTY_REMEDY)
        if request.missing is None:
            warn_of_dropped_rows(sample.x, sample.mask, usable)
    return usable if sample.weights is None else as_counts(sample.weights * usable)
