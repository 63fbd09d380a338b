"""The robust mean and covariance as torchmetrics metrics.

No running sum determines these estimates, so a metric stores every row it is given, or a
uniform sample of `max_rows` of them.

Example:
    >>> from torch_robust.metrics import RobustMean
    >>> metric = RobustMean(eps=0.25)
    >>> metric.update(torch.tensor([[1.0, 4.0], [2.0, 5.0]]))
    >>> metric.update(torch.tensor([[3.0, 6.0], [1e9, 0.0]]))
    >>> metric.compute()
    tensor([2., 5.])
"""

import math
from collections.abc import Callable, Sequence
from copy import copy
from functools import reduce
from typing import Any

import torch
from torch import Tensor, nn
from torchmetrics import Metric
from torchmetrics.utilities.data import dim_zero_cat
from torchmetrics.utilities.distributed import gather_all_tensors

from torch_robust._backend.devices import widest_dtype
from torch_robust._backend.ranks import device_for
from torch_robust._estimators.cov import cov
from torch_robust._estimators.mean import mean
from torch_robust._filter.draw import SPREADER, WORD, repeatable_draws
from torch_robust._inputs.messages import require_finite_majority
from torch_robust._inputs.options import (
    check_count,
    check_missing,
    check_options,
    migrate_stored_method,
)
from torch_robust._inputs.tensors import FLOATS, Data, as_tensor

__all__ = ["RobustCovariance", "RobustMean"]

_STATES = ("rows", "keys", "layouts")
# A sample's hostile share varies, so its eps is raised by this many standard errors.
_SAMPLING_MARGIN = 4
# A MetricCollection lets metrics share one state if theirs are equal after the first batch. An
# empty batch shows nothing of their options, so it leaves this layout, which equals no other.
_UNKNOWN_LAYOUT = [math.nan] * 3


def _gather(state: Tensor, group: Any = None) -> list[Tensor]:
    """Ranks must send one dtype, and a rank with no rows does not know the others'."""
    group = torch.distributed.group.WORLD if group is None else group
    served = device_for(group, state.device.type, state)
    parts = gather_all_tensors(state.to(widest_dtype(state)).to(served), group)
    return [part.to(state.device) for part in parts]


def _as_batch(x: Data | float) -> Tensor:
    return torch.atleast_1d(as_tensor(x).detach())


