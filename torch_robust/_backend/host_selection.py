"""Selection on the CPU, where NumPy's SIMD kernels are several times faster than torch's.

Functions take a 2-D array with one slice in each row, in any memory layout.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
import torch

from torch_robust._kernels.comparators import list_comparators
from torch_robust._kernels.requests import find_failures, get_sum_scale, split_terms

# A min/max network beats sorting when slices are this short and this many.
NETWORK_LENGTH, NETWORK_SLICES = 64, 4096
NETWORK_COLUMNS = 2**15  # with fewer, threads spend their time passing the GIL
SORT_LENGTH = 128  # up to this length NumPy sorts as fast as it partitions
SELECTED_AT_ONCE = 2**17  # elements copied at a time, so that the working block stays in cache
BLOCKS_PER_THREAD = 3  # fewer do not repay waking a thread


def suits_network(slices: np.ndarray) -> bool:
    count, n = slices.shape
    return n <= NETWORK_LENGTH and count >= NETWORK_SLICES and not slices.flags.c_contiguous


@cache
def _threads(process: int) -> ThreadPoolExecutor:
    """One pool for each process, since threads do not survive a fork."""
    return ThreadPoolExecutor(thread_name_prefix="torch_robust")


def each_block(work: Callable[[slice], None], count: int, step: int) -> None:
    """NumPy selects on one thread but releases the GIL, so use as many threads as torch would."""
    starts = iter(range(0, count, step))

    def drain() -> None:
        for start in starts:
            work(slice(start, start + step))

    helpers = min(torch.get_num_threads(), count // (step * BLOCKS_PER_THREAD)) - 1
    futures = []
    try:
        for _ in range(helpers):
            futures.append(_threads(os.getpid()).submit(drain))
    except RuntimeError as error:  # once the main thread has ended, pools take no work
        if "shutdown" not in str(error):
            raise
    drain()
    for future in futures:
        if not future.cancel():
            future.result()


def select_middle(
    slices: np.ndarray, columns: np.ndarray | None, nan_policy: str
) -> tuple[np.ndarray, np.ndarray]:
    """Each slice's two middle values, among the indices `columns` if they are given.

    A block whose values are all finite needs no counts. That check is cheap, as it is in cache.
    """
    length = slices.shape[1] if columns is None else len(columns)
    low_rank, high_rank = (length - 1) // 2, length // 2
    low, high = np.empty(len(slices), slices.dtype), np.empty(len(slices), slices.dtype)

    def select_by_counts(rows: slice, block: np.ndarray, sort: Callable[..., np.ndarray]) -> None:
        count_dtype = np.min_scalar_type(-2 * length - 1)
        counts = np.full(len(block), length, count_dtype)
        if nan_policy != "largest":
            counts -= np.isnan(block).sum(1, dtype=count_dtype)
        finite_counts = np.isfinite(block).sum(1, dtype=count_dtype)
        failed = find_failures(nan_policy, length, counts, finite_counts)
        ordered, index = sort(block), np.arange(len(block))
        for result, ranks in (low, np.maximum(counts - 1, 0) // 2), (high, counts // 2):
            result[rows] = np.where(failed, np.nan, np.fmin(ordered[index, ranks], np.inf))

    def select_by_partition(rows: slice) -> None:
        block = slices[rows].copy() if columns is None else slices[rows].take(columns, 1)
        if not np.isfinite(block).all():
            return select_by_counts(rows, block, np.sort)
        if length <= SORT_LENGTH:
            block.sort()
            low[rows] = block[:, low_rank]
        else:
            block.partition(high_rank)
            low[rows] = block[:, high_rank] if length % 2 else block[:, :high_rank].max(1)
        high[rows] = block[:, high_rank]

    def sort_lower_half(block: np.ndarray) -> np.ndarray:
        return np.stack(_run_network(np.fmin(block.T, np.inf), 0, high_rank + 1)).T

    def select_by_network(rows: slice) -> None:
        wires = slices[rows].T.copy()
        if not _is_finite(wires):
            return select_by_counts(rows, wires.T, sort_lower_half)
        ranks = _run_network(wires, low_rank, high_rank + 1)
        low[rows], high[rows] = ranks[0], ranks[-1]

    if columns is None and suits_network(slices):
        each_block(select_by_network, len(slices), NETWORK_COLUMNS)
    else:
        each_block(select_by_partition, len(slices), max(SELECTED_AT_ONCE // length, 1))
    return low, high


def ascending(values: np.ndarray) -> np.ndarray:
    """A sorted copy, for any number of dimensions."""
    if values.ndim != 2 or not suits_network(values):
        return np.sort(values)
    ordered = np.empty_like(values, order="F")

    def sort(rows: slice) -> None:
        if _is_finite(wires := values[rows].T.copy()):
            ordered[rows] = np.stack(_run_network(wires, 0, len(wires))).T
        else:
            ordered[rows] = np.sort(values[rows])

    each_block(sort, len(values), NETWORK_COLUMNS)
    return ordered


def compute_trimmed_mean(slices: np.ndarray, cut: int) -> np.ndarray:
    """Each slice's mean without `cut` values at each end; NaN if a non-finite value remains."""
    length, use_network = slices.shape[1], suits_network(slices)
    result = np.empty(len(slices), slices.dtype)

    def average(rows: slice) -> None:
        if use_network:
            wires = slices[rows].T.copy()
            if not _is_finite(wires):
                np.fmin(wires, np.inf, out=wires)
            ranks = np.stack(_run_network(wires, cut, length - cut))
        else:
            ranks = np.sort(slices[rows])[:, cut : length - cut].T
        with np.errstate(all="ignore"):
            if slices.dtype == np.float64:
                head, tail = split_terms(ranks, ranks[0], ranks[-1], scale := get_sum_scale(length))
                mean = (head.sum(0) + tail.sum(0)) / (len(ranks) * scale)
            else:
                mean = ranks.mean(0, np.float64)
        result[rows] = np.where(np.isfinite(mean), mean, np.nan)

    step = NETWORK_COLUMNS if use_network else max(SELECTED_AT_ONCE // length, 1)
    each_block(average, len(slices), step)
    return result


def _is_finite(values: np.ndarray) -> bool:
    return bool(np.isfinite(values.max()) and np.isfinite(values.min()))


def _run_network(block: np.ndarray, first: int, stop: int) -> list[np.ndarray]:
    """Ranks `first` to `stop` of each column. It overwrites `block`, which must have no NaN."""
    wires, spare = list(block), np.empty_like(block[0])
    for i, j, needs_low, needs_high in _prune_comparators(len(block), first, stop):
        if needs_low:
            np.minimum(wires[i], wires[j], out=spare)
        if needs_high:
            np.maximum(wires[i], wires[j], out=wires[j])
        wires[i], spare = spare, wires[i]
    return wires[first:stop]


@cache
def _prune_comparators(length: int, first: int, stop: int) -> list[tuple[int, int, bool, bool]]:
    """The comparators that ranks `first` to `stop` depend on, and which outputs they read."""
    needed, pruned = set(range(first, stop)), []
    for i, j in reversed(list_comparators(length)):
        if i in needed or j in needed:
            pruned.append((i, j, i in needed, j in needed))
            needed |= {i, j}
    return pruned[::-1]
