"""The filter as operators, for the mean and for the covariance. No gradients."""

from functools import partial

import torch
from torch import Tensor

from torch_robust._backend import devices
from torch_robust._backend.average import equal_weights
from torch_robust._backend.batching import (
    flat_batch,
    in_blocks,
    map_tensors,
    results_like,
    where_needed,
)
from torch_robust._backend.gram import Gram, gram
from torch_robust._backend.memory import items_at_once
from torch_robust._backend.operators import operator
from torch_robust._backend.selection import centre_of
from torch_robust._filter.budget import count
from torch_robust._filter.frame import finite_majority, span_frame
from torch_robust._filter.gaussian import (
    WIDE,
    mad_disagreement,
    mad_gaps,
    median_disagreement,
    median_gaps,
)
from torch_robust._filter.long_samples import choose_any_length
from torch_robust._filter.search import Plan, drawn_shifts
from torch_robust._filter.steps import (
    ROW_VALUES,
    Choice,
    Task,
    choose_rows,
    empty_choice,
    with_kept_excess,
)

# With more columns than this, whitening would cost more than all the other steps together.
WHITENED_COLUMNS = 128
# What the work in a span holds at once: copies of the rows, and float32 matrices of n x n.
SPAN_COPIES, GRAM_COPIES = 5, 12


def mean_task(columns: int, shifts: Tensor | None, beta: float | None, diagnose: bool) -> Task:
    plan = Plan(wide=2, tailed=1, skewed=5, whitened=columns <= WHITENED_COLUMNS, shifts=shifts)
    # Single rows are poor starts among very many, and each direction costs a part of every pass.
    long_plan = Plan(wide=1, tailed=0, skewed=3, shifts=shifts)
    return Task(plan, long_plan, median_gaps, median_disagreement, beta, diagnose)


def _with_overflowed(rows: Gram, x: Tensor) -> Gram:
    """The host's quick pass takes a row whose squares overflow for an infinite one. Undo that."""
    if not devices.on_host(x) or (suspects := rows.units.isinf()).sum() == 0:
        return rows
    finite = [bool(x[item, row].isfinite().all()) for item, row in suspects.nonzero().tolist()]
    huge = suspects.masked_scatter(suspects, suspects.new_tensor(finite))
    units = rows.units.masked_fill(huge, torch.finfo(torch.float32).max)
    return Gram(rows.products + huge.diag_embed(), units)


def _choose_by_gram(x: Tensor, mask: Tensor | None, eps: float, task: Task) -> Choice:
    if mask is not None:  # padding could otherwise set the Gram matrix's centre
        wide = x.to(devices.at_least_float32(x.dtype))
        centre = centre_of(wide, finite_majority(x.isfinite().all(-1), mask))
        x = wide.where(mask[..., None], centre)
    rows = _with_overflowed(gram(x), x)
    frame = span_frame(rows, mask, eps, x.shape[-1], devices.matmul_dtype(x))
    return with_kept_excess(frame, choose_rows(frame, task))


def _choose_in_span(x: Tensor, mask: Tensor | None, eps: float, task: Task) -> Choice:
    n, d = x.shape[-2:]
    size = items_at_once(x, n * (SPAN_COPIES * d + GRAM_COPIES * n + ROW_VALUES))
    return in_blocks(_choose_by_gram, size)(x, mask, eps, task)


def _choose(x: Tensor, mask: Tensor | None, eps: float, task: Task) -> Choice:
    """Fewer rows than columns are worked on in their own span, however much padding they have."""
    n, d = x.shape[-2:]
    if n < d:
        return _choose_in_span(x, mask, eps, task)
    choice = choose_any_length(x, mask, eps, True, task)
    if mask is None or d == 1:
        return choice

    def unpadded(x: Tensor, mask: Tensor) -> Choice:
        real = (~mask).to(torch.uint8).argsort(dim=-1, stable=True)[:, : d - 1]
        rows = x.take_along_dim(real[..., None], -2)
        found = _choose_in_span(rows, mask.gather(-1, real), eps, task)
        return found._replace(kept=torch.zeros_like(mask).scatter(-1, real, found.kept))

    return where_needed(count(mask) < d, choice, unpadded, x, mask)


def _mean_rows(
    x: Tensor,
    mask: Tensor | None,
    eps: float,
    shifts: Tensor | None,
    beta: float | None,
    diagnose: bool,
) -> list[Tensor]:
    """The fields of a `Choice`, for x `(*batch, n, d)`."""
    task = mean_task(x.shape[-1], shifts, beta, diagnose)
    with devices.solving(x):
        choice = _choose(*flat_batch(x, mask), eps, task)
    return results_like(x, *choice)


mean_rows = operator("mean_rows", _mean_rows, empty_choice, shared=(3,), capturable=True)


def filter_weights(
    rows: Gram, hostile: int, columns: int, beta: float | None, generator: torch.Generator | None
) -> Tensor:
    """The default mean's weights `(*batch, n)`, from the rows' Gram matrix."""
    shape = rows.units.shape
    rows = map_tensors(lambda value: value.reshape(-1, *value.shape[len(shape) - 1 :]), rows)
    dtype = devices.matmul_dtype(rows.units.float())
    frame = span_frame(rows, None, hostile / shape[-1], columns, dtype)
    shifts = drawn_shifts(generator, rows.units.device)
    kept = choose_rows(frame, mean_task(columns, shifts, beta, False)).kept
    return equal_weights(kept.reshape(shape), rows.units)


def cov_task(shifts: Tensor | None, beta: float | None, diagnose: bool, centred: bool) -> Task:
    gaps = partial(mad_gaps, centred=centred)
    plan = Plan(wide=WIDE, tailed=3, skewed=3, shifts=shifts)
    return Task(plan, plan, gaps, partial(mad_disagreement, centred=centred), beta, diagnose)


def _cov_rows(
    x: Tensor,
    mask: Tensor | None,
    eps: float,
    shifts: Tensor | None,
    beta: float | None,
    diagnose: bool,
    centred: bool,
) -> list[Tensor]:
    """The fields of a `Choice`, for x `(*batch, n, d)`."""
    task = cov_task(shifts, beta, diagnose, centred)
    rows, mask = flat_batch(x, mask)
    with devices.solving(x):
        choice = choose_any_length(rows, mask, eps, centred, task)
    return results_like(x, *choice)


cov_inliers = operator("cov_inliers", _cov_rows, empty_choice, shared=(3,), capturable=True)
