"""The mean and the covariance of rows that stay on their ranks."""

from functools import partial
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

from torch_robust._backend import devices
from torch_robust._backend.average import average, equal_weights
from torch_robust._backend.batching import results_like
from torch_robust._backend.devices import widest_dtype
from torch_robust._backend.memory import split_rows
from torch_robust._backend.operators import uncompiled
from torch_robust._backend.ranks import Ranks
from torch_robust._estimators.cov import CovFit
from torch_robust._estimators.mean import MeanFit
from torch_robust._estimators.moments import from_sums, require_room_for_cov, sums_about, symmetric
from torch_robust._filter.draw import drawn_rows, picked
from torch_robust._filter.frame import finite_rows
from torch_robust._filter.long_samples import choose_in_long, is_long, subsample_size
from torch_robust._filter.operators import cov_inliers, cov_task, mean_rows, mean_task
from torch_robust._filter.remote import eps_too_low
from torch_robust._filter.report import warn_of_lost_variation
from torch_robust._filter.search import drawn_shifts
from torch_robust._filter.steps import Choice
from torch_robust._inputs.messages import (
    LOST_SHARE,
    Names,
    partly_filled,
    require_finite_majority,
    warn_caller,
)
from torch_robust._inputs.options import check_options
from torch_robust._inputs.tables import column_names
from torch_robust._inputs.tensors import Data
from torch_robust._smooth.api import cov_of, mean_of
from torch_robust._smooth.rows import Rows
from torch_robust.distributed._agreement import Part, agreed_part


class Call(NamedTuple):
    function: str  # "mean" or "cov"
    eps: float
    centred: bool
    method: str
    beta: float | None
    generator: torch.Generator | None
    diagnose: bool

    def checked(self) -> dict[str, Any]:
        """What all ranks must share."""
        check_options(self.eps, self.method, self.beta, self.generator)
        if self.method == "minimax":
            raise ValueError("method must be 'filter' or 'smooth' on many ranks, got 'minimax'")
        return {
            "the function called": f"fit_{self.function}" if self.diagnose else self.function,
            "eps": float(self.eps),
            "whether the method is smooth": self.method == "smooth",
            "assume_centered": not self.centred,
            "beta": None if self.beta is None else float(self.beta),
            "whether there is a generator": self.generator is not None,
            "whether gradients are enabled": torch.is_grad_enabled(),
        }


def _choose(part: Part, call: Call, shifts: Tensor | None) -> Choice:
    """The mask is of this rank's rows. A short sample is gathered, and solved as in one call."""
    x, ranks = part.x.detach(), part.ranks
    eps, beta, d = float(call.eps), call.beta and float(call.beta), x.shape[-1]
    options = shifts, beta, call.diagnose
    if not is_long(ranks.length(x), d, eps):
        whole = part.all_rows().detach(), None, eps, *options
        found = mean_rows(*whole) if call.function == "mean" else cov_inliers(*whole, call.centred)
        own = found[0][part.own]
        return Choice(own if len(own) else x.new_zeros(1, dtype=torch.bool), *found[1:])

    task = mean_task(d, *options) if call.function == "mean" else cov_task(*options, call.centred)
    with devices.no_autocast(x):
        return Choice(*results_like(x, *choose_in_long(x, eps, call.centred, task, ranks)))


def _report(x: Tensor, choice: Choice, eps: float, names: Names | None, ranks: Ranks) -> None:
    """The warnings of one call on all the rows, on every rank."""
    n, kept = ranks.length(x), ranks.total(choice.kept.sum())
    if not (excess := int(ranks.first(choice.excess))) and kept == n:
        return
    finite = int(ranks.total(finite_rows(x).sum()))
    lost = int(ranks.total(partly_filled(x).sum())) if n - finite > LOST_SHARE * n else 0
    # Warnings come after the last collective: as errors, they would end one rank's call early.
    warn_of_lost_variation(x, None, eps, choice.kept, names, ranks)
    if excess:
        warn_caller(eps_too_low(eps, excess, finite, int(kept)))
    if lost > LOST_SHARE * n:
        warn_caller(
            f"{lost} of {n} rows of x were left out for their missing cells; fill those in to use "
            "the rest, or leave the rows out yourself"
        )


