"""Fit a robust distance once, and judge new rows by it."""

import json
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from torch_robust._backend import devices
from torch_robust._backend.devices import known_true, widest_dtype
from torch_robust._backend.memory import split_rows
from torch_robust._inputs.messages import Names, warn_caller
from torch_robust._inputs.options import check_eps, check_missing, in_repr
from torch_robust._inputs.tables import column_names
from torch_robust._inputs.tensors import Data, as_mask, as_samples, as_tensor, broadcast
from torch_robust._outliers.api import check_level, fit_samples
from torch_robust._outliers.cutoff import conformal_cutoff
from torch_robust._outliers.incomplete import cutoff_ratio, nearest_completion
from torch_robust._outliers.metric import Metric

STATE = ("location", "scale", "axes", "cutoff")  # a stored format: see docs/reference/formats.md


def check_names(fitted: Names | None, given: Names | None, argument: str) -> None:
    """Raise if a column of the fit is in another place, and warn if one has another name."""
    if fitted is None or given is None or fitted == given:
        return
    changes = [(i, *pair) for i, pair in enumerate(zip(fitted, given, strict=True))]
    changes = [(i, old, new) for i, old, new in changes if old != new]
    listed = ", ".join(f"{new!r} for {old!r} at position {i}" for i, old, new in changes[:10])
    message = f"{argument} must have the fit's columns in the same order, got {listed}"
    if set(fitted) & {new for _, _, new in changes}:
        raise ValueError(message)
    positions = tuple(map(str, range(len(fitted))))  # pandas's labels for a table without any
    if positions not in (fitted, given):
        warn_caller(f"{message}; they were matched by position".replace("must", "should", 1))


def encoded(names: Names) -> Tensor:
    """As bytes, since a state dict may hold nothing but tensors."""
    return torch.tensor(list(json.dumps(names).encode()), dtype=torch.uint8, device="cpu")


def decoded(stored: object, columns: int) -> Names | None:
    """None unless `stored` holds a name for each of the `columns`."""
    if not isinstance(stored, Tensor) or stored.dim() != 1:
        return None
    try:
        names = json.loads(bytes(stored.long().tolist()))
    except ValueError:
        return None
    return tuple(map(str, names)) if isinstance(names, list) and len(names) == columns else None


class _Scored(NamedTuple):
    """Rows `(*batch, m, d)` under the fitted metric."""

    white: Tensor  # over `peak`; zero for padding and for infinitely far rows
    peak: Tensor  # (*batch, m), which keeps the squares from overflowing
    infinite: Tensor  # the cells that make a row infinitely far
    missing: Tensor | None = None  # the cells that a row is not judged on

    def distances(self) -> Tensor:
        lengths = torch.linalg.vector_norm(self.white, dim=-1) * self.peak
        return lengths.masked_fill(self.infinite.any(-1), math.inf)[..., None]

    def shares(self) -> Tensor:
        parts = self.white.square() + self.infinite
        parts = parts if self.missing is None else parts.masked_fill(self.missing, 0)
        total = parts.sum(-1, keepdim=True)
        return parts / total.where(total > 0, 1)


def _scaled(
    metric: Metric, rows: Tensor, real: Tensor, missing: Tensor | None = None
) -> tuple[Tensor, Tensor, Tensor]:
    """The first fields of `_Scored`, before the columns are unmixed. `missing` cells are zero."""
    scaled = (rows - metric.centre) / metric.scale
    scaled = scaled if missing is None else scaled.masked_fill(missing, 0)
    infinite = ~scaled.isfinite() & real[..., None]
    scaled = scaled.where((real & ~infinite.any(-1))[..., None], 0)
    peak = scaled.detach().abs().amax(-1).clamp(min=1)
    return scaled / peak[..., None], peak, infinite


def _scored(metric: Metric, rows: Tensor, real: Tensor) -> _Scored:
    scaled, peak, infinite = _scaled(metric, rows, real)
    with devices.no_autocast(rows):
        return _Scored(metric.unmix(scaled), peak, infinite)


