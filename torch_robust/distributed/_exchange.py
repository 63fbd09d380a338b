"""Share out columns among the ranks of a group, and gather what they make of them."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor


class Label(NamedTuple):
    """A parameter's name, by which its history is kept."""

    name: str
    exempt: bool  # from being judged


class Span(NamedTuple):
    """The columns that hold this rank's part of one tensor; there may be none."""

    start: int
    stop: int
    shape: tuple[int, ...]  # of the whole tensor, over all ranks
    label: Label


class Exchange:
    """Each rank has rows `(m, columns)`, and receives its share of the columns from all.

    Sending starts at once. `rows` must not change until `received` has returned.
    """

    def __init__(self, rows: Tensor, group: dist.ProcessGroup) -> None:
        (m, self._columns), n, self._group = rows.shape, group.size(), group
        self._width = -(-self._columns // n)
        shares = [min(max(self._columns - rank * self._width, 0), self._width) for rank in range(n)]
        self._start, own = group.rank() * self._width, shares[group.rank()]
        sent = rows[0] if m == 1 else torch.cat([part.flatten() for part in rows.split(shares, 1)])
        self._buffer = rows.new_empty(n * m * self._width)
        self._rows = self._buffer[: n * m * own].view(n * m, own)
        self._sending = dist.all_to_all_single(
            self._rows.view(-1),
            sent,
            [m * own] * n,
            [m * share for share in shares],
            group=group,
            async_op=True,
        )

    def received(self) -> Tensor:
        """`(n * m, share)`, the first rank's rows first."""
        assert self._sending is not None  # None only without async_op, or outside the group
        self._sending.wait()
        return self._rows

    def narrowed(self, spans: Sequence[Span]) -> list[Span]:
        """Where spans of the columns that were sent lie among those received."""

        def place(column: int) -> int:
            return min(max(column - self._start, 0), self._rows.shape[1])

        return [span._replace(start=place(span.start), stop=place(span.stop)) for span in spans]

    def gathered(self, share: Tensor) -> Tensor:
        """All ranks' `(share,)` as one `(columns,)`, which overwrites the received rows."""
        parts = self._buffer[: self._group.size() * self._width]
        if len(share) < self._width:
            share = torch.nn.functional.pad(share, (0, self._width - len(share)))
        dist.all_gather(list(parts.view(self._group.size(), self._width)), share, self._group)
        return parts[: self._columns]


def _median(rows: Tensor) -> Tensor:
    """Each column's median without its NaN; the lower one for integers."""
    missing = rows.isnan()
    if rows.is_floating_point():  # CUDA sorts NaN last only if its sign bit is clear
        rows = rows.masked_fill(missing, torch.nan)
    ordered, count = rows.sort(0).values, (~missing).sum(0, keepdim=True).clamp(min=1)
    low, high = (ordered.gather(0, index)[0] for index in ((count - 1) // 2, count // 2))
    return low.where(low == high, low / 2 + high / 2) if rows.is_floating_point() else low


def set_to_medians(
    buffers: Iterable[Tensor], groups: Sequence[dist.ProcessGroup], voters: list[int]
) -> None:
    """Buffers are neither gradients nor changes, and a mask may hold -inf on purpose.

    The median of each value needs no scale, keeps what all agree on exactly, and stays within the
    honest ranks' range.
    """
    kinds: dict[tuple[torch.dtype, torch.device], list[Tensor]] = defaultdict(list)
    for buffer in buffers:
        # Through `data`, since a graph that is yet to run backward may have saved the buffer.
        values = torch.view_as_real(buffer.data) if buffer.is_complex() else buffer.data
        if values.numel():
            dtype = values.dtype if values.is_floating_point() else torch.int64
            kinds[dtype, values.device].append(values)
    for (dtype, _), tensors in kinds.items():
        rows, exchanges = torch.cat([tensor.flatten().to(dtype) for tensor in tensors])[None], []
        for group in groups:
            exchanges.append(Exchange(rows, group))
            rows = exchanges[-1].received()
        medians = _median(rows[voters])
        for exchange in reversed(exchanges):
            medians = exchange.gathered(medians)
        for tensor, part in zip(tensors, medians.split([t.numel() for t in tensors]), strict=True):
            tensor.copy_(part.view(tensor.shape))
