"""Judge each slice's values against noise that is known, or that all slices share. No gradients.

A few values cannot show their own spread, but the instrument or the whole stack can. Slices lie
along the last dimension.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torch_robust._backend import devices
from torch_robust._backend.devices import TINY, known_true
from torch_robust._backend.plain_selection import midpoint
from torch_robust._backend.selection import middle, streamed_select
from torch_robust._backend.sorting import ascending
from torch_robust._filter.budget import hostile_counts
from torch_robust._filter.ties import usual_distance
from torch_robust._inputs.options import check_positive
from torch_robust._inputs.tensors import Data, as_tensor
from torch_robust._median.median import GAUSSIAN_MAD

Noise = Data | float | str | None

# Deviations from the median, which one Gaussian value in 16,000 passes. Counts have longer tails:
# with a mean of 1 they lose 0.3% of their sum at this limit, and 1.5% at a limit of 3.
LIMIT = 4
# Values with this many times less noise than the median one know far more than a plain median does.
PRECISE, FEWEST_TO_OUTVOTE = 2, 3


def as_noise(noise: Noise) -> Tensor | float | str | None:
    """None, "shared", a positive number or a tensor, whose values `check_deviations` reads."""
    if isinstance(noise, str) and noise != "shared":
        raise ValueError(f"noise must be a deviation, 'shared' or None, got {noise!r}")
    if noise is None or isinstance(noise, str):
        return noise
    if hasattr(noise, "__len__") or isinstance(noise, Tensor):
        return as_tensor(noise, "noise").detach()
    return check_positive(noise, "noise")


def has_value(x: Tensor, mask: Tensor | None) -> Tensor:
    finite = (x > -math.inf) & (x < math.inf)  # `isfinite` would copy x
    return finite if mask is None else finite & mask


def check_deviations(noise: Tensor, x: Tensor, mask: Tensor | None) -> None:
    """A map of the noise may hold anything where x has no value."""
    wrong = ~((noise >= 0) & (noise < math.inf))
    if known_true(wrong) and known_true(wrong := wrong & has_value(x, mask)):
        raise ValueError(
            "noise must be finite and not negative wherever x has a value, got "
            f"{float(noise.expand_as(wrong)[wrong][0])}"
        )


class Slices(NamedTuple):
    present: Tensor  # (..., n)
    offsets: Tensor  # from the median; zero where a value is absent
    size: Tensor  # (..., 1), the values that are present
    to_middle: Tensor  # (..., 1), the distance of the one or two values that make the median

    @staticmethod
    def of(x: Tensor) -> "Slices":
        x = x.to(devices.at_least_float32(x.dtype)).nan_to_num(math.nan, math.nan, math.nan)
        present = ~x.isnan()
        low, high = (value[..., None] for value in middle(x, present))
        median, size = midpoint(low, high), present.sum(-1, keepdim=True, dtype=torch.int32)
        offsets = x.sub_(median).nan_to_num_(0)
        return Slices(present, offsets, size, torch.maximum(median - low, high - median))

    def limit(self, noise: Tensor, usual_noise: Tensor) -> Tensor:
        """How far a value may be from the median, which has an error of its own."""
        median_error = usual_noise * (math.pi / 2 / self.size.clamp(min=1).to(noise.dtype)).sqrt()
        return LIMIT * torch.hypot(noise, median_error)


def _pooled(values: Tensor, dims: int) -> Tensor:
    return values.sum(tuple(range(-dims, 0)), keepdim=True)


def _flat(values: Tensor, dims: int) -> Tensor:
    """Frames usually come first in memory, and to flatten in any other order is slow."""
    return (values if values.stride(-1) == 1 else values.movedim(-1, -dims)).flatten(-dims)


def _scatter(slices: Slices, usual: Tensor, dims: int) -> tuple[Tensor, Tensor]:
    """The sum of squares in the rough limit, in units of `usual`, and its degrees of freedom."""
    rough = usual / GAUSSIAN_MAD
    near = slices.offsets.abs().le_(slices.limit(rough, rough))  # absent values are, at zero
    size = (near.sum(-1, keepdim=True) - (near.shape[-1] - slices.size)).clamp(min=1)
    scores = near.mul_(slices.offsets).div_(usual.where(usual > 0, 1))
    total = scores.sum(-1, keepdim=True)
    squares = scores.square_().sum(-1, keepdim=True) - total**2 / size
    # Constant slices, such as padding or saturated pixels, say nothing of the others' noise.
    return _pooled(squares, dims), _pooled((size - 1) * (squares > 0), dims)


def _shared_deviation(blocks: Iterable[Slices], usual: Tensor, dims: int) -> Tensor:
    """One deviation for the last `dims` dimensions, which keep a size of 1.

    The `usual` distance from a median gives a rough one. The result pools the variances of the
    values that are within its limit, which has no bias at any length of the slices.
    """
    sums = [torch.stack(_scatter(slices, usual, dims)) for slices in blocks]
    squares, freedom = torch.stack(sums).sum(0)
    # In discrete data the usual distance is one step, and no spread counts as under half of that.
    return usual * (squares / freedom.clamp(min=1)).sqrt().clamp(min=1 / 2)


def streamed_deviation(read: Callable[[], Iterable[Slices]], like: Tensor, eps: float) -> Tensor:
    """The shared deviation of one stack that is too large to sort, whose blocks `read` yields."""
    counts: dict[int, Tensor] = {}  # of each block's values, and of those off their median

    def distances() -> Iterator[Tensor]:
        for index, slices in enumerate(read()):
            if index not in counts:
                counts[index] = torch.stack([slices.size.sum(), slices.offsets.count_nonzero()])
            yield _flat(slices.offsets.abs_(), slices.offsets.dim())

    def above_usual() -> Tensor:  # as in `usual_distance`
        size, nonzero = torch.stack(list(counts.values())).sum(0)
        return (nonzero // 2).maximum(hostile_counts(eps, size))

    return _shared_deviation(read(), streamed_select(distances, like, above_usual), like.dim())


def _near_the_precise(offsets: Tensor, kept: Tensor, noise: Tensor, usual_noise: Tensor) -> Tensor:
    """Judge the `kept` values again, about their weighted median, where a few are far more precise.

    None weighs more than the third most precise, so that no single value decides.
    """
    if devices.surely_none(PRECISE * noise < usual_noise):
        return kept
    noise = noise.where(kept, math.inf)
    third = ascending(noise)[..., FEWEST_TO_OUTVOTE - 1, None]
    unit = third.clamp(min=TINY)
    weights = unit / noise.maximum(unit)
    ordered, order = offsets.sort()
    totals = weights.gather(-1, order).cumsum(-1)
    centre = ordered.gather(-1, (2 * totals >= totals[..., -1:]).byte().argmax(-1, keepdim=True))
    centre_error = unit * (math.pi / 2 / weights.square().sum(-1, keepdim=True)).sqrt()
    far = (offsets - centre).abs() > LIMIT * torch.hypot(noise, centre_error)
    return kept & ~(far & (PRECISE * third < usual_noise))


def within_noise(x: Tensor, noise: Tensor | None, eps: float, dims: int) -> list[Tensor]:
    """Which values stay, and the deviation that the last `dims` dimensions share if none is given.

    `noise` broadcasts to x, and has as many dimensions.
    """
    flags = torch.empty_like(x, dtype=torch.bool)
    shared = x.new_zeros(x.shape[:-dims] + (1,) * dims, dtype=devices.at_least_float32(x.dtype))
    if not x.numel():
        return [flags, shared]
    slices = Slices.of(x)
    distances = slices.offsets.abs()
    if noise is None:
        hostile = hostile_counts(eps, _pooled(slices.size, dims)).flatten(-dims)
        usual = usual_distance(_flat(distances, dims), hostile).unflatten(-1, (1,) * dims)
        noise = shared.copy_(_shared_deviation([slices], usual, dims))
    if not eps:
        return [flags.copy_(slices.present), shared]
    usual_noise = noise
    if noise.shape[-1] > 1:
        whole = devices.on_host(x) and bool((slices.size == x.shape[-1]).all())
        ranked = middle(noise) if whole else middle(noise.expand_as(x), slices.present)
        usual_noise = ranked[1][..., None]
    # The values that make the median always stay, so that it is the result where no others agree.
    limit = slices.limit(noise, usual_noise).maximum(slices.to_middle)
    kept = (distances <= limit) & slices.present
    if noise.shape[-1] >= FEWEST_TO_OUTVOTE:
        kept = _near_the_precise(slices.offsets, kept, noise, usual_noise)
    return [flags.copy_(kept), shared]
