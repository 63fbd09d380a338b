"""Carry a subsample's verdict over to other rows. No gradients.

Every profile that the solver looked at gets a fence at each end, and a row is suspect if it is
beyond any. Tensors here lead with a batch of one.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_robust._backend.devices import readable
from torch_robust._backend.sorting import descending_order
from torch_robust._filter.apart import FAR
from torch_robust._filter.budget import count
from torch_robust._filter.cloud import lengths_of, weights_of
from torch_robust._filter.frame import Frame
from torch_robust._filter.steps import Choice, View


class Fences(NamedTuple):
    """For each of a view's profiles, `(1, k, 1)`."""

    lower: Tensor
    upper: Tensor
    least: Tensor  # of the subsample's kept values
    greatest: Tensor
    judges: Tensor  # (1, 1), whether the view counts

    @staticmethod
    def around(view: View, kept: Tensor) -> "Fences":
        """Twice as far out as the kept values, and in discrete data at least a far way beyond."""
        mean = view.values @ weights_of(kept, view.values)
        present = view.values.where(kept[:, None], mean)
        least, greatest = present.amin(-1, keepdim=True), present.amax(-1, keepdim=True)
        far = FAR * view.least_spread
        lower, upper = (
            least - (mean - least).maximum(far),
            greatest + (greatest - mean).maximum(far),
        )
        judges = math.prod(view.needed, start=torch.ones_like(kept[:, :1]))
        return Fences(lower, upper, least, greatest, judges)

    def excluding(self, values: Tensor) -> "Fences":
        """Drawn in to half way between the kept values and the next of these, but for NaN."""
        below = values.where(values < self.least, -math.inf).amax(-1, keepdim=True)
        above = values.where(values > self.greatest, math.inf).amin(-1, keepdim=True)
        return self._replace(
            lower=self.lower.maximum((self.least + below) / 2),
            upper=self.upper.minimum((self.greatest + above) / 2),
        )

    def overshoot(self, values: Tensor) -> Tensor:
        """`(1, n)`: above 1 for each row that is beyond some fence."""
        half_width = (self.upper - self.lower) / 2
        middle = (self.lower + half_width).where(half_width < math.inf, 0)
        scores = torch.addcdiv(-middle / half_width, values, half_width)
        return scores.abs_().amax(1).where(self.judges, 0)


class Fenced(NamedTuple):
    """A long sample after the fences. Its masks are of this rank's rows."""

    choice: Choice
    usable: Tensor  # (1, n)
    remote: Tensor  # (1, n)
    hostile: Tensor  # (1, 1), among all ranks' rows
    tame: Tensor  # whether none of this rank's rows is huge or NaN
    subsample: Frame
    picks: Tensor  # as from `drawn_rows`


def overshoot_of(fences: list[Fences], profiles: list[Tensor]) -> Tensor:
    """The worst over all the views, and inf for a row that overflowed."""
    each = [fence.overshoot(values) for fence, values in zip(fences, profiles, strict=True)]
    return torch.stack(each).amax(0).nan_to_num(math.inf, math.inf)


def fences_of(views: list[View], kept: Tensor, dropped: Tensor) -> list[Fences]:
    """A dropped row that is beyond some outer fences draws in only those."""
    outer = [Fences.around(view, kept) for view in views]
    most = int(count(dropped)) + 1 if readable(dropped) else None
    rows = descending_order(dropped.byte())[0, :most]
    profiles = [view.values[..., rows] for view in views]
    near = dropped[:, rows] & (overshoot_of(outer, profiles) <= 1)
    return [
        fence.excluding(
            values.where(near | (values < fence.lower) | (values > fence.upper), math.nan)
        )
        for fence, values in zip(outer, profiles, strict=True)
    ]


def plain_views(frame: Frame) -> list[View]:
    """The rows' lengths, and their columns, of which those that mostly tie judge nothing."""
    least_spread = frame.least_spread
    if frame.columns > 1:
        judges = frame.surely_untied(frame.bulk).mT > frame.hostile[:, None]
        least_spread = torch.zeros_like(least_spread).where(judges, math.inf)
    lengths = View(lengths_of(frame.points), lengths_of, frame.least_spread)
    return [lengths, View(frame.points.mT, lambda points: points.mT, least_spread)]


def spare(overshoot: Tensor, picks: Tensor, kept: Tensor) -> Tensor:
    """Zero it for the `kept` rows of the subsample, which were judged without their own pull."""
    cap = torch.where(kept & (picks >= 0), 0, math.inf).to(overshoot.dtype)
    return overshoot.scatter_reduce_(-1, picks.clamp(min=0)[None], cap, "amin")
