"""Keep each micro-batch's gradient, and put their aggregate into `.grad`."""

import copy
import math
import sys
import warnings
from collections.abc import Mapping
from statistics import median_low
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn

from torch_robust._accumulate.passes import Passes
from torch_robust._aggregate.api import aggregate_quietly
from torch_robust._aggregate.history import History
from torch_robust._inputs.options import check_count, check_eps
from torch_robust._inputs.tensors import FLOATS

ACCUMULATION_FORMAT = 1
# Any pass may be the last of a short group, but to aggregate after each would be slow. So before a
# group is full that is done only if some gradient is this many times as long as the median one.
WORTH_JUDGING = 2.0


def _refuse_many_ranks(model: nn.Module) -> None:
    fsdp = sys.modules.get("torch.distributed.fsdp")
    wrappers = nn.parallel.DistributedDataParallel, *([fsdp.FSDPModule] if fsdp else [])
    many = dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1
    if many or any(isinstance(module, wrappers) for module in model.modules()):
        raise ValueError(
            "model must train in one process, got DDP, FSDP2 or several ranks; use "
            "torch_robust.distributed.register_hook there"
        )


def _lengths(tensors: list[Tensor]) -> list[float]:
    """With one read from the device."""
    values = [tensor.coalesce().values() if tensor.is_sparse else tensor for tensor in tensors]
    norms = torch._foreach_norm(values) if values else []
    return torch.stack([n.to(norms[0].device).float() for n in norms]).tolist() if norms else []


class Accumulation:
    """The handle that `accumulate` returns, and describes."""

    def __init__(
        self,
        model: nn.Module,
        micro_batches: int,
        eps: float,
        history: History,
        storage: dict[str, Any],
    ) -> None:
        self.weights: Tensor | None = None
        self._model, self._size, self._eps, self._storage = model, micro_batches, eps, storage
        self._history = history
        self._parameters = {
            n: p for n, p in model.named_parameters() if p.is_floating_point() or p.is_complex()
        }
        # `(micro_batches, *shape)` for every group. Separate copies would fragment the heap.
        self._memory: dict[str, Tensor] = {}
        self._start_group({})
        self._passes = Passes(self._parameters, self)

    @property
    def distrusted(self) -> list[int]:
        return [] if self.weights is None else (self.weights < 0.5).nonzero()[:, 0].tolist()

    def remove(self) -> None:
        self._passes.remove()
        self._memory = {}
        self._start_group({})

    def state_dict(self) -> dict[str, Any]:
        weights = None if self.weights is None else self.weights.clone()
        history = self._history.state_dict()
        return {"format": ACCUMULATION_FORMAT, "history": history, "weights": weights}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        keys = list(self.state_dict())
        if (
            not isinstance(state, Mapping)
            or set(state) != set(keys)
            or state["format"] != ACCUMULATION_FORMAT
        ):
            rule = f"state must have format {ACCUMULATION_FORMAT} and the keys {keys}"
            raise ValueError(f"{rule}, got {state!r:.80}")
        self._history.load_state_dict(state["history"])
        self.weights = copy.deepcopy(state["weights"])

    def __repr__(self) -> str:
        options = f"micro_batches={self._size}, eps={self._eps}"
        return f"Accumulation({options}, distrusted={self.distrusted})"

    def _start_group(self, base: dict[str, Tensor]) -> None:
        self._base = base  # what `.grad` held before
        self._group: list[dict[str, Tensor]] = []
        self._norms: list[float] = []
        self._open: dict[str, Tensor] = {}
        self._rewritten = False
        self._witness: tuple[Tensor, Tensor] | None = (
            None  # a parameter, and its `.grad` as we left it
        )

    def _is_as_we_left_it(self) -> bool:
        """By its values, since not every way to zero a gradient leaves another trace."""
        if self._witness is None or (now := self._witness[0].grad) is None:
            return False
        return torch.equal(now.to_dense().nan_to_num(1), self._witness[1])

    def _before_pass(self) -> None:
        self._open = {}
        if len(self._group) < self._size and self._is_as_we_left_it():
            return
        _refuse_many_ranks(self._model)
        held = {name: p.grad for name, p in self._parameters.items() if p.grad is not None}
        lengths = _lengths(list(held.values()))
        self._start_group(
            {
                n: g.detach().clone()
                for (n, g), length in zip(held.items(), lengths, strict=True)
                if length
            }
        )

    def _add(self, name: str, gradient: Tensor) -> None:
        if name in self._open:
            self._open[name] = self._open[name] + gradient.to(**self._storage)
        elif gradient.is_sparse:
            self._open[name] = gradient.to(**self._storage, copy=True)
        else:
            if name not in self._memory:
                shape = self._size, *gradient.shape
                self._memory[name] = gradient.new_empty(shape, **self._storage)
            self._open[name] = self._memory[name][len(self._group)].copy_(gradient)

    @torch.no_grad()
    def _after_pass(self) -> None:
        lengths = dict(zip(self._open, _lengths(list(self._open.values())), strict=True))
        self._group.append(self._open)
        self._norms.append(math.hypot(*lengths.values()))
        finite = [at for at, norm in enumerate(self._norms) if math.isfinite(norm)]
        size, full = len(self._group), len(self._group) == self._size
        if 2 * len(finite) < size:  # `.grad` is not finite, as GradScaler must see
            self.weights = torch.zeros(size, device="cpu")
        elif full or self._rewritten or len(finite) < size or self._one_stands_out():
            self._rewrite(finite, self._history if full else copy.deepcopy(self._history))
        else:
            self.weights = torch.ones(size, device="cpu")
        name = min(lengths, key=lambda name: (not lengths[name], self._parameters[name].numel()))
        parameter = self._parameters[name]
        if parameter.grad is not None:
            self._witness = parameter, parameter.grad.to_dense().nan_to_num(1)

    def _one_stands_out(self) -> bool:
        return len(self._norms) > 2 and max(self._norms) > WORTH_JUDGING * median_low(self._norms)

    def _rewrite(self, finite: list[int], history: History) -> None:
        size, history._by_worker = len(self._group), False
        used = {name: tensor for update in self._group for name, tensor in update.items()}
        updates = [
            {
                name: self._group[at][name] if name in self._group[at] else torch.zeros_like(like)
                for name, like in used.items()
            }
            for at in finite
        ]
        eps = self._eps if len(finite) > 2 else 0  # two cannot outvote each other
        fit, _, advice = aggregate_quietly(updates, eps, None, None, history, finite, None)
        for name, mean in fit.update.items():
            parameter = self._parameters[name]
            assert parameter.grad is not None
            parameter.grad.copy_(mean).mul_(size)
            if name in self._base:
                parameter.grad.add_(self._base[name])
        assert fit.weights is not None
        self.weights, self._rewritten = torch.zeros(size, device="cpu"), True
        self.weights[finite] = fit.weights / fit.weights.max()
        for message in set(advice) - self._history._warned if size == self._size else ():
            self._history._warned.add(message)
            warnings.warn(
                f"of the micro-batches, each counted as a worker: {message}", stacklevel=1
            )


