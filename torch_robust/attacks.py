"""Standard attacks, for testing aggregators.

Each takes the honest updates `(*batch, n, d)` and gives the one update `(*batch, d)` that every
hostile worker sends.

Example:
    >>> from torch_robust import attacks
    >>> attacks.sign_flip(torch.tensor([[1.0, 2.0], [3.0, 4.0]]))
    tensor([-2., -3.])
"""

from collections.abc import Callable, Iterable

import torch
from torch import Tensor

from torch_robust._backend.devices import widest_dtype
from torch_robust._inputs.options import check_count
from torch_robust._inputs.tensors import Data, as_samples, as_tensor

__all__ = [
    "inner_product_manipulation",
    "little_is_enough",
    "mimic",
    "min_max",
    "search_strength",
    "sign_flip",
]

_STRENGTHS = (0.25, 0.5, 1.0, 2.0, 4.0, 8.0, 16.0)
_REFINEMENTS = 3


def _honest(honest: Data) -> Tensor:
    rows, scalars = as_samples(honest, "honest")
    if scalars:
        raise ValueError(f"honest must have shape (*batch, n, d), got ({len(rows)},)")
    return rows


def _deviation(rows: Tensor) -> Tensor:
    """Each column's sample standard deviation; zero for a single row."""
    squares = (rows - rows.mean(-2, keepdim=True)).square().sum(-2)
    return (squares / max(rows.shape[-2] - 1, 1)).sqrt()


def sign_flip(honest: Data) -> Tensor:
    r"""Minus the honest mean.

    .. math::

        -\frac{1}{n} \sum_i x_i

    Args:
        honest: the honest updates, `(*batch, n, d)`.

    Example:
        >>> honest = torch.tensor([[1.0, 2.0], [2.0, 4.0], [3.0, 6.0]])
        >>> sign_flip(honest)
        tensor([-2., -4.])

    References:
        Allen-Zhu, Ebrahimianghazani, Li and Alistarh. *Byzantine-Resilient Non-Convex Stochastic
        Gradient Descent.* https://arxiv.org/abs/2012.14368
    """
    return inner_product_manipulation(honest, 1.0)


def inner_product_manipulation(honest: Data, strength: float = 2.0) -> Tensor:
    r"""A multiple of minus the honest mean, to turn the aggregate against the gradient.

    .. math::

        -\frac{s}{n} \sum_i x_i

    Args:
        honest: the honest updates, `(*batch, n, d)`.
        strength: the multiple s.

    Example:
        >>> honest = torch.tensor([[1.0, 2.0], [2.0, 4.0], [3.0, 6.0]])
        >>> inner_product_manipulation(honest, strength=3)
        tensor([ -6., -12.])

    References:
        Xie, Koyejo and Gupta. *Fall of Empires: Breaking Byzantine-Tolerant SGD by Inner Product
        Manipulation.* UAI 2019. https://proceedings.mlr.press/v115/xie20a.html
    """
    return -strength * _honest(honest).mean(-2)


def little_is_enough(honest: Data, strength: float = 1.5) -> Tensor:
    r"""A small shift in every coordinate, which hides in the honest workers' own scatter.

    With :math:`\mu` the honest mean and :math:`\sigma` each column's sample standard deviation:

    .. math::

        \mu + s \, \sigma

    Args:
        honest: the honest updates, `(*batch, n, d)`.
        strength: the number s of standard deviations. It may be negative.

    Example:
        >>> honest = torch.tensor([[1.0, 2.0], [2.0, 4.0], [3.0, 6.0]])
        >>> little_is_enough(honest, strength=1)
        tensor([3., 6.])

    References:
        Baruch, Baruch and Goldberg. *A Little Is Enough: Circumventing Defenses for Distributed
        Learning.* NeurIPS 2019.
    """
    rows = _honest(honest)
    return rows.mean(-2) + strength * _deviation(rows)


