"""Run an aggregator on gradients of which each rank holds only some columns."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor, nn

from torch_robust._aggregate.api import chosen_aggregator
from torch_robust._aggregate.history import History
from torch_robust._aggregate.pipeline import Aggregator, Stacked, pipeline_of
from torch_robust._aggregate.report import slighted
from torch_robust._aggregate.round import run_round
from torch_robust._aggregate.slots import Round, Slot, Workers
from torch_robust._backend.ranks import Ranks
from torch_robust._modules.clipping import CenteredClip
from torch_robust.distributed._exchange import Span
from torch_robust.distributed._ranks import GroupRanks


class Shard(NamedTuple):
    """Some columns of every rank's gradient, and the tensors that they belong to."""

    rows: Tensor
    spans: list[Span]  # columns outside them are padding


class _Part(NamedTuple):
    """One span of a shard, and where its aggregate goes."""

    rows: Tensor
    result: Tensor
    span: Span


class RankVerdict(NamedTuple):
    """What became of each rank's gradient, or of one unit's part of it."""

    inliers: Tensor
    weights: Tensor | None
    blamed: Tensor  # left out, or given under half of its weight, for what it sent
    non_finite: Tensor
    size: int  # the number of values judged
    element_radius: float | None = None  # how far apart the ranks were in a typical element
    advice: Sequence[str] = ()  # warnings for the user


def sharded_aggregator(eps: float, aggregator: Aggregator | None) -> Aggregator:
    aggregator = chosen_aggregator(eps, aggregator)
    if isinstance(aggregator, nn.Module) and any(
        isinstance(stage, CenteredClip) for stage in aggregator.modules()
    ):
        raise ValueError(
            "aggregator must not be CenteredClip, which keeps a whole gradient from step to step "
            "while no rank holds one; use the default, which has a history of its own"
        )
    if isinstance(pipeline_of(aggregator).last, Stacked):
        raise ValueError(
            "aggregator must be one of torch_robust's modules, without method='minimax', or an "
            f"nn.Sequential of them, since no rank holds all gradients; got {aggregator!r}"
        )
    return aggregator


def judge_shards(
    aggregator: Aggregator,
    shards: Sequence[Shard],
    groups: Sequence[dist.ProcessGroup],
    voters: list[int],
    *,
    history: History | None,
    trusted: Sequence[int],
    element_radius: float | None,
    all_finite: bool,
) -> tuple[list[Tensor], RankVerdict]:
    """Each shard's aggregate over the rows `voters`.

    It is NaN unless most voters are finite, or with `all_finite` unless all are. `element_radius`,
    from other verdicts, sets the limit if most voters touched none of this.
    """
    first = shards[0].rows
    ranks, world = GroupRanks(groups, first.device), len(first)
    results = [rows.new_zeros(rows.shape[1:]) for rows, _ in shards]
    parts = [
        _Part(rows[:, span.start : span.stop], result[span.start : span.stop], span)
        for (rows, spans), result in zip(shards, results, strict=True)
        for span in spans
    ]
    judged = [part for part in parts if not part.span.label.exempt]
    voting, shapes = np.isin(np.arange(world), voters), [part.span.shape for part in judged]
    updates = Round(
        slots=[_slot(part, voters) for part in judged],
        workers=Workers.numbered(1.0 * voting, trusted=trusted).of(voters),
        keys={part.span.label.name: math.prod(part.span.shape) for part in judged},
        ranks=ranks,
        shapes=shapes,
        element_radius=element_radius,
    )
    outcome = run_round(pipeline_of(aggregator), updates, history)
    finite = torch.from_numpy(outcome.finite.all(0))
    if exempt := [part for part in parts if part.span.label.exempt]:
        finite[voters] &= _average(exempt, ranks, voters)
    void = outcome.results is None or (all_finite and not finite.all())
    if void:
        for result in results:
            result.fill_(torch.nan)
    elif outcome.results:
        torch._foreach_copy_([part.result for part in judged], outcome.results)
    return results, RankVerdict(
        inliers=torch.from_numpy(outcome.inliers & (not void)),
        weights=None if void or outcome.weights is None else torch.from_numpy(outcome.weights),
        blamed=torch.from_numpy(
            voting & slighted(outcome.inliers, outcome.weights, voting) & (not void)
        ),
        non_finite=~finite,
        size=sum(map(math.prod, shapes)),
        element_radius=outcome.element_radius,
        advice=outcome.advice,
    )


def _slot(part: _Part, voters: list[int]) -> Slot:
    rows, result, _ = part
    # With many ranks, most of a bucket's parts are empty, and not worth a view for each.
    tensors = [rows[voter] for voter in voters] if len(result) else [result] * len(voters)
    return Slot(tensors, result.shape, result.dtype, result.device)


def _average(parts: list[_Part], ranks: Ranks, voters: list[int]) -> Tensor:
    """Fill in the voters' plain mean, in which a tensor that is not finite counts as zeros.

    Returns which voters had no such tensor.
    """
    faults = torch.stack([~part.rows.isfinite().all(1) for part in parts])
    finite = ranks.total(faults.double().cpu()) == 0
    for part, usable in zip(parts, finite.tolist(), strict=True):
        rows = part.rows[[voter for voter in voters if usable[voter]]]
        part.result.copy_(rows.div_(len(voters)).sum(0))
    return finite.all(0)[voters]
