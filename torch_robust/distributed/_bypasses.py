"""The routes by which a gradient could bypass the hook.

An option under which the wrapper itself would average is refused. Communication that belongs to
the model or to the user is warned of, since the rest of the model is still protected.
"""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel


def check_ddp(model: DistributedDataParallel) -> None:
    from torch.distributed.tensor.parallel.ddp import _reconstruct_dtensor

    parameters = dict(model.module.named_parameters())
    check_optimizer(parameters.values())
    refusals = [
        (
            model._delay_all_reduce_params,
            "delay_all_reduce_named_params, since DDP averages those parameters itself",
        ),
        (
            model._use_python_reducer,
            "torch._dynamo.config.optimize_ddp = 'python_reducer', which has no buckets",
        ),
        (
            model.skip_all_reduce_unused_params,
            "skip_all_reduce_unused_params=True, which may skip the last bucket that we wait for",
        ),
        (
            model.mixed_precision is not None,
            "mixed_precision, which averages in a hook of its own; use torch.autocast",
        ),
        (  # were this mark to move, DDP would still refuse a second hook
            any(hasattr(p, "_in_backward_optimizers") for p in parameters.values()),
            "optimizers that run in backward, for which DDP averages in a hook of its own",
        ),
    ]
    for found, option in refusals:
        if found:
            raise ValueError(f"model must be built without {option}")

    ignored = [
        n for n, p in parameters.items() if p.requires_grad and n in model.parameters_to_ignore
    ]
    if ignored:
        _warn(f"DDP ignores the parameters {ignored}")
    if _reconstruct_dtensor in model.module._forward_pre_hooks.values():
        _warn(
            "tensor parallelism adds up the ranks' activations, and each data-parallel group "
            "chooses its own weights, so replicated parameters can drift apart"
        )
    _check_modules(model)


def check_fsdp(model: nn.Module, units: list[Any]) -> None:
    """`units` are FSDP2's parameter groups."""
    if not units:
        raise ValueError("model must have a sharded parameter, got none")
    mesh = units[0].mesh_info.mesh
    for unit in units:
        info, reduction = unit.mesh_info, type(unit._reduce_scatter_comm)
        if any(parameter.is_dtensor for parameter in unit.fsdp_params):
            raise ValueError(
                "model must be data-parallel only, got parameters that were DTensors before "
                "fully_shard: under tensor or expert parallelism, a rank's gradient is not its own"
            )
        if info.mesh != mesh:
            raise ValueError(f"model must be sharded over one mesh, got {mesh} and {info.mesh}")
        if (info.shard_mesh_dim is None or info.shard_mesh_size == 1) and info.mesh.size() > 1:
            raise ValueError(
                f"model must be sharded over at least two ranks, got {info.mesh} with replicas "
                "alone, which FSDP2 averages itself; use DistributedDataParallel"
            )
        if not reduction.__module__.startswith("torch."):
            raise ValueError(
                "model must have FSDP2's own reduce-scatter, got "
                f"{reduction.__module__}.{reduction.__name__}; register one hook, once"
            )
    named, held = model.named_parameters(), [p for unit in units for p in unit.fsdp_params]
    check_optimizer(p.sharded_param for p in held)
    sharded = {id(form) for p in held for form in (p.sharded_param, unsharded(p))}
    if ignored := [name for name, p in named if p.requires_grad and id(p) not in sharded]:
        _warn(f"FSDP2 does not reduce the parameters {ignored}")
    if any(unit._all_reduce_hook is not None for unit in units):
        _warn("what set_all_reduce_hook adds to a gradient is not judged")
    _check_modules(model)


def unsharded(parameter: Any) -> Tensor | None:
    """The whole form of one of FSDP2's parameters, which it lacks until it is first gathered."""
    read = type(parameter).unsharded_param.fget
    try:
        return read(parameter)
    except AttributeError:
        return None


def check_optimizer(parameters: Iterable[Tensor]) -> None:
    """Opacus's optimizers mark their parameters, perhaps after the hook was registered."""
    if any(hasattr(parameter, "summed_grad") for parameter in parameters):
        raise ValueError(
            "model must not be trained by Opacus, whose optimizer adds up the ranks' gradients "
            "itself, past the hook, and whose noise is calibrated for that sum; use one of the two"
        )


def _check_modules(model: nn.Module) -> None:
    if any(isinstance(module, nn.SyncBatchNorm) for module in model.modules()):
        _warn("SyncBatchNorm mixes one rank's fault into every rank's gradient")


def _warn(reason: str) -> None:
    warnings.warn(f"the hook cannot protect all of this model: {reason}", stacklevel=2)


@contextmanager
def reading_internals() -> Iterator[None]:
    """The hooks read private attributes of torch, and one that has moved must stop them.

    So none is read with a default. Where only newer releases have one, the public feature that it
    serves says whether to expect it. This explains a missing attribute, and is also a decorator.
    """
    try:
        yield
    except (AttributeError, ImportError) as error:
        raise RuntimeError(
            f"torch {torch.__version__} has moved something that the hook relies on ({error}), so "
            "it cannot protect this model; use a newer torch_robust or an older torch"
        ) from error