def _scored_on_cells(metric: Metric, rows: Tensor, real: Tensor, level: float) -> _Scored:
    """Each row on the cells that both it and the fit have, rescaled to suit the one cutoff."""
    fitted = ~metric.centre.isnan()
    missing = (rows.isnan() | ~fitted & ~rows.isinf()) & real[..., None]
    scaled, peak, infinite = _scaled(metric, rows, real, missing)
    cells, columns = ((marked.sum(-1).to(rows.dtype)) for marked in (fitted & ~missing, fitted))
    with devices.no_autocast(rows):
        white = metric.unmix(nearest_completion(scaled, missing, metric.axes))
    return _Scored(white, peak * cutoff_ratio(cells, columns, level).sqrt(), infinite, missing)


class _Result(NamedTuple):
    values: Tensor  # (*batch, m, k), in at least 32 bits
    real: Tensor  # (*batch, m)
    shaped: Callable[[Tensor], Tensor]  # gives such values the rows' form and dtype


class OutlierDetector(nn.Module):
    r"""A Mahalanobis distance and a cutoff, fitted to rows of which a share `eps` may be outliers.

    `fit` finds a robust centre :math:`\mu`, a covariance :math:`\Sigma` and a cutoff c. A row x is
    then flagged if

    .. math::

        \sqrt{(x - \mu)^\top \Sigma^{-1} (x - \mu)} > c

    `fit` takes `(*batch, n, d)`, with any n and d, and fits each item of the batch on its own. The
    other methods take rows `(*batch, m, d)` whose batch dimensions broadcast with the fit's, or one
    row `(d,)`. With one column, a 1-D tensor is so many scalars. Each takes a boolean `mask` that
    is True for real rows; the others may hold anything, and give zero or False.

    The fit lives in buffers, so it moves, saves and loads with a parent model. It keeps at least
    32 bits under `.half()`. A fit of a DataFrame keeps the columns' names, and later tables that
    have them in another order raise ValueError.

    Args:
        eps: the fraction of the fitted rows that may be outliers, in [0, 0.5).
        level: the chance that `flag` marks a new clean row, in (0, 1). It is approximate, and for
            Gaussian rows, until `calibrate` is called.
        missing: as in `mean`. With "cells", every method judges a row with NaN on the cells that it
            has. Its distance is raised by the ratio of the cutoffs for all cells and for that many,
            so `cutoff` suits every row. A missing cell has no share in `explain`.

    Example:
        >>> detector = OutlierDetector(eps=0.1).fit(torch.randn(500, 3))
        >>> rows = torch.tensor([[0.5, -1.0, 0.0], [0.0, 9.0, 0.0]])
        >>> detector.flag(rows)
        tensor([False,  True])
        >>> detector.explain(rows[1]).argmax()
        tensor(1)

    References:
        Rousseeuw and Van Driessen. *A Fast Algorithm for the Minimum Covariance Determinant
        Estimator.* Technometrics 41(3). The fit uses its C-steps to find a tight half of the rows.
    """

    location: Tensor
    scale: Tensor
    axes: Tensor
    cutoff: Tensor
    # Older pickles have no such attributes.
    _columns: Names | None = None
    missing: str | None = None

    def __init__(
        self, eps: float = 0.1, *, level: float = 0.01, missing: str | None = None
    ) -> None:
        super().__init__()
        self.eps, self.level = check_eps(eps), check_level(level)
        self.missing = check_missing(missing)
        for name in STATE:
            self.register_buffer(name, torch.empty(0, dtype=torch.float32))

    def fit(
        self, x: Data, mask: Data | None = None, *, generator: torch.Generator | None = None
    ) -> Self:
        """Replace the fit with one of x, on x's device. No gradient flows back to x.

        Rows with inf, and by default those with NaN, are left out, and half or more raise
        ValueError. A row of x looks nearer than a new one would; `outliers` allows for that.

        Args:
            x: samples in rows, `(*batch, n, d)`.
            mask: boolean `(*batch, n)`, True for real rows.
            generator: as in `mean`.
        """
        rows, scalars = as_samples(x)
        eps, level = check_eps(self.eps), check_level(self.level)
        missing = check_missing(self.missing)
        names = None if scalars else column_names(x, rows.shape[-1])
        fit = fit_samples(rows, as_mask(mask, rows), eps, level, generator, missing, names)
        self._keep({name: getattr(fit, name) for name in STATE})
        self._columns = names
        return self

    def calibrate(self, clean_rows: Data, mask: Data | None = None) -> Self:
        """Set the cutoff from rows that are known to be clean, and that `fit` has not seen.

        A new row from their distribution, whatever it is, is then flagged with a chance of at most
        `level`. That takes at least `1 / level - 1` rows.

        Args:
            clean_rows: `(*batch, m, d)`.
            mask: boolean `(*batch, m)`, True for real rows.
        """
        with torch.no_grad():
            values, real, _ = self._score(_Scored.distances, clean_rows, mask, "clean_rows")
        distances, level = values[..., 0], check_level(self.level)
        if distances.shape[:-1] != self.cutoff.shape:
            raise ValueError(
                f"clean_rows must not have more batch dimensions than the fit, "
                f"{tuple(self.cutoff.shape)}, got {tuple(distances.shape[:-1])}"
            )
        if known_true(infinite := distances.isinf()):
            raise ValueError(
                f"clean_rows must be finite, got {int(infinite.sum())} rows that are not; "
                "leave them out with mask="
            )
        cutoff = conformal_cutoff(distances, real, level) if distances.shape[-1] else None
        if cutoff is None or known_true(cutoff.isinf()):
            raise ValueError(
                f"clean_rows must hold at least {math.ceil(1 / level) - 1} rows for "
                f"level={level:g}, got {int(real.sum(-1).min())}"
            )
        self._keep({"cutoff": _moved(cutoff[..., 0], self.cutoff)})
        return self

    def forward(self, rows: Data, mask: Data | None = None) -> Tensor:
        """Each row's distance in standard deviations, not squared: `(*batch, m)`.

        It is differentiable in the rows. One with inf, or by default NaN, is infinitely far, with
        zero gradient.
        """
        distances, _, shaped = self._score(_Scored.distances, rows, mask)
        return shaped(distances)[..., 0]

    def flag(self, rows: Data, mask: Data | None = None) -> Tensor:
        """Whether each row is further than `cutoff`: a boolean `(*batch, m)`."""
        with torch.no_grad():
            distances, _, shaped = self._score(_Scored.distances, rows, mask)
        return shaped(distances > _moved(self.cutoff, distances)[..., None, None])[..., 0]

    def explain(self, rows: Data, mask: Data | None = None) -> Tensor:
        """Each column's share of a row's squared distance: `(*batch, m, d)`, summing to one.

        A column has a large share if its value is odd given the others. Cells that make a row
        infinitely far take all of it, and a row at the very centre has none to share.
        """
        shares, _, shaped = self._score(_Scored.shares, rows, mask)
        return shaped(shares)

    def extra_repr(self) -> str:
        return f"eps={self.eps!r}, level={self.level!r}{in_repr(self.missing)}"

    def _score(
        self, read: Callable[[_Scored], Tensor], data: Data, mask: Data | None, name: str = "rows"
    ) -> _Result:
        """Check the rows, and `read` them under the metric, block by block."""
        if self.axes.dim() < 2:
            raise RuntimeError("this OutlierDetector has no fit; call fit or load_state_dict first")
        given, d = as_tensor(data, name), self.location.shape[-1]
        single = given.dim() == 1 and d > 1
        rows = given[None] if single else given[:, None] if given.dim() == 1 else given
        if rows.shape[-1:] != (d,) or not broadcast(rows.shape[:-2], self.cutoff.shape):
            raise ValueError(
                f"{name} must have shape (*batch, m, {d}), with a batch that broadcasts with the "
                f"fit's {tuple(self.cutoff.shape)}, got {tuple(given.shape)}"
            )
        if not isinstance(data, Tensor):
            check_names(self._columns, column_names(data, d), name)
        # The compiler cannot trace the question whether float32 products are exact.
        wide = self.axes.dtype == torch.float64 or torch.compiler.is_compiling()
        dtype = widest_dtype(rows) if wide else devices.matmul_dtype(rows)
        centre, scale, axes = (
            _moved(v, rows, dtype) for v in (self.location, self.scale, self.axes)
        )
        metric = Metric(centre[..., None, :], scale[..., None, :], axes)
        rows = torch.broadcast_tensors(rows, metric.centre)[0]
        real = as_mask(mask, rows)
        real = torch.ones_like(rows[..., 0], dtype=torch.bool) if real is None else real

        def measure(rows: Tensor, real: Tensor) -> Tensor:
            if self.missing == "cells":
                return read(_scored_on_cells(metric, rows.to(dtype), real, self.level))
            return read(_scored(metric, rows.to(dtype), real))

        blocks = split_rows(rows, real[..., None])
        parts = [measure(block, flags[..., 0]) for block, flags in blocks]
        values = torch.cat(parts, -2) if len(parts) > 1 else parts[0]

        def shaped(result: Tensor) -> Tensor:
            result = result.to(given.dtype) if result.is_floating_point() else result
            return result[..., 0, :] if single else result

        return _Result(values, real, shaped)

    def _keep(self, state: dict[str, Tensor]) -> None:
        # Tensors made in inference mode could not take part in a later backward pass.
        with torch.inference_mode(False):
            for name, value in state.items():
                setattr(self, name, value.detach().clone())

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        def change(value: Tensor) -> Tensor:
            """Whitening takes small differences of large numbers, which 16 bits would lose."""
            changed = fn(value)
            if changed.element_size() >= 4:
                return changed
            return _moved(value, changed, devices.at_least_float32(value.dtype))

        return super()._apply(change, recurse)

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, *args: Any) -> None:
        super()._save_to_state_dict(destination, prefix, *args)
        if self._columns is not None:
            destination[prefix + "columns"] = encoded(self._columns)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        """Take the stored shapes and dtype, which a fresh detector cannot know."""
        stored = {name: state_dict.get(prefix + name) for name in STATE}
        errors = args[-1]
        if all(isinstance(value, Tensor) for value in stored.values()):
            if problem := _fault_in(stored):
                errors.append(f"{prefix}location, scale, axes and cutoff {problem}")
                return
            text, d = state_dict.get(prefix + "columns"), state_dict[prefix + "scale"].shape[-1]
            if (names := decoded(text, d)) is None and text is not None:
                errors.append(f"{prefix}columns must be the bytes of a JSON list of {d} names")
                return
            self._columns = names
            state_dict = {k: v for k, v in state_dict.items() if k != prefix + "columns"}
            self._keep(
                {k: _moved(v, self.axes, v.dtype) for k, v in stored.items() if v is not None}
            )
        super()._load_from_state_dict(state_dict, prefix, *args)


def _moved(value: Tensor, like: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """On the device of `like`, in its dtype or the given one. float64 never touches MPS."""
    dtype = dtype or like.dtype
    if like.is_mps:
        return value.to(torch.float32).to(like.device)
    return value.to(like.device).to(dtype)


def _fault_in(state: dict[str, Any]) -> str | None:
    """What keeps stored tensors from being a detector's state, if anything."""
    shapes = [tuple(state[name].shape) for name in STATE]
    location, scale, axes, cutoff = shapes
    if shapes == [(0,)] * len(STATE):
        return None
    if len(axes) < 2 or (location, scale, cutoff) != (axes[:-2] + axes[-1:], location, axes[:-2]):
        return f"must have shapes (*batch, d), (*batch, d), (*batch, k, d), (*batch,), got {shapes}"
    if any(value.dtype not in (torch.float32, torch.float64) for value in state.values()):
        return f"must be float32 or float64, got {[state[name].dtype for name in STATE]}"
    return None
