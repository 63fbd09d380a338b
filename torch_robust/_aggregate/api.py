"""`aggregate` and `ConsensusMean`: check the call, unpack the updates, and run the round."""

import warnings
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torch_robust._aggregate.consensus import ConsensusRule
from torch_robust._aggregate.history import History, checked_ids
from torch_robust._aggregate.leaves import Path
from torch_robust._aggregate.pipeline import Aggregator, Pipeline, pipeline_of, require_weighable
from torch_robust._aggregate.round import Outcome, run_round
from torch_robust._aggregate.slots import Id, Round, Slot, Workers
from torch_robust._aggregate.unpack import (
    NOT_FINITE,
    Faults,
    Lineup,
    line_up,
    received,
    repacked,
    round_of,
    sort_out_non_finite,
)
from torch_robust._backend.gram import require_room_for_gram, to_host
from torch_robust._backend.operators import refuse_backward, uncompiled
from torch_robust._inputs.messages import require_finite_majority
from torch_robust._inputs.options import check_eps, hostile_rows
from torch_robust._inputs.tensors import Data, as_samples, to_tensor


class AggregateFit(NamedTuple):
    """What `fit_aggregate` returns: the combined update, and how much each worker counted.

    Attributes:
        update: the result, in the structure and dtypes of one worker's update.
        inliers: one boolean for each worker, on the CPU. It is False for a worker who was left
            out, because its update was malformed or got no weight.
        weights: each worker's coefficient in the result, on the CPU. A worker may have had less
            in single tensors where it was far from the rest. It is None if the aggregator has no
            weights, as with `CoordinateMedian` or a function of your own.

    Example:
        >>> from torch_robust import fit_aggregate
        >>> updates = torch.tensor([[1.0], [2.0], [3.0], [1e6]])
        >>> update, inliers, weights = fit_aggregate(updates, eps=0.25)
        >>> update, inliers
        (tensor([2.]), tensor([ True,  True,  True, False]))
    """

    update: Any
    inliers: Tensor
    weights: Tensor | None


class ConsensusMean(ConsensusRule):
    r"""A weighted mean of a few long rows, which discounts rows that leave the others together.

    This is the default rule of `aggregate`, as a module. It maps `(*batch, n, d)` to `(*batch, d)`,
    where each of the n rows is one worker's update:

    .. math:: \hat\mu = \sum_{i=1}^n w_i x_i, \qquad w_i \ge 0, \quad \sum_{i=1}^n w_i = 1

    The weights start equal, and depend on the distances between the rows. A row loses weight if:

    - it is far from the rest, alone or in a group;
    - it shares an offset with a few rows, in a direction in which the others do not differ;
    - the part of it that no other row explains is several times the usual size;
    - it is nearly a copy of other rows, which then weigh as one.

    An honest worker with unusual data mostly passes these tests, and long independent rows get
    their plain mean. Rows with NaN or infinity are left out. A row of zeros is not tested, unless
    it is far from all the rest.

    Let :math:`f = \lceil \varepsilon n \rceil` rows be arbitrary. If the others have the mean
    :math:`m`, and the root mean squared distance :math:`s` from it, then

    .. math:: \lVert \hat\mu - m \rVert \le 5.25 \, s \sqrt{\frac{f}{n - 2 f}}

    It builds an n x n matrix, and reads it on the CPU. So it does not run under `torch.vmap`, and
    its backward raises an error. With fewer than two columns for each row, it weighs the rows as
    `TrainingMean` does.

    Args:
        eps: the share of the finite rows that may be faulty or hostile, in [0, 0.5).

    Example:
        >>> x = torch.randn(10, 1000)
        >>> x[:2] += 5
        >>> torch.allclose(ConsensusMean(eps=0.2)(x), x[2:].mean(0), atol=1e-6)
        True
    """

    @uncompiled
    def forward(self, x: Data) -> Tensor:
        x, scalars = as_samples(x)
        *batch, n, d = x.shape
        require_room_for_gram(n)
        pipeline, workers = Pipeline([], self), Workers.numbered(np.ones(n))
        result, failed = x.new_empty(*batch, d), np.zeros(batch, bool)
        for item in np.ndindex(*batch) if d else ():
            slot = Slot(list(x.detach()[item]), torch.Size([d]), x.dtype, x.device)
            if results := run_round(pipeline, Round([slot], workers)).results:
                result[item] = results[0]
            failed[item] = not results
        require_finite_majority(torch.from_numpy(failed))
        if x.requires_grad:
            reason = "ConsensusMean has no gradient; use SmoothedMedianMean, or detach x"
            result = refuse_backward(x, result, reason)
        return result[..., 0] if scalars else result


@lru_cache
def _default_pipeline(eps: float) -> Pipeline:
    """To make a module in each call would take a twentieth of a small round."""
    return Pipeline([], ConsensusMean(eps))