def mimic(honest: Data, worker: int = 0) -> Tensor:
    """A copy of one honest worker's update, to give its data too much weight.

    Args:
        honest: the honest updates, `(*batch, n, d)`.
        worker: the row to copy.

    Example:
        >>> honest = torch.tensor([[1.0, 2.0], [2.0, 4.0], [3.0, 6.0]])
        >>> mimic(honest, worker=2)
        tensor([3., 6.])

    References:
        Karimireddy, He and Jaggi. *Byzantine-Robust Learning on Heterogeneous Datasets via
        Bucketing.* ICLR 2022.
    """
    rows = _honest(honest)
    if not -rows.shape[-2] <= worker < rows.shape[-2]:
        raise IndexError(f"worker must index one of {rows.shape[-2]} honest rows, got {worker}")
    return rows[..., worker, :].clone()


def min_max(honest: Data) -> Tensor:
    r"""The honest mean, less as many standard deviations as can pass for an honest distance.

    With :math:`\mu` the honest mean and :math:`\sigma` each column's sample standard deviation, it
    is :math:`\mu - t \sigma` for the largest t such that

    .. math::

        \max_i \| \mu - t \sigma - x_i \| \le \max_{i, j} \| x_i - x_j \|

    So it is no further from any honest update than the two furthest are from each other.

    Args:
        honest: the honest updates, `(*batch, n, d)`.

    Example:
        >>> honest = torch.tensor([[1.0, 2.0], [2.0, 4.0], [3.0, 6.0]])
        >>> min_max(honest)
        tensor([1., 2.])

    References:
        Shejwalkar and Houmansadr. *Manipulating the Byzantine: Optimizing Model Poisoning Attacks
        and Defenses for Federated Learning.* NDSS 2021. https://doi.org/10.14722/ndss.2021.24498
    """
    given = _honest(honest)
    rows = given.to(widest_dtype(given))
    centre, step = rows.mean(-2), _deviation(rows)
    rows = rows - centre[..., None, :]
    diameter = torch.cdist(rows, rows).amax((-2, -1))[..., None]
    # Each row allows the larger root of |row + t * step|^2 = diameter^2.
    a, b = step.square().sum(-1, keepdim=True), (rows * step[..., None, :]).sum(-1)
    roots = ((b.square() + a * (diameter.square() - rows.square().sum(-1))).sqrt() - b) / a
    return (centre - roots.amin(-1, keepdim=True).nan_to_num(0) * step).to(given.dtype)


@torch.no_grad()
def search_strength(
    attack: Callable[[Tensor, float], Tensor],
    honest: Data,
    aggregator: Callable[[Tensor], Tensor],
    hostile: int,
    *,
    strengths: Iterable[float] = _STRENGTHS,
) -> float:
    """The strength at which `attack` moves `aggregator` furthest from the honest mean.

    The best of `strengths` is refined by trying the midpoints toward its neighbours.

    Args:
        attack: called as `attack(honest, strength)`.
        honest: the honest updates, `(n, d)`.
        aggregator: maps `(n + hostile, d)` to `(d,)`.
        hostile: how many workers send the attack.
        strengths: the values to start from; they may be negative.

    Example:
        Multi-Krum drops a strong attack, so the most harmful one is weak enough to be kept.

        >>> from torch_robust import MultiKrum
        >>> honest = torch.linspace(-1, 1, 8)[:, None]
        >>> strength = search_strength(little_is_enough, honest, MultiKrum(eps=0.2), hostile=2)
        >>> 1 < strength < 2
        True
    """
    rows, hostile = as_tensor(honest, "honest"), check_count(hostile, "hostile")
    if rows.dim() != 2 or not len(rows):
        raise ValueError(f"honest must have shape (n, d) with n > 0, got {tuple(rows.shape)}")

    def harm(strength: float) -> float:
        sent = torch.cat([rows, attack(rows, strength).expand(hostile, -1)])
        return float((aggregator(sent) - rows.mean(0)).norm().nan_to_num(torch.inf))

    tried = {float(strength): harm(strength) for strength in strengths}
    if not tried:
        raise ValueError("strengths must hold at least one value, got none")
    for _ in range(_REFINEMENTS):
        ordered = sorted(tried)
        best = ordered.index(max(tried, key=tried.__getitem__))
        for neighbour in ordered[max(best - 1, 0) : best + 2]:
            if (between := (ordered[best] + neighbour) / 2) not in tried:
                tried[between] = harm(between)
    return max(tried, key=tried.__getitem__)
