"""The aggregators that treat each column on its own."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_robust._entrywise.api import entrywise_mean, kept_mean
from torch_robust._entrywise.entries import choose_entries
from torch_robust._entrywise.noise import Noise, as_noise
from torch_robust._filter.budget import count, hostile_counts
from torch_robust._inputs.messages import require_finite_majority, require_real_rows
from torch_robust._inputs.tensors import Data, as_mask, as_samples
from torch_robust._median.autograd import compute_median
from torch_robust._median.trimmed_mean import compute_trimmed_mean
from torch_robust._modules.base import Coordinatewise


def _among_real(reduce: Callable[[Tensor, Tensor], Tensor], data: Data, mask: Data) -> Tensor:
    """`reduce` takes the columns `(*batch, d, n)`, and the mask as `(*batch, 1, n)`."""
    x, scalars = as_samples(data)
    real = as_mask(mask, x)
    assert real is not None
    result = reduce(x.mT, real[..., None, :])
    require_real_rows(real)
    require_finite_majority(result.isnan())
    return result[..., 0] if scalars else result


def _compute_masked_median(x: Tensor, mask: Tensor) -> Tensor:
    return compute_median(x, mask=mask)


def _compute_masked_trimmed_mean(x: Tensor, mask: Tensor, eps: float) -> Tensor:
    return compute_trimmed_mean(x, hostile_counts(eps, count(mask))[..., 0].long(), mask)


class CoordinateMedian(Coordinatewise):
    r"""Each column's `median`, from `(*batch, n, d)` to `(*batch, d)`.

    .. math::

        y_j = \operatorname{median}(x_{1j}, \dots, x_{nj})

    It takes no eps, and stays within the honest values of each column while they are a majority.
    It is differentiable.

    Example:
        >>> CoordinateMedian()(torch.tensor([[1.0, 6.0], [2.0, 5.0], [1e9, -1e9]]))
        tensor([2., 5.])

    References:
        Yin, Chen, Ramchandran and Bartlett. *Byzantine-Robust Distributed Learning: Towards Optimal
        Statistical Rates.* ICML 2018.
    """

    def __init__(self) -> None:
        super().__init__(0)

    def extra_repr(self) -> str:
        return ""

    def _reduce(self, x: Tensor, hostile: int) -> Tensor:
        return compute_median(x.mT)

    def forward(self, x: Data, mask: Data | None = None) -> Tensor:
        """`mask` is `(*batch, n)`, and True or 1 for real rows."""
        return super().forward(x) if mask is None else _among_real(_compute_masked_median, x, mask)


class TrimmedMean(Coordinatewise):
    r"""Each column's mean without its f smallest and f largest values.

    With a column's values in order, :math:`x_{(1)} \le \dots \le x_{(n)}`, its result is

    .. math::

        y = \frac{1}{n - 2f} \sum_{i = f + 1}^{n - f} x_{(i)}

    It takes `(*batch, n, d)` to `(*batch, d)`, and is differentiable. NaN counts as large. Where
    non-finite values outlast the trimming, the column's median stands in for them.

    Args:
        eps: the fraction of rows that may be hostile, in [0, 0.5). It allows f = ceil(eps * n)
            of them, and never half.

    Example:
        >>> TrimmedMean(eps=0.2)(torch.tensor([[0.0], [1.0], [2.0], [6.0], [1e9]]))
        tensor([3.])

    References:
        Yin, Chen, Ramchandran and Bartlett. *Byzantine-Robust Distributed Learning: Towards Optimal
        Statistical Rates.* ICML 2018.
    """

    def _reduce(self, x: Tensor, hostile: int) -> Tensor:
        return compute_trimmed_mean(x.mT, x.new_full((), hostile, dtype=torch.int64))

    def forward(self, x: Data, mask: Data | None = None) -> Tensor:
        """`mask` is `(*batch, n)`, and True or 1 for real rows. eps is a share of those."""
        if mask is None:
            return super().forward(x)
        return _among_real(partial(_compute_masked_trimmed_mean, eps=self.eps), x, mask)


class EntrywiseMean(Coordinatewise):
    """Each column's `entrywise_mean`, from `(*batch, n, d)` to `(*batch, d)`.

    As an aggregator it suits faults in single entries. Colluders who stay near the honest values
    in every entry pass unseen.

    Args:
        eps: the fraction of the values that may be bad, in [0, 0.5).
        noise: the values' known noise, as in `entrywise_mean`. A tensor moves with the module, but
            is not in its state dict.

    Example:
        >>> x = torch.tensor([[1.0, 1e6], [2.0, 4.0], [3.0, 5.0], [1e6, 6.0]])
        >>> EntrywiseMean(eps=0.25)(x)
        tensor([2., 5.])
    """

    noise: Tensor | float | str | None

    def __init__(self, eps: float = 0.1, *, noise: Noise = None) -> None:
        super().__init__(eps)
        if isinstance(deviation := as_noise(noise), Tensor):
            self.register_buffer("noise", deviation.clone(), persistent=False)
        else:
            self.noise = deviation

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if not hasattr(self, "noise"):  # a pickle from before that option
            self.noise = None

    def _streams(self) -> bool:
        # A block of columns has neither all the slices nor its own part of a tensor.
        return not isinstance(self.noise, Tensor | str) and super()._streams()

    def _reduce(self, x: Tensor, hostile: int) -> Tensor:
        return kept_mean(x.mT, choose_entries(x.mT, hostile / x.shape[-2], self.noise).kept)

    def forward(self, x: Data, mask: Data | None = None) -> Tensor:
        """`mask` is True for real entries, and broadcasts to x's shape."""
        samples, scalars = as_samples(x)
        values, dim = (samples[:, 0], 0) if scalars else (samples, -2)
        return entrywise_mean(values, dim, self.eps, mask=mask, noise=self.noise)

    def extra_repr(self) -> str:
        if isinstance(self.noise, Tensor):
            return f"{super().extra_repr()}, noise of shape {tuple(self.noise.shape)}"
        return super().extra_repr() + ("" if self.noise is None else f", noise={self.noise!r}")
