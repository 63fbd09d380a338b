"""Run a step on the items of a batch that need it, or on some items at a time."""

from collections.abc import Callable
from operator import itemgetter
from typing import Any

import torch
from torch import Tensor

from torch_robust._backend import devices


def map_tensors(change: Callable[..., Tensor], record: Any, *others: Any) -> Any:
    """`change` applied to a tensor, or to each tensor in nested named tuples."""
    if isinstance(record, Tensor):
        return change(record, *others)
    if hasattr(record, "_make"):
        fields = zip(record, *others, strict=True)
        return record._make(map_tensors(change, *field) for field in fields)
    return record


def flat_batch(x: Tensor, mask: Tensor | None) -> tuple[Tensor, Tensor | None]:
    """Samples `(*batch, n, d)` and their mask, with exactly one batch dimension."""
    items, (n, d) = x.shape[:-2].numel(), x.shape[-2:]
    return x.reshape(items, n, d), None if mask is None else mask.reshape(items, n)


def results_like(x: Tensor, *results: Tensor) -> list[Tensor]:
    """Results for `flat_batch(x)` as an operator returns them: fresh, with x's batch dimensions."""
    dtype = devices.at_least_float32(x.dtype)
    shaped = [result.reshape(x.shape[:-2] + result.shape[1:]) for result in results]
    return [devices.fresh(r, dtype if r.is_floating_point() else r.dtype) for r in shaped]


def where_needed[T](needed: Tensor, otherwise: T, step: Callable[..., T], *args: Any) -> T:
    """`step(*args)` for the items that `needed` marks, and `otherwise` for the rest.

    The host computes only those items. Other devices compute all, since asking would stall them.
    """
    if not devices.on_host(needed):

        def choose(new: Tensor, old: Tensor) -> Tensor:
            return new.where(needed.reshape(-1, *[1] * (new.dim() - 1)), old)

        return map_tensors(choose, step(*args), otherwise)
    marked = int(needed.count_nonzero())
    if not marked:
        return otherwise
    if marked == needed.numel():
        return step(*args)
    items = needed.flatten().nonzero()[:, 0]
    found = step(*(map_tensors(lambda value: value.index_select(0, items), arg) for arg in args))
    return map_tensors(lambda new, old: old.index_copy(0, items, new), found, otherwise)


def unless_ruled_out(
    possible: Callable[[], Tensor], otherwise: Tensor, step: Callable[..., Tensor], *args: Any
) -> Tensor:
    """`where_needed`, for a step that gives `otherwise` anyway where it is not `possible`.

    Devices that would compute all the items do not compute the bound.
    """
    if devices.on_host(otherwise):
        return where_needed(possible(), otherwise, step, *args)
    return step(*args)


def in_blocks[T](step: Callable[..., T], size: int) -> Callable[..., T]:
    """`step`, for `size` items at a time. All its tensors lead with the batch dimension."""

    def blockwise(*args: Any) -> T:
        items = len(args[0] if isinstance(args[0], Tensor) else args[0][0])
        if items <= size:
            return step(*args)
        blocks = [itemgetter(slice(start, start + size)) for start in range(0, items, size)]
        found = [step(*(map_tensors(block, arg) for arg in args)) for block in blocks]
        return map_tensors(lambda *parts: torch.cat(parts), *found)

    return blockwise
