"""Which values of each slice `entrywise_mean` keeps. No gradients."""

import math
from collections.abc import Callable, Iterator
from itertools import repeat
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_robust._backend import devices
from torch_robust._backend.batching import where_needed
from torch_robust._backend.devices import HUGE
from torch_robust._backend.memory import how_many_fit, sizes_known
from torch_robust._backend.operators import operator
from torch_robust._backend.selection import middle
from torch_robust._backend.sorting import ascending
from torch_robust._entrywise.noise import Slices, streamed_deviation, within_noise
from torch_robust._filter.apart import FAR, FEWEST_FOR_TAIL, Profiles, has_far_group, has_far_value
from torch_robust._filter.budget import hostile_counts
from torch_robust._filter.frame import axis_frame
from torch_robust._filter.long_samples import is_long
from torch_robust._filter.operators import mean_rows, mean_task
from torch_robust._filter.remote import least_remote
from torch_robust._filter.steps import Choice, choose_rows
from torch_robust._filter.stray import may_have_strays
from torch_robust._inputs.options import hostile_rows

FEW = 32  # bad values in a slice; to try each number of them takes over a millisecond from here
# How many copies of a block are alive at once, as tests/costs.py counts them, with a tenth to
# spare: in the solver of `mean`, for a weighted median, and in every other step.
SOLVER_COPIES, WEIGHING_COPIES, COPIES = 42, 18, 10


class Kept(NamedTuple):
    flags: Tensor  # (slices, n)
    excess: Tensor  # (slices,), as in `Frame`
    lost: Tensor  # (slices,), how many values went from a slice whose other values are all equal


def slice_eps(eps: float) -> float:
    """Bad values fall unevenly, so a slice may hold half as many again as its share.

    Of ten frames with hits in 1% of the pixels, one pixel in 230 has two.
    """
    return min(1.5 * eps, (eps + 0.5) / 2)


