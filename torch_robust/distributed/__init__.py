"""Robust gradient aggregation for DDP and FSDP2, and statistics of rows that lie on many ranks.

In the hooks, each rank receives one shard of the coordinates from every rank. The ranks add up what
their shards say of the distances between them, choose the same weights, and apply them.
"""

from collections.abc import Iterable

from torch import nn
from torch.nn.parallel import DistributedDataParallel

from torch_robust._aggregate.pipeline import Aggregator
from torch_robust._compat.paths import publish
from torch_robust.distributed import _ddp, _fsdp
from torch_robust.distributed._ddp import _restore_hook, aggregate_hook
from torch_robust.distributed._samples import cov, fit_cov, fit_mean, mean
from torch_robust.distributed._state import HookState

__all__ = ["HookState", "aggregate_hook", "cov", "fit_cov", "fit_mean", "mean", "register_hook"]


def register_hook(
    model: nn.Module,
    eps: float = 0.1,
    *,
    aggregator: Aggregator | None = None,
    buffers: bool = False,
    exempt: Iterable[str] = (),
    history: bool = True,
    large_updates: str = "auto",
    propagate_non_finite: bool = False,
    trusted: Iterable[int] = (),
) -> HookState:
    """Make `model` aggregate its gradients as `aggregate` does, in place of averaging them.

    Call it on every rank, before the first backward pass. DDP's ranks are judged on their whole
    gradient, and FSDP2's unit by unit. If half or more of the ranks have non-finite gradients,
    the result is NaN, which makes GradScaler skip the step. This guards against bad data and bad
    arithmetic in the forward and backward passes, and not against a rank that breaks the
    protocol. An option that would let gradients bypass it raises ValueError, or warns.

    Args:
        model: a `DistributedDataParallel`, or a model after its last `fully_shard`. Either may be
            compiled.
        eps: the fraction of ranks that may be hostile.
        aggregator: as in `aggregate`, but only our modules, or a sequence of them.
        buffers: also set each buffer, such as BatchNorm's statistics, to the ranks' median after
            every step. This replaces DDP's broadcast of rank 0's buffers.
        exempt: names of parameters or submodules, without DDP's "module.", that too few ranks
            train for a vote. They are averaged, with a non-finite gradient counting as zeros.
        history: judge the ranks on their recent steps, as a `History` does, so that the only rank
            that saw a rare class is kept. Only the default aggregator has one.
        large_updates: whether occasional large gradients are "faults" or "honest", as in `History`.
        propagate_non_finite: make the result NaN if any rank is non-finite, and not only if half
            are. GradScaler then hears of every overflow, but a broken rank stalls training.
        trusted: ranks that you vouch for, as in `aggregate`. They are numbered as in the model's
            process group or mesh.

    Returns:
        A `HookState`, which tells who was distrusted in the last step, and how often in all.
        Save its `state_dict` with your checkpoints.

    Example:
        >>> import torch.distributed as dist
        >>> dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
        >>> model = torch.nn.parallel.DistributedDataParallel(torch.nn.Linear(4, 1))
        >>> state = register_hook(model, eps=0.0)  # a single rank has nobody to outvote it
        >>> model(torch.ones(8, 4)).sum().backward()
        >>> state.inliers
        tensor([True])
        >>> del model  # before its process group
        >>> dist.destroy_process_group()
    """
    state = HookState(
        eps,
        aggregator=aggregator,
        buffers=buffers,
        exempt=exempt,
        history=history,
        large_updates=large_updates,
        propagate_non_finite=propagate_non_finite,
        trusted=trusted,
    )
    model = getattr(model, "_orig_mod", model)  # what torch.compile wraps
    if isinstance(model, DistributedDataParallel):
        _ddp.register(model, state)
    elif isinstance(model, nn.Module) and _fsdp.sharded_modules(model):
        _fsdp.register(model, state)
    else:
        raise TypeError(
            "model must be a DistributedDataParallel, or be sharded with fully_shard, "
            f"got {type(model).__name__}; a framework keeps the wrapped model apart, as "
            "trainer.model_wrapped (Hugging Face) or trainer.strategy.model (Lightning)"
        )
    return state


publish(__name__, _restore_hook)
