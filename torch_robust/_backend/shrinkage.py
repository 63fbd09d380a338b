"""Draw a covariance toward its diagonal, so that it can be inverted."""

import torch
from torch import Tensor

from torch_robust._backend.linalg import identity, ridge


def shrunk(covariance: Tensor, share: Tensor | float, floor: Tensor) -> Tensor:
    """The correlations lose this `share`, and the variances gain the `floor`."""
    return (1 - share) * covariance + share * covariance * identity(covariance) + floor.diag_embed()


def _noise_share(covariance: Tensor, variances: Tensor, size: Tensor) -> Tensor:
    """Ledoit and Wolf's rule: the noise in the correlations, over their sum of squares."""
    units = variances.where(variances > 0, 1).rsqrt()
    pairs = (1 - identity(covariance)) * (variances > 0)[..., None] * (variances > 0)[..., None, :]
    squares = (units[..., None] * covariance * units[..., None, :]).square()
    noise = (pairs * (1 - squares) ** 2).sum((-2, -1)) / (size - 1).clamp(min=1)
    signal = (pairs * squares).sum((-2, -1)).maximum(noise)
    return noise / signal.where(signal > 0, 1)


def invertible(covariance: Tensor, shrinkage: float | str, size: Tensor) -> Tensor:
    """Shrunk by a share, or by the one that suits `size` rows; never by less than its rounding.

    A constant column has no variance to shrink toward, and borrows the mean one.
    """
    dtype, d = covariance.dtype, covariance.shape[-1]
    wide = covariance.to(torch.promote_types(dtype, torch.float32))
    variances = wide.diagonal(dim1=-2, dim2=-1)
    if isinstance(shrinkage, str):
        share = _noise_share(wide, variances, size.to(wide.dtype)).maximum(
            1 / size.clamp(min=1) ** 2
        )
    else:
        share = torch.full_like(variances[..., 0], shrinkage)
    share = share.clamp(min(ridge(dtype, d), 1), 1)[..., None]
    usual = variances.nanmean(-1, keepdim=True)
    floor = (variances == 0) * (share * usual.where(usual > 0, 1)).clamp(
        min=torch.finfo(dtype).tiny
    )
    return shrunk(wide, share[..., None], floor).to(dtype)
