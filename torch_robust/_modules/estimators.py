"""`mean` and `cov` as layers."""

from typing import Any

import torch
from torch import Tensor

from torch_robust._backend.gram import Gram
from torch_robust._estimators.cov import cov
from torch_robust._estimators.mean import mean
from torch_robust._filter.operators import filter_weights
from torch_robust._inputs.options import (
    check_missing,
    check_options,
    check_shrinkage,
    migrate_stored_method,
)
from torch_robust._inputs.sets import checked_empty
from torch_robust._inputs.tensors import Data
from torch_robust._modules.base import MeanLike, Robust
from torch_robust._modules.geometric_median import geometric_median_weights
from torch_robust._smooth.api import smooth_weights


def _if_given(module: Robust, *names: str) -> str:
    values = {name: getattr(module, name, None) for name in names}
    return "".join(f", {name}={value!r}" for name, value in values.items() if value is not None)


class SmoothedMedianMean(MeanLike):
    r"""`mean` as a differentiable layer, from `(*batch, n, d)` to `(*batch, d)`.

    **The default is our own filter, and not the paper's estimator.** It leaves out rows that stand
    apart, and returns the plain mean of the rest. It uses the paper's statistic, the
    `smoothed_median`, in only one of its steps. The paper's theorems do not cover it.

    `method="smooth"` is the one to use inside a model. It is a weighted mean, continuous in x and
    with exact first and second derivatives. Far rows fade out, and then a tail loses weight until
    the mean is near the smoothed median m(v), along the directions v where they differ most.

    `method="minimax"` is the paper's estimator, solved approximately. It seeks

    .. math::

        \underset{\mu}{\operatorname{argmin}} \; \max_{\|v\| = 1} | \langle \mu, v \rangle - m(v) |

    Choose the filter for skewed data. The other two assume symmetry, and hold better where bad rows
    hide near the honest ones: above all with three columns or fewer, or along one column.

    Args:
        eps: the fraction of rows that may be hostile, in [0, 0.5). It allows f = ceil(eps * n)
            of them, and never half.
        empty: the result for a set without usable rows, which otherwise is an error.
        missing: "cells" uses the values that a row with NaN has, and "rows" leaves such a row out.
            So does the default, which warns if that loses many. Only the filter takes "cells".
        method: "filter", "smooth" or "minimax".
        beta: larger values smooth less. By default it is tuned from the sample.
        generator: the source of the random choices, as in `mean`.

    Example:
        >>> x = torch.tensor([[1.0], [2.0], [3.0], [1e9]])
        >>> SmoothedMedianMean(eps=0.25)(x)
        tensor([2.])
        >>> SmoothedMedianMean(eps=0.25, method="minimax")(x)
        tensor([2.5000])

    References:
        Minasyan and Zhivotovskiy. *Statistically Optimal Robust Mean and Covariance Estimation for
        Anisotropic Gaussians.* https://arxiv.org/abs/2301.09024
    """

    # Older pickles have no such attributes.
    missing: str | None = None
    empty: float | None = None

    def __init__(
        self,
        eps: float = 0.1,
        *,
        empty: float | None = None,
        missing: str | None = None,
        method: str = "filter",
        beta: float | None = None,
        generator: torch.Generator | None = None,
    ) -> None:
        super().__init__(eps)
        check_options(eps, method, beta, generator)
        self.empty, self.missing = checked_empty(empty), check_missing(missing, method)
        self.method, self.beta, self.generator = method, beta, generator

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(migrate_stored_method(state))

    def _streams(self) -> bool:
        return self.method != "minimax" and super()._streams()

    def _rule(self, rows: Gram, hostile: int, columns: int) -> Tensor:
        if self.method == "smooth" and hostile:
            n = len(rows.units)
            origin = geometric_median_weights(rows)
            return smooth_weights(rows, origin, min(self.eps, hostile / n), self.beta)
        return filter_weights(rows, hostile, columns, self.beta, self.generator)

    def forward(
        self,
        x: Data,
        mask: Data | None = None,
        *,
        weights: Data | None = None,
        index: Data | None = None,
        groups: int | None = None,
    ) -> Tensor:
        """The robust mean of the rows of x.

        Args:
            x: samples in rows, `(*batch, n, d)`.
            mask: `(*batch, n)`, True or 1 for real rows. The others may hold anything.
            weights, index, groups: as in `mean`.
        """
        return mean(
            x,
            self.eps,
            weights=weights,
            index=index,
            groups=groups,
            empty=self.empty,
            mask=mask,
            missing=self.missing,
            method=self.method,
            beta=self.beta,
            generator=self.generator,
        )

    def extra_repr(self) -> str:
        return super().extra_repr() + _if_given(self, "missing", "empty", "shrinkage")


