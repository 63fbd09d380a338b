"""What `aggregate` remembers of the workers' recent rounds."""

from collections.abc import Iterable, Mapping
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_robust._aggregate.report import REASONS, Report, report_of
from torch_robust._aggregate.slots import Id
from torch_robust._aggregate.tails import CHOICES, TAIL_LEVELS
from torch_robust._backend.gram import to_host
from torch_robust._modules.distances import REACH

FORMAT = 3
# With each round that follows, a round counts this much less. The sums and the peaks must hold
# several rare batches of each worker. Loudness and reports hardly feel one, and need fewer rounds.
DECAY, QUICK_DECAY = 0.98, 0.9
# So many tensors are read at so many elements, to follow each worker from round to round.
PROBES, PROBED = 4, 128
# What is kept of each worker, besides its products with the others. The numbers are of rows, and
# None is a row for each tensor. docs/reference/formats.md says what each holds.
VECTORS = ("seen", "counts", "radii", "loudness", "doubts", "low_rounds", "checksums")
TABLES = {
    "peaks": None,
    "damped": None,
    "tails": 1 + len(TAIL_LEVELS),
    "offsets": PROBES * PROBED,
    "sums": 3,
    "habits": 2,
    "losses": len(REASONS),
}


def checked_choice(large_updates: str) -> str:
    if large_updates not in CHOICES:
        raise ValueError(f"large_updates must be one of {CHOICES}, got {large_updates!r:.80}")
    return large_updates


def checked_ids(ids: Iterable[Id], called: str) -> list[Id]:
    if isinstance(ids, range):
        return list(ids)
    if isinstance(ids, str) or not isinstance(ids, Iterable):
        raise TypeError(f"{called} must be a list of ids, got {ids!r:.80}")
    given = ids.tolist() if isinstance(ids, Tensor | np.ndarray) else list(ids)
    for one in given:
        if not isinstance(one, Integral | str) or (called == "trusted" and isinstance(one, bool)):
            raise TypeError(f"{called} must be integers or strings, got {one!r:.80}")
    plain = [str(one) if isinstance(one, str) else int(one) for one in given]
    if len(set(plain)) != len(plain):
        raise ValueError(f"{called} must be distinct, got {max(plain, key=plain.count)!r} twice")
    return plain


