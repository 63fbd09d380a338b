"""Who holds the data: one process, or ranks that each hold some rows or some columns."""

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor


class Ranks:
    """One process that holds everything. `torch_robust.distributed` overrides `total`.

    Whether a method is called never depends on a rank's own values, so no rank waits in vain.
    """

    rank, size = 0, 1
    rows: int | None = None  # of a sample whose rows are shared out

    def total(self, values: Tensor) -> Tensor:
        """The sum over the ranks. Flags come back set where any rank set them."""
        return values

    def length(self, x: Tensor) -> int:
        """The rows of the whole sample, of which x, `(..., n, d)`, holds this rank's."""
        return self.rows or x.shape[-2]

    def stacked(self, values: Tensor) -> Tensor:
        """Every rank's values, along a new first dimension. Each is one value plus zeros."""
        if self.size == 1:
            return values[None]
        parts = [torch.zeros_like(values)] * self.size
        parts[self.rank] = values
        return self.total(torch.stack(parts))

    def first(self, values: Tensor) -> Tensor:
        """The first rank's values: ranks whose hardware or generators differ must still agree."""
        return self.total(torch.zeros_like(values) if self.rank else values)

    def before(self, counts: Tensor) -> Tensor:
        """The total over the earlier ranks."""
        return self.stacked(counts)[: self.rank].sum(0)

    def norm(self, norms: Tensor) -> Tensor:
        """The norm over all ranks' values, from that over this rank's."""
        return norms if self.size == 1 else self.total(norms**2).sqrt()

    def add_up(self, *arrays: np.ndarray) -> list[np.ndarray]:
        """The `total` of each array, in one call."""
        if self.size == 1:
            return list(arrays)
        flat = np.concatenate([array.ravel() for array in arrays], dtype=np.float64)
        ends = np.cumsum([array.size for array in arrays[:-1]], dtype=int)
        parts = np.split(self.total(torch.from_numpy(flat)).numpy(), ends)
        return [part.reshape(array.shape) for part, array in zip(parts, arrays, strict=True)]


ALONE = Ranks()


def device_types(group: "dist.ProcessGroup") -> list[str]:
    """From a configuration such as "cpu:gloo,cuda:nccl"."""
    return [pair.partition(":")[0] for pair in dist.get_backend_config(group).split(",")]


def device_for(group: "dist.ProcessGroup", kind: str, data: object) -> torch.device:
    """One that the group serves, of that `kind` if it can: the group's own, or else the data's."""
    kinds = device_types(group)
    kind = kind if kind in kinds else kinds[0]
    known = group.bound_device_id, data.device if isinstance(data, Tensor) else None
    return next((own for own in known if own is not None and own.type == kind), torch.device(kind))
