"""The public `median` and `mad`: their dimensions, options and errors."""

from collections.abc import Callable, Sequence
from numbers import Integral
from statistics import NormalDist
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_robust._backend import devices
from torch_robust._backend.devices import known_true
from torch_robust._inputs.messages import (
    EMPTY_REMEDY,
    Names,
    require_finite_majority,
    require_real_rows,
    warn_of_empty_columns,
)
from torch_robust._inputs.options import check_missing, check_positive
from torch_robust._inputs.sets import Grouping, Sets, over_sets, weighted_sets
from torch_robust._inputs.tables import column_names
from torch_robust._inputs.tensors import Data, as_flags, as_tensor, broadcasts
from torch_robust._median.autograd import compute_median

type Dims = int | Sequence[int]

GAUSSIAN_MAD = NormalDist().inv_cdf(0.75)  # the MAD of a standard normal variable


class Reduction(NamedTuple):
    """The dimensions to reduce, counted from the first."""

    dims: tuple[int, ...]

    @staticmethod
    def of(x: Tensor, dim: Dims, may_be_empty: bool = False) -> "Reduction":
        given: Sequence[Any] = dim if isinstance(dim, (tuple, list)) else (dim,)
        if not given or any(isinstance(d, bool) or not isinstance(d, Integral) for d in given):
            raise TypeError(f"dim must be an integer or a tuple of them, got {dim!r}")
        if not all(-x.dim() <= d < x.dim() for d in given):
            raise IndexError(f"dim must be a dimension of x, got {dim} for shape {tuple(x.shape)}")
        dims = sorted(int(d) % x.dim() for d in given)
        if len(set(dims)) < len(dims):
            raise ValueError(f"dim must name each dimension once, got {dim}")
        if not may_be_empty and any(x.shape[d] == 0 for d in dims):
            raise ValueError(f"x must have at least one row along dim {dim}, got {tuple(x.shape)}")
        return Reduction(tuple(dims))

    def slices_last(self, x: Tensor) -> Tensor:
        if len(self.dims) == 1:
            return x.movedim(self.dims[0], -1)
        first = x.dim() - len(self.dims)
        return x.movedim(self.dims, tuple(range(first, x.dim()))).flatten(first)

    def beside(self, values: Tensor, name: str, x: Tensor) -> Tensor:
        """`slices_last`, for values of x's entries or, with fewer dimensions, of its rows."""
        given, last = tuple(values.shape), self.dims[-1]
        if 0 < values.dim() <= last + 1:
            values = values.reshape(*given, *[1] * (x.dim() - last - 1))
        if not broadcasts(values, x.shape):
            raise ValueError(
                f"{name} must broadcast to x's shape {tuple(x.shape)}, or to that of its rows, "
                f"{tuple(x.shape[: last + 1])}; got {given}"
            )
        # Only the reduced dimensions expand, so that checks of the values stay small.
        sizes = (1,) * (x.dim() - values.dim()) + values.shape
        shape = [x.shape[dim] if dim in self.dims else size for dim, size in enumerate(sizes)]
        return self.slices_last(values.expand(shape))

    def names(self, data: Data, x: Tensor) -> Names | None:
        """The labels of the results, if x is the table `data` and they are its columns."""
        return column_names(data, x.shape[1]) if (x.dim(), self.dims) == (2, (0,)) else None

    def restored(self, result: Tensor, keepdim: bool) -> Tensor:
        for dim in self.dims if keepdim else ():
            result = result.unsqueeze(dim)
        return result


class SliceBatch(NamedTuple):
    x: Tensor  # (*batch, n)
    mask: Tensor | None  # broadcasts to x, like the weights
    weights: Tensor | None


def _compute_medians(
    slices: SliceBatch,
    missing: str | None,
    center: Tensor | None = None,
    dtype: torch.dtype | None = None,
) -> Tensor:
    """NaN where `median` would raise."""
    x, mask, weights = slices
    nan_policy = "missing" if missing == "cells" else "finite_majority"
    if weights is not None and missing == "cells":  # only the weights in use may set their scale
        weights = weights.where(x == x, 0)
    return compute_median(x, nan_policy, mask=mask, weights=weights, center=center, dtype=dtype)


def _compute_mads(slices: SliceBatch, missing: str | None) -> Tensor:
    dtype = devices.at_least_float32(slices.x.dtype)
    if devices.needs_autograd(slices.x):  # so that the two gradients are added before rounding
        slices = slices._replace(x=slices.x.to(dtype))
    return _compute_medians(slices, missing, _compute_medians(slices, missing, None, dtype), dtype)


def _report_failures(
    result: Tensor, slices: SliceBatch, missing: str | None, names: Names | None
) -> None:
    """Raise for a slice without a finite majority. With "cells", an empty one only warns."""
    if not devices.may_contain_nan(result) or not known_true(failed := result.isnan()):
        return
    require_real_rows(slices.mask, EMPTY_REMEDY)
    if missing != "cells":
        remedy = "; if NaN marks a missing value, pass missing='cells'"
        require_finite_majority(failed, remedy + EMPTY_REMEDY)
    missing_mask = slices.x.isnan()
    empty = (missing_mask if slices.mask is None else missing_mask | ~slices.mask).all(-1)
    require_finite_majority(failed & ~empty)
    warn_of_empty_columns(torch.atleast_1d(empty), names)


