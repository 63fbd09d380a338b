"""The matrix functions that the solvers need, from products and Cholesky factors alone.

`eigh` would read from the host, is missing on MPS, and has no backward at repeated eigenvalues.
So it serves only what needs the host anyway.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_robust._backend.batching import in_blocks, map_tensors
from torch_robust._backend.devices import TINY

MOST_MATRICES = 2**14  # in one call of `eigh`; cuSOLVER is reported to fail above about 32,000
SQUARINGS = 6  # eigenvalues a tenth below the top then keep a thousandth of their weight
# The sign of t - 1 is then settled, but for t so near 1 that `capped` errs by under OVERSHOOT.
SIGN_STEPS, OVERSHOOT = 10, 0.01


def in_pieces(solver: Callable[..., Any], matrices: Tensor, *others: Tensor) -> Any:
    """For a `solver` that calls `eigh`. The `others` have a value for each of the `matrices`."""
    if (batch := matrices.shape[:-2]).numel() <= MOST_MATRICES:
        return solver(matrices, *others)
    flat = (part.flatten(0, len(batch) - 1) for part in (matrices, *others))
    return map_tensors(
        lambda part: part.unflatten(0, batch), in_blocks(solver, MOST_MATRICES)(*flat)
    )


class Spectrum(NamedTuple):
    values: Tensor
    vectors: Tensor


def eigh(matrices: Tensor) -> Spectrum:
    return in_pieces(lambda some: Spectrum(*torch.linalg.eigh(some)), matrices)


def identity(like: Tensor) -> Tensor:
    return torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)


def trace(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1).sum(-1)[:, None, None]


def ridge(dtype: torch.dtype, size: int) -> float:
    """More than the rounding of a matrix with a unit diagonal; it leaves a third of the digits."""
    rounding = torch.finfo(dtype).eps
    return rounding ** (2 / 3) + size * rounding


def cholesky(matrix: Tensor) -> Tensor:
    """The lower factor, without the check that would read from the host."""
    return torch.linalg.cholesky_ex(matrix).L


def gram_factor(gram: Tensor) -> Tensor:
    """The lower factor of a Gram matrix that may be singular, whatever its rows' scales."""
    diagonal = ridge(gram.dtype, gram.shape[-1]) * gram.diagonal(dim1=-2, dim2=-1) + TINY
    return cholesky(gram + diagonal.diag_embed())


def divided(lower: Tensor, matrix: Tensor) -> Tensor:
    """`inverse(lower) @ matrix`."""
    return torch.linalg.solve_triangular(lower, matrix, upper=False)


def leading_power(gram: Tensor, squarings: int) -> Tensor:
    """A high power of it, with a trace of one. That stretches its leading axes most."""
    power = gram / (trace(gram) + TINY)
    for _ in range(squarings):
        power = power @ power
        power = power / (trace(power) + TINY)
    return power


def top_eigenvalue(gram: Tensor) -> Tensor:
    """From just below, by the power method on the whole matrix: `(batch, 1, 1)`."""
    return (leading_power(gram, SQUARINGS) * gram).sum((-2, -1), keepdim=True)


def capped(factor: Tensor, gram: Tensor) -> Tensor:
    """Shrink `factor` in just the directions where `gram`, a quadratic form of it, exceeds 1."""
    one = identity(gram)
    gram = (1 + OVERSHOOT) * gram
    root = divided(cholesky(one + gram), one)
    sign = one - 2 * root.mT @ root  # eigenvalues (t - 1) / (t + 1)
    for _ in range(SIGN_STEPS):  # Newton and Schulz's iteration
        sign = sign @ (3 * one - sign @ sign) / 2
    above = (one + sign) / 2
    at_least_one = one + above @ (gram - one) @ above
    return divided(cholesky(at_least_one), factor.mT).mT