class _Rows(Metric):
    """Keeps the rows with the smallest random keys, a sample that merges across ranks.

    States are flat, because a rank with no rows contributes a 1-D tensor.
    """

    is_differentiable = False
    higher_is_better = None
    full_state_update = False

    rows: list[Tensor]
    keys: list[Tensor]  # one for each row; empty without max_rows
    layouts: list[Tensor]  # triples of (columns or 0 for scalars, dtype, max_rows or 0)
    seen: Tensor
    missing: str | None = None  # older pickles have no such attribute
    _resumed_at = 0  # how many rows had been seen when a state was last loaded

    def __init__(
        self,
        eps: float = 0.1,
        *,
        missing: str | None = None,
        method: str = "filter",
        max_rows: int | None = None,
        generator: torch.Generator | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**{"dist_sync_fn": _gather, **kwargs})
        check_options(eps, method, None, generator)
        self.eps, self.method, self.generator = eps, method, generator
        self.missing = check_missing(missing, method)
        self.max_rows = None if max_rows is None else check_count(max_rows, "max_rows")
        self._key_source = generator
        for name in _STATES:
            self.add_state(name, [], dist_reduce_fx="cat", persistent=True)
        self.add_state("seen", torch.tensor(0), dist_reduce_fx="sum", persistent=True)

    def update(self, x: Data | float) -> None:
        """Add rows `(n, d)`, n scalars, or one."""
        x = _as_batch(x)
        layout = self._layout_of(x)
        if not len(x):
            if not len(self.layouts):
                self.layouts.append(torch.tensor(_UNKNOWN_LAYOUT, device=self._store))
            return
        if layout not in self._layouts():
            self._set_layouts([*self._layouts(), layout])
        self.rows.append(x.to(self._store, copy=True).flatten())
        self.seen = self.seen + len(x)
        if self.max_rows is not None:
            self.keys.append(self._draw_keys(len(x)))
            self._shed()

    def forward(self, x: Data | float) -> Tensor:
        """Add the rows, and return the estimate from these rows alone."""
        self._layout_of(_as_batch(x))
        before = vars(self) | {name: copy(getattr(self, name)) for name in _STATES}
        try:
            result = super().forward(x)
        except BaseException:
            # torchmetrics changes states and options while it scores a batch, and restores none.
            vars(self).update(before)
            raise
        self._set_layouts(self._layouts())
        self._shed()
        return result

    def reset(self) -> None:
        # The lists may be shared within a MetricCollection, so they must not be cleared.
        for name in _STATES:
            setattr(self, name, [])
        super().reset()

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        seen = int(self.seen)
        super()._load_from_state_dict(*args, **kwargs)
        self._settle()
        self._computed, self._update_count = None, len(self.rows)
        if self.seen > seen:  # our source is behind the stored keys, and would repeat them
            self._key_source, self._resumed_at = None, int(self.seen)
        # Rows stored without a bound have no keys yet.
        if self.max_rows is not None and self.rows and not self.keys:
            self.keys = [self._draw_keys(len(self._table()))]
        elif self.max_rows is None:
            self.keys = []

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(migrate_stored_method(state))
        self._count_in_integers()

    def _apply(self, fn: Callable, exclude_state: Sequence[str] = "") -> nn.Module:
        """A change of dtype is for the rows alone: it would round counts, widths and keys."""
        super()._apply(fn, (*exclude_state, "keys", "layouts", "seen"))
        self._computed = None
        self._settle()
        return self

    @property
    def _store(self) -> torch.device:
        """Where the lists are kept."""
        return torch.device("cpu") if self.compute_on_cpu else self.device

    def _settle(self) -> None:
        for name in _STATES:
            if isinstance(parts := getattr(self, name), list):  # while synced, it is a tensor
                setattr(self, name, [part.to(self._store) for part in parts])
        self._count_in_integers()
        self.seen = self.seen.to(self.device)

    def _count_in_integers(self) -> None:
        """Stored states may hold `seen` in 16 bits, in which it stops growing or overflows."""
        self._defaults["seen"] = torch.tensor(0, device="cpu")
        if self.seen.is_floating_point():
            self.seen = self.seen.nan_to_num().long()

    def _new_key_source(self) -> torch.Generator:
        """One that differs between ranks, and between the places at which a stream resumes."""
        rank = torch.distributed.get_rank() if self.distributed_available_fn() else 0
        # Keys from a seed that users choose too could be the very numbers behind their data.
        seed = 0x9E3779B9 + rank + SPREADER * self._resumed_at % WORD
        if (given := self.generator) is not None:
            seed += int(torch.randint(WORD, (), generator=given, device=given.device))
        return torch.Generator().manual_seed(seed)

    def _draw_keys(self, count: int) -> Tensor:
        if self._key_source is None:
            self._key_source = self._new_key_source()
        source = self._key_source
        return torch.rand(count, generator=source, device=source.device).to(self._store)

    def _layout_of(self, x: Tensor) -> list[int]:
        if x.dim() not in (1, 2) or x.shape[1:] == (0,):
            raise ValueError(f"x must have shape (n, d), (n,) or (), got {tuple(x.shape)}")
        layout = [x.shape[1] if x.dim() == 2 else 0, FLOATS.index(x.dtype), self.max_rows or 0]
        if len(x):
            _common_width([*self._layouts(), layout])
        return layout

    def _layouts(self) -> list[list[int]]:
        parts = [self.layouts] if isinstance(self.layouts, Tensor) else self.layouts
        tables = [part.view(-1, 3) for part in parts]
        known = {tuple(t) for table in tables for t in table.nan_to_num(-1).long().tolist()}
        return [list(triple) for triple in sorted(known) if triple[0] >= 0]

    def _set_layouts(self, layouts: list[list[int]]) -> None:
        self.layouts = [torch.tensor(layout, device=self._store) for layout in layouts]

    def _table(self) -> Tensor:
        layouts = self._layouts()
        width = _common_width(layouts)
        dtype = reduce(torch.promote_types, [FLOATS[layout[1]] for layout in layouts])
        values = dim_zero_cat(self.rows).to(dtype)
        return values.view(-1, width) if width else values

    def _sample(self, size: int) -> tuple[Tensor, Tensor]:
        keys = dim_zero_cat(self.keys)
        chosen = keys.topk(min(size, len(keys)), largest=False).indices.sort().values
        return self._table()[chosen], keys[chosen]

    def _shed(self) -> None:
        """Waiting for twice the bound keeps the cost per row constant."""
        if self.max_rows is not None and sum(map(len, self.keys)) > 2 * self.max_rows:
            table, keys = self._sample(self.max_rows)
            self.rows, self.keys = [table.flatten()], [keys]

    def _estimate(self, estimator: Callable[..., Tensor], **options: Any) -> Tensor:
        if not self._layouts():
            return torch.tensor(math.nan, device=self.device)  # as MeanMetric has it
        table = (
            self._sample(self.max_rows)[0] if self.max_rows and len(self.keys) else self._table()
        )
        n = len(table)
        _require_usable_majority(table.reshape(n, -1), self.missing)
        variance = self.eps * (1 - self.eps) / n * max(1 - n / int(self.seen), 0)
        eps = min(self.eps + _SAMPLING_MARGIN * math.sqrt(variance), math.nextafter(0.5, 0))
        options |= {"missing": self.missing, "method": self.method, "generator": self.generator}
        with repeatable_draws():  # every rank computes the metric, and they must agree
            return estimator(table, eps, **options)


