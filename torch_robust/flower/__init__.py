"""A Byzantine-robust strategy for Flower's ServerApp. Needs the `flower` extra."""

import copy
import inspect
import warnings
from collections.abc import Collection, Iterable, Iterator, Mapping, Sized
from contextlib import contextmanager
from itertools import chain, compress
from logging import INFO, WARNING
from numbers import Integral, Real
from typing import Any

import numpy as np

from torch_robust._aggregate.api import aggregate_quietly, chosen_aggregator
from torch_robust._aggregate.history import History
from torch_robust._aggregate.leaves import Unreadable
from torch_robust._aggregate.pipeline import (
    Aggregator,
    eps_of,
    pipeline_of,
    require_weighable,
    with_eps,
)
from torch_robust._aggregate.report import Report, slighted
from torch_robust._aggregate.unpack import NoMajorityError
from torch_robust._compat.paths import publish
from torch_robust._inputs.options import check_positive, hostile_rows

try:
    from flwr.app import Array, ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict
    from flwr.common import log
    from flwr.serverapp import Grid
    from flwr.serverapp import strategy as strategies
    from flwr.serverapp.strategy import FedAvg
    from flwr.serverapp.strategy.strategy_utils import aggregate_metricrecords

    from torch_robust.flower._replies import (
        Layout,
        Sent,
        answers_of,
        are_split,
        arrays_of,
        in_dtype,
        layout_of,
        layouts_sent,
        median_metrics,
        with_usual_keys,
        with_usual_metrics,
    )
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        "torch_robust.flower needs Flower; install torch_robust with its [flower] extra"
    ) from error

__all__ = ["RobustStrategy"]

DEFAULT_EPS = 0.1

# These descend from FedAvg, but need each client's own reply and take no average.
_NOT_AVERAGING = (
    strategies.Bulyan,
    strategies.FedMedian,
    strategies.FedTrimmedAvg,
    strategies.FedXgbBagging,
    strategies.FedXgbCyclic,
    strategies.MultiKrum,
    strategies.QFedAvg,
)
_CENTRAL_PRIVACY = (
    strategies.DifferentialPrivacyClientSideAdaptiveClipping,
    strategies.DifferentialPrivacyClientSideFixedClipping,
    strategies.DifferentialPrivacyServerSideAdaptiveClipping,
    strategies.DifferentialPrivacyServerSideFixedClipping,
)


