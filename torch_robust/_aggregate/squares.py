"""The distances between workers in each tensor, from one pass over the updates."""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_robust._aggregate.slots import SMALL, Scratch, Slot, batches, read_block
from torch_robust._backend import devices
from torch_robust._backend.gram import (
    CENTRE_SLACK,
    LARGEST_SQUARE,
    SAFE_SQUARES,
    WORTH_A_CALL,
    WORTH_GUESSING,
    Guess,
    Stream,
    accurate,
    block_products,
    column_slices,
    guess_centre,
    majority_radii,
    sampled_columns,
    scaled_gram,
    squares_of,
    to_host,
    upper_median,
)
from torch_robust._backend.memory import DEVICE_BLOCK


class Squares(NamedTuple):
    squares: np.ndarray  # (tensors, n, n): squared distances, inf for a worker who is not finite
    radii: np.ndarray  # (tensors, n): their `majority_radii`
    lengths: np.ndarray  # (tensors, n): squared distances from zero, to three digits
    units: np.ndarray  # (tensors,): the unit of length of all three


def _gathered(parts: Iterable[tuple[list[int], Tensor]]) -> Iterator[tuple[int, np.ndarray]]:
    """Each part's items on the host, beside their owners, in as few reads as memory allows."""
    owners: list[int] = []
    pending: list[Tensor] = []
    for indices, part in parts:
        if pending and (
            part.device != pending[0].device or len(owners) * part.shape[1:].numel() > DEVICE_BLOCK
        ):
            yield from zip(owners, to_host(torch.cat(pending)), strict=True)
            owners, pending = [], []
        owners += indices
        pending.append(part)
    if pending:
        yield from zip(owners, to_host(torch.cat(pending)), strict=True)


def finite_table(slots: Sequence[Slot], n: int) -> np.ndarray:
    """`(tensors, n)`: whether each worker's tensor is finite."""
    finite = np.ones((len(slots), n), bool)
    blocks = batches(slots, Scratch())
    ends = ((owners, torch.stack([x.amin(-1), x.amax(-1)], -1)) for owners, x in blocks)
    for index, found in _gathered(ends):
        finite[index] &= np.isfinite(found).all(-1)
    return finite


def _offsets_by_row(slot: Slot, centre: int, scratch: Scratch) -> Iterator[Tensor]:
    """Blocks `(1, n, c)`, each subtracted as it is copied, which saves a pass through memory."""
    n, size = len(slot.tensors), slot.shape.numel()
    for columns in column_slices((n, size), slot.tensors[0]):
        pieces = slot.tensors
        if columns.start or columns.stop < size:
            pieces = [slot.read(worker, columns) for worker in range(n)]
        block = scratch.take((n, *pieces[0].shape), slot.dtype, slot.device)
        for piece, row in zip(pieces, block.unbind(), strict=True):
            torch.sub(piece, pieces[centre], out=row)
        block[centre] = pieces[centre]
        yield block.view(1, n, -1)


def _offsets(slots: Sequence[Slot], centre: int | None) -> Iterator[tuple[list[int], Tensor]]:
    """What `batches` yields, with the centre's row taken from each of the others."""
    scratch, spare, rest, others = Scratch(), Scratch(), [], {}
    if centre is None:  # rows of one tensor then need no copy
        yield from ((i, x.to(devices.matmul_dtype(x))) for i, x in batches(slots, scratch))
        return
    for index, slot in enumerate(slots):
        first, long = slot.tensors[0], slot.shape.numel() >= WORTH_A_CALL and slot.uniform
        if long and devices.on_host(first) and devices.matmul_dtype(first) == slot.dtype:
            yield from (([index], block) for block in _offsets_by_row(slot, centre, scratch))
        else:
            rest.append(index)
    for owners, block in batches([slots[index] for index in rest], scratch):
        if (kind := (block.dtype, block.device)) not in others:
            marks = (np.arange(block.shape[1])[:, None] != centre).astype(np.float32)
            others[kind] = torch.from_numpy(marks).to(block.device, devices.matmul_dtype(block))
        block = block.to(others[kind].dtype)
        out = spare.take(block.shape, block.dtype, block.device) if block.numel() >= SMALL else None
        offsets = torch.addcmul(block, block.narrow(1, centre, 1), others[kind], value=-1, out=out)
        yield [rest[i] for i in owners], offsets


