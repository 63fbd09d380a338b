"""The robust mean, by any method."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_robust._backend.average import average, equal_weights
from torch_robust._estimators.moments import weighted_centre
from torch_robust._estimators.sample import (
    Request,
    Sample,
    estimated,
    filtered,
    rows_to_weigh,
    warning_of_zero,
)
from torch_robust._filter.operators import mean_rows
from torch_robust._inputs.sets import Grouping
from torch_robust._inputs.tensors import Data
from torch_robust._minimax.api import minimax_mean
from torch_robust._missing.coverage import coverage, warn_of_unsettled
from torch_robust._missing.operators import filled_in_groups
from torch_robust._smooth.api import smooth_mean


class MeanFit(NamedTuple):
    """What `fit_mean` returns. Only `location` carries a gradient.

    Attributes:
        location: the estimate, `(*batch, d)`.
        inliers: `(*batch, n)`, False for padding and for each row that was left out. The default
            estimate is the plain mean of the rest, with any missing cells predicted. The smooth
            method marks the rows that keep over half of their weight. The minimax method uses every
            finite row.
        beta: `(*batch,)`, the smoothing parameter used.
        disagreement: `(*batch,)`, the largest gap found between the estimate and a smoothed
            median, in the data's units. A direction that the search missed may have a larger one.

    Example:
        >>> location, inliers, _, _ = fit_mean(torch.tensor([1.0, 2.0, 3.0, 1e6]), eps=0.25)
        >>> location, inliers
        (tensor(2.), tensor([ True,  True,  True, False]))
    """

    location: Tensor
    inliers: Tensor
    beta: Tensor
    disagreement: Tensor


def _from_chosen_rows(sample: Sample, request: Request, diagnose: bool) -> MeanFit:
    x, mask, weights, names, incomplete = sample
    inliers, beta, gap, _ = filtered(sample, request, mean_rows, diagnose)
    if request.method == "minimax":
        location, inliers, gap = minimax_mean(x, mask, inliers, beta, request.generator)
    elif incomplete:
        table, unsettled = filled_in_groups(x, inliers)
        warn_of_unsettled(unsettled, names)
        location = average(table, equal_weights(inliers, x))
        inliers, empty = coverage(x, inliers, names)
        location = location.masked_fill(empty, torch.nan)
    elif weights is not None:
        location = weighted_centre(x, weights * inliers, True).location.to(x.dtype)
    else:
        location = average(x, equal_weights(inliers, x))
    return MeanFit(location, inliers, beta, gap)


def _fit(data: Data, request: Request, diagnose: bool) -> MeanFit:
    def fit(sample: Sample) -> MeanFit:
        if not request.smooth:
            return _from_chosen_rows(sample, request, diagnose)
        location, _, *rest = smooth_mean(sample.x, rows_to_weigh(sample, request), *request.numbers)
        return MeanFit(location.to(sample.x.dtype), *rest)

    (location, *rest), row = estimated(fit, data, request)
    return MeanFit(location.reshape(location.shape[:-1] + row), *rest)


@warning_of_zero
def fit_mean(
    x: Data,
    eps: float = 0.1,
    *,
    dim: int = -2,
    weights: Data | None = None,
    index: Data | None = None,
    groups: int | None = None,
    empty: float | None = None,
    mask: Data | None = None,
    missing: str | None = None,
    method: str = "filter",
    beta: float | None = None,
    generator: torch.Generator | None = None,
) -> MeanFit:
    """`mean`, together with which rows it kept.

    Args:
        x, eps, dim, weights, index, groups, empty, mask: as in `mean`.
        missing, method, beta, generator: likewise.

    Returns:
        A `MeanFit`, which is the named tuple `(location, inliers, beta, disagreement)`.

    Example:
        >>> fit_mean(torch.tensor([1.0, 2.0, 3.0, 4.0, 1e6]), eps=0.2).inliers
        tensor([ True,  True,  True,  True, False])
    """
    grouping = Grouping(index, groups, empty)
    request = Request(eps, mask, missing, method, beta, generator, dim, weights, grouping)
    return _fit(x, request, diagnose=True)


@warning_of_zero
def mean(
    x: Data,
    eps: float = 0.1,
    *,
    dim: int = -2,
    weights: Data | None = None,
    index: Data | None = None,
    groups: int | None = None,
    empty: float | None = None,
    mask: Data | None = None,
    missing: str | None = None,
    method: str = "filter",
    beta: float | None = None,
    generator: torch.Generator | None = None,
) -> Tensor:
    r"""The mean of the rows of x, when a share `eps` of them may be wrong.

    By default this is our own filter. It leaves out rows that stand apart, and averages the rows
    :math:`K` that remain. The data need not be Gaussian or symmetric.

    .. math:: \hat\mu = \frac{1}{|K|} \sum_{i \in K} x_i

    `method="smooth"` is a weighted mean that is continuous in x, and `method="minimax"` is the
    estimator of Minasyan and Zhivotovskiy. `SmoothedMedianMean` says when to choose them. All three
    methods are batched and differentiable.

    Rows with inf, and by default those with NaN, are left out and get zero gradient. Unless eps is
    0, the filter also leaves out extremely distant rows beyond what eps allows, with a warning. It
    warns too if it keeps a far minority that eps has no room for, or if a column varies only in
    rows that it left out.

    Args:
        x: samples in rows, `(*batch, n, d)`: a tensor, a NumPy array, a DataFrame or a list of
            rows. A 1-D `x` is n scalars.
        eps: the share of the rows that may be faulty or hostile, in [0, 0.5). It allows
            ceil(eps * n) of the n finite rows, and never half.
        dim: the dimension that holds the rows. Those before it are the batch, and those after it
            are the features, which the result keeps.
        weights: `(*batch, n)`, finite and not negative. A whole weight counts as so many rows, and
            0 as padding. For the smooth method, eps is a share of the weight. The filter chooses
            rows as without weights, so its eps counts rows. Minimax and "cells" take none.
        index: `(n,)`, each row's group, in any order. The result then has a dimension of groups
            after the batch.
        groups: how many groups there are, by default one more than the largest `index`.
        empty: the result for a set or a group without usable rows, which otherwise is an error.
        mask: `(*batch, n)`, True or 1 for real rows. The others may hold anything, get zero
            gradient, and count for nothing.
        missing: "cells" takes NaN and masked cells for unknown values, and predicts them from the
            rest of their rows. A row is then used and judged on the cells that it has, and a column
            without any gives NaN and a warning. "rows" leaves incomplete rows out. So does the
            default, but it warns if over a tenth of the rows go although they are partly filled.
        method: "filter", "smooth" or "minimax". The last two assume
            symmetric data, and cannot take `missing="cells"`.
        beta: larger values smooth less. By default it is tuned from the sample.
        generator: the source of the random choices. Without one, the same input gives the same
            result. The exception is a long sample on an accelerator, whose subsample is drawn
            anew in each process.

    Returns:
        `(*batch, d)`, in x's dtype and on its device, or 0-D for a 1-D `x`. Integers give a
        floating-point result.

    Raises:
        ValueError: if half of the rows or more are not finite. Under vmap and compile, and for
            the smooth method on an accelerator, the result is NaN instead.

    Example:
        >>> mean(torch.tensor([[1.0, 4.0], [2.0, 5.0], [3.0, 6.0], [1e9, torch.inf]]), eps=0.25)
        tensor([2., 5.])

    References:
        Minasyan and Zhivotovskiy. *Statistically Optimal Robust Mean and Covariance Estimation for
        Anisotropic Gaussians.* https://arxiv.org/abs/2301.09024
    """
    grouping = Grouping(index, groups, empty)
    request = Request(eps, mask, missing, method, beta, generator, dim, weights, grouping)
    return _fit(x, request, diagnose=False).location