class RobustStrategy(FedAvg):
    """FedAvg, or one of its family, with `aggregate` for the arrays and medians for the metrics.

    By default every reply counts once, whatever `num-examples` it claims. A reply that is
    malformed, or has keys or shapes that it was not sent, is left out and logged. A round
    without a quorum, or without a well-formed majority, is logged and changes nothing.

    Args:
        eps: the fraction of a round's replies that may be hostile.
        aggregator: another rule than the default, such as `MultiKrum(eps)`, as in `aggregate`.
        strategy: such as `FedAdam(...)` or `FedProx(...)`. It samples the nodes and takes the
            server's step, and is given each round's aggregate as if that were the only reply.
        sizes: weigh each node by the size that the server knows for its ID. The mapping is read
            in every round, so it may be filled later. A node that it lacks is left out.
        max_examples: weigh each node by the `num-examples` that it claims, up to this many. A
            node that claims no positive number is left out.
        quorum: in [0, 1). More than this share of the nodes asked must send a well-formed reply.
            By default, over twice the hostile nodes that eps allows among those asked are enough,
            if they are at least two; so is a majority. Where that accepts a minority, the rule
            allows for all of those hostile nodes to be in it.
        history: judge nodes on their recent rounds, by their IDs. False judges each round alone,
            and a `History` is gone on with. Only the default aggregator has one.
        trusted: the IDs of nodes that you vouch for, as in `aggregate`. The collection is read in
            every round, so it may be filled later.
        **kwargs: without `strategy`, FedAvg's options, except those for aggregating metrics.

    Attributes:
        distrusted: maps each round to the IDs of the nodes whose arrays were left out, or had under
            half of their weight.
        history: the `History`, or None. Save its `state_dict` with the model.

    Example:
        In a ServerApp, use it in place of `FedAvg`, or wrap it around the strategy that you have.
        Then call its `start` as usual.

        >>> from flwr.serverapp.strategy import FedAdam
        >>> strategy = RobustStrategy(eps=0.2, min_train_nodes=10)
        >>> strategy = RobustStrategy(eps=0.2, strategy=FedAdam(eta=0.01, min_train_nodes=10))
    """

    def __init__(
        self,
        eps: float = DEFAULT_EPS,
        *,
        aggregator: Aggregator | None = None,
        strategy: FedAvg | None = None,
        sizes: Mapping[int, float] | None = None,
        max_examples: float | None = None,
        quorum: float | None = None,
        history: History | bool = True,
        trusted: Collection[int] | None = None,
        **kwargs: Any,
    ) -> None:
        _check_strategy(strategy, kwargs)
        _check_weighting(sizes, max_examples, kwargs)
        _check_quorum(quorum)
        _check_trusted(trusted)
        super().__init__(**kwargs)
        self.eps, self.aggregator = eps, chosen_aggregator(eps, aggregator)
        self.strategy, self.sizes, self.max_examples = strategy, sizes, max_examples
        if self._weighted:
            require_weighable(self.aggregator, "weights")
        if trusted is not None:
            require_weighable(self.aggregator, "trusted")
        if strategy is not None:
            self.weighted_by_key = strategy.weighted_by_key
        self.quorum, self.history = quorum, _chosen_history(history, self.aggregator)
        self.trusted = trusted
        self.distrusted: dict[int, list[int]] = {}
        # For each task, the latest round, and what each node was sent in it.
        self._asked: dict[str, tuple[int, dict[int, list[Layout]]]] = {}
        self._logged: set[str] = set()

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A strategy that was pickled without some options gets their defaults."""
        defaults: dict[str, Any] = vars(RobustStrategy(aggregator=state["aggregator"]))
        vars(self).update(defaults | state)
        for _, nodes in self._asked.values():
            for layout in chain.from_iterable(nodes.values()):
                # Format 3 noted shapes alone.
                shapes: dict[str, Any] = layout
                layout |= {key: Sent(s, "") for key, s in shapes.items() if type(s) is tuple}

    @property
    def _weighted(self) -> bool:
        return self.sizes is not None or self.max_examples is not None

    def summary(self) -> None:
        log(INFO, "\t├──> Robust aggregation: %s", " ".join(repr(self.aggregator).split()))
        # FedAvg's summary prints this key as what it weights by.
        shown = copy.copy(self.strategy or self)
        if self.sizes is not None:
            shown.weighted_by_key = "sizes that the server knows"
        elif self.max_examples is not None:
            shown.weighted_by_key += f", up to {self.max_examples:g}"
        else:
            shown.weighted_by_key = "nothing; every reply counts once"
        if self.strategy is None:
            FedAvg.summary(shown)
        else:
            shown.summary()

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        configure = self.strategy.configure_train if self.strategy else super().configure_train
        return self._noted("train", server_round, configure(server_round, arrays, config, grid))

    def configure_evaluate(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        configure = (
            self.strategy.configure_evaluate if self.strategy else super().configure_evaluate
        )
        return self._noted("evaluate", server_round, configure(server_round, arrays, config, grid))

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        self._warn_of_central_privacy()
        asked = self._asked_in("train", server_round)
        answers = answers_of(replies, asked)
        arrays = self._aggregate_arrays(server_round, answers, asked) if answers else None
        if arrays is None:
            return None, None
        metrics = median_metrics(answers, self.weighted_by_key)
        if self.strategy is None:
            return arrays, metrics
        reply = self._as_one(answers, metrics)
        reply.content[self.strategy.arrayrecord_key] = arrays
        with self._given_trusted_replies("train_metrics_aggr_fn", server_round, answers):
            return self.strategy.aggregate_train(server_round, [reply])

    def aggregate_evaluate(
        self, server_round: int, replies: Iterable[Message]
    ) -> MetricRecord | None:
        asked = self._asked_in("evaluate", server_round)
        answers = answers_of(replies, asked)
        if not answers or not self._has_quorum(server_round, len(answers), asked):
            return None
        metrics = median_metrics(answers, self.weighted_by_key)
        if self.strategy is None:
            return metrics
        reply = self._as_one(answers, metrics)
        with self._given_trusted_replies("evaluate_metrics_aggr_fn", server_round, answers):
            return self.strategy.aggregate_evaluate(server_round, [reply]) or None

    def _noted(self, task: str, server_round: int, messages: Iterable[Message]) -> list[Message]:
        messages = list(messages)
        layouts = {message.metadata.dst_node_id: layouts_sent(message) for message in messages}
        self._asked[task] = server_round, layouts
        return messages

    def _asked_in(self, task: str, server_round: int) -> dict[int, list[Layout]] | None:
        """None for a round that we did not configure, whose replies are taken as they come."""
        noted_round, layouts = self._asked.get(task, (None, None))
        return layouts if noted_round == server_round else None

    def _hostile(self, asked: Sized) -> int:
        """How many of the nodes asked may be hostile, by our eps or by the aggregator's own."""
        return hostile_rows(max(self.eps, eps_of(self.aggregator)), len(asked))

    def _has_quorum(self, server_round: int, count: int, asked: Sized | None) -> bool:
        if asked is None:
            return True
        if self.quorum is None:
            too_few = min(max(2 * self._hostile(asked), 1), len(asked) / 2)
        else:
            too_few = self.quorum * len(asked)
        if count <= too_few:
            message = (
                "Round %d has no quorum: %d of %d nodes sent a well-formed reply, and it takes %d. "
                "To go ahead with fewer, pass a lower share of the nodes as quorum, such as "
                "RobustStrategy(quorum=0) for any number"
            )
            log(WARNING, message, server_round, count, len(asked), int(too_few) + 1)
        return count > too_few

    def _may_be_outvoted(self, server_round: int, updates: list[Any], asked: Sized) -> bool:
        """Whether a minority's replies are split, where nobody has said how many may be hostile.

        A median is chosen to withstand any minority of the nodes, and these replies may be one.
        """
        if self.eps != DEFAULT_EPS or eps_of(self.aggregator):
            return False
        few = f"{len(updates)} of {len(asked)} nodes sent a well-formed reply"
        remedy = "Pass the share of the nodes that may be hostile as eps, or choose a quorum"
        if split := are_split(updates):
            message = "Round %d changes nothing: only %s, and those lie far apart. %s"
            log(WARNING, message, server_round, few, remedy)
        else:
            self._log_once(f"Only {few}. They agree, so most are taken to be honest. {remedy}")
        return split

    def _log_once(self, message: str) -> bool:
        if first := message not in self._logged:
            self._logged.add(message)
            log(WARNING, "%s", message)
        return first

    def _warn_of_central_privacy(self) -> None:
        """Flower's wrappers do not tell a strategy of themselves, so look among the callers."""
        frame = inspect.currentframe()
        while frame and not (
            frame.f_code.co_name == "aggregate_train"
            and isinstance(frame.f_locals.get("self"), _CENTRAL_PRIVACY)
        ):
            frame = frame.f_back
        message = (
            "central differential privacy does not hold around RobustStrategy: the wrapper's noise "
            "suits a mean, which one client moves by clipping_norm / n, and one client can move a "
            "robust aggregate much further; add the noise on the clients, as LocalDpMod does"
        )
        if frame and self._log_once(message):
            warnings.warn(message, stacklevel=3)

    @contextmanager
    def _given_trusted_replies(
        self, name: str, server_round: int, answers: list[Message]
    ) -> Iterator[None]:
        """The strategy's own metric function sees the trusted nodes, and not our one reply.

        If it fails on those it gets our reply after all, and if it fails again we give the medians.
        """
        function = getattr(self.strategy, name)
        distrusted = self.distrusted.get(server_round, [])

        def on_trusted(ours: list[RecordDict], key: str) -> MetricRecord:
            trusted = [a.content for a in answers if a.metadata.src_node_id not in distrusted]
            for contents in filter(None, [with_usual_metrics(trusted, key), ours]):
                try:
                    return function(contents, key)
                except Exception as error:  # the clients' values can break it in any way
                    failure = f"{name} raised {type(error).__name__}: {error!s:.80}"
                    self._log_once(f"{failure}; the medians stand in for the clients' metrics")
            return aggregate_metricrecords(ours, key)

        if function is not aggregate_metricrecords:
            setattr(self.strategy, name, on_trusted)
        try:
            yield
        finally:
            setattr(self.strategy, name, function)

    def _as_one(self, answers: list[Message], metrics: MetricRecord | None) -> Message:
        """One reply in place of all, whose weighted average is itself."""
        log(INFO, "Passing %d replies as one to %s", len(answers), type(self.strategy).__name__)
        reply = copy.copy(answers[0])
        record = MetricRecord({**(metrics or {}), self.weighted_by_key: 1})
        reply.content = RecordDict({"metrics": record})
        return reply

    def _aggregate_arrays(
        self, server_round: int, answers: list[Message], asked: dict[int, list[Layout]] | None
    ) -> ArrayRecord | None:
        nodes = [reply.metadata.src_node_id for reply in answers]
        self.distrusted[server_round] = nodes
        updates, weights = [], []
        for node, reply in zip(nodes, answers, strict=True):
            weight, sent = self._weight(reply), asked[node] if asked else []
            updates.append(weight if isinstance(weight, Unreadable) else arrays_of(reply, sent))
            weights.append(1.0 if isinstance(weight, Unreadable) else weight)
            if isinstance(update := updates[-1], Unreadable):
                self._log_once(f"Node {node} was left out: {update.reason}")
        good, eps, aggregator = with_usual_keys(updates), self.eps, self.aggregator
        if not self._has_quorum(server_round, len(good), asked):
            return None
        if asked and self.quorum is None and 2 * len(good) <= len(asked):
            # The default quorum accepts a minority, and all the hostile nodes may be in it.
            if self._may_be_outvoted(server_round, good, asked):
                return None
            eps = self._hostile(asked) / len(good)
            aggregator = with_eps(aggregator, eps)
        try:
            fit, faults, advice = aggregate_quietly(
                updates,
                eps,
                aggregator,
                weights if self._weighted else None,
                history=self.history,
                ids=None if self.history is None and self.trusted is None else nodes,
                trusted=self.trusted,
            )
        except NoMajorityError as error:
            message = "Round %d changes nothing (workers are nodes %s): %s"
            log(WARNING, message, server_round, nodes, error)
            return None
        for worker, fault in faults.items():
            self._log_once(f"Node {nodes[worker]} was left out: {fault}")
        for message in advice:
            self._log_once(message)
        inliers = fit.inliers.tolist()
        given = None if fit.weights is None else fit.weights.numpy()
        low = slighted(fit.inliers.numpy(), given, np.array(weights))
        self.distrusted[server_round] = list(compress(nodes, low))
        arrays = {key: value.numpy() for key, value in fit.update.items()}
        if asked and (layout := layout_of(arrays, asked[nodes[inliers.index(True)]])):
            arrays = {key: in_dtype(array, layout[key]) for key, array in arrays.items()}
        return ArrayRecord({key: Array(array) for key, array in arrays.items()})

    def report(self) -> Report:
        """Tell how each node has lately been treated, and why, as `History.report` does."""
        if self.history is None:
            raise ValueError("a report needs a history and the default aggregator")
        return self.history.report()

    def _weight(self, reply: Message) -> float | Unreadable:
        node, key = reply.metadata.src_node_id, self.weighted_by_key
        if self.sizes is not None:
            if node not in self.sizes:
                return Unreadable("sizes has no entry for it")
            return check_positive(self.sizes[node], f"sizes[{node}]")
        if self.max_examples is None:
            return 1.0
        claims = [record[key] for record in reply.content.metric_records.values() if key in record]
        if len(claims) != 1 or isinstance(claims[0], list) or not claims[0] > 0:
            return Unreadable(f"its {key!r} must be one positive number, got {claims!r:.80}")
        return float(min(claims[0], self.max_examples))


