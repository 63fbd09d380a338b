"""Mahalanobis distances from a given location and covariance."""

import math

import torch
from torch import Tensor

from torch_robust._backend import devices
from torch_robust._backend.devices import known_true
from torch_robust._backend.linalg import in_pieces
from torch_robust._inputs.tensors import Data, as_samples, as_tensor, broadcast

ARITHMETIC = 8  # roundings that summing a covariance may add, in float32 or wider


def mahalanobis(x: Data, location: Data, covariance: Data) -> Tensor:
    r"""Each row's distance from `location`, in standard deviations of `covariance`.

    With :math:`\mu` the location and :math:`\Sigma` the covariance, a row x is at the distance

    .. math::

        \sqrt{(x - \mu)^\top \Sigma^{-1} (x - \mu)}

    `x` is `(*batch, n, d)`, `location` `(*batch, d)` and `covariance` `(*batch, d, d)`; batch
    dimensions broadcast. The result is `(*batch, n)` in x's dtype. A 1-D `x` is n scalars.

    The distance is not squared. A singular covariance is pseudo-inverted after scaling to unit
    variances, so directions without variance, or with less than its dtype can resolve, add nothing;
    `OutlierDetector` does count them. A row with NaN or inf is infinitely far, with zero gradient.

    Args:
        x: samples in rows.
        location: the centre.
        covariance: a symmetric positive semi-definite matrix.

    Example:
        >>> mahalanobis([[6.0, 4.0]], [0.0, 0.0], [[4.0, 0.0], [0.0, 1.0]])
        tensor([5.], dtype=torch.float64)

    References:
        Mahalanobis. *On the Generalized Distance in Statistics.* Proceedings of the National
        Institute of Sciences of India 2(1), 1936.
    """
    x, scalars = as_samples(x)
    location, covariance = as_tensor(location, "location"), as_tensor(covariance, "covariance")
    if scalars and location.dim() == covariance.dim() == 0:
        location, covariance = location[None], covariance[None, None]
    d = x.shape[-1]
    batches = x.shape[:-2], location.shape[:-1], covariance.shape[:-2]
    if location.shape[-1:] != (d,) or covariance.shape[-2:] != (d, d) or not broadcast(*batches):
        raise ValueError(
            f"location and covariance must have shapes (*batch, {d}) and (*batch, {d}, {d}) to "
            f"suit x of shape {tuple(x.shape)}, got {tuple(location.shape)} and "
            f"{tuple(covariance.shape)}"
        )
    precision, dtype, home = torch.finfo(covariance.dtype).eps, x.dtype, x.device
    # MPS has neither float64 nor eigh. Its tensors must move before they are widened.
    device = devices.float64_device(x)
    x, location, covariance = (value.to(device).double() for value in (x, location, covariance))
    if known_true(~location.isfinite()) or known_true(~covariance.isfinite()):
        raise ValueError("location and covariance must be finite, got NaN or inf")
    variances = covariance.diagonal(dim1=-2, dim2=-1)
    units = variances.where(variances != 0, 1).abs().sqrt()[..., None, :]
    correlation = covariance / units / units.mT
    _require_semi_definite(correlation.detach(), max(precision, 2**-23) ** 0.5 * d**0.5)

    finite = x.isfinite().all(-1)
    offsets = (x.where(finite[..., None], 0) - location[..., None, :]) / units
    symmetric = (correlation + correlation.mT) / 2
    inverse = in_pieces(_pseudo_inverse, symmetric, _rounding(symmetric.detach(), precision))
    squares = (offsets @ inverse * offsets).sum(-1)
    distances = squares.where(squares > 0, 1).sqrt().where(squares > 0, 0)
    return distances.where(finite & ~squares.isnan(), math.inf).to(dtype).to(home)


def _pseudo_inverse(symmetric: Tensor, rounding: Tensor) -> Tensor:
    return torch.linalg.pinv(symmetric, atol=rounding, hermitian=True)


def _rounding(correlation: Tensor, precision: float) -> Tensor:
    """The largest eigenvalue that rounding alone could give a singular matrix, `(*batch,)`.

    Independent errors in the entries move an eigenvalue by about their length along one row.
    """
    arithmetic = ARITHMETIC * min(precision, torch.finfo(torch.float32).eps)
    length = torch.linalg.vector_norm(correlation, dim=-1).amax(-1)
    solver = correlation.shape[-1] * torch.finfo(torch.float64).eps
    return (precision + arithmetic + solver) * length


def _require_semi_definite(correlation: Tensor, tolerance: float) -> None:
    asymmetry = (correlation - correlation.mT).abs()
    if known_true(asymmetry > tolerance):
        raise ValueError(
            f"covariance must be symmetric, got correlations that differ by {asymmetry.max():.3g}"
        )
    values = in_pieces(torch.linalg.eigvalsh, correlation)
    if known_true(values < -tolerance):
        raise ValueError(
            "covariance must be positive semi-definite, got a correlation matrix with "
            f"eigenvalue {values.min():.3g}"
        )
