"""Read a history for one round. Nothing here changes it."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from torch_robust._aggregate.history import DECAY, TABLES, History
from torch_robust._aggregate.measure import Distances, Measured
from torch_robust._aggregate.slots import Id
from torch_robust._aggregate.tails import usual_ratio
from torch_robust._backend.gram import LARGEST_SQUARE, host_median, submatrix, upper_median
from torch_robust._modules.distances import GRAM_RIDGE, REACH, central_products, honest_most

MOST_ABSENT = 256  # workers and tensors that are remembered while away; it bounds time and memory


def _places(wanted: Iterable[Any], held: Iterable[Any]) -> np.ndarray:
    """Where each is held, or -1."""
    places = {one: place for place, one in enumerate(held)}
    return np.array([places.get(one, -1) for one in wanted], int)


def _taken(array: np.ndarray, places: np.ndarray, axis: int) -> np.ndarray:
    """With zeros at the places -1."""
    shape = list(array.shape)
    shape[axis] = 1
    return np.concatenate([array, np.zeros(shape)], axis).take(places, axis)


def rescaled(products: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """The products of the same rows, stretched to these squared lengths."""
    factors = np.sqrt(squares / np.where(products.diagonal() > 0, products.diagonal(), np.inf))
    return factors[:, None] * products * factors


def _imputed(
    products: np.ndarray, missing: np.ndarray, model: np.ndarray, given: np.ndarray
) -> np.ndarray:
    """Fill in the `missing` rows, so that they stand to the `given` ones as they do in `model`.

    Each is its regression on those, plus what that leaves: the E-step for a Gaussian's covariance.
    """
    if not np.count_nonzero(model.diagonal()[missing]):
        return products
    lengths, cross = model.diagonal(), model[np.ix_(given, missing)]
    ridge = GRAM_RIDGE * np.maximum(lengths[given], host_median(lengths[lengths > 0]))
    slopes = np.linalg.solve(model[np.ix_(given, given)] + np.diag(ridge), cross).T
    filled, block = products.copy(), np.ix_(missing, missing)
    filled[missing] = overlaps = slopes @ products[given]
    filled[:, missing] = overlaps.T
    filled[block] = overlaps[:, given] @ slopes.T + model[block] - slopes @ cross
    return rescaled(filled, np.where(missing, lengths, products.diagonal()))


def rate_of(rounds: np.ndarray | int, decay: float = DECAY) -> np.ndarray:
    """The last round's share in a fading average of so many."""
    return (1 - decay) / (1 - decay ** np.maximum(rounds, 1))


class Past(NamedTuple):
    """A history before the round. The workers and the tensors that are present come first.

    Then come the workers who sent nothing usable, and then those who are away.
    """

    rounds: int
    ids: list[Id]
    keys: dict[str, int]
    arrays: dict[str, np.ndarray]
    afresh: bool  # whether what was stored is for other tensors, and so does not count
    by_worker: bool  # whether each has a record of its own
    same_workers: bool  # as in the last round, unless that was stored in an earlier format
    peaks: np.ndarray  # of those present
    # These are radii, in the round's unit. Both are zero unless large updates are usual.
    usual: float  # how far out some honest worker has been at times
    excused: float  # up to which an update may stand out from its round


def _arranged(history: History, ids: list[Id], keys: dict[str, int]) -> dict[str, np.ndarray]:
    """The history's arrays in this order, with zeros for what is new."""
    if (ids, list(keys)) == (history._ids, list(history._keys)):
        return history._arrays
    workers, tensors = _places(ids, history._ids), _places(keys, history._keys)
    arrays = {name: _taken(array, workers, -1) for name, array in history._arrays.items()}
    arrays["products"] = _taken(arrays["products"], workers, 0)
    by_tensor = (name for name, rows in TABLES.items() if rows is None)
    return arrays | {name: _taken(arrays[name], tensors, 0) for name in by_tensor}


def recall(
    history: History, measured: Measured, distances: Distances, eps: float, hostile: int
) -> Past:
    workers, tensors = measured.updates.workers, measured.updates.keys
    known = any(history._keys.get(key) in (size, 0) for key, size in tensors.items())
    by_worker = history._by_worker
    if afresh := bool(history._keys) and not known:
        history = History(history._large_updates)
    n, absent = len(workers.ids), [item for item in history._keys.items() if item[0] not in tensors]
    ids = list(dict.fromkeys(workers.ids + workers.counted + history._ids))
    ids, keys = ids[: workers.total + MOST_ABSENT], dict([*tensors.items(), *absent[:MOST_ABSENT]])
    arrays, choice = _arranged(history, ids, keys), history._large_updates
    usual = float(
        min(honest_most(arrays["radii"][:n], hostile) / measured.unit, LARGEST_SQUARE**0.5)
    )
    excused = 0.0 if choice == "faults" else np.inf  # a majority that agrees exactly shows no scale
    if median := upper_median(distances.radii):
        excused = float(median * usual_ratio(arrays["tails"], eps, choice))
    # Of two estimates we take the less. Old peaks are too large after a fall in the common scale,
    # and old ratios are too large where the median has grown toward the peaks.
    usual, peaks = min(usual, excused), arrays["peaks"][: len(tensors), :n]
    same = ids == history._ids and bool(history._seed)
    return Past(
        history.rounds, ids, keys, arrays, afresh, by_worker, same, peaks, usual, REACH * excused
    )


class Record(NamedTuple):
    """The products of all the workers in a `Past`: over the earlier rounds, and in this one."""

    before: np.ndarray
    now: np.ndarray
    here: np.ndarray  # marks the workers who were kept in this round


def record_of(past: Past, distances: Distances, kept: np.ndarray, hostile: int) -> Record:
    """Those not `kept` count as absent, so that faults which visit all never become usual."""
    here, products = np.zeros(len(past.ids), bool), past.arrays["products"]
    here[: len(kept)], now = kept, np.zeros(products.shape)
    # Each round counts alike whatever its scale, and no worker for more than the limit.
    scale = honest_most(distances.radii, hostile) or past.usual or np.inf
    units = np.maximum(scale, distances.radii[kept] / REACH)
    central = central_products(submatrix(distances.squares, kept))
    now[here & here[:, None]] = (central / units / units[:, None]).flat

    # A newcomer is taken to have always been as it is now, and an absent worker as it was.
    known = products.diagonal() > 0
    before = _imputed(products, here & ~known, now, here & known)
    return Record(before, _imputed(now, ~here, before, here), here)