def chosen_aggregator(
    eps: float, aggregator: Aggregator | Sequence[nn.Module] | None
) -> Aggregator:
    check_eps(eps)
    if aggregator is None:
        return ConsensusMean(eps)
    if isinstance(aggregator, Sequence | nn.ModuleList):
        if len(aggregator) and all(isinstance(stage, nn.Module) for stage in aggregator):
            return nn.Sequential(*aggregator)
    elif callable(aggregator) and not isinstance(aggregator, type):
        return aggregator
    raise TypeError(
        "aggregator must be a module instance, a sequence of them, or a function from (n, d) to "
        f"(d,), got {aggregator!r}"
    )


def _sizes(weights: Data | None, n: int) -> np.ndarray:
    if weights is None:
        return np.ones(n)
    sizes = to_host(to_tensor(weights, "weights").detach())
    if sizes.shape != (n,):
        raise ValueError(f"weights must have shape ({n},), one for each worker, got {sizes.shape}")
    if not (valid := np.isfinite(sizes) & (sizes >= 0)).all():
        worker = valid.argmin()
        raise ValueError(
            f"weights must be finite and not negative, got {sizes[worker]} for worker {worker}"
        )
    if not sizes.any():
        raise ValueError("weights must have a positive entry, got only zeros")
    return sizes / sizes.max()


def _check_history(
    history: History | None, named: bool, pipeline: Pipeline, aggregator: object
) -> None:
    if history is None:
        if named:
            raise ValueError("ids name the workers in a history, so history must be given too")
    elif not isinstance(history, History):
        raise TypeError(f"history must be a History instance or None, got {history!r:.80}")
    elif not pipeline.by_consensus:
        raise ValueError(f"with a history, aggregator must be the default, got {aggregator!r}")


def _workers(
    n: int, weights: Data | None, ids: Iterable[Id] | None, trusted: Iterable[Id] | None
) -> Workers:
    names = checked_ids(range(n) if ids is None else ids, "ids")
    if len(names) != n:
        raise ValueError(f"ids must hold one id for each of {n} workers, got {len(names)}")
    vouched = set(() if trusted is None else checked_ids(trusted, "trusted"))
    if ids is None and not vouched <= set(names):  # one with an id may be away in this round
        raise ValueError(f"without ids, trusted must hold positions under {n}, got {vouched}")
    return Workers.numbered(_sizes(weights, n), names, vouched)


def _averaged(
    pipeline: Pipeline,
    lineup: Lineup,
    workers: Workers,
    history: History | None,
    faults: Faults,
    masks: dict[Path, Tensor],
) -> tuple[dict[Path, Tensor], Outcome]:
    """The floating-point tensors' results. Adds the workers who are not finite to `faults`."""
    columns = lineup.to_average(masks)
    updates = round_of(columns, workers.of(lineup.workers))
    outcome = run_round(pipeline, updates, history)
    found = sort_out_non_finite(list(columns), updates, outcome.finite, faults)
    if outcome.results is None:  # no majority was finite, but only because of the masks `found`
        return _averaged(pipeline, lineup.without(faults), workers, history, faults, masks | found)
    return masks | dict(zip(columns, outcome.results, strict=True)), outcome


@uncompiled
def aggregate_quietly(
    updates: Iterable[Any],
    eps: float,
    aggregator: Aggregator | Sequence[nn.Module] | None,
    weights: Data | None,
    history: History | None,
    ids: Iterable[Id] | None,
    trusted: Iterable[Id] | None,
) -> tuple[AggregateFit, Faults, list[str]]:
    """`fit_aggregate`, with what it would warn of returned: each worker's fault, and the rest."""
    if aggregator is None:
        aggregator = (pipeline := _default_pipeline(check_eps(eps))).last
    else:
        pipeline = pipeline_of(aggregator := chosen_aggregator(eps, aggregator))
    _check_history(history, ids is not None and trusted is None, pipeline, aggregator)
    for option, value in {"weights": weights, "trusted": trusted}.items():
        if value is not None:
            require_weighable(aggregator, option)
    if pipeline.compares_rows and isinstance(updates, Tensor | np.ndarray):
        require_room_for_gram(
            updates.shape[0] if updates.ndim else 0
        )  # before walking through the rows
    sent, faults = received(updates)
    workers = _workers(len(sent) + len(faults), weights, ids, trusted)
    if history is not None and ids is None:
        history._use_positions(len(workers.ids))

    for absent in (workers.sizes == 0).nonzero()[0].tolist():
        del (sent if absent in sent else faults)[absent]
    with torch.no_grad():
        lineup = line_up(sent, faults, hostile_rows(eps, workers.total))
        floats, outcome = _averaged(pipeline, lineup, workers, history, faults, masks={})
        update = repacked(lineup.without(faults), floats)
    advice = list(outcome.advice)
    if pipeline.eps and workers.total - len(faults) == 2:
        advice = [
            f"eps={pipeline.eps:g} gives no protection with two workers, since neither can outvote "
            "the other; use three or more, or pass eps=0"
        ]
    if not isinstance(updates, Tensor | np.ndarray) and lineup.is_one_buffer:
        advice = [
            "all the updates are one piece of memory, so the result is the last of them. That "
            "happens to p.grad after zero_grad(set_to_none=False), and to a state_dict; clone each "
            "update as you collect it"
        ]
    found = None if outcome.weights is None else torch.from_numpy(outcome.weights)
    return AggregateFit(update, torch.from_numpy(outcome.inliers), found), faults, advice


