"""A hook's options, its memory of the ranks, and its record of who was distrusted."""

import re
import statistics
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn

from torch_robust._aggregate.history import History, checked_choice, checked_ids
from torch_robust._aggregate.pipeline import Aggregator, pipeline_of, require_weighable
from torch_robust._aggregate.report import Report, merged
from torch_robust.distributed._exchange import Label
from torch_robust.distributed._judge import RankVerdict, Shard, judge_shards, sharded_aggregator

STATE_FORMAT = 1  # of the state dict
# The attributes that have an entry for each rank.
RECORDS = {
    "inliers": torch.bool,
    "weights": torch.float32,
    "distrusted": torch.int64,
    "non_finite": torch.int64,
}


class HookState:
    """What the hook has decided and what it remembers, the same on every rank.

    `register_hook` returns one. Make one yourself, with the same options, for a framework that
    registers `aggregate_hook`.

    Tensors are `(world_size,)` on the CPU, in the order of the model's process group or mesh, and
    None before a step.

    Args:
        eps: the fraction of ranks that may be hostile.
        aggregator: one of our modules, or a sequence of them, in place of the default rule.
        buffers: also set each buffer to the ranks' median after every step.
        exempt: names of parameters or submodules that are averaged without protection.
        history: judge the ranks on their recent steps. False judges each step alone.
        large_updates: whether occasional large gradients are "faults" or "honest", as in `History`.
        propagate_non_finite: make the result NaN if any rank is non-finite, and not only if half
            are.
        trusted: ranks that you vouch for. They keep their full weight while they are finite.

    Attributes:
        inliers: False for each rank that the last step left out, under FSDP2 in any unit.
        weights: each rank's coefficient in the last step, under FSDP2 averaged over the units by
            their size. None where the aggregator has none.
        distrusted: in how many steps each rank's gradient was finite, and yet had under half of
            its weight. A rank that had finished under `join` does not count, nor does a step whose
            result was NaN.
        non_finite: in how many steps each rank's gradient held NaN, inf, or values whose squares
            overflow.
        steps: the number of synchronised backward passes so far.

    Example:
        To resume from a checkpoint, load the saved state on every rank.

        >>> saved = HookState(eps=0.25).state_dict()
        >>> state = HookState(eps=0.25)
        >>> state.load_state_dict(saved)
        >>> state
        HookState(steps=0, distrusted=None)
    """

    def __init__(
        self,
        eps: float = 0.1,
        *,
        aggregator: Aggregator | None = None,
        buffers: bool = False,
        exempt: Iterable[str] = (),
        history: bool = True,
        large_updates: str = "auto",
        propagate_non_finite: bool = False,
        trusted: Iterable[int] = (),
    ) -> None:
        self._exempt = list(exempt) if isinstance(exempt, Iterable) else [exempt]
        if isinstance(exempt, str) or not all(isinstance(name, str) for name in self._exempt):
            raise TypeError(f"exempt must be a list of names, got {exempt!r:.80}")
        _check_switches(buffers=buffers, history=history, propagate_non_finite=propagate_non_finite)
        self._aggregator = sharded_aggregator(eps, aggregator)
        self._expects_protection = eps > 0
        self._buffers, self._propagates = buffers, propagate_non_finite
        self._remembers = history and pipeline_of(self._aggregator).by_consensus
        self._large_updates = checked_choice(large_updates)
        self._trusted: list[Any] = checked_ids(trusted, "trusted")
        if self._trusted:
            require_weighable(self._aggregator, "trusted")
        self._link: Any = None  # to the DDP model that it serves in this process
        self._warned: set[str] = set()
        self._forget()

    def _forget(self) -> None:
        self.inliers: Tensor | None = None
        self.weights: Tensor | None = None
        self.distrusted: Tensor | None = None
        self.non_finite: Tensor | None = None
        self.steps = 0
        # For each part that is judged on its own: all of DDP's gradient, or a unit of FSDP2's.
        self._histories: dict[str, History] = {}
        self._yardsticks: dict[str, float] = {}  # its element radius, by its stored name

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_link": None, "_warned": set()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A state that was pickled without some options gets their defaults."""
        vars(self).update(vars(HookState(aggregator=state["_aggregator"])) | state)
        vars(self).pop("_ranks", None)  # 0.5.0 and earlier stored the ranks of a `group` argument
        if self.distrusted is not None and self.non_finite is None:
            self.non_finite = torch.zeros_like(self.distrusted)

    def __repr__(self) -> str:
        counts = None if self.distrusted is None else self.distrusted.tolist()
        faults = [] if self.non_finite is None else self.non_finite.tolist()
        apart = f", non_finite={faults}" if any(faults) else ""
        return f"HookState(steps={self.steps}, distrusted={counts}{apart})"

    def report(self) -> Report:
        """Tell how each rank has lately been treated, and why, as `History.report` does.

        Under FSDP2 a weight is the mean over the units, and a reason is that of the worst unit.
        """
        if not self._remembers:
            raise ValueError("a report needs history=True and the default aggregator")
        return merged([history.report() for history in self._histories.values()])

    def state_dict(self) -> dict[str, Any]:
        """A copy of the counts and the histories, without the options, for a checkpoint."""
        # torch.distributed.checkpoint loads tensors and dicts only into others of the same shape,
        # which a new state lacks. It takes tuples and lists of numbers whole.
        records = {name: getattr(self, name) for name in RECORDS}
        return {
            "format": STATE_FORMAT,
            "steps": self.steps,
            **{name: None if value is None else value.tolist() for name, value in records.items()},
            "histories": tuple((name, past.state_dict()) for name, past in self._histories.items()),
            "yardsticks": tuple((name, float(value)) for name, value in self._yardsticks.items()),
        }

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Go on from a `state_dict`. Call it on every rank."""
        if not isinstance(state, Mapping):
            raise TypeError(f"state must be a HookState's state_dict, got a {type(state).__name__}")
        keys = ["format", "steps", *RECORDS, "histories", "yardsticks"]
        if state.get("format") != STATE_FORMAT or state.keys() != set(keys):
            raise ValueError(
                f"state must have format {STATE_FORMAT} and the keys {keys}, got format "
                f"{state.get('format')!r} and {list(state)}"
            )
        histories = {name: History(self._large_updates) for name, _ in state["histories"]}
        for name, stored in state["histories"]:
            histories[name].load_state_dict(stored)
        for name, dtype in RECORDS.items():
            stored = state[name]
            setattr(self, name, stored and torch.tensor(stored, dtype=dtype, device="cpu"))
        self.steps, self._histories = state["steps"], histories
        self._yardsticks = dict(state["yardsticks"])

    def _labels(self, module: nn.Module) -> dict[int, Label]:
        """For the id of each parameter."""
        exempt, named = set(), list(module.named_parameters(remove_duplicate=False))
        for name in self._exempt:
            ids = {id(p) for key, p in named if f"{key}.".startswith(f"{name}.")}
            if not ids:
                raise ValueError(
                    "exempt must name parameters, or submodules that have some, such as "
                    f"{named[-1][0]!r}, got {name!r}"
                )
            exempt |= ids
        return {id(p): Label(name, id(p) in exempt) for name, p in module.named_parameters()}

    def _check_world(self, size: int) -> None:
        if not set(self._trusted) <= set(range(size)):
            raise ValueError(f"trusted must hold ranks from 0 to {size - 1}, got {self._trusted}")
        if size == 2 and self._expects_protection:
            warnings.warn(
                "two ranks cannot outvote each other, so eps gives no protection; it takes three",
                stacklevel=4,
            )

    def _judge(
        self,
        part: str,
        shards: Sequence[Shard],
        groups: Sequence[dist.ProcessGroup],
        voters: list[int],
    ) -> tuple[list[Tensor], RankVerdict]:
        """Judge one part of a step's gradient, in the light of earlier steps."""
        if self.distrusted is not None and len(self.distrusted) != len(shards[0].rows):
            self._forget()  # the ranks are others now
        if self._remembers and part not in self._histories:
            self._histories[part] = History(self._large_updates)
        # A unit that only one rank trains has no scale of its own, and borrows the others'.
        others = [value for name, value in self._yardsticks.items() if name != part]
        results, verdict = judge_shards(
            self._aggregator,
            shards,
            groups,
            voters,
            history=self._histories[part] if self._remembers else None,
            trusted=self._trusted,
            element_radius=statistics.median(others) if others else None,
            all_finite=self._propagates,
        )
        if verdict.element_radius is not None:
            self._yardsticks[part] = verdict.element_radius
        return results, verdict

    def _record(self, verdicts: Sequence[RankVerdict]) -> None:
        """End a step, whose gradient was judged in these parts."""
        self.inliers = torch.stack([verdict.inliers for verdict in verdicts]).all(0)
        non_finite = torch.stack([verdict.non_finite for verdict in verdicts]).any(0)
        blamed = torch.stack([verdict.blamed for verdict in verdicts]).any(0) & ~non_finite
        self.distrusted = _counted(self.distrusted, blamed)
        self.non_finite = _counted(self.non_finite, non_finite)
        self.steps += 1
        size = sum(verdict.size for verdict in verdicts)
        shares = [v.weights * (v.size / max(size, 1)) for v in verdicts if v.weights is not None]
        self.weights = torch.stack(shares).sum(0) if len(shares) == len(verdicts) else None
        for advice in (advice for verdict in verdicts for advice in verdict.advice):
            if advice not in self._warned:
                self._warned.add(advice)
                own_words = advice.replace("history=History()", "history=True")
                warnings.warn(re.sub(r"History\((.+?)\)", r"\1", own_words), stacklevel=2)


def _counted(counts: Tensor | None, flags: Tensor) -> Tensor:
    return flags.long() if counts is None else counts.cpu() + flags


def _check_switches(**switches: bool) -> None:
    for name, value in switches.items():
        if not isinstance(value, bool):
            raise TypeError(f"{name} must be True or False, got {value!r}")
