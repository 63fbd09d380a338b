"""The second stage: which workers are finite, and how far apart. All ranks learn the same."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch

from torch_robust._aggregate.slots import Round
from torch_robust._aggregate.squares import Squares, finite_table, sign_table, squares_in
from torch_robust._backend.gram import (
    LARGEST_SQUARE,
    WORKING_COPIES,
    host_median,
    majority_radii,
    require_room_for_gram,
    squares_of,
    upper_median,
)
from torch_robust._modules.distances import central_products

# The most values, 8 MiB of them, in the tables of distances that are at hand together. If every
# tensor's table fits, ranks add them all up, and the verdict does not depend on the sharding.
# Otherwise they add up only what they derive from their own parts, a group of tensors at a time.
SHARED_WHOLE = 2**20
# The lengths of vector whose signs are noted. Shorter ones are often positive by chance, and
# longer ones are not one value for each channel.
SIGNED_LENGTHS = range(4, 2**14 + 1)


@np.errstate(all="ignore")
def _in_unit(squares: np.ndarray, units: np.ndarray, unit: float) -> np.ndarray:
    """Squares `(tensors, ...)`, from each tensor's unit of length to a common one."""
    if (units == unit).all():
        return squares
    ratios = (units / unit).reshape(-1, *[1] * (squares.ndim - 1))
    scaled = np.minimum(squares * ratios * ratios, LARGEST_SQUARE)
    return np.where(np.isinf(squares), np.inf, scaled)


class Measured(NamedTuple):
    updates: Round
    finite: np.ndarray  # (tensors, n)
    radii: np.ndarray = np.empty(0)  # (tensors, n), if distances were measured
    lengths: np.ndarray = np.empty(0)  # (tensors, n), likewise
    signs: np.ndarray = np.empty(0)  # (2, tensors, n): who has a negative element, and a positive
    unit: float = 1.0  # of all lengths; only float64 has need of another
    tables: np.ndarray | None = None  # (tensors, n, n): all ranks' squared distances, if they fit
    # Or else this rank's, by groups of tensors. Those too large to keep are measured again.
    groups: Sequence[tuple[list[int], Squares | None]] = ()

    @property
    def elements(self) -> np.ndarray:
        return np.array([math.prod(shape) for shape in _whole_shapes(self.updates)])

    def _total(self, zeros: np.ndarray, term: Callable[..., np.ndarray]) -> np.ndarray:
        """The sum of `term(tensors, their tables)`, which must be linear in the tables."""
        if self.tables is not None:
            return term(slice(None), self.tables)
        for indices, kept in self.groups:
            squares, _, _, units = kept or squares_in(
                [self.updates.slots[index] for index in indices]
            )
            zeros += term(indices, _in_unit(squares, units, self.unit))
        return self.updates.ranks.add_up(zeros)[0]

    def squares(self, gains: np.ndarray) -> np.ndarray:
        """Squared distances `(n, n)` over the whole update, each tensor's times its gain."""
        zeros = np.zeros((self.finite.shape[1],) * 2)
        return self._total(zeros, lambda at, tables: np.einsum("t,tij->ij", gains[at], tables))

    def shifts(self, changes: np.ndarray) -> np.ndarray:
        """How far each tensor's mean moves, squared, if its weights change by `(tensors, n)`."""

        def term(at: slice | list[int], tables: np.ndarray) -> np.ndarray:
            found = np.zeros(len(changes))
            found[at] = -(changes[at, None] @ tables @ changes[at, :, None]).ravel() / 2
            return found

        return np.maximum(self._total(np.zeros(len(changes)), term), 0)

    def of(self, workers: np.ndarray) -> "Measured":
        """Only the marked workers."""
        if workers.all():
            return self
        rows = np.flatnonzero(workers).tolist()
        slots = [slot.of(rows) for slot in self.updates.slots]
        updates = self.updates._replace(slots=slots, workers=self.updates.workers.of(rows))
        if self.tables is None:
            return measure(updates, bool(self.radii.size))
        tables = self.tables[:, workers][:, :, workers]
        return self._replace(
            updates=updates,
            finite=self.finite[:, workers],
            radii=np.sqrt(majority_radii(tables)),
            lengths=self.lengths[:, workers],
            signs=self.signs[..., workers],
            tables=tables,
        )


def _whole_shapes(updates: Round) -> Sequence[tuple[int, ...]]:
    return updates.shapes or [slot.shape for slot in updates.slots]