def _mean(x: Tensor, kept: Tensor, ranks: Ranks) -> Tensor:
    """The mean of the blocks' means, and then of the ranks'. It has at least 32 bits."""

    def pooled(means: Tensor, sizes: Tensor) -> Tensor:
        return average(means, equal_weights(sizes, means))

    blocks, dtype = split_rows(x, kept[:, None]), devices.at_least_float32(x.dtype)
    means = torch.stack([pooled(rows.to(dtype), inliers[:, 0]) for rows, inliers in blocks])
    sizes = torch.stack([inliers.sum() for _, inliers in blocks])
    return pooled(ranks.stacked(pooled(means, sizes)), ranks.stacked(sizes.sum()))


def _moments(x: Tensor, kept: Tensor, centred: bool, ranks: Ranks) -> tuple[Tensor, Tensor]:
    wide = widest_dtype(x)
    anchor = _mean(x.detach(), kept, ranks) if centred else x.new_zeros(x.shape[-1])
    anchor, size = anchor[None].to(wide), ranks.total(kept.sum()).to(wide)
    with devices.no_autocast(x):
        sums = ranks.total(torch.cat(sums_about(x, kept[:, None], anchor)))
    location, covariance = from_sums(anchor, sums[:1], sums[1:], size, centred)
    return location.to(x.dtype), symmetric(covariance, x.dtype)


def _filtered(part: Part, call: Call, shifts: Tensor | None) -> tuple[list[Tensor], Choice]:
    x, ranks, choice = part.x, part.ranks, _choose(part, call, shifts)
    require_finite_majority(~ranks.total(choice.kept.any()))
    if call.function == "mean":
        return [_mean(x, choice.kept, ranks).to(x.dtype)], choice
    return [*_moments(x, choice.kept, call.centred, ranks)], choice


def _smoothed(part: Part, call: Call, shifts: Tensor | None) -> tuple[list[Tensor], Choice]:
    """A short sample is gathered. A long one has sums over all rows, and medians of a subsample."""
    x, ranks, eps, beta = part.x, part.ranks, float(call.eps), call.beta and float(call.beta)
    finite, n, d = finite_rows(x.detach()), ranks.length(x), x.shape[-1]
    require_finite_majority(2 * ranks.total(finite.sum()) <= n)
    if long := is_long(n, d, eps):
        picks = drawn_rows(x.detach(), finite, subsample_size(d, eps), shifts, ranks)
        rows = Rows(
            x[None],
            finite[None, None],
            call.centred,
            ranks,
            partial(picked, picks=picks, ranks=ranks),
        )
    else:
        whole = part.all_rows()
        rows = Rows(whole[None], finite_rows(whole.detach())[None, None], call.centred)
    found = mean_of(rows, eps, beta) if call.function == "mean" else cov_of(rows, eps, beta, shifts)
    location, wide, inliers, tuned, gap = (value[0] for value in found)

    def agreed(value: Tensor) -> Tensor:  # the first rank's, yet on every rank's graph
        return ranks.total(value * (ranks.rank == 0))

    estimates = [agreed(location).to(x.dtype)]
    if call.function == "cov":
        estimates.append(symmetric(agreed(wide), x.dtype))
    kept = inliers if long else inliers[part.own] if part.own.stop > part.own.start else finite
    return estimates, Choice(kept, tuned, gap, excess=finite.new_zeros((), dtype=torch.int64))


@uncompiled
def _fit(data: Data, group: dist.ProcessGroup | None, call: Call) -> list[Tensor]:
    """The fields of a `MeanFit` or of a `CovFit`."""
    x, scalars, ranks, own = part = agreed_part(data, group, call.checked)
    if call.function == "cov":
        require_room_for_cov(x)
    shifts = drawn_shifts(call.generator, x.device)
    shifts = None if shifts is None else ranks.first(shifts)
    smooth = call.method == "smooth" and call.eps > 0
    estimates, choice = (_smoothed if smooth else _filtered)(part, call, shifts)
    diagnostics = torch.stack([choice.beta, choice.disagreement])
    diagnostics = ranks.first(diagnostics) if call.diagnose else diagnostics
    _report(x.detach(), choice, float(call.eps), column_names(data, x.shape[-1]), ranks)
    inliers = choice.kept[: own.stop - own.start]
    return [*(value.squeeze() if scalars else value for value in estimates), inliers, *diagnostics]