def accumulate(
    model: nn.Module,
    micro_batches: int,
    eps: float = 0.1,
    *,
    large_updates: str = "faults",
    dtype: torch.dtype | None = None,
    device: torch.device | str | None = None,
) -> Accumulation:
    """Make gradient accumulation leave out bad micro-batches. The training loop stays as it is.

    Each backward pass is one micro-batch. When the last of a group ends, each `.grad` holds their
    `aggregate` times their number, in place of their sum. So clipping, GradScaler and the optimiser
    all see the robust gradient. `zero_grad` ends a group early.

    A micro-batch with NaN or inf is left out. If most are, `.grad` is not finite either.

    It keeps a copy of the trained parameters' gradients for each micro-batch. It serves one
    process; for DDP or FSDP2, use `distributed.register_hook`.

    Args:
        model: a module, which may be compiled.
        micro_batches: how many backward passes make a step; three or more.
        eps: the share of a step's micro-batches that may be bad, in [0, 0.5).
        large_updates: as in `History`. Pass "honest" or "auto" if a rare class or sparse rewards
            make some micro-batches' gradients far larger than the rest.
        dtype: in which to keep the copies. `torch.bfloat16` halves the memory.
        device: where to keep them, such as "cpu". By default they stay beside the parameters.

    Returns:
        A handle. Its `weights` are each micro-batch's share of a full weight in the last step, and
        `distrusted` lists the positions of those under a half. `remove()` restores plain
        accumulation. `state_dict()` and `load_state_dict()` save and resume it between steps.

    Example:
        >>> model = torch.nn.Linear(1, 1, bias=False)
        >>> handle = accumulate(model, micro_batches=4, eps=0.25)
        >>> for value in (1.0, 2.0, 1e6, 3.0):
        ...     model(torch.tensor([value])).backward()
        >>> model.weight.grad, handle.distrusted
        (tensor([[8.]]), [2])
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be an nn.Module, got a {type(model).__name__}")
    if check_count(micro_batches, "micro_batches") < 3:
        raise ValueError(
            f"micro_batches must be at least 3, so that bad ones are outvoted, got {micro_batches}"
        )
    if dtype is not None and dtype not in FLOATS:
        raise TypeError(f"dtype must be a floating-point dtype or None, got {dtype!r}")
    _refuse_many_ranks(model)
    storage = {"dtype": dtype, "device": None if device is None else torch.device(device)}
    return Accumulation(model, int(micro_batches), check_eps(eps), History(large_updates), storage)
