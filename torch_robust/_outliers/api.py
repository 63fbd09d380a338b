"""`outliers`, and the detector's fit as an operator, with its errors and warnings."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_robust._backend import devices
from torch_robust._backend.batching import flat_batch, results_like
from torch_robust._backend.operators import operator
from torch_robust._filter.report import report_outcome
from torch_robust._filter.search import drawn_shifts
from torch_robust._inputs.messages import Names, warn_of_dropped_rows
from torch_robust._inputs.options import check_eps, check_generator, check_missing, check_positive
from torch_robust._inputs.tables import column_names
from torch_robust._inputs.tensors import Data, as_mask, as_samples
from torch_robust._missing.coverage import coverage
from torch_robust._missing.operators import has_holes, rows_with_values
from torch_robust._outliers.incomplete import solve_incomplete
from torch_robust._outliers.solver import Fit, Options, Solution, solve_any_length


def check_level(level: float) -> float:
    if check_positive(level, "level") >= 1:
        raise ValueError(f"level must be in (0, 1), got {level!r}")
    return float(level)


def _solved(
    solve: Callable[..., Solution], x: Tensor, mask: Tensor | None, options: Options
) -> list[Tensor]:
    # Nearly dependent columns need float64, which MPS lacks, as it does eigh.
    device = devices.float64_device(x)
    rows, mask = flat_batch(x.to(device), None if mask is None else mask.to(device))
    with devices.no_autocast(rows):
        fit = solve(rows, mask, options).fit
    return [value.to(x.device) for value in results_like(x, *fit)]


def _fit(
    x: Tensor, eps: float, level: float, shifts: Tensor | None, mask: Tensor | None, centred: bool
) -> list[Tensor]:
    return _solved(solve_any_length, x, mask, Options(eps, level, shifts, centred))


def _fit_incomplete(
    x: Tensor, eps: float, level: float, shifts: Tensor | None, rows: Tensor
) -> list[Tensor]:
    return _solved(solve_incomplete, x, rows, Options(eps, level, shifts))


def _shapes(x: Tensor, *options: object) -> list[Tensor]:
    *batch, n, d = x.shape
    dtype = devices.at_least_float32(x.dtype)
    shapes = [(d,), (d,), (torch.sym_min(n, d), d), ()]
    numbers = [x.new_empty((*batch, *shape), dtype=dtype) for shape in shapes]
    flags = [x.new_empty((*batch, n), dtype=torch.bool) for _ in range(2)]
    return [*numbers, *flags, x.new_empty(batch, dtype=torch.int64)]


fit_outliers = operator("fit_outliers", _fit, _shapes, shared=(3,))
_incomplete = operator("fit_incomplete_outliers", _fit_incomplete, _shapes, shared=(3,))


def fit_samples(
    x: Tensor,
    mask: Tensor | None,
    eps: float,
    level: float,
    generator: torch.Generator | None,
    missing: str | None = None,
    names: Names | None = None,
) -> Fit:
    """Fit checked samples `(*batch, n, d)`, with the errors and warnings of `mean`."""
    check_generator(generator)
    x, shifts = x.detach(), drawn_shifts(generator, x.device)
    if not has_holes(x, missing):
        fit = Fit(*fit_outliers(x, eps, level, shifts, mask, True))
        report_outcome(x, mask, eps, fit.support, fit.excess)
        if missing is None:
            warn_of_dropped_rows(x, mask, fit.support)
        return fit
    rows = rows_with_values(x, mask)
    fit = Fit(*_incomplete(x, eps, level, shifts, rows))
    report_outcome(x.nan_to_num(0, torch.inf, -torch.inf), rows, eps, fit.support, fit.excess)
    empty = coverage(x, rows & ~x.isinf().any(-1), names).empty
    return fit._replace(location=fit.location.masked_fill(empty, torch.nan))


def outliers(
    x: Data,
    eps: float = 0.1,
    *,
    level: float = 0.01,
    mask: Data | None = None,
    missing: str | None = None,
    generator: torch.Generator | None = None,
) -> Tensor:
    """Flag the rows that are too far from the rest to belong with them.

    `x` is `(*batch, n, d)`, with any n, and the result is a boolean `(*batch, n)`.

    A row is judged by its Mahalanobis distance from the other trusted rows. The cutoff is
    calibrated on those rows' own distances, so that about `level` of clean Gaussian rows are
    flagged at any n / d. Rows with inf, and by default those with NaN, are always flagged, and
    half or more raise ValueError. Rows that are very far out are set aside even beyond eps, with a
    warning. To judge rows that arrive later, use `OutlierDetector`.

    With pandas, convert the flags first: `df[~outliers(df).numpy()]`. It would read a tensor as
    the positions 0 and 1, and `df.iloc` would silently return copies of those two rows.

    Args:
        x: samples in rows.
        eps: the fraction of rows that may be outliers. It does not cap the flags.
        level: the false-alarm rate for each row, in (0, 1).
        mask: boolean `(*batch, n)`, True for real rows. The others are never flagged.
        missing: as in `mean`. With "cells", a row with NaN is judged on the cells that it has,
            against a cutoff for that many. One without any is not flagged.
        generator: as in `mean`.

    Example:
        >>> x = torch.tensor([1.0, 2.0, 3.0, 4.0, 5.0, 6.0, 7.0, 60.0])
        >>> outliers(x, eps=0.2).nonzero()
        tensor([[7]])
        >>> import pandas as pd
        >>> df = pd.DataFrame({"price": x.tolist()})
        >>> df[~outliers(df, eps=0.2).numpy()].index.tolist()
        [0, 1, 2, 3, 4, 5, 6]

    References:
        Rousseeuw and Van Driessen. *A Fast Algorithm for the Minimum Covariance Determinant
        Estimator.* Technometrics 41(3). The fit uses its C-steps to find a tight half of the rows.
    """
    level, eps = check_level(level), check_eps(eps)
    rows, missing = as_samples(x)[0], check_missing(missing)
    names = column_names(x, rows.shape[-1])
    return fit_samples(rows, as_mask(mask, rows), eps, level, generator, missing, names).flagged
