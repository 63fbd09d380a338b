"""The kinds of module. They hold options, and no state.

Besides `forward`, each kind of module has a form that works a block of columns at a time, which
is how `aggregate` and the DDP hook run them without a stacked copy.
"""

from collections.abc import Callable
from typing import ClassVar

from torch import Tensor, nn

from torch_robust._backend import devices
from torch_robust._backend.average import average
from torch_robust._backend.gram import Gram, gram
from torch_robust._backend.operators import refuse_backward, uncompiled
from torch_robust._inputs.messages import require_finite_majority
from torch_robust._inputs.options import check_eps, hostile_rows
from torch_robust._inputs.tensors import Data, as_samples


class Robust(nn.Module):
    def __init__(self, eps: float = 0.1) -> None:
        super().__init__()
        self.eps = check_eps(eps)

    def _budget(self, n: int, present: int) -> int:
        """How many of the rows present may be hostile, when the rest of n were left out."""
        return max(hostile_rows(self.eps, n) - (n - present), 0)

    def _streams(self) -> bool:
        """Whether working a block of columns at a time gives what `forward` gives.

        It cannot be known of a user's own `forward`, which is therefore never bypassed.
        """
        owner = next(kind for kind in type(self).__mro__ if "forward" in vars(kind))
        return owner.__module__.partition(".")[0] == "torch_robust"

    def extra_repr(self) -> str:
        names = ("eps", "method", "assume_centered", "beta")
        return ", ".join(f"{name}={getattr(self, name)!r}" for name in names if hasattr(self, name))


class GramRule(Robust):
    """A module whose result is a linear map of the rows, chosen from their Gram matrix."""

    _centred: ClassVar[bool] = True
    # If the map varies smoothly with x, holding it fixed would give a wrong gradient.
    _locally_constant: ClassVar[bool] = True

    def _rule(self, rows: Gram, hostile: int, columns: int) -> Tensor:
        raise NotImplementedError

    @uncompiled
    def _run(
        self,
        x: Data,
        rule: Callable[[Gram, int, int], Tensor],
        apply: Callable[[Tensor, Tensor], Tensor],
    ) -> Tensor:
        x, scalars = as_samples(x)
        with devices.no_autocast(x):
            rows = gram(x.detach(), self._centred)
            coefficients = rule(rows, hostile_rows(self.eps, x.shape[-2]), x.shape[-1])
            require_finite_majority(coefficients.isnan().flatten(x.dim() - 2).any(-1))
            result = apply(x, coefficients)
        if not self._locally_constant:
            reason = f"{type(self).__name__} has no gradient; use SmoothedMedianMean, or detach x"
            result = refuse_backward(x, result.detach(), reason) if x.requires_grad else result
        return result[..., 0] if scalars else result


def weighted_mean(x: Tensor, weights: Tensor) -> Tensor:
    return average(x, weights.to(devices.at_least_float32(x.dtype)))


class Weighting(GramRule):
    """`_rule` gives weights `(*batch, n)` that sum to one."""

    def forward(self, x: Data) -> Tensor:
        return self._run(x, self._rule, weighted_mean)


class MeanLike(Weighting):
    """As in `mean`, eps is a share of the finite rows, and remote rows go whatever it is."""

    def _budget(self, n: int, present: int) -> int:
        return hostile_rows(self.eps, present)


def mix(x: Tensor, matrix: Tensor) -> Tensor:
    """`matrix @ x`, in which rows that no coefficient uses may hold anything."""
    unused = (matrix == 0).all(-2)[..., None]
    if not devices.on_host(x) or unused.any():
        x = x.masked_fill(unused, 0)
    dtype = devices.matmul_dtype(x)
    return (matrix.to(dtype) @ x.to(dtype)).to(x.dtype)


class Mixing(GramRule):
    """`_rule` gives a matrix `(*batch, n, n)`."""

    def forward(self, x: Data) -> Tensor:
        return self._run(x, self._rule, mix)


class Coordinatewise(Robust):
    """`_reduce` treats each column on its own."""

    def _reduce(self, x: Tensor, hostile: int) -> Tensor:
        raise NotImplementedError

    def forward(self, x: Data) -> Tensor:
        x, scalars = as_samples(x)
        result = self._reduce(x, hostile_rows(self.eps, x.shape[-2]))
        if devices.may_contain_nan(result):
            require_finite_majority(result.isnan())
        return result[..., 0] if scalars else result
