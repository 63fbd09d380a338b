"""The robust covariance, by any method."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_robust._backend import devices
from torch_robust._backend.shrinkage import invertible
from torch_robust._estimators.moments import (
    as_counts,
    moments,
    moments_of_cells,
    require_room_for_cov,
    symmetric,
    weighted_moments,
)
from torch_robust._estimators.sample import (
    Request,
    Sample,
    estimated,
    filtered,
    rows_to_weigh,
    warning_of_zero,
)
from torch_robust._filter.operators import cov_inliers
from torch_robust._filter.search import drawn_shifts
from torch_robust._inputs.options import check_shrinkage
from torch_robust._inputs.sets import Grouping
from torch_robust._inputs.tensors import Data
from torch_robust._minimax.api import minimax_cov
from torch_robust._smooth.api import smooth_cov, usable_rows


class CovFit(NamedTuple):
    """What `fit_cov` returns. Only `location` and `covariance` carry gradients.

    Attributes:
        location: the robust mean that the rows were centred on, `(*batch, d)`.
        covariance: the estimate, `(*batch, d, d)`.
        inliers: `(*batch, n)`, False for padding and for each row that was left out. The smooth
            method marks the rows that keep over half of their weight. The minimax method uses every
            finite row.
        beta: `(*batch,)`, the smoothing parameter used.
        disagreement: `(*batch,)`, the largest gap found between the estimate's standard
            deviation and a smoothed MAD. A direction that the search missed may have a larger one.

    Example:
        >>> fit = fit_cov(torch.tensor([1.0, 2.0, 3.0, 1e6]), eps=0.25)
        >>> fit.covariance, fit.inliers
        (tensor(1.), tensor([ True,  True,  True, False]))
    """

    location: Tensor
    covariance: Tensor
    inliers: Tensor
    beta: Tensor
    disagreement: Tensor


def _from_chosen_rows(sample: Sample, request: Request, diagnose: bool) -> CovFit:
    (x, mask, weights, names, incomplete), centred = sample, request.centred
    inliers, beta, gap, _ = filtered(sample, request, lambda *a: cov_inliers(*a, centred), diagnose)
    if request.method == "minimax":
        options = request.generator, float(request.eps), centred
        location, wide, inliers, gap = minimax_cov(x, mask, inliers, beta, *options)
        location, covariance = location.to(x.dtype), symmetric(wide, x.dtype)
    elif incomplete:
        location, covariance, inliers, _ = moments_of_cells(x, inliers, centred, names)
    elif weights is not None:
        location, covariance = weighted_moments(x, weights * inliers, centred)
    else:
        location, covariance = moments(x, inliers, centred)
    return CovFit(location, covariance, inliers, beta, gap)


def _smoothed(sample: Sample, request: Request) -> CovFit:
    x, weights = sample.x, rows_to_weigh(sample, request)
    shifts = drawn_shifts(request.generator, x.device)
    location, wide, *rest = smooth_cov(x, weights, *request.numbers, shifts, request.centred)
    return CovFit(location.to(x.dtype), symmetric(wide, x.dtype, devices.on_host(x)), *rest)


def _fit(data: Data, request: Request, shrinkage: float | str | None, diagnose: bool) -> CovFit:
    def fit(sample: Sample) -> CovFit:
        require_room_for_cov(sample.x)
        found = (
            _smoothed(sample, request)
            if request.smooth
            else _from_chosen_rows(sample, request, diagnose)
        )
        if shrinkage is None:
            return found
        # A count of the smooth method's inliers would jump.
        rows = usable_rows(sample.x, sample.mask) if request.smooth else found.inliers
        size = (rows if sample.weights is None else as_counts(sample.weights * rows)).sum(-1)
        return found._replace(covariance=invertible(found.covariance, shrinkage, size))

    check_shrinkage(shrinkage)
    (location, covariance, *rest), row = estimated(fit, data, request)
    location = location.reshape(location.shape[:-1] + row)
    return CovFit(location, covariance if len(row) else covariance[..., 0, 0], *rest)


@warning_of_zero
def fit_cov(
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
    assume_centered: bool = False,
    shrinkage: float | str | None = None,
    beta: float | None = None,
    generator: torch.Generator | None = None,
) -> CovFit:
    """`cov`, together with the mean and which rows it kept.

    Args:
        x, eps, dim, weights, index, groups, empty, mask: as in `cov`.
        missing, method, assume_centered, shrinkage, beta, generator: likewise.

    Returns:
        A `CovFit`, which is the named tuple `(location, covariance, inliers, beta, disagreement)`.

    Example:
        >>> fit = fit_cov(torch.tensor([1.0, 2.0, 3.0, 1e6]), eps=0.25)
        >>> fit.location, fit.covariance
        (tensor(2.), tensor(1.))
    """
    grouping = Grouping(index, groups, empty)
    request = Request(
        eps, mask, missing, method, beta, generator, dim, weights, grouping, not assume_centered
    )
    return _fit(x, request, shrinkage, diagnose=True)


@warning_of_zero
def cov(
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
    assume_centered: bool = False,
    shrinkage: float | str | None = None,
    beta: float | None = None,
    generator: torch.Generator | None = None,
) -> Tensor:
    r"""The covariance of the rows of x, when a share `eps` of them may be wrong.

    By default this is our own filter. It leaves out rows that stand apart, and takes the sample
    covariance of the rows :math:`K` that remain, about their mean :math:`\hat\mu`. On clean data it
    usually keeps them all.

    .. math:: \hat\Sigma = \frac{1}{|K| - 1} \sum_{i \in K} (x_i - \hat\mu) (x_i - \hat\mu)^\top

    `method="smooth"` is a weighted covariance that is continuous in x, and `method="minimax"` is
    the estimator of Minasyan and Zhivotovskiy. `MADCovariance` says when to choose them. All three
    methods are batched and differentiable.

    Samples are rows, where `torch.cov` takes columns. There may be fewer rows than columns.
    Non-finite and extremely distant rows are handled as in `mean`.

    Args:
        x, eps, index, groups, empty, mask, missing, beta, generator: as in `mean`.
        dim: as in `mean`. Several dimensions of features are flattened into d.
        weights: as in `mean`. Whole weights act as NumPy's `fweights`, and weights of at most 1 as
            its `aweights`.
        method: "filter", "smooth" or "minimax". The last two assume
            Gaussian data.
        assume_centered: take the mean to be zero. The filter then divides by :math:`|K|`.
        shrinkage: the share, in [0, 1], by which the correlations are drawn toward zero, or "auto"
            for a share that suits the number of rows. Any of these gives an invertible matrix.

    Returns:
        A symmetric positive semi-definite `(*batch, d, d)`, in x's dtype and on its device. A 1-D
        `x` gives a 0-D variance.

    Raises:
        ValueError: as `mean` does, and if the result is too large for x's dtype or for the
            device's memory.

    Example:
        >>> cov(torch.tensor([[0.0, 0.0], [1.0, 2.0], [2.0, 1.0], [1e9, -1e9]]), eps=0.25)
        tensor([[1.0000, 0.5000],
                [0.5000, 1.0000]])

    References:
        Minasyan and Zhivotovskiy. *Statistically Optimal Robust Mean and Covariance Estimation for
        Anisotropic Gaussians.* https://arxiv.org/abs/2301.09024
    """
    grouping = Grouping(index, groups, empty)
    request = Request(
        eps, mask, missing, method, beta, generator, dim, weights, grouping, not assume_centered
    )
    return _fit(x, request, shrinkage, diagnose=False).covariance
