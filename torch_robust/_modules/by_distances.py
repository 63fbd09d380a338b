"""The aggregators that go by the distances between whole rows."""

import math

import torch
from torch import Tensor

from torch_robust._backend.average import equal_weights
from torch_robust._backend.devices import TINY
from torch_robust._backend.gram import Gram
from torch_robust._backend.selection import kept_median
from torch_robust._backend.sorting import ascending
from torch_robust._filter.operators import filter_weights
from torch_robust._inputs.options import check_generator
from torch_robust._modules.base import MeanLike, Mixing, Weighting
from torch_robust._modules.distances import pair_distances, smallest

# Rows are copies when their squared distance is under this share of the usual one: about a
# third of the usual distance, which independent rows in many dimensions never come near.
COPY_SHARE = 0.1
ROUNDED_SQUARE = 2.0**-21  # of float32, in squared distances whose usual size is one


def krum_weights(rows: Gram, hostile: int) -> Tensor:
    distances, usable = pair_distances(rows, hostile)
    count = usable.shape[-1] - hostile
    scores = ascending(distances)[..., :count].nan_to_num(posinf=0).sum(-1)
    return equal_weights(smallest(scores.where(usable, math.inf), count), distances)


class MultiKrum(Weighting):
    r"""The mean of the n - f most central rows, from `(*batch, n, d)` to `(*batch, d)`.

    Let :math:`N_i` be the n - f rows nearest to row i, itself included. Its score is

    .. math::

        s_i = \sum_{j \in N_i} \|x_i - x_j\|^2

    The n - f rows with the lowest scores are averaged. So f rows are always dropped, even if all
    are honest. It is differentiable.

    Args:
        eps: the fraction of rows that may be hostile, in [0, 0.5). It allows f = ceil(eps * n)
            of them, and never half.

    Example:
        >>> MultiKrum(eps=0.25)(torch.tensor([[1.0], [2.0], [3.0], [100.0]]))
        tensor([2.])

    References:
        Blanchard, El Mhamdi, Guerraoui and Stainer. *Machine Learning with Adversaries: Byzantine
        Tolerant Gradient Descent.* NeurIPS 2017.
    """

    def _rule(self, rows: Gram, hostile: int, columns: int) -> Tensor:
        return krum_weights(rows, hostile)


def neighbour_mixing(rows: Gram, hostile: int) -> Tensor:
    distances, usable = pair_distances(rows, hostile)
    neighbours = smallest(distances, usable.shape[-1] - hostile)
    central = krum_weights(rows, hostile)[..., None, :]
    return equal_weights(neighbours, distances).where(usable[..., None], central)


class NearestNeighborMixing(Mixing):
    r"""Replace each row by the mean of its neighbours, as a step before another aggregator.

    Let :math:`N_i` be the n - f rows nearest to row i, itself included. Then

    .. math::

        y_i = \frac{1}{n - f} \sum_{j \in N_i} x_j

    It takes `(*batch, n, d)` to the same shape, so it fits in an `nn.Sequential`. A non-finite row
    becomes the `MultiKrum` mean. It is differentiable.

    Args:
        eps: the fraction of rows that may be hostile, in [0, 0.5). It allows f = ceil(eps * n)
            of them, and never half.

    Example:
        >>> x = torch.tensor([[1.0], [2.0], [3.0], [100.0]])
        >>> NearestNeighborMixing(eps=0.25)(x).flatten().round()
        tensor([ 2.,  2.,  2., 35.])

    References:
        Allouah, Farhadkhani, Guerraoui, Gupta, Pinot and Stephan. *Fixing by Mixing: A Recipe for
        Optimal Byzantine ML under Heterogeneity.* AISTATS 2023.
    """

    def _rule(self, rows: Gram, hostile: int, columns: int) -> Tensor:
        return neighbour_mixing(rows, hostile)


def discount_copies(rows: Gram, hostile: int, weights: Tensor) -> Tensor:
    """Let each group of near-copies weigh as one row, taking off at most `hostile` rows' worth."""
    distances, _ = pair_distances(rows, hostile)
    kept = weights > 0
    usual = kept_median(kept_median(distances, kept[..., None, :]), kept)[..., None, None]
    usual = usual.where(usual > ROUNDED_SQUARE, 0)  # where most rows agree, the rest is rounding
    copies = ((distances < COPY_SHARE * usual) & kept[..., None, :]).sum(-1).clamp(min=1)
    discounts = (1 - 1 / copies.to(weights.dtype)) * kept
    discounts *= (hostile / discounts.sum(-1, keepdim=True).clamp(min=TINY)).clamp(max=1)
    weights = weights * (1 - discounts)
    return weights / weights.sum(-1, keepdim=True)


class TrainingMean(MeanLike):
    r"""The robust `mean`, in which each group of nearly identical rows weighs as one row.

    It maps `(*batch, n, d)` to `(*batch, d)`, where each of the n rows is one worker's update. When
    honest workers hold different data, attackers who all send the same update can hide among them.
    Here they at least stop counting many times over. Over the rows :math:`K` that `mean` keeps,

    .. math:: \hat\mu = \frac{\sum_{i \in K} w_i x_i}{\sum_{i \in K} w_i}, \qquad w_i = 1 / c_i

    where :math:`c_i` counts row :math:`i` and its copies. A copy is a kept row within about a third
    of the usual distance between rows. If that would take away more than
    :math:`\lceil \varepsilon n \rceil` rows' worth of weight, every discount shrinks in proportion.

    It builds an n x n matrix. `ConsensusMean` also withstands attackers who add noise to their
    copies, but has no gradient.

    Args:
        eps: the share of the rows that may be faulty or hostile, in [0, 0.5).
        generator: draws the random part of the search for bad rows, as in `mean`.

    Example:
        >>> x = torch.randn(10, 1000)
        >>> x[:2] = 0  # two copies, in the middle of the other rows
        >>> torch.allclose(TrainingMean(eps=0.2)(x), x[1:].mean(0), atol=1e-6)
        True
    """

    def __init__(self, eps: float = 0.1, *, generator: torch.Generator | None = None) -> None:
        super().__init__(eps)
        check_generator(generator)
        self.generator = generator

    def _rule(self, rows: Gram, hostile: int, columns: int) -> Tensor:
        weights = filter_weights(rows, hostile, columns, None, self.generator)
        return discount_copies(rows, hostile, weights)
