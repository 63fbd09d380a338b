"""The Gram matrix of a few long rows, in one pass over column blocks. No gradients.

The quick way is `guess_centre`, `block_products` and then `accurate`, which tells whether the
guess was good. `scaled_gram` is right for any values, and takes several times as long.
"""

import math
import statistics
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_robust._backend import devices
from torch_robust._backend.devices import readable, widest_dtype
from torch_robust._backend.memory import DEVICE_BLOCK, OUTER_CACHED, memory_of
from torch_robust._backend.selection import centre_of

# Fewer rows than this are multiplied as a batch of panels. On so thin a matrix, a single
# product uses the threads poorly and loses digits.
THIN, PANELS = 24, 8
WORTH_A_CALL = 2**13  # elements, from which a CPU spends longer on a copy than on calling for it
WORTH_GUESSING = 2**17  # elements, from which a guessed centre saves more than it costs
SAMPLED_COLUMNS = 256
# A point may serve as the centre while squared distances from it are at most this many times
# the smallest on offer; cancellation then costs at most two of float32's seven digits.
CENTRE_SLACK = 100.0
# Squared distances in this range are far from float32's underflow and overflow.
SAFE_SQUARES = (1e-20, 1e18)
LARGEST_SQUARE = 1e280  # leaves room to add many up in float64
# Rules hold about this many float64 matrices of the Gram matrix's size at once.
WORKING_COPIES = 6


class Stream(NamedTuple):
    """Some columns of all n rows, read a block at a time so that they need never be one tensor."""

    read: Callable[[slice], Tensor]
    shape: tuple[int, ...]  # (*batch, n, c)
    like: Tensor  # has the blocks' device


class Gram(NamedTuple):
    """Less a common centre, rows i and j have product `products[i, j] * units[i] * units[j]`.

    A unit for each row lets 1e-25 and 3e38 stand side by side. It is inf for a non-finite row,
    whose products are zero.
    """

    products: Tensor
    units: Tensor

    def in_units(self, units: Tensor) -> Tensor:
        """The products in other units, which must be no smaller."""
        ratio = (self.units / units).nan_to_num(0, 0)
        return self.products * ratio[..., :, None] * ratio[..., None, :]


def require_room_for_gram(n: int, count: int = 1) -> None:
    """Refuse `count` n x n matrices that cannot fit, rather than swap or be killed."""
    needed, memory = 8 * WORKING_COPIES * count * n * n, memory_of(torch.device("cpu"))
    if needed > memory:
        raise ValueError(
            f"comparing {n} rows with each other takes {n} x {n} matrices, about "
            f"{needed / 2**30:,.0f} GiB, but this machine has {memory / 2**30:,.0f} GiB; for "
            "many rows, call mean or use TrimmedMean or CoordinateMedian"
        )


def gram(x: Tensor, centred: bool = True) -> Gram:
    require_room_for_gram(x.shape[-2], math.prod(x.shape[:-2]))
    if x.dim() > 2 and len(x) and centred and _worth_guessing(x, math.prod(x.shape[-2:])):
        return Gram(*map(torch.stack, zip(*map(gram, x), strict=True)))
    return streamed_gram([Stream(lambda columns: x[..., columns], x.shape, x)], centred)


def streamed_gram(parts: Sequence[Stream], centred: bool = True) -> Gram:
    """The Gram matrix of the rows that `parts` make up side by side.

    `centred` subtracts a point that no minority of rows can move far, so that distances
    between rows do not cancel.
    """
    like, size = parts[0].like, sum(math.prod(part.shape) for part in parts)
    with devices.no_autocast(like):
        if len(parts[0].shape) == 2 and _worth_guessing(like, size):
            return _quick(parts, centred) or scaled_gram(parts, centred)
        return scaled_gram(parts, centred)


def _worth_guessing(like: Tensor, size: int) -> bool:
    return devices.on_host(like) and size >= WORTH_GUESSING and readable(like)


def squared_distances(products: Tensor) -> Tensor:
    squares = products.diagonal(dim1=-2, dim2=-1)
    return (squares[..., :, None] + squares[..., None, :] - 2 * products).clamp(min=0)


