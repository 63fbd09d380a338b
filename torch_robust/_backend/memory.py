"""How much memory a call may take, and the blocks in which it then works."""

import math
import os

import torch
from torch import Tensor

from torch_robust._backend import devices

# A call should add no more than twice its input and 256 MiB. A block of items may take the first
# and half of the second, less some room for results, and one step within it the other half.
SPARE_COPIES, SPARE_BYTES = 1.75, 2**27
SORTING_COPIES = 16  # of its profiles, that a test which sorts them holds at once
CACHED = 2**19  # values, of which a few copies stay in a CPU's cache
OUTER_CACHED = 2**22  # values that stay in its outer cache, between one read and one product
DEVICE_BLOCK = 2**23  # enough values to hide a kernel launch
# With fewer, adding up the blocks' d x d products costs as much as they do.
FEWEST_BLOCK_ROWS = 2**11
MEDIAN_BYTES = 32  # that taking a median needs for each value: four copies in float64


def memory_of(device: torch.device) -> float:
    """All the bytes that it has, or inf where that is unknown."""
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    if device.type == "cpu" and hasattr(os, "sysconf"):
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return math.inf


def how_many_fit(size: int, input_bytes: int = 0) -> int:
    """Of pieces of work that each take `size` bytes; at least one."""
    return max(int(SPARE_BYTES + SPARE_COPIES * input_bytes) // max(size, 1), 1)


def items_at_once(x: Tensor, working_values: int) -> int:
    """How many items of the batch x fit, if the work holds so many values for each."""
    return how_many_fit(working_values * devices.matmul_dtype(x).itemsize, x.nbytes)


def profiles_at_once(profiles: Tensor) -> int:
    """How many of `(..., n)` profiles a test that sorts them may take."""
    return how_many_fit(SORTING_COPIES * profiles.shape[-1] * profiles.element_size())


def block_values(like: Tensor) -> int:
    """How many values one step of a pass should take, on the device of `like`."""
    return CACHED if devices.on_host(like) else DEVICE_BLOCK


def sizes_known(x: Tensor) -> bool:
    """False for the compiler, whose graph must serve other sizes too."""
    return not torch.compiler.is_compiling() and isinstance(x.numel(), int)


def block_rows(x: Tensor) -> int | None:
    """The rows of x, `(..., n, d)`, to take at a time so that a pass needs no copy of the whole.

    It is None unless the `sizes_known`.
    """
    if not sizes_known(x):
        return None
    return max(block_values(x) // max(x.shape[:-2].numel() * x.shape[-1], 1), FEWEST_BLOCK_ROWS)


def row_blocks(x: Tensor) -> list[slice]:
    """Slices of `block_rows` rows. Where x has a gradient, `split_rows` is faster."""
    rows = block_rows(x)
    if rows is None:
        return [slice(None)]
    return [slice(start, start + rows) for start in range(0, x.shape[-2], rows)]


def split_rows(x: Tensor, *alike: Tensor) -> list[tuple[Tensor, ...]]:
    """The blocks of x and of tensors with the same rows. Slices would make backward quadratic."""
    rows = block_rows(x)
    if rows is None or rows >= x.shape[-2]:
        return [(x, *alike)]
    return list(zip(*(values.split(rows, -2) for values in (x, *alike)), strict=True))