def _over_slices(
    statistic: Callable[[SliceBatch, str | None], Tensor],
    data: Data,
    dim: Dims,
    keepdim: bool,
    missing: str | None,
    mask: Data | None,
    weights: Data | None,
    grouping: Grouping,
) -> Tensor:
    check_missing(missing)
    x, grouped = as_tensor(data), grouping.labels is not None
    reduction = Reduction.of(x, dim, may_be_empty=grouped or grouping.empty is not None)
    if grouped and len(reduction.dims) > 1:
        raise ValueError(f"with an index, dim must be one dimension, got {dim}")
    names = None if grouped else reduction.names(data, x)

    def estimate(slices: SliceBatch) -> Tensor:
        _report_failures(result := statistic(slices, missing), slices, missing, names)
        return result if result.dtype == x.dtype else result.to(x.dtype)

    def estimate_sets(sets: Sets) -> list[Tensor]:
        return [estimate(SliceBatch(sets.x.squeeze(-1), sets.mask, sets.weights))]

    flags = (
        None if mask is None else reduction.beside(as_flags(mask, "values").to(x.device), "mask", x)
    )
    shares = (
        None if weights is None else reduction.beside(as_tensor(weights, "weights"), "weights", x)
    )
    slices = SliceBatch(*weighted_sets(reduction.slices_last(x), flags, shares))
    if grouped or grouping.groups is not None or grouping.empty is not None:
        (result,) = over_sets(estimate_sets, Sets(slices.x[..., None], *slices[1:]), grouping)
    else:
        result = estimate(slices)
    return result.movedim(-1, reduction.dims[0]) if grouped else reduction.restored(result, keepdim)


def median(
    x: Data,
    dim: Dims,
    keepdim: bool = False,
    *,
    missing: str | None = None,
    mask: Data | None = None,
    weights: Data | None = None,
    index: Data | None = None,
    groups: int | None = None,
    empty: float | None = None,
) -> Tensor:
    r"""The middle value along `dim`, or the midpoint of the two middle values.

    With the n values in order, :math:`x_{(1)} \le \dots \le x_{(n)}`, it is

    .. math::

        \frac{x_{(\lfloor (n + 1) / 2 \rfloor)} + x_{(\lceil (n + 1) / 2 \rceil)}}{2}

    The result has x's shape without `dim`, and x's dtype if that is floating-point.

    NaN is left out, and infinities count as extreme values. A slice in which half or more
    of the values are non-finite raises ValueError (it gives NaN under vmap and compile).
    Tied middle values share the gradient evenly.

    Args:
        x: the values.
        dim: the dimension to reduce, or a tuple of them.
        keepdim: keep `dim`, with size 1.
        missing: with "cells", NaN does not count as non-finite, however much of a slice it fills.
            A slice of nothing else gives NaN and a warning. "rows" is the same as the default.
        mask: True or 1 for the values to use. It broadcasts to x, or has one flag for each row:
            x's shape up to and including `dim`.
        weights: finite and not negative, in such a shape. A whole weight counts as so many values.
        index: `(n,)`, the group of each place along `dim`. In the result, `dim` holds the groups.
        groups, empty: as in `mean`.

    Example:
        >>> median(torch.tensor([1.0, 2.0, 4.0, 1e9]), 0)
        tensor(3.)
    """
    grouping = Grouping(index, groups, empty)
    return _over_slices(_compute_medians, x, dim, keepdim, missing, mask, weights, grouping)


def mad(
    x: Data,
    dim: Dims,
    keepdim: bool = False,
    *,
    scale: float | str = "normal",
    missing: str | None = None,
    mask: Data | None = None,
    weights: Data | None = None,
    index: Data | None = None,
    groups: int | None = None,
    empty: float | None = None,
) -> Tensor:
    r"""The median absolute deviation from the median along `dim`, divided by `scale`.

    .. math::

        \operatorname{median}_i \, | x_i - \operatorname{median}(x) | \; / \; \mathrm{scale}

    Shapes, dtypes, non-finite values and gradients follow `median`.

    Args:
        x: the values.
        dim: the dimension to reduce, or a tuple of them.
        keepdim: keep `dim`, with size 1.
        scale: "normal" divides by 0.6745, which estimates the standard deviation of Gaussian
            data. Pass 1 for the raw MAD.
        missing, mask, weights, index, groups, empty: as in `median`.

    Example:
        >>> mad(torch.tensor([1.0, 2.0, 4.0, 1e9]), 0, scale=1)
        tensor(1.5000)
    """
    if isinstance(scale, str) and scale != "normal":
        raise ValueError(f"scale must be 'normal' or a positive number, got {scale!r}")
    divisor = GAUSSIAN_MAD if isinstance(scale, str) else check_positive(scale, "scale")

    def scaled(slices: SliceBatch, missing: str | None) -> Tensor:
        return _compute_mads(slices, missing) / divisor

    return _over_slices(
        scaled, x, dim, keepdim, missing, mask, weights, Grouping(index, groups, empty)
    )