def _may_lose_values(x: Tensor, present: Tensor, eps: float) -> Tensor:
    """The slices with a value that may be far or remote, or near overflow."""
    x, n = x.to(devices.at_least_float32(x.dtype)), x.shape[-1]
    size = present.sum(-1, keepdim=True, dtype=torch.int32)
    offsets = (x - middle(x, present)[0][:, None]).nan_to_num_(0)
    total, distances = offsets.sum(-1, keepdim=True), ascending(offsets.abs())
    furthest = distances[:, -1:].clone()
    unit = furthest.where(furthest > 0, 1)
    distances /= unit
    room, zero = hostile_counts(eps, size.long()), distances.new_zeros(1)
    profiles = Profiles(distances, size.long(), room, zero, zero + FAR, margin=1, most=1)
    if (most := hostile_rows(eps, n)) <= FEW:
        far = has_far_group(distances, total / unit, size, most)
    else:
        far = has_far_value(profiles)
    if n >= FEWEST_FOR_TAIL:
        far |= may_have_strays(profiles._replace(values=offsets / unit), distances.flip(-1))
    median = distances.gather(-1, (n - 1 - size // 2).long())
    return (far | (least_remote(median, size) < 1)) & (furthest > 0) | (furthest > HUGE / 2)


def _solved(x: Tensor, present: Tensor, eps: float) -> Kept:
    if is_long(x.shape[-1], 1, eps):
        choice = Choice(*mean_rows(x[..., None], present, eps, None, None, False))
    else:
        with devices.solving(x):  # the operator would split this block again, into ten or more
            frame = axis_frame(x[..., None], present, eps)
            choice = choose_rows(frame, mean_task(1, None, None, False))
    one = x.gather(-1, choice.kept.byte().argmax(-1, keepdim=True))
    equal = ((x == one) | ~choice.kept).all(-1) & (choice.kept.sum(-1) > 1)
    return Kept(choice.kept, choice.excess, (present & ~choice.kept).sum(-1) * equal)


def flags_like(x: Tensor) -> Tensor:
    """In x's memory layout, so that masking x reads both in order."""
    return torch.empty_like(x, dtype=torch.bool)


def kept_in_slices(x: Tensor, eps: float) -> list[Tensor]:
    """The fields of `Kept` along the last dimension: what `mean` keeps of the finite values."""
    slices = x.reshape(-1, x.shape[-1])
    present = slices.abs() < torch.inf
    if devices.on_host(x):
        none = present.new_zeros(len(slices), dtype=torch.int64)
        needed, plain = _may_lose_values(slices, present, eps), Kept(present, none, none)
        flags, *counts = where_needed(needed, plain, _solved, slices, present, eps)
    else:  # other devices would solve every slice all the same
        flags, *counts = _solved(slices, present, eps)
    return [flags_like(x).copy_(flags.reshape(x.shape)), *(c.reshape(x.shape[:-1]) for c in counts)]


def _slices(x: Tensor, mask: Tensor | None, dims: int) -> Tensor:
    return (x if mask is None else x.where(mask, torch.nan)).flatten(-dims)


def noise_in_slices(noise: Tensor | None, x: Tensor, dims: int) -> Tensor | None:
    """Laid out as the slices of x are, with a size of 1 wherever that is possible."""
    if noise is None:
        return None
    if math.prod(noise.shape[-dims:]) > 1:
        noise = noise.expand(noise.shape[:-dims] + x.shape[-dims:])
    return noise.to(devices.at_least_float32(x.dtype)).flatten(-dims)


def _stack_deviation(x: Tensor, mask: Tensor | None, like: Tensor, eps: float, dims: int) -> Tensor:
    def read() -> Iterator[Slices]:
        for part, real in slice_blocks(block_size(x, dims, COPIES), dims, x, mask):
            yield Slices.of(_slices(part, real, dims))

    return streamed_deviation(read, like.flatten(-dims), eps).view_as(like)


def _by_spread(x: Tensor, mask: Tensor | None, eps: float, dims: int) -> list[Tensor]:
    """The fields of `Kept`, if each slice is judged on its own spread."""
    fields = _spread_shapes(x, mask, eps, dims)
    size = block_size(x, dims, SOLVER_COPIES)
    for part, real, *results in slice_blocks(size, dims, x, mask, *fields):
        found = kept_in_slices(_slices(part, real, dims), slice_eps(eps))
        for result, values in zip(results, found, strict=True):
            result.copy_(values.reshape(result.shape))
    return fields


def _spread_shapes(x: Tensor, mask: Tensor | None, eps: float, dims: int) -> list[Tensor]:
    shape = x.shape[:-dims] + (1,) * dims
    return [flags_like(x), *(x.new_empty(shape, dtype=torch.int32) for _ in range(2))]


def _by_noise(
    x: Tensor, mask: Tensor | None, noise: Tensor | None, eps: float, dims: int, stack: int
) -> list[Tensor]:
    """Which values stay within the `noise`; and without one, the deviation that a stack shares.

    Slices are the last `dims` dimensions, and a stack is the last `stack`.
    """
    flags, shared = _noise_shapes(x, mask, noise, eps, dims, stack)
    varies = noise is not None and math.prod(noise.shape[-dims:]) > 1
    size, shared = block_size(x, dims, WEIGHING_COPIES if varies else COPIES), shared.zero_()
    if noise is None and math.prod(x.shape[-stack:]) > size:
        for part, real, deviation in slice_blocks(0, stack, x, mask, shared):
            deviation.copy_(_stack_deviation(part, real, deviation, eps, dims))
        noise = shared
    whole = stack if noise is None else dims
    for part, real, own, kept, out in slice_blocks(size, whole, x, mask, noise, flags, shared):
        slices, own = _slices(part, real, dims), noise_in_slices(own, part, dims)
        chosen, deviation = within_noise(slices, own, eps, stack - dims + 1)
        kept.copy_(chosen.reshape(kept.shape))
        if noise is None:
            out.copy_(deviation.reshape(out.shape))
    return [flags, shared]


def _noise_shapes(
    x: Tensor, mask: Tensor | None, noise: Tensor | None, eps: float, dims: int, stack: int
) -> list[Tensor]:
    dtype = devices.at_least_float32(x.dtype)
    return [flags_like(x), x.new_empty(x.shape[:-stack] + (1,) * stack, dtype=dtype)]


entries_by_spread = operator("entries_by_spread", _by_spread, _spread_shapes, capturable=True)
entries_by_noise = operator("entries_by_noise", _by_noise, _noise_shapes, capturable=True)


class Entries(NamedTuple):
    kept: Tensor  # in x's shape
    noise: Tensor | None  # it broadcasts to that
    excess: Tensor | None = None  # as in `Kept`; with a known noise, eps sets no limit to exceed
    lost: Tensor | None = None  # likewise


def choose_entries(
    x: Tensor,
    eps: float,
    noise: Tensor | float | str | None = None,
    mask: Tensor | None = None,
    dims: int = 1,
) -> Entries:
    """Choose values along the last `dims` dimensions. All tensors have as many dimensions."""
    if noise is None:
        kept, *counts = entries_by_spread(x.detach(), mask, eps, dims)
        return Entries(kept, None, *counts)
    if isinstance(noise, str):
        kept, shared = entries_by_noise(x.detach(), mask, None, eps, dims, x.dim())
        return Entries(kept, shared)
    if not isinstance(noise, Tensor):
        dtype = devices.at_least_float32(x.dtype)
        noise = torch.full((1,) * x.dim(), noise, dtype=dtype, device=x.device)
    return Entries(entries_by_noise(x.detach(), mask, noise, eps, dims, x.dim())[0], noise)


def block_size(x: Tensor, dims: int, copies: int) -> int:
    """How many values to work on at once, in slices that are x's last `dims` dimensions.

    What is found of a slice takes the room of about two more values, in the work and beside it.
    """
    n = math.prod(x.shape[-dims:])
    spare_input = x.nbytes * max(n - 2, 0) // (n + 2)
    return n * how_many_fit(copies * (n + 2) * devices.matmul_dtype(x).itemsize, spare_input)


def slice_blocks(
    size: int, dims: int, x: Tensor, *others: Tensor | None
) -> Iterator[tuple[Any, ...]]:
    """Views of about `size` values of x in order, each whole in the last `dims` dimensions.

    Beside each are the same parts of the `others`, which have as many dimensions and broadcast.
    """
    axis = next((i for i, length in enumerate(x.shape[:-dims]) if length > 1), None)
    if axis is None or x.numel() <= size:
        yield x, *others
        return
    step = max(size * x.shape[axis] // x.numel(), 1)
    parts = [repeat(t) if t is None or t.shape[axis] == 1 else t.split(step, axis) for t in others]
    for block in zip(x.split(step, axis), *parts, strict=False):
        yield from slice_blocks(size, dims, *block)


def each_slice(
    statistic: Callable[..., Tensor], dims: int, x: Tensor, *others: Tensor | None
) -> Tensor:
    """A `statistic` of the last `dims` dimensions, a block at a time unless a compiler fuses it."""
    if not sizes_known(x):
        return statistic(x, *others, dims)
    size = block_size(x, dims, COPIES)
    parts = [statistic(*block, dims) for block in slice_blocks(size, dims, x, *others)]
    if len(parts) == 1:
        return parts[0]
    return torch.cat([part.flatten() for part in parts]).view(x.shape[:-dims])
