"""A reduce-scatter for FSDP2 that judges the ranks on one unit at a time.

FSDP2 offers the reduce-scatter a flat buffer and nothing else. The tensors' borders and the end
of a step are read from its parameter groups, which are private.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.distributed.fsdp import FSDPModule

from torch_robust.distributed._bypasses import (
    check_fsdp,
    check_optimizer,
    reading_internals,
    unsharded,
)
from torch_robust.distributed._exchange import Exchange, Span, set_to_medians
from torch_robust.distributed._judge import RankVerdict, Shard
from torch_robust.distributed._state import HookState


def sharded_modules(model: nn.Module) -> dict[str, Any]:
    return {name: m for name, m in model.named_modules() if isinstance(m, FSDPModule)}


def _units_of(module: Any) -> list[Any]:
    """A module's parameter groups; it has none if its children hold all the parameters."""
    state = module._get_fsdp_state()
    if hasattr(state, "_fsdp_param_groups"):
        return state._fsdp_param_groups
    return [state._fsdp_param_group] if state._fsdp_param_group else []


@reading_internals()
def register(model: nn.Module, state: HookState) -> None:
    modules = sharded_modules(model)
    # Modules that were sharded as a list share one unit.
    units = {unit: module for module in modules.values() for unit in _units_of(module)}
    check_fsdp(model, list(units))
    step = _Step(model, state, list(units))
    state._check_world(len(step.voters))
    for unit, module in units.items():
        module.set_custom_reduce_scatter(_ReduceScatter(unit, step))
    for module in modules.values():
        step.watch(module._get_fsdp_state())


def _groups(unit: Any) -> list[dist.ProcessGroup]:
    """The group that shares a unit's shards and, if sharding is hybrid, the group of replicas."""
    replicas = [unit.mesh_info.replicate_process_group] if unit._is_hsdp else []
    return [unit.mesh_info.shard_process_group, *replicas]


class _Step:
    """Collects the units' verdicts until the backward pass ends."""

    def __init__(self, model: nn.Module, state: HookState, units: list[Any]) -> None:
        self.model, self.state, self.units = model, state, units
        self.groups = _groups(units[0])
        self.voters = list(range(math.prod(group.size() for group in self.groups)))
        labels = state._labels(model)  # of the parameters in the form that they now have
        self.labels = {
            p: labels.get(id(p.sharded_param)) or labels[id(unsharded(p))]
            for unit in units
            for p in unit.fsdp_params
        }
        self.verdicts: list[RankVerdict] = []

    def judge(self, unit: Any, shard: Shard, groups: list[dist.ProcessGroup]) -> Tensor:
        """A unit goes by the name of its first parameter."""
        name = self.labels[unit.fsdp_params[0]].name
        (result,), verdict = self.state._judge(name, [shard], groups, self.voters)
        self.verdicts.append(verdict)
        return result

    def watch(self, fsdp_state: Any) -> None:
        """Any module's state may be the one that ends a backward pass, be it the last or not."""
        end_pass = fsdp_state._root_post_backward_final_callback

        def end_pass_and_step() -> None:
            end_pass()
            self._end_if_complete()

        fsdp_state._root_post_backward_final_callback = end_pass_and_step

    def _end_if_complete(self) -> None:
        """A model with several roots ends its pass once for each."""
        with reading_internals():
            idle = all(unit._training_state is unit._training_state.IDLE for unit in self.units)
        if self.verdicts and idle:
            verdicts, self.verdicts = self.verdicts, []
            self.state._record(verdicts)
            if self.state._buffers:
                set_to_medians(self.model.buffers(), self.groups, self.voters)


class _ReduceScatter:
    """Takes the place of one unit's reduce-scatter, and watches the unit's backward pass."""

    def __init__(self, unit: Any, step: _Step) -> None:
        self.unit, self.step = unit, step
        self.allocate: Callable[..., Tensor] = unit._reduce_scatter_comm.allocate
        self.parameters: list[Any] = []  # those in the buffer that comes next
        self._post_backward, unit.post_backward = unit.post_backward, self.post_backward
        if hasattr(FSDPModule, "reset_iter_state"):  # newer torch can abandon a pass that raised
            self._reset, unit._reset_iter_state = unit._reset_iter_state, self.reset

    def post_backward(self, *args: Any) -> None:
        if self.unit._reduce_scatter_comm is not self:
            raise RuntimeError(
                "the reduce-scatter must stay register_hook's, got "
                f"{type(self.unit._reduce_scatter_comm).__name__}, which bypasses it"
            )
        self.parameters = self._reduced()
        check_optimizer(parameter.sharded_param for parameter in self.parameters)
        self._post_backward(*args)
        if len(self.step.voters) == 1 and self.parameters and self.unit.reduce_grads:
            alone = torch.ones(1, dtype=torch.bool, device="cpu")  # FSDP2 reduced nothing
            self.step.verdicts.append(RankVerdict(alone, alone.float(), ~alone, ~alone, 1))

    def reset(self) -> None:
        self._reset()
        self.step.verdicts.clear()

    @reading_internals()
    def _reduced(self) -> list[Any]:
        """The parameters that FSDP2 is about to reduce."""
        optional = hasattr(FSDPModule, "set_reduce_scatter_unused_params")
        unused_too = optional and self.unit.reduce_scatter_unused_params
        return [
            parameter
            for parameter in self.unit.fsdp_params
            if (whole := unsharded(parameter)) is not None
            and (
                whole.grad is not None
                or parameter.unsharded_accumulated_grad is not None
                or (whole.requires_grad and unused_too)
            )
        ]

    @reading_internals()
    def _spans(self, columns: int) -> list[Span]:
        """Each parameter's shard is padded at its end, to the same length on all ranks."""
        spans, start = [], 0
        for parameter in self.parameters:
            stop = start + parameter.sharded_size.numel()
            shape = parameter.sharded_param.shape
            spans.append(Span(start, stop, shape, self.step.labels[parameter]))
            start += parameter.padded_sharded_param_size.numel()
        if start != columns:
            raise RuntimeError(
                f"torch {torch.__version__} lays out FSDP2's gradients in a way that torch_robust "
                f"does not know: expected {start} values for each rank, got {columns}"
            )
        return spans

    def _scale(self, op: Any, ranks: int) -> float:
        """What `op` would make of equal gradients, as a multiple of one. FSDP2 does the rest."""
        if op == dist.ReduceOp.AVG:
            return 1
        return ranks if op == dist.ReduceOp.SUM else ranks / self.unit.gradient_divide_factor

    def __call__(
        self,
        output_tensor: Tensor,
        input_tensor: Tensor,
        group: dist.ProcessGroup,
        op: Any,
        async_op: bool = False,
    ) -> None:
        spans = self._spans(len(output_tensor))
        rows = Exchange(input_tensor.view(1, -1), group).received()
        # A bad machine may be a whole replica, so all ranks are judged together. Each replica
        # gets the same result, which FSDP2's all-reduce then leaves as it is.
        replicas = self.step.groups[1:]
        if replicas:
            across = Exchange(rows, replicas[0])
            rows, spans = across.received(), across.narrowed(spans)
        result = self.step.judge(self.unit, Shard(rows, spans), [group, *replicas])
        if replicas:
            result = across.gathered(result)
        torch.mul(result, self._scale(op, group.size()), out=output_tensor)
