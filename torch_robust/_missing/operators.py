"""What an estimator does for `missing="cells"`, before and after the filter chooses rows.

The steps are operators, which compile and vmap treat as one step each way. They size their work by
the holes, so they read the table. They need float64, and so run on the CPU for MPS.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_robust._backend import devices
from torch_robust._backend.devices import readable, widest_dtype
from torch_robust._backend.operators import last_derivative, operator, recording
from torch_robust._missing.em import FINE, filled, related_columns, settle
from torch_robust._missing.stand_in import stand_in

NO_SECOND_DERIVATIVE = "an estimate from incomplete rows has no second derivative"


def on_flat_batch(step: Callable[..., Any], *tables: Tensor) -> Any:
    """`step(*tables)` with one batch dimension, where float64 is, and without autocast.

    The first is `(*batch, n, d)`, and the others lead with the same batch.
    """
    device, batch = devices.float64_device(tables[0]), tables[0].shape[:-2]
    flat = [table.to(device).reshape(batch.numel(), *table.shape[len(batch) :]) for table in tables]
    with devices.no_autocast(flat[0]):
        return step(*flat)


def _draw(
    x: Tensor, missing: Tensor, real: Tensor, eps: float, shifts: Tensor | None, centred: bool
) -> Tensor:
    step = partial(stand_in, eps=eps, shifts=shifts, centred=centred)
    return on_flat_batch(step, x, missing, real).reshape(x.shape).to(x.device).contiguous()


def _filled_rows(x: Tensor, kept: Tensor, centred: bool) -> tuple[Tensor, ...]:
    known = ~x.isnan() & kept[..., None]
    model, unsettled = settle(x, known, centred, FINE)
    return *filled(x, known, model), unsettled


def _fill(x: Tensor, kept: Tensor, centred: bool) -> list[Tensor]:
    table, hidden, unsettled = on_flat_batch(partial(_filled_rows, centred=centred), x, kept)
    batch, d = x.shape[:-2], x.shape[-1]
    hidden, unsettled = (
        hidden.reshape(*batch, d, d).to(widest_dtype(x)),
        unsettled.reshape(*batch, d),
    )
    return [part.to(x.device).contiguous() for part in (table.reshape(x.shape), hidden, unsettled)]


def _fill_backward(
    x: Tensor, kept: Tensor, table_grad: Tensor, hidden_grad: Tensor, centred: bool
) -> Tensor:
    """Fits again under autograd, and so differentiates every step that gave the result."""
    with recording():
        x = x.detach().requires_grad_()
        (gradient,) = torch.autograd.grad(_fill(x, kept, centred)[:2], x, (table_grad, hidden_grad))
    return devices.fresh(gradient, x.dtype)


def _table_shape(x: Tensor, *options: object) -> Tensor:
    return x.new_empty(x.shape)


def _fill_shapes(x: Tensor, *options: object) -> list[Tensor]:
    *batch, _, d = x.shape
    hidden = x.new_empty((*batch, d, d), dtype=widest_dtype(x))
    return [_table_shape(x), hidden, x.new_empty((*batch, d), dtype=torch.bool)]


draw_cells = operator("draw_cells", _draw, _table_shape, shared=(4,))
fill_cells = operator("fill_cells", _fill, _fill_shapes)
fill_cells_backward = operator("fill_cells_backward", _fill_backward, _table_shape)


class Fill(torch.autograd.Function):
    """`em.filled`, by a fit to the kept rows. The other rows become that fit's centre.

    Last come the columns in which the fit had not settled.
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(x: Tensor, kept: Tensor, centred: bool) -> tuple[Tensor, ...]:
        return tuple(fill_cells(x, kept, centred))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.save_for_backward(*inputs[:2])
        ctx.centred = inputs[2]

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor, None, None]:
        (x, kept), grads = ctx.saved_tensors, grads[:2]
        gradient = fill_cells_backward(x.detach(), kept, *(g.detach() for g in grads), ctx.centred)
        return last_derivative(gradient, (x, *grads), NO_SECOND_DERIVATIVE), None, None


def has_holes(x: Tensor, missing: str | None) -> bool:
    """Whether x must be treated as incomplete. Where its values are unknown, it may be."""
    return missing == "cells" and (not readable(x) or bool(x.isnan().any()))


def rows_with_values(x: Tensor, mask: Tensor | None) -> Tensor:
    """The real rows that have a value; an empty one counts for nothing, like padding.

    An item without any keeps its real rows, so that it gives NaN and no error.
    """
    real = torch.ones_like(x[..., 0], dtype=torch.bool) if mask is None else mask
    rows = real & ~x.isnan().all(-1)
    return rows.where(rows.any(-1, keepdim=True), real)


def filled_in_groups(x: Tensor, kept: Tensor) -> tuple[Tensor, Tensor]:
    """The table and the unsettled columns of `Fill`, with no d x d matrix if x is very wide."""
    tables, _, unsettled = zip(
        *(Fill.apply(part, kept, True) for part in related_columns(x)), strict=True
    )
    return tables[0] if len(tables) == 1 else torch.cat(tables, -1), torch.cat(unsettled, -1)