class MADCovariance(Robust):
    r"""`cov` as a differentiable layer, from `(*batch, n, d)` to `(*batch, d, d)`.

    **The default is our own filter, and not the paper's estimator.** It leaves out rows that stand
    apart, and returns the sample covariance of the rest. It uses the paper's statistic, a smoothed
    median absolute deviation (MAD), in only one of its steps. The paper's theorems do not cover it.

    `method="smooth"` is the one to use inside a model. It is a weighted covariance, continuous in x
    and with exact first and second derivatives. Far rows fade out, and then tails lose weight until
    the variance is no more than the smoothed MAD implies.

    `method="minimax"` is the paper's estimator, solved approximately. For centred rows, a standard
    normal g and :math:`\theta = v + g / \sqrt{\beta}`, it seeks the :math:`\Gamma`, within bounds
    on its size, that minimises

    .. math::

        \max_{\|v\| = 1} \; \mathbb{E}_g \left|
        \operatorname{median}_i | \langle x_i, \theta \rangle |
        - 0.6745 \sqrt{\theta^\top \Gamma \theta} \right|

    Choose the filter for data with skew or long tails. The other two assume Gaussian data, and hold
    better where bad rows hide near the honest ones: above all with three columns or fewer.

    Args:
        eps: the fraction of rows that may be hostile, in [0, 0.5). It allows f = ceil(eps * n)
            of them, and never half.
        empty: the result for a set without usable rows, which otherwise is an error.
        missing: "cells" uses the values that a row with NaN has, and "rows" leaves such a row out.
            So does the default, which warns if that loses many. Only the filter takes "cells".
        method: "filter", "smooth" or "minimax".
        assume_centered: whether the mean is known to be zero.
        shrinkage: a share or "auto", as in `cov`. It makes the result invertible.
        beta: larger values smooth less. By default it is tuned from the sample.
        generator: the source of the random choices, as in `mean`.

    Example:
        >>> MADCovariance(eps=0.25)(torch.tensor([[1.0], [2.0], [3.0], [1e9]]))
        tensor([[1.]])

    References:
        Minasyan and Zhivotovskiy. *Statistically Optimal Robust Mean and Covariance Estimation for
        Anisotropic Gaussians.* https://arxiv.org/abs/2301.09024
    """

    # Older pickles have no such attributes.
    missing: str | None = None
    empty: float | None = None
    shrinkage: float | str | None = None

    def __init__(
        self,
        eps: float = 0.1,
        *,
        empty: float | None = None,
        missing: str | None = None,
        method: str = "filter",
        assume_centered: bool = False,
        shrinkage: float | str | None = None,
        beta: float | None = None,
        generator: torch.Generator | None = None,
    ) -> None:
        super().__init__(eps)
        check_options(eps, method, beta, generator)
        self.empty, self.missing = checked_empty(empty), check_missing(missing, method)
        self.method, self.beta, self.generator = method, beta, generator
        self.assume_centered, self.shrinkage = assume_centered, check_shrinkage(shrinkage)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(migrate_stored_method(state))

    def forward(
        self,
        x: Data,
        mask: Data | None = None,
        *,
        weights: Data | None = None,
        index: Data | None = None,
        groups: int | None = None,
    ) -> Tensor:
        """The robust covariance of the rows of x.

        Args:
            x: samples in rows, `(*batch, n, d)`.
            mask: `(*batch, n)`, True or 1 for real rows. The others may hold anything.
            weights, index, groups: as in `mean`.
        """
        return cov(
            x,
            self.eps,
            weights=weights,
            index=index,
            groups=groups,
            empty=self.empty,
            mask=mask,
            missing=self.missing,
            method=self.method,
            assume_centered=self.assume_centered,
            shrinkage=self.shrinkage,
            beta=self.beta,
            generator=self.generator,
        )

    def extra_repr(self) -> str:
        return super().extra_repr() + _if_given(self, "missing", "empty", "shrinkage")