def _check_strategy(strategy: FedAvg | None, options: dict[str, Any]) -> None:
    if refused := sorted({"train_metrics_aggr_fn", "evaluate_metrics_aggr_fn"} & options.keys()):
        raise TypeError(
            f"RobustStrategy takes the medians of metrics itself, got {refused}; give your own "
            "function to strategy=FedAvg(...)"
        )
    if strategy is None:
        return
    if not isinstance(strategy, FedAvg) or isinstance(strategy, (*_NOT_AVERAGING, RobustStrategy)):
        raise TypeError(
            "strategy must be an instance that starts from FedAvg's average, such as FedAdam() or "
            f"FedProx(), got {strategy!r}"
        )
    if options:
        raise TypeError(f"FedAvg's options must be given to strategy itself, got {sorted(options)}")


def _check_weighting(
    sizes: Mapping[int, float] | None, max_examples: float | None, options: dict[str, Any]
) -> None:
    if sizes is not None and max_examples is not None:
        raise ValueError("at most one of sizes and max_examples may be given, got both")
    if max_examples is not None:
        check_positive(max_examples, "max_examples")
    elif "weighted_by_key" in options:
        raise TypeError("weighted_by_key needs max_examples, since a client may claim any number")
    if sizes is not None and not isinstance(sizes, Mapping):
        raise TypeError(f"sizes must map node IDs to sizes, got a {type(sizes).__name__}")
    for node, size in (sizes or {}).items():
        if not isinstance(node, Integral):
            raise TypeError(f"sizes must have node IDs as keys, which are integers, got {node!r}")
        check_positive(size, f"sizes[{node}]")


def _check_quorum(quorum: float | None) -> None:
    if quorum is None:
        return
    if isinstance(quorum, bool) or not isinstance(quorum, Real) or not 0 <= quorum < 1:
        raise ValueError(f"quorum must be a number in [0, 1), got {quorum!r}")


def _check_trusted(trusted: Collection[int] | None) -> None:
    if trusted is not None and not (
        isinstance(trusted, Collection) and all(isinstance(node, Integral) for node in trusted)
    ):
        raise TypeError(f"trusted must be a collection of node IDs, got {trusted!r:.80}")


def _chosen_history(history: History | bool, aggregator: Aggregator) -> History | None:
    remembers = pipeline_of(aggregator).by_consensus
    if isinstance(history, bool):
        return History() if history and remembers else None
    if not isinstance(history, History):
        raise TypeError(f"history must be True, False or a History, got {history!r:.80}")
    if not remembers:
        raise ValueError(f"with a History, aggregator must be the default, got {aggregator!r}")
    return history


publish(__name__, Sent)