def _warn(faults: Faults, advice: list[str], history: History | None) -> None:
    """Python shows each message once. A history also spares the same cause in other workers."""
    causes = {message: message for message in advice}
    for worker, fault in sorted(faults.items()):
        cause = NOT_FINITE if fault.endswith(NOT_FINITE) else "malformed"
        causes[f"worker {worker} was left out: {fault}"] = cause
    for message, cause in causes.items():
        if history is None or cause not in history._warned:
            warnings.warn(message, stacklevel=3)
        if history is not None:
            history._warned.add(cause)


def fit_aggregate(
    updates: Iterable[Any],
    eps: float = 0.1,
    *,
    aggregator: Aggregator | Sequence[nn.Module] | None = None,
    weights: Data | None = None,
    history: History | None = None,
    ids: Iterable[Id] | None = None,
    trusted: Iterable[Id] | None = None,
) -> AggregateFit:
    """`aggregate`, together with which workers were kept and how much each one counted.

    Args:
        updates, eps, aggregator, weights, history, ids, trusted: as in `aggregate`.

    Returns:
        An `AggregateFit`, which is the named tuple `(update, inliers, weights)`.

    Raises:
        ValueError: if no majority of the updates is finite and shares one structure.

    Example:
        >>> fit_aggregate(torch.tensor([[1.0], [2.0], [3.0], [1e6]]), eps=0.25).inliers
        tensor([ True,  True,  True, False])
    """
    fit, faults, notes = aggregate_quietly(updates, eps, aggregator, weights, history, ids, trusted)
    _warn(faults, notes, history)
    return fit


def aggregate(
    updates: Iterable[Any],
    eps: float = 0.1,
    *,
    aggregator: Aggregator | Sequence[nn.Module] | None = None,
    weights: Data | None = None,
    history: History | None = None,
    ids: Iterable[Id] | None = None,
    trusted: Iterable[Id] | None = None,
) -> Any:
    r"""Combine the workers' updates into one, when some of the workers may be faulty or hostile.

    Use it in place of averaging gradients or model weights. By default the result is a weighted
    mean of the :math:`n` updates :math:`x_i`:

    .. math:: \hat\mu = \sum_{i=1}^n w_i x_i, \qquad w_i \ge 0, \quad \sum_{i=1}^n w_i = 1

    Workers that agree with the rest get equal weights, and `ConsensusMean` lists the ways to lose
    weight. Each tensor is also checked on its own: a worker that is far from the rest in one tensor
    has less weight there, and is left out altogether if it is very far.

    Integer tensors get their median, and None counts as zeros. A worker that sends NaN, infinity,
    or other keys or shapes than the majority is left out with a warning.

    Args:
        updates: an `(n, d)` tensor, or one update for each worker. An update is a tensor, or lists
            and dicts of tensors, such as gradients, `model.parameters()` or a state dict. What an
            iterator yields is copied as it arrives.
        eps: the share of the workers that may be faulty or hostile, in [0, 0.5). It counts
            workers, whatever their `weights`. An `aggregator` that you pass has its own.
        aggregator: the rule that combines the updates, by default `ConsensusMean(eps)`. Pass one
            of our modules, or a list of them to apply in turn. Any other function from `(n, d)` to
            `(d,)` works too, and is given a copy of the updates as one matrix.
        weights: each worker's size, such as its number of examples. Take them from a source that
            you trust, and not from the workers. With `eps=0` the result is the weighted average.
        history: a `History` that you pass in every round of a run, so that workers are judged on
            their recent rounds. Use one in any training loop. It needs the default aggregator.
        ids: a distinct integer or string for each worker, by which the history knows it. Pass them
            if workers are sampled, or come and go. By default they are known by position.
        trusted: the ids of workers that you vouch for, or their positions if you pass no `ids`.
            They keep their full weight however unlike the rest they are, unless they are malformed
            or not finite.

    Returns:
        One update, in the structure and dtypes of a worker's. It carries no gradient.

    Raises:
        ValueError: if no majority of the updates is finite and shares one structure.

    Example:
        >>> updates = [{"w": torch.tensor([v, 2 * v])} for v in (1.0, 2.0, 3.0, -1e6)]
        >>> aggregate(updates, eps=0.25)
        {'w': tensor([2., 4.])}
    """
    fit, faults, notes = aggregate_quietly(updates, eps, aggregator, weights, history, ids, trusted)
    _warn(faults, notes, history)
    return fit.update
