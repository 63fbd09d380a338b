"""Read the clients' replies, any of which may be hostile."""

from collections import Counter, defaultdict
from collections.abc import Container, Iterable
from logging import WARNING
from typing import Any, NamedTuple

import numpy as np
import torch
from flwr.app import Message, MetricRecord, RecordDict
from flwr.common import log
from torch import Tensor

from torch_robust._aggregate.leaves import Unreadable
from torch_robust._median.median import median
from torch_robust._modules.distances import LEAVE_OUT, REACH


class Sent(NamedTuple):
    """One array that a node was sent."""

    shape: tuple[int, ...]
    dtype: str


Layout = dict[str, Sent]


def layouts_sent(message: Message) -> list[Layout]:
    """Of each array record but an empty one: a server with no model yet takes the majority's."""
    records = filter(None, message.content.array_records.values())
    return [{key: Sent(tuple(a.shape), a.dtype) for key, a in record.items()} for record in records]


def answers_of(replies: Iterable[Message], asked: Container[int] | None) -> list[Message]:
    """One reply from each node asked that did not fail, in the order of their IDs."""
    answers: dict[int, Message] = {}
    for reply in replies:
        node = reply.metadata.src_node_id
        if reply.has_error():
            log(WARNING, "Node %d failed: %s", node, reply.error.reason)
        elif node in answers or (asked is not None and node not in asked):
            log(WARNING, "Node %d sent a reply that was not asked for", node)
        else:
            answers[node] = reply
    return [answers[node] for node in sorted(answers)]


def arrays_of(reply: Message, sent: list[Layout]) -> dict[str, np.ndarray] | Unreadable:
    """The reply's arrays, if they are some or all of one record `sent`, and in its order."""
    records = list(reply.content.array_records.values())
    if len(records) != 1:
        return Unreadable(f"it holds {len(records)} array records, not one")
    try:
        arrays = {key: np.asarray(array.numpy()) for key, array in records[0].items()}
    except Exception as error:  # the bytes are the client's, and NumPy's failures have no one type
        return Unreadable(f"its arrays cannot be read ({type(error).__name__})")
    if not sent:
        return arrays
    if (layout := layout_of(arrays, sent)) is None:
        return Unreadable(
            "its keys and shapes must be those sent out, or some of them, got "
            f"{ {key: array.shape for key, array in arrays.items()}!r:.200}"
        )
    return {key: _in_precision(arrays[key], layout[key]) for key in layout if key in arrays}


def with_usual_keys(updates: list[Any]) -> list[dict[str, np.ndarray]]:
    """The readable updates that hold the commonest set of keys."""
    readable = [update for update in updates if not isinstance(update, Unreadable)]
    counts = Counter(map(frozenset, readable))
    usual = max(counts, key=counts.__getitem__, default=None)
    return [update for update in readable if update.keys() == usual]


def are_split(updates: list[dict[str, np.ndarray]]) -> bool:
    """Whether two finite updates are grossly further apart than the tightest half of them are."""
    flat = [[a.ravel() for a in u.values() if a.dtype.kind in "biuf"] for u in updates]
    rows = [torch.from_numpy(np.concatenate([[0.0], *arrays])) for arrays in flat]
    if len(rows := [row for row in rows if row.isfinite().all()]) < 3:
        return False
    table = torch.stack(rows)
    distances = torch.cdist(table, table, compute_mode="donot_use_mm_for_euclid_dist")
    to_half = distances.kthvalue((len(rows) + 1) // 2).values
    return bool(distances.max() > LEAVE_OUT * REACH * to_half.min())


def layout_of(arrays: dict[str, np.ndarray], sent: list[Layout]) -> Layout | None:
    """The smallest record sent that holds each of these keys, in the same shape."""
    for layout in sorted(sent, key=len) if arrays else []:
        if all(key in layout and layout[key].shape == a.shape for key, a in arrays.items()):
            return layout
    return None


@np.errstate(over="ignore")  # what does not fit is left out as infinite
def _in_precision(array: np.ndarray, sent: Sent) -> np.ndarray:
    """Integers stay integers, and so get their median, even where floats were sent."""
    return in_dtype(array, sent) if array.dtype.kind in "fc" else array


def in_dtype(array: np.ndarray, sent: Sent) -> np.ndarray:
    """In the dtype that was sent, unless that would cut off fractions or imaginary parts."""
    dtype = np.sctypeDict.get(sent.dtype, array.dtype)
    return (
        array.astype(dtype, copy=False) if np.can_cast(array.dtype, dtype, "same_kind") else array
    )


def with_usual_metrics(contents: list[RecordDict], weight_key: str) -> list[RecordDict]:
    """Those with finite metrics in the commonest layout, and no negative weight.

    Metric functions expect them so.
    """
    layouts = {}
    for index, content in enumerate(contents):
        records = content.metric_records.items()
        values = {(name, key): np.array(r[key], float) for name, r in records for key in r}
        finite = all(np.isfinite(value).all() for value in values.values())
        negative = any((v < 0).any() for (_, key), v in values.items() if key == weight_key)
        if values and finite and not negative:
            layouts[index] = frozenset((key, value.shape) for key, value in values.items())
    counts = Counter(layouts.values())
    usual = max(counts, key=counts.__getitem__, default=None)
    return [contents[index] for index, layout in layouts.items() if layout == usual]


def median_metrics(replies: list[Message], weight_key: str) -> MetricRecord | None:
    """The median of each metric that a majority reports, finite and in one shape."""
    reports: dict[tuple[str, torch.Size], list[Tensor]] = defaultdict(list)
    for reply in replies:
        records = reply.content.metric_records.values()
        for key, value in {key: r[key] for r in records for key in r}.items():
            values = torch.tensor(value, dtype=torch.float64)
            if key != weight_key and values.isfinite().all():
                reports[key, values.shape].append(values)
    medians: dict[str, Any] = {
        key: median(values, 0).tolist()
        for (key, _), values in reports.items()
        if 2 * len(values) > len(replies)
    }
    return MetricRecord(medians) if medians else None