def measure(updates: Round, distances_too: bool) -> Measured:
    slots, ranks, shapes = updates.slots, updates.ranks, _whole_shapes(updates)
    n = len(updates.workers.ids)
    if not distances_too:
        return Measured(updates, ranks.add_up(~finite_table(slots, n))[0] == 0)

    require_room_for_gram(n)
    shared = len(slots) * n * n <= SHARED_WHOLE
    count = len(slots) if shared else max(SHARED_WHOLE // (WORKING_COPIES * n * n), 1)
    held, groups = [index for index, slot in enumerate(slots) if slot.shape.numel()], []
    (faults, radii, lengths), units = np.zeros((3, len(slots), n)), np.ones(len(slots))
    tables: np.ndarray = np.zeros((len(slots) if shared else 0, n, n))
    for start in range(0, len(held), count):
        group = held[start : start + count]
        found = squares_in([slots[index] for index in group])
        squares, radii[group], lengths[group], units[group] = found
        faults[group] = squares.diagonal(0, 1, 2) != 0
        if shared:
            tables[group] = squares
        input_bytes = n * sum(slots[i].shape.numel() * slots[i].dtype.itemsize for i in group)
        affordable = len(slots) == 1 or 2 * squares.nbytes <= input_bytes
        groups.append((group, found if affordable else None))

    unit, distances = 1.0, tables if shared else radii
    if any(slot.dtype == torch.float64 for slot in slots):  # the largest of a tensor with a spread
        largest = np.array([units[radii.all(1)].max(initial=0)])
        unit = float(ranks.stacked(torch.from_numpy(largest)).max()) or 1.0
        lengths, distances = _in_unit(lengths, units, unit), _in_unit(distances, units, unit)
    vectors = [i for i in held if len(shapes[i]) == 1 and shapes[i][0] in SIGNED_LENGTHS]
    signs = sign_table(slots, vectors if len(slots) > 1 else [])
    faults, lengths, distances, signs = ranks.add_up(faults, lengths, distances, signs)
    radii = majority_radii(distances) if shared else distances
    radii, lengths = np.sqrt(radii), np.sqrt(lengths)
    measured = Measured(updates, faults == 0, radii, lengths, signs > 0, unit)
    return measured._replace(tables=distances) if shared else measured._replace(groups=groups)


class Distances(NamedTuple):
    """A worker's radius is how far it must reach to take in a majority."""

    squares: np.ndarray  # (n, n)
    radii: np.ndarray  # (n,)
    lengths: np.ndarray  # (n,): distances from zero
    gains: np.ndarray  # (tensors,): how much each tensor's squares count in those three
    columns: int  # how many elements count there
    tensor_radii: np.ndarray  # (tensors, n)
    element_radius: float | None  # in a typical tensor; the only length not in the common unit


def _strides(squares: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """How many times further than the median site each may go, since it takes more steps.

    That is its size over the median, to a power in [0, 1]: Theil and Sen's slope of distance from
    the smaller sites against size. It is near one for short local epochs, a half for noisy ones,
    and zero if all sites take the same steps.
    """
    smaller = sizes[:, None] > sizes
    ordered = np.sort(np.where(smaller, squares, np.inf))
    reach = np.log(ordered[np.arange(len(sizes)), (smaller.sum(1) - 1) // 2]) / 2
    slopes = (reach[:, None] - reach) / np.log(sizes[:, None] / sizes)
    slopes = slopes[smaller & np.isfinite(slopes)]
    # Two sizes give no slope. Noise grows with the root of the steps.
    power = np.median(slopes).clip(0, 1) if len(slopes) else 0.5
    return np.maximum(sizes / np.median(sizes), 1) ** power


def distances_of(measured: Measured, gains_of: Callable[..., np.ndarray] | None) -> Distances:
    """`gains_of` sets the norm. The round's `element_radius` serves if no tensor has a spread."""
    sizes, element_radius = measured.updates.workers.sizes, measured.updates.element_radius
    tensor_radii, elements = measured.radii, measured.elements
    spreads = upper_median(tensor_radii) / np.sqrt(np.maximum(elements, 1))
    if spreads.any():
        element_radius = float(host_median(spreads[spreads > 0])) * measured.unit
    gains = gains_of(spreads, elements) if gains_of and element_radius else np.ones(len(spreads))
    squares, lengths = measured.squares(gains), np.sqrt(gains @ measured.lengths**2)
    if (sizes != sizes[0]).any():
        strides = _strides(squares, sizes)
        squares = squares_of(central_products(squares) / strides / strides[:, None])
        tensor_radii = tensor_radii / strides
    radii = np.sqrt(majority_radii(squares))
    columns = int(elements[gains > 0].sum() or elements.sum())
    return Distances(squares, radii, lengths, gains, columns, tensor_radii, element_radius)
