"""The operators that programs exported by earlier releases call, and nothing else does."""

import torch
from torch import Tensor

from torch_robust._backend.operators import operator
from torch_robust._backend.selection import select
from torch_robust._entrywise.entries import (
    entries_by_noise,
    entries_by_spread,
    flags_like,
    kept_in_slices,
)
from torch_robust._filter.operators import cov_inliers
from torch_robust._outliers.api import fit_outliers


def _middle_values(x: Tensor) -> tuple[Tensor, Tensor]:
    low, high = select(x, "low high", "finite_majority")
    return low, high


def _middle_present(x: Tensor) -> tuple[Tensor, Tensor]:
    low, high = select(x, "low high", "missing")
    return low, high


def _with_stretch(x: Tensor, choice: list[Tensor]) -> list[Tensor]:
    """Those programs scale the variance along one direction by a factor, which is now always 1."""
    kept, beta, *others = choice
    direction, factor = beta.new_zeros(*beta.shape, x.shape[-1]), beta.new_ones(beta.shape)
    return [kept, direction, factor, beta, *others]


def _cov_rows(
    x: Tensor,
    mask: Tensor | None,
    eps: float,
    shifts: Tensor | None,
    beta: float | None,
    diagnose: bool,
    centred: bool,
) -> list[Tensor]:
    return _with_stretch(x, cov_inliers(x, mask, eps, shifts, beta, diagnose, centred))


def _flag_rows(
    x: Tensor,
    eps: float,
    level: float,
    shifts: Tensor | None,
    mask: Tensor | None = None,
    centred: bool = True,
) -> list[Tensor]:
    return fit_outliers(x, eps, level, shifts, mask, centred)[:6]


def _kept_entries(x: Tensor, eps: float) -> list[Tensor]:
    return kept_in_slices(x, eps)[:2]


def _kept_shapes(x: Tensor, eps: float) -> list[Tensor]:
    return [flags_like(x), x.new_empty(x.shape[:-1], dtype=torch.int64)]


def _chosen_entries(
    x: Tensor, mask: Tensor | None, noise: Tensor | None, eps: float, dims: int, stack: int
) -> list[Tensor]:
    if stack:
        return entries_by_noise(x, mask, noise, eps, dims, stack)
    return entries_by_spread(x, mask, eps, dims)[:2]


# The operators that these call give shapes for fake tensors, so each is its own fake.
operator("cov_rows", _cov_rows, _cov_rows, shared=(3,))  # up to 0.2.0
operator("flag_rows", _flag_rows, _flag_rows, shared=(3,))  # up to 0.2.0
operator("kept_entries", _kept_entries, _kept_shapes)  # up to 0.3.0
operator("chosen_entries", _chosen_entries, _chosen_entries)  # 0.4.0
operator("middle_values", _middle_values, _middle_values, capturable=True)  # up to 0.5.0
operator("middle_present", _middle_present, _middle_present, capturable=True)  # up to 0.5.0