def block_width(rows: int, like: Tensor) -> int:
    """The columns in a block of a size that suits the device of `like`."""
    values = OUTER_CACHED if devices.on_host(like) else DEVICE_BLOCK
    return max(values // max(rows, 1) // PANELS, 128) * PANELS


def column_slices(shape: Sequence[int], like: Tensor) -> Iterator[slice]:
    step = block_width(math.prod(shape[:-1]), like)
    return (slice(start, start + step) for start in range(0, shape[-1], step))


def blocks(parts: Sequence[Stream]) -> Iterator[Tensor]:
    """The columns a block at a time, in a dtype that multiplies accurately."""
    for part in parts:
        for columns in column_slices(part.shape, part.like):
            block = part.read(columns)
            yield block.to(devices.matmul_dtype(block))


def scaled_gram(parts: Sequence[Stream], centred: bool = True) -> Gram:
    """Right for any values: centre on the coordinate median, and scale each row by its peak."""
    total = None
    for block in blocks(parts):
        block = block / 2  # differences of halves cannot overflow
        if centred:
            block -= centre_of(block)
        units = block.abs().amax(-1).nan_to_num(math.inf, math.inf)
        block = block.div_(units[..., None]).nan_to_num_(0)
        products = 4 * (block @ block.mT).to(widest_dtype(block))
        new = Gram(products, units.to(products.dtype))
        if total is not None:
            units = total.units.maximum(new.units)
            new = Gram(total.in_units(units) + new.in_units(units), units)
        total = new
    assert total is not None
    return total


def block_products(block: Tensor) -> Tensor:
    """The Gram matrices of `(k, n, c)`. Where k is one, several parts that add up to it."""
    count, n, width = block.shape
    if count == 1 and n < THIN and width >= WORTH_A_CALL and width % PANELS == 0:
        block = block[0].unflatten(1, (PANELS, -1)).transpose(0, 1)
    return torch.bmm(block, block.mT)


def to_host(values: Tensor) -> np.ndarray:
    """Moved first and widened after, since some devices have no float64."""
    return values.cpu().double().numpy()


def upper_median(values: np.ndarray) -> np.ndarray:
    return np.sort(values).take(values.shape[-1] // 2, -1)


def host_median(values: np.ndarray) -> np.float64:
    """Of a vector without NaN. On a few values, `np.median` takes several times as long."""
    return np.float64(statistics.median(values.tolist()))


def submatrix(table: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The marked rows and columns of `(..., n, n)`."""
    return table.compress(rows, -2).compress(rows, -1)


def majority_radii(squares: np.ndarray) -> np.ndarray:
    """How far each row must reach to take in a majority; squared, like `(..., n, n)` squares.

    An honest row's is at most the honest rows' diameter, and a hostile row's is at least its
    distance from the nearest honest one.
    """
    return upper_median(squares)


@np.errstate(all="ignore")
def squares_of(products: np.ndarray) -> np.ndarray:
    """`squared_distances` on the host, with inf to and from each row that is not finite."""
    own = products.diagonal(0, -2, -1)
    squares = own[..., :, None] - products
    squares = squares + squares.swapaxes(-1, -2)
    if not (fit := own < LARGEST_SQUARE).all():
        squares[~(fit[..., :, None] & fit[..., None, :] & np.isfinite(squares))] = np.inf
    return np.maximum(squares, 0, out=squares)


class Guess(NamedTuple):
    """What a few columns suggest of the rows."""

    central: int  # a row near the middle
    near_zero: bool  # whether zero would serve as the centre too, which saves a subtraction
    faint: bool  # whether the rows differ by so little that squares would underflow


def sampled_columns(width: int) -> slice:
    return slice(0, None, max(width // SAMPLED_COLUMNS, 1))


@np.errstate(all="ignore")
def guess_centre(sample: np.ndarray) -> Guess:
    middle = np.sort(sample, 0)[(len(sample) - 1) // 2]
    gaps = np.fmin(np.abs(sample - middle).sum(1), np.inf)  # NaN becomes inf
    usual = float(host_median(gaps))
    near_zero = np.abs(middle).sum() < math.sqrt(CENTRE_SLACK) / 2 * usual
    return Guess(int(gaps.argmin()), near_zero, 0 < usual < math.sqrt(SAFE_SQUARES[0]))


def accurate(
    products: np.ndarray, spreads: np.ndarray, least: float = SAFE_SQUARES[0]
) -> np.ndarray:
    """Whether `(..., n, n)` products kept the digits of the rows' squared `spreads`, `(..., n)`."""
    usual = upper_median(spreads)
    remoteness = upper_median(products.diagonal(0, -2, -1))  # of the centre
    in_range = (least < usual) & (usual < SAFE_SQUARES[1])
    return in_range & (remoteness <= CENTRE_SLACK * usual)


def _quick(parts: Sequence[Stream], centred: bool) -> Gram | None:
    """Guess a centre and skip the scaling; None if the result shows that was not safe."""
    widest = max(parts, key=lambda part: part.shape[-1])
    guess = guess_centre(to_host(widest.read(sampled_columns(widest.shape[-1]))))
    products = np.zeros((widest.shape[0],) * 2)
    for block in blocks(parts):
        if centred and not guess.near_zero:
            block = block - block[guess.central]
        with np.errstate(all="ignore"):
            products += to_host(block_products(block[None])).sum(0)

    lengths = products.diagonal()
    if not accurate(products, majority_radii(squares_of(products)) if centred else lengths):
        return None
    finite = np.isfinite(lengths)
    products, units = np.where(finite & finite[:, None], products, 0), np.where(finite, 1, np.inf)
    return Gram(torch.from_numpy(products), torch.from_numpy(units))
