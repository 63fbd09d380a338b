"""Errors and warnings about a sample's rows and columns. Warnings point at the user's own line."""

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

import torch
from torch import Tensor

from torch_robust._backend.devices import known_true

LIBRARIES = tuple(
    f"{folder}{os.sep}" for folder in (Path(__file__).parents[1], Path(torch.__file__).parent)
)
LOST_SHARE = 0.1  # of the rows; the default warns if it leaves out more for being incomplete
NAMED = 10  # columns in one warning
EMPTY_REMEDY = "; pass empty= as the value for a set without usable rows, or whose weights are 0"
type Names = tuple[str, ...]
_GROUPS: ContextVar[Tensor | None] = ContextVar("groups", default=None)


def warn_caller(message: str) -> None:
    """Warn at the user's own line, through however many of our functions and torch's."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(LIBRARIES):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


@contextmanager
def numbered_as(groups: Tensor) -> Iterator[None]:
    """Within it, messages take the last batch dimension to hold these `groups`."""
    token = _GROUPS.set(groups)
    try:
        yield
    finally:
        _GROUPS.reset(token)


def first_index(flags: Tensor) -> str:
    """Where the first flag is set, for a message about a batch."""
    if not flags.dim():
        return ""
    *outer, last = flags.nonzero()[0].tolist()
    groups = _GROUPS.get()
    return f" (first at index {(*outer, last if groups is None else int(groups[last]))})"


def require_finite_majority(failed: Tensor, remedy: str = "") -> None:
    if known_true(failed):
        raise ValueError(
            "x must have a finite majority, but half or more of its rows are "
            f"non-finite (NaN or inf){first_index(failed)}{remedy}"
        )


def require_real_rows(mask: Tensor | None, remedy: str = "") -> None:
    if mask is not None and known_true(empty := ~mask.any(-1)):
        raise ValueError(
            f"mask must mark at least one row as real, got none{first_index(empty)}{remedy}"
        )


def partly_filled(x: Tensor) -> Tensor:
    """The rows that only lack some of their cells."""
    holes = x.isnan()
    return holes.any(-1) & ~holes.all(-1) & ~x.isinf().any(-1)


def warn_of_dropped_rows(x: Tensor, mask: Tensor | None, kept: Tensor) -> None:
    """Warn if partly filled rows are many. x is only read if that many rows were not `kept`."""
    size = x.shape[-2] if mask is None else mask.sum(-1)
    if not known_true(size - kept.sum(-1) > LOST_SHARE * size):
        return
    partial = partly_filled(x)
    lost = (partial if mask is None else partial & mask).sum(-1)
    if known_true(many := lost > LOST_SHARE * size):
        warn_caller(
            f"{int(lost[many][0])} of {int((size + 0 * lost)[many][0])} rows of x were left out "
            f"for their missing cells{first_index(many)}; pass missing='cells' to use the values "
            "that they have, or missing='rows' to leave them out without this warning"
        )


def warn_of_columns(flags: Tensor, names: Names | None, message: str) -> None:
    """Put the flagged columns, `(*batch, d)`, into the `message`; by position without `names`."""
    if not known_true(flags):
        return
    items = flags.any(-1)
    columns = flags[items][0].nonzero()[:, 0].tolist()
    listed = ", ".join(repr(names[i] if names else i) for i in columns[:NAMED])
    more = f" and {len(columns) - NAMED} more" if len(columns) > NAMED else ""
    warn_caller(
        message.format(f"column{'s' * (len(columns) > 1)} {listed}{more}{first_index(items)}")
    )


def warn_of_empty_columns(empty: Tensor, names: Names | None) -> None:
    warn_of_columns(empty, names, "x has no usable values in {}, so the result is NaN there")