def fit_mean(
    x: Data,
    eps: float = 0.1,
    group: dist.ProcessGroup | None = None,
    *,
    method: str = "filter",
    beta: float | None = None,
    generator: torch.Generator | None = None,
) -> MeanFit:
    """`mean`, with diagnostics. The `inliers` are flags for this rank's own rows.

    Args:
        x, eps, group, method, beta, generator: as in `mean`.

    Example:
        >>> import torch.distributed as dist
        >>> dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
        >>> fit_mean(torch.tensor([1.0, 2.0, 3.0, 1e6]), eps=0.25).inliers
        tensor([ True,  True,  True, False])
        >>> dist.destroy_process_group()
    """
    return MeanFit(*_fit(x, group, Call("mean", eps, True, method, beta, generator, diagnose=True)))


def mean(
    x: Data,
    eps: float = 0.1,
    group: dist.ProcessGroup | None = None,
    *,
    method: str = "filter",
    beta: float | None = None,
    generator: torch.Generator | None = None,
) -> Tensor:
    """`torch_robust.mean` of all ranks' rows together. Call it on every rank of the group.

    Every rank gets the same plain tensor, `(d,)`. The ranks share a subsample and some sums, so
    their traffic does not grow with the rows. Bad input on one rank raises the same error on all.

    The gradient is that of the sum of all ranks' losses, so every rank must call backward.

    Args:
        x: this rank's rows, `(n, d)` or `(n,)`, of which there may be none. Or a DTensor that is
            sharded by rows.
        eps: the fraction of all rows that may be wrong. They may all be on one rank.
        group: the ranks that hold the rows. By default that is all ranks, or a DTensor's own.
        method: "filter" or "smooth", as in `torch_robust.mean`.
        beta: as in `torch_robust.mean`.
        generator: as in `torch_robust.mean`. Pass one on every rank or on none. The first rank's
            draws are used.

    Example:
        >>> import torch.distributed as dist
        >>> dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
        >>> mean(torch.tensor([[1.0, 4.0], [2.0, 5.0], [3.0, 6.0], [1e6, 0.0]]), eps=0.25)
        tensor([2., 5.])
        >>> dist.destroy_process_group()
    """
    return _fit(x, group, Call("mean", eps, True, method, beta, generator, diagnose=False))[0]


def fit_cov(
    x: Data,
    eps: float = 0.1,
    group: dist.ProcessGroup | None = None,
    *,
    assume_centered: bool = False,
    method: str = "filter",
    beta: float | None = None,
    generator: torch.Generator | None = None,
) -> CovFit:
    """`cov`, with the mean and diagnostics. The `inliers` are flags for this rank's own rows.

    Args:
        x, eps, group, assume_centered, method, beta, generator: as in `cov`.

    Example:
        >>> import torch.distributed as dist
        >>> dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
        >>> fit = fit_cov(torch.tensor([1.0, 2.0, 3.0, 1e6]), eps=0.25)
        >>> fit.location, fit.covariance
        (tensor(2.), tensor(1.))
        >>> dist.destroy_process_group()
    """
    call = Call("cov", eps, not assume_centered, method, beta, generator, diagnose=True)
    return CovFit(*_fit(x, group, call))


def cov(
    x: Data,
    eps: float = 0.1,
    group: dist.ProcessGroup | None = None,
    *,
    assume_centered: bool = False,
    method: str = "filter",
    beta: float | None = None,
    generator: torch.Generator | None = None,
) -> Tensor:
    """`torch_robust.cov` of all ranks' rows together. Call it on every rank of the group.

    Every rank gets the same plain tensor, `(d, d)`. Errors and gradients are as in `mean`.

    Args:
        x, eps, group, method, beta, generator: as in `mean`.
        assume_centered: take the mean to be zero.

    Example:
        >>> import torch.distributed as dist
        >>> dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
        >>> cov(torch.tensor([[0.0, 0.0], [1.0, 2.0], [2.0, 1.0], [1e6, 0.0]]), eps=0.25)
        tensor([[1.0000, 0.5000],
                [0.5000, 1.0000]])
        >>> dist.destroy_process_group()
    """
    call = Call("cov", eps, not assume_centered, method, beta, generator, diagnose=False)
    return _fit(x, group, call)[1]