def _require_usable_majority(table: Tensor, missing: str | None) -> None:
    """As the estimators do, but with advice that suits a metric, which takes no mask."""
    if missing == "cells":
        infinite, size = table.isinf().any(1).sum(), (~table.isnan().all(1)).sum()
        require_finite_majority(2 * infinite >= size.clamp(min=1))
    else:
        remedy = "; pass missing='cells', or keep incomplete rows and padding from update"
        require_finite_majority(2 * table.isfinite().all(1).sum() <= len(table), remedy)


def _common_width(layouts: list[list[int]]) -> int:
    widths = sorted({layout[0] for layout in layouts})
    if len(widths) > 1:
        shapes = " and ".join(f"(n, {width})" if width else "(n,)" for width in widths)
        raise ValueError(f"x must have the same columns in every update, got {shapes}")
    return widths[0]


class RobustMean(_Rows):
    """`torch_robust.mean` of all the rows given to `update`, on all ranks; NaN if there are none.

    Args:
        eps: the fraction of all rows that may be hostile.
        missing: "cells" uses the values that a row with NaN has, as in `mean`.
        method: "filter", "smooth" or "minimax", as in `mean`.
        max_rows: estimate from a uniform sample of this many rows, and store at most twice that.
        generator: the source of the smoothing noise and of the sample, for choices that an
            attacker cannot predict. Seed it differently on each rank.
        **kwargs: the options of `torchmetrics.Metric`.

    Example:
        >>> metric = RobustMean(eps=0.25)
        >>> metric.update(torch.tensor([1.0, 2.0]))
        >>> metric.update(torch.tensor([3.0, 1e9]))
        >>> metric.compute()
        tensor(2.)
    """

    def compute(self) -> Tensor:
        """The robust mean of the rows so far: `(d,)`, or 0-D for one column."""
        return self._estimate(mean)


class RobustCovariance(_Rows):
    """`torch_robust.cov` of all the rows given to `update`, on all ranks; NaN if there are none.

    Args:
        eps: the fraction of all rows that may be hostile.
        assume_centered: whether the mean is known to be zero.
        **kwargs: `missing`, `method`, `max_rows` and `generator` as in `RobustMean`, and the
            options of `torchmetrics.Metric`.

    Example:
        >>> metric = RobustCovariance(eps=0.25)
        >>> metric.update(torch.tensor([[1.0, 2.0], [2.0, 4.0]]))
        >>> metric.update(torch.tensor([[3.0, 6.0], [1e9, 0.0]]))
        >>> metric.compute()
        tensor([[1., 2.],
                [2., 4.]])
    """

    def __init__(self, eps: float = 0.1, *, assume_centered: bool = False, **kwargs: Any) -> None:
        super().__init__(eps, **kwargs)
        self.assume_centered = assume_centered

    def compute(self) -> Tensor:
        """The robust covariance of the rows so far: `(d, d)`, or 0-D for one column."""
        return self._estimate(cov, assume_centered=self.assume_centered)
