"""The communication hook for DistributedDataParallel."""

# DDP inspects the hook's annotations and refuses strings: no postponed annotations here.
import gc
import weakref
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.futures import Future
from torch.nn.parallel import DistributedDataParallel

from torch_robust.distributed._bypasses import check_ddp, check_optimizer, reading_internals
from torch_robust.distributed._exchange import Exchange, Label, Span, set_to_medians
from torch_robust.distributed._judge import Shard
from torch_robust.distributed._state import HookState


class _Bucket:
    """One bucket on its way: sent out in shards, and later gathered."""

    def __init__(
        self, bucket: dist.GradBucket, group: dist.ProcessGroup, labels: dict[int, Label]
    ) -> None:
        self.gradient = bucket.buffer()
        self.exchange = Exchange(_real(self.gradient.to_dense()).view(1, -1), group)
        spans, start = [], 0
        for parameter in bucket.parameters():
            shape = _real(parameter).shape
            spans.append(Span(start, start + shape.numel(), shape, labels[id(parameter)]))
            start += shape.numel()
        self.spans = self.exchange.narrowed(spans)
        self.future: Future[Tensor] = Future(
            devices=[self.gradient.device] if self.gradient.is_cuda else None
        )

    def finish(self, share: Tensor) -> None:
        result = self.exchange.gathered(share)
        if self.gradient.is_sparse:
            self.future.set_result(result.view(self.gradient.shape).to_sparse(1))
        else:
            _real(self.gradient).view(-1).copy_(result)
            self.future.set_result(self.gradient)


def _real(values: Tensor) -> Tensor:
    """Some versions of DDP hand over complex gradients as pairs of reals, and some do not."""
    return torch.view_as_real(values) if values.is_complex() else values


class _Link:
    """What ties a state to a live model, and is left behind when either is copied."""

    def __init__(self, model: DistributedDataParallel, state: HookState) -> None:
        check_ddp(model)
        state._check_world(model.process_group.size())
        # Tensor parallelism swaps the module's parameters in each pass, but not DDP's own.
        unnamed = {id(p): Label(str(i), False) for i, p in enumerate(model._module_parameters)}
        self.model, self.labels = weakref.ref(model), unnamed | state._labels(model.module)
        self.pending: list[_Bucket] = []
        if state._buffers:
            model.broadcast_buffers = False
        if _restore_hook not in model._forward_pre_hooks.values():
            model.register_forward_pre_hook(_restore_hook)


@reading_internals()
def register(model: DistributedDataParallel, state: HookState) -> None:
    if model.mixed_precision is None and (name := _hook_name(model)):
        raise ValueError(f"model must have no communication hook yet, got {name}")
    state._link = _Link(model, state)
    model.register_comm_hook(state, aggregate_hook)


def _hook_name(model: DistributedDataParallel) -> str | None:
    return model._get_ddp_logging_data().get("comm_hook") if model.logger else None


@torch.compiler.disable
@reading_internals()
def _restore_hook(model: DistributedDataParallel, _: Any) -> None:
    """Runs before each forward pass. Pickled models name it.

    A copy of a DDP model still lists its hook, but would quietly average without it.
    """
    check_optimizer(model._module_parameters)
    if not _hook_name(model):
        hook, state = model._comm_hooks.pop()
        model.register_comm_hook(state, hook)


def _owns(model: DistributedDataParallel | None, bucket: dist.GradBucket) -> bool:
    parameter = bucket.parameters()[0]
    return model is not None and any(p is parameter for p in model._module_parameters)


def _link_of(state: HookState, bucket: dist.GradBucket) -> _Link:
    """DDP does not tell a hook its model, whose group and options we need; search for it once."""
    link: _Link | None = state._link
    if link is not None and (bucket.index() > 0 or _owns(link.model(), bucket)):
        return link
    if link is not None and link.pending:
        raise RuntimeError("state must serve one model at a time; make a HookState for each")
    for found in gc.get_objects():
        if issubclass(type(found), DistributedDataParallel):
            states = [registered for _, registered in vars(found).get("_comm_hooks", [])]
            if any(registered is state for registered in states) and _owns(found, bucket):
                state._link = _Link(found, state)
                return state._link
    raise RuntimeError(
        "state must be registered on a DistributedDataParallel that gc.freeze has not hidden, "
        "found none; use register_hook"
    )


def aggregate_hook(state: HookState, bucket: dist.GradBucket) -> Future[Tensor]:
    """The DDP communication hook, for frameworks that register one themselves.

    `model.register_comm_hook(HookState(eps), aggregate_hook)` does what `register_hook(model, eps)`
    does, except that the model's options are checked in the first backward pass.

    Args:
        state: the options and the record. Make one for each model.
        bucket: the gradients that DDP passes in.

    Example:
        This has one rank, so that it runs anywhere. It takes three to outvote one.

        >>> import torch.distributed as dist
        >>> dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
        >>> model = torch.nn.parallel.DistributedDataParallel(torch.nn.Linear(20, 5))
        >>> model.register_comm_hook(state := HookState(eps=0.25), aggregate_hook)
        >>> model(torch.randn(8, 20)).sum().backward()
        >>> state
        HookState(steps=1, distrusted=[0])
        >>> del model  # gloo can hang if the model outlives its group
        >>> dist.destroy_process_group()
    """
    if not isinstance(state, HookState):
        raise TypeError(f"state must be a HookState, got {type(state).__name__}")
    with reading_internals():
        link = _link_of(state, bucket)
    model = link.model()
    assert model is not None  # its reducer is calling
    if bucket.index() == 0:
        link.pending.clear()  # a backward pass that raised may have left some
    with torch.no_grad():
        link.pending.append(sent := _Bucket(bucket, model.process_group, link.labels))
        # Ranks are judged on their whole gradient, so every bucket's result waits for the last.
        if bucket.is_last():
            buckets, link.pending = link.pending, []
            _finish(state, model, buckets)
    return sent.future


@reading_internals()
def _voters(model: DistributedDataParallel) -> list[int]:
    """The ranks that have a gradient. One that has finished runs the hook outside of backward."""
    group = model.process_group
    if not model._join_config.enable:
        return list(range(group.size()))
    live = torch.zeros(group.size(), dtype=torch.int32, device=model.device)
    live[group.rank()] = torch._C._current_graph_task_id() != -1
    dist.all_reduce(live, group=group)
    return live.nonzero()[:, 0].tolist()


def _finish(state: HookState, model: DistributedDataParallel, buckets: list[_Bucket]) -> None:
    group, voters = model.process_group, _voters(model)
    shards = [Shard(bucket.exchange.received(), bucket.spans) for bucket in buckets]
    shares, verdict = state._judge("", shards, [group], voters)
    if len(voters) < group.size() and model._divide_by_initial_world_size:
        scale = len(voters) / group.size()
        shares = [share * scale for share in shares]
        if verdict.weights is not None:
            verdict = verdict._replace(weights=verdict.weights * scale)
    for bucket, share in zip(buckets, shares, strict=True):
        bucket.finish(share)
    if state._buffers:
        named = model.module.named_buffers()
        set_to_medians(
            (b for n, b in named if n not in model.parameters_to_ignore), [group], voters
        )
    state._record([verdict])
