"""How many rows may go, and which go first. Masks are `(batch, n)` and counts `(batch, 1)`."""

import math

import torch
from torch import Tensor

from torch_robust._backend import devices
from torch_robust._backend.devices import readable
from torch_robust._backend.memory import DEVICE_BLOCK
from torch_robust._backend.ranks import ALONE, Ranks
from torch_robust._backend.selection import streamed_select
from torch_robust._backend.sorting import ascending
from torch_robust._inputs.options import ROUNDING_SLACK

FIXED_POINT = 32  # bits of eps; integers keep the product exact on devices without float64
FRACTION = 2**FIXED_POINT - 1


def count(rows: Tensor) -> Tensor:
    return rows.sum(-1, keepdim=True)


def count_among_many(rows: Tensor, ranks: Ranks) -> Tensor:
    """`count` for one sample's rows on all ranks. A CPU's sum would first widen every flag."""
    return ranks.total(rows.count_nonzero()).view(1, 1)


def running_count(rows: Tensor) -> Tensor:
    """In half the memory of int64 where that is safe, as it could outweigh a narrow sample."""
    return rows.cumsum(-1, dtype=torch.int32 if rows.shape[-1] < 2**31 else torch.int64)


def hostile_counts(eps: float, sizes: Tensor) -> Tensor:
    """`hostile_rows` for a tensor of sample sizes."""
    share = max(math.floor(eps * (1 - ROUNDING_SLACK) * 2**FIXED_POINT), int(eps > 0))
    high, low = (
        sizes.long() >> FIXED_POINT,
        sizes.long() & FRACTION,
    )  # their products fit in 64 bits
    rounded_up = high * share + ((low * share + FRACTION) >> FIXED_POINT)
    return rounded_up.minimum((sizes - 1) // 2).clamp(min=0)


def _drop_beyond(
    kept: Tensor, suspicion: Tensor, edge: Tensor, room: Tensor, ranks: Ranks = ALONE
) -> Tensor:
    """Drop the rows beyond the `edge`, and the first of those on it that there is `room` for."""
    worse, tied = suspicion > edge, (suspicion == edge) & (edge > 0)
    room = room - ranks.total(count(worse)) - ranks.before(count(tied))
    return kept & ~(worse | tied & (running_count(tied) <= room))


def drop(kept: Tensor, suspicion: Tensor, room: Tensor) -> Tensor:
    """Drop up to `room` rows of positive `suspicion`, worst first; ties go by position."""
    suspects = kept & (suspicion > 0)
    if devices.surely_none(count(suspects) > room):
        return kept & ~suspects
    suspicion = suspicion.where(suspects, 0)
    edge = ascending(suspicion).gather(-1, (kept.shape[-1] - 1 - room.long()).clamp(min=0))
    return _drop_beyond(kept, suspicion, edge, room)


def drop_among_many(kept: Tensor, suspicion: Tensor, room: Tensor, ranks: Ranks) -> Tensor:
    """`drop` for one sample's rows on all ranks. A sort would gather them, and take much memory."""
    suspects = kept & (suspicion > 0)
    if readable(kept) and count_among_many(suspects, ranks) <= room:
        return kept & ~suspects
    suspicion = suspicion.float().where(suspects, 0)
    blocks = suspicion[0].split(DEVICE_BLOCK)
    edge = streamed_select(lambda: blocks, suspicion, lambda: room, ranks)
    return _drop_beyond(kept, suspicion, edge, room, ranks)
