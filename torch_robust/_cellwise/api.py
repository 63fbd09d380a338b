"""Flag the outlying cells of a table, and then treat them as missing."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torch_robust._backend.operators import operator
from torch_robust._cellwise.contradicted import contradicted, marginal_of
from torch_robust._cellwise.report import warn_of_flags
from torch_robust._estimators.moments import moments_of_cells, require_room_for_cov
from torch_robust._filter.budget import hostile_counts
from torch_robust._filter.operators import cov_inliers
from torch_robust._filter.report import report_outcome
from torch_robust._filter.search import drawn_shifts
from torch_robust._filter.whitening import rows_to_whiten
from torch_robust._inputs.options import check_eps, check_generator
from torch_robust._inputs.tables import column_names
from torch_robust._inputs.tensors import Data, as_mask, as_samples
from torch_robust._missing.columns import apart_in_columns, in_each_column, in_each_row
from torch_robust._missing.coverage import warn_of_outvoted
from torch_robust._missing.operators import draw_cells, on_flat_batch, rows_with_values


def _outlying(x: Tensor, real: Tensor, eps: float) -> Tensor:
    n, d = x.shape[-2:]
    finite = x.isfinite() & real[..., None]
    outlying = x.isinf() & real[..., None]
    if not finite.any():
        return outlying
    hostile, own = hostile_counts(eps, in_each_column(finite)), marginal_of(x, finite)
    outlying |= apart_in_columns(x, finite, hostile, own.step, eps)
    if eps > 0 and d > 1 and n >= rows_to_whiten(d):
        room = (hostile - in_each_column(outlying & finite)).clamp(min=0)
        finite &= ~outlying
        outlying |= contradicted(x, finite, own, room)
    return outlying


def _outlying_cells(x: Tensor, real: Tensor, eps: float) -> Tensor:
    outlying = on_flat_batch(partial(_outlying, eps=eps), x, real)
    return outlying.reshape(x.shape).to(x.device).contiguous()


outlying_cells = operator(
    "outlying_cells", _outlying_cells, lambda x, *_: x.new_empty(x.shape, dtype=torch.bool)
)


class CellwiseFit(NamedTuple):
    """What `fit_cellwise` returns: the flagged cells, and estimates from the others.

    All but `flags` carry gradients.

    Attributes:
        location: the mean, `(*batch, d)`.
        covariance: symmetric and positive semi-definite, `(*batch, d, d)`.
        flags: `(*batch, n, d)`, True for each outlying cell, and for every value of a row that was
            left out whole. Missing cells and padding are never flagged.
        imputed: `(*batch, n, d)`, x with its missing and flagged cells predicted from the rest of
            their rows. A row without any other cell becomes `location`. Padding stays as it is.

    Example:
        >>> x = torch.tensor([1.0, 2.0, torch.nan, 3.0, 1e6])
        >>> location, covariance, flags, imputed = fit_cellwise(x, eps=0.25)
        >>> flags
        tensor([False, False, False, False,  True])
        >>> imputed
        tensor([1., 2., 2., 3., 2.])
    """

    location: Tensor
    covariance: Tensor
    flags: Tensor
    imputed: Tensor


def _kept_rows(
    x: Tensor, real: Tensor, outlying: Tensor, eps: float, shifts: Tensor | None
) -> Tensor:
    """The rows that `cov` keeps once their `outlying` cells are missing.

    A row that is mostly outlying is faulty as a whole. The solver sees it as it is, so that it
    counts against eps; otherwise as many honest rows could go too.
    """
    faulty = 2 * in_each_row(outlying) > in_each_row(~x.isnan())
    rows = rows_with_values(x, real)
    table = draw_cells(x, x.isnan() | outlying & ~faulty[..., None], rows, eps, shifts, True)
    kept, _, _, excess = cov_inliers(table, rows, eps, shifts, None, False, True)
    report_outcome(table, rows, eps, kept, excess)
    return kept & ~faulty


def fit_cellwise(
    x: Data,
    eps: float = 0.1,
    *,
    mask: Data | None = None,
    generator: torch.Generator | None = None,
) -> CellwiseFit:
    """Find the outlying cells of a table, and estimate its mean and covariance without them.

    Use it where so many rows have some bad cell that `mean` and `cov`, which drop whole rows, would
    have to drop too many. A cell is flagged if it is infinite, if it stands apart in its column as
    `mean` judges one variable, or if the rest of its row contradicts it. The other cells then go to
    `fit_cov` with `missing="cells"`, which may leave out rows too. A row that is mostly flagged is
    left out too. All the values of such a row are flagged, and `imputed` replaces it by the mean.

    `x` is `(*batch, n, d)`, with any n, and NaN or masked cells are missing. A 1-D `x` is n
    scalars. A column without any values gives NaN there, and a warning.

    Args:
        x: samples in rows: a tensor, a NumPy array, a DataFrame or a list of rows.
        eps: in [0, 0.5). The share of each column's values that may be bad, and of the rows that
            may be hostile. Values that are very far out are flagged even beyond it, unless it is 0.
        mask: boolean `(*batch, n)`, True for real rows.
        generator: as in `mean`.

    Example:
        >>> x = torch.arange(60.0)[:, None] * torch.tensor([1.0, 2.0, 3.0])
        >>> x[10, 0], x[20, 1] = 1e6, torch.nan
        >>> fit = fit_cellwise(x)
        >>> fit.flags.nonzero()
        tensor([[10,  0]])
        >>> fit.imputed[[10, 20]].round()
        tensor([[10., 20., 30.],
                [20., 40., 60.]])
    """
    eps = check_eps(eps)
    check_generator(generator)
    samples, scalars = as_samples(x)
    require_room_for_cov(samples)
    mask, names = as_mask(mask, samples), column_names(x, samples.shape[-1])
    real = torch.ones_like(samples[..., 0], dtype=torch.bool) if mask is None else mask
    outlying = outlying_cells(samples.detach(), real, eps)
    kept = _kept_rows(
        samples.detach(), real, outlying, eps, drawn_shifts(generator, samples.device)
    )
    warn_of_flags(samples.detach(), real, outlying, kept, eps, names)
    warn_of_outvoted(samples, real, kept, eps, names)
    fit = moments_of_cells(samples.masked_fill(outlying, torch.nan), kept, True, names)

    used = fit.inliers[..., None] & ~fit.location.isnan()[..., None, :]
    flags = (outlying | ~used) & real[..., None] & ~samples.isnan()
    imputed = fit.table.where(used, fit.location[..., None, :])
    imputed = imputed if mask is None else imputed.where(mask[..., None], samples)
    if scalars:
        return CellwiseFit(fit.location[0], fit.covariance[0, 0], flags[:, 0], imputed[:, 0])
    return CellwiseFit(fit.location, fit.covariance, flags, imputed)