class History:
    r"""A record of the workers' recent rounds, on which `aggregate` judges them.

    Make one for each training run, and pass it to every call of `aggregate`.

    One round cannot tell a faulty update from the only batch that held a rare class. Over many
    rounds, rare batches visit all workers alike, while a fault or an attack adds up in a few.

    Old rounds fade: one that lies :math:`k` rounds back counts :math:`0.98^k` times as much as the
    latest, so the record covers about fifty rounds.

    It holds some hundreds of numbers for each worker, one for each pair of workers, and two for
    each worker and tensor, all on the CPU. It never holds an update. Save its `state_dict()` with
    your checkpoint, and after `load_state_dict` the run resumes exactly.

    Args:
        large_updates: what to make of occasional large updates from any worker, which a rare class
            and a corrupted batch both cause. With "faults" they always lose their weight. With
            "honest" they count once more workers have sent one than `eps` allows. With "auto" they
            are faults while under half of `eps` of all updates, and a warning tells if that ends.

    Attributes:
        rounds: how many rounds it has recorded. A round in which `eps` allows no faulty worker is
            not recorded.

    Example:
        >>> from torch_robust import aggregate
        >>> history = History()
        >>> for _ in range(3):
        ...     update = aggregate(torch.randn(8, 100), history=history)
        >>> history
        History(rounds=3, workers=8)
    """

    def __init__(self, large_updates: str = "auto") -> None:
        self.rounds, self._large_updates = 0, checked_choice(large_updates)
        self._ids: list[Id] = []  # those seen last come first
        self._positions = 0  # how many workers there are, if they are known by position
        self._seed = 0  # of the probes; it comes from the first round, so that nobody foresees it
        self._keys: dict[str, int] = {}  # each tensor's number of elements, or zero if unknown
        self._arrays = {name: np.zeros(shape) for name, shape in _shapes(0, 0).items()}
        self._by_worker = True  # False where the workers are interchangeable, and have no records
        self._warned: set[str] = set()  # not stored, so a resumed run says it again

    def __repr__(self) -> str:
        return f"History(rounds={self.rounds}, workers={len(self._ids)})"

    def report(self) -> Report:
        """Tell how each worker has lately been treated, and why.

        Returns:
            For each id, a dict. "rounds" is how many it took part in. "weight" is its share of a
            full weight over about its last ten. "reason" says in plain words why it lost weight,
            was damped in a tensor, or sends nothing new. It is empty if all is well.

        Example:
            >>> from torch_robust import aggregate
            >>> history, updates = History(), torch.randn(8, 100)
            >>> updates[5] *= 100
            >>> update = aggregate(updates, history=history)
            >>> history.report()[5]
            {'rounds': 1, 'weight': 0.0, 'reason': "its updates are far from the others'"}
        """
        found = {
            one: report_of(self._arrays, at, [*self._keys]) for at, one in enumerate(self._ids)
        }
        return dict(sorted(found.items(), key=lambda item: (isinstance(item[0], str), item[0])))

    def state_dict(self) -> dict[str, Any]:
        """Return a copy of the state, which `torch.load` takes with `weights_only=True`."""
        return {
            "format": FORMAT,
            "rounds": self.rounds,
            "ids": list(self._ids),
            "positions": self._positions,
            "large_updates": self._large_updates,
            "seed": self._seed,
            "keys": list(self._keys),
            "elements": list(self._keys.values()),
            **{name: torch.from_numpy(array.copy()) for name, array in self._arrays.items()},
        }

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Replace the state by a copy of a saved one.

        Args:
            state: what `state_dict` returned, in this release or an earlier one. Its
                `large_updates` is taken over, unless this history was given another than "auto".
        """
        if not isinstance(state, Mapping):
            raise TypeError(f"state must be a History's state_dict, got a {type(state).__name__}")
        if state.get("format") == 1 and state.keys() >= {"scale", "keys", "products", "peaks"}:
            state = _from_format_1(state)
        if state.get("format") == 2 and state.keys() >= {"ratios", "left_out", "keys", "counts"}:
            state = _from_format_2(state)
        if state.get("format", FORMAT) != FORMAT:
            raise ValueError(
                f"state must be whole and have format 1 to {FORMAT}, got {state['format']!r}; "
                "a later format needs a later torch_robust"
            )
        if state.keys() != (keys := History().state_dict().keys()):
            raise ValueError(f"state must have the keys {list(keys)}, got {list(state)}")
        ids, arrays = checked_ids(state["ids"], "ids"), {}
        tensors = dict(zip(state["keys"], state["elements"], strict=True))
        for key, shape in _shapes(len(ids), len(tensors)).items():
            arrays[key] = to_host(state[key]).copy()
            if arrays[key].shape != shape or not np.isfinite(arrays[key]).all():
                raise ValueError(
                    f"state[{key!r}] must be finite and have shape {shape}, got {state[key]!r:.80}"
                )
        if self._large_updates == "auto":
            self._large_updates = checked_choice(state["large_updates"])
        self.rounds, self._positions = int(state["rounds"]), int(state["positions"])
        self._ids, self._keys, self._arrays = ids, tensors, arrays
        self._seed = int(state["seed"])

    def __getstate__(self) -> dict[str, Any]:
        return self.state_dict()

    def __setstate__(self, state: dict[str, Any]) -> None:
        History.__init__(self)
        self.load_state_dict(state)

    def _use_positions(self, n: int) -> None:
        if self.rounds and n != self._positions:
            before = f"{self._positions} updates" if self._positions else "ids"
            raise ValueError(
                f"ids must be given in every round if the workers change, got {n} updates "
                f"without ids for a history that had {before}"
            )
        self._positions = n


def _shapes(n: int, tensors: int) -> dict[str, tuple[int, ...]]:
    tables = {name: (rows or tensors, n) for name, rows in TABLES.items()}
    return dict.fromkeys(VECTORS, (n,)) | tables | {"products": (n, n)}


def _from_format_1(state: Mapping[str, Any]) -> dict[str, Any]:
    """It held each tensor's peaks in units of a `scale`, which was the usual median radius."""
    new, peaks = dict(state), state["peaks"].double()
    ratios = torch.linalg.vector_norm(peaks, dim=0)
    new |= {"radii": new.pop("scale") * ratios, "ratios": ratios}
    new |= {"loudness": 0 * ratios, "low_rounds": 0 * ratios, "elements": [0] * len(new["keys"])}
    return new | {"format": 2, "left_out": 0.0, "peaks": (peaks / ratios).nan_to_num(0)}


def _from_format_2(state: Mapping[str, Any]) -> dict[str, Any]:
    """In place of the tails, it held each worker's peak radius over the round's median."""
    shapes = _shapes(len(state["counts"]), len(state["keys"]))
    new = {name: torch.zeros(shape, device="cpu") for name, shape in shapes.items()} | dict(state)
    ratios, counts = to_host(new.pop("ratios")), to_host(state["counts"])
    del new["left_out"]
    # What most workers had reached was usual, as a quarter of all updates is at any eps.
    peak = np.median(ratios) if ratios.size else 0
    shares = np.append(1, ((peak > REACH) & (peak >= TAIL_LEVELS)) / 4)
    tails = torch.from_numpy(shares[:, None] * (1 - DECAY**counts) / (1 - DECAY))
    return new | {
        "format": 3,
        "large_updates": "auto",
        "seed": 0,
        "seen": state["counts"],
        "tails": tails,
    }