def _products(slots: Sequence[Slot], centre: int | None) -> Iterator[tuple[list[int], Tensor]]:
    for owners, offsets in _offsets(slots, centre):
        products = block_products(offsets)
        yield owners * (products.shape[0] // len(owners)), products


def _carefully(slot: Slot) -> tuple[np.ndarray, np.ndarray, float]:
    """One slot's squared distances and lengths whatever its values, and their unit."""
    n = len(slot.tensors)
    if 2 * (finite := finite_table([slot], n)[0]).sum() <= n:
        return np.where(finite & finite[:, None], 0, np.inf), np.zeros(n), 1.0
    columns = [Stream(partial(read_block, slot), (n, slot.shape.numel()), slot.tensors[0])]
    products, units = map(to_host, scaled_gram(columns))
    own, peaks = map(to_host, scaled_gram(columns, centred=False))
    # The squares of every float32 fit in float64 as they are.
    unit = (slot.dtype == torch.float64 and float(upper_median(units))) or 1.0
    squares = squares_of(products * (units / unit)[:, None] * (units / unit))
    return squares, own.diagonal() * (peaks / unit) ** 2, unit


@np.errstate(all="ignore")
def squares_in(slots: Sequence[Slot], guessing: bool = False) -> Squares:
    """No slot may be empty, and autocast must be off.

    Products are taken around one worker, which keeps their digits if that worker is near the
    rest. A tensor in which it was not, or whose squares left float32's range, is measured again.
    A small update on the CPU tries the first worker, before `guessing` at a better one.
    """
    sizes = [slot.shape.numel() for slot in slots]
    width = max(sizes)
    at = sizes.index(width)
    widest, n = slots[at], len(slots[at].tensors)
    guessing |= n * sum(sizes) >= WORTH_GUESSING or not devices.on_host(widest.tensors[0])
    guess = Guess(0, near_zero=False, faint=False)
    if guessing:
        guess = guess_centre(to_host(read_block(widest, sampled_columns(width))))
    # That zero is central, a sample can show only of a lone tensor.
    uncentred = guess.near_zero and len(slots) == 1 and n * width >= WORTH_GUESSING
    centre = None if uncentred else guess.central
    products, units = np.zeros((len(slots), n, n)), np.ones(len(slots))
    for index, part in _gathered(_products(slots, centre)):
        products[index] += part
    lengths = products.diagonal(0, 1, 2).copy()
    if centre is not None:  # its row held its own values, in place of an offset of zero
        own = products[:, centre, centre, None].copy()
        lengths += 2 * products[:, centre] + own
        lengths[:, centre] = own[:, 0]
        products[:, centre] = products[:, :, centre] = 0
    squares = squares_of(products)
    radii = majority_radii(squares)
    # These squares stay in float64 from here on, so they need less room above underflow.
    sound = accurate(products, radii, least=SAFE_SQUARES[0] ** 1.5)
    # Two workers who are much nearer to each other than to the first would lose digits.
    served = sound[at] and (CENTRE_SLACK * squares[at] < squares[at, 0]).sum(0).max() <= 1
    if not sound.all():  # most may have left it untouched, but a lone worker's offset is always 0
        sound |= (2 * (products.diagonal(0, 1, 2) == 0).sum(1) > n) & np.isfinite(lengths).any(1)
    if not guessing and not (served and sound.all()):
        return squares_in(slots, guessing=True)
    for index in (guess.faint | ~sound).nonzero()[0].tolist():
        squares[index], lengths[index], units[index] = _carefully(slots[index])
        radii[index] = majority_radii(squares[index])
    return Squares(squares, radii, np.fmin(np.maximum(lengths, 0), LARGEST_SQUARE), units)


def sign_table(slots: Sequence[Slot], chosen: list[int]) -> np.ndarray:
    """`(2, tensors, n)`: who has a negative element in each `chosen` vector, and a positive."""
    n = len(slots[0].tensors)
    signs = np.zeros((2, len(slots), n), bool)
    for device in {slots[index].device for index in chosen}:
        here = [index for index in chosen if slots[index].device == device]
        values = to_host(torch.cat([tensor for index in here for tensor in slots[index].whole()]))
        sizes = np.array([slots[index].shape.numel() for index in here]).repeat(n)
        found = np.logical_or.reduceat([values < 0, values > 0], sizes.cumsum() - sizes, 1)
        signs[:, here] = found.reshape(2, -1, n)
    return signs
