"""Sums over real ranks. The one collective here is one that NCCL has."""

from collections.abc import Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from torch_robust._backend.ranks import Ranks


class _Total(torch.autograd.Function):
    """Every rank's loss depends on the sum, so their gradients add up in turn."""

    @staticmethod
    def forward(ctx: Any, values: Tensor, ranks: "GroupRanks") -> Tensor:
        ctx.ranks = ranks
        total = values.to(ranks.device, copy=True, memory_format=torch.contiguous_format)
        for group in ranks.groups:
            dist.all_reduce(total, group=group)
        return total.to(values.device)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        return _Total.apply(grad, ctx.ranks), None


class GroupRanks(Ranks):
    """The ranks of one group, or of a mesh with a group for each dimension, that use `device`."""

    def __init__(
        self, groups: Sequence[dist.ProcessGroup], device: torch.device, rows: int | None = None
    ) -> None:
        self.groups, self.device, self.rows = groups, device, rows
        for group in groups:
            self.rank, self.size = self.rank * group.size() + group.rank(), self.size * group.size()

    def total(self, values: Tensor) -> Tensor:
        """Differentiable, and on the device that the values came from."""
        if values.dtype == torch.bool:
            return self.total(values.int()) > 0
        return _Total.apply(values, self)
