import math
import pickle
import re

import numpy as np
import pytest
import torch
from flwr.app import (
    Array,
    ArrayRecord,
    ConfigRecord,
    Error,
    Message,
    Metadata,
    MetricRecord,
    RecordDict,
)
from flwr.serverapp import strategy as strategies
from flwr.supercore.task_identity import TaskIdentity
from helpers import Medoid, run_example

import torch_robust as tr
from torch_robust import History, TrimmedMean, aggregate
from torch_robust.flower import RobustStrategy

ROWS = np.random.default_rng(0).standard_normal((5, 40)).astype(np.float32)


def reply(node, arrays=None, error=None, **metrics):
    metadata = Metadata(1, str(node), node, 1, "sent", "", 0, 60, "train")
    if error:
        return Message(error=Error(0, error), metadata=metadata)
    content = RecordDict({"metrics": MetricRecord(metrics)})
    if arrays is not None:
        content["arrays"] = ArrayRecord(arrays)
    return Message(content=content, metadata=metadata)


def arrays(weights, count=7):
    return {"w": Array(weights), "count": Array(np.asarray(count))}


def honest():
    return [reply(10 + i, arrays(row), loss=float(i)) for i, row in enumerate(ROWS)]


@pytest.mark.parametrize(
    "bad",
    [
        arrays(ROWS[0] + 1e3, count=-(10**15)),
        arrays(ROWS[0] * math.nan),
        arrays(ROWS),
        arrays(np.array(["text"])),
        {"other": Array(ROWS[0])},
        arrays(ROWS[0]) | {"w": Array("float32", (40,), "numpy.ndarray", b"not an array")},
        arrays(ROWS[0]) | {"w": Array("float32", (40,), "unknown", b"")},
        None,
    ],
)
def test_a_hostile_or_malformed_reply_is_left_out(bad):
    strategy = RobustStrategy(0.15)
    replies = [reply(2, bad, loss=math.nan, **{"num-examples": 10**9}), reply(3, error="down")]
    result, metrics = strategy.aggregate_train(1, iter(replies + honest()))
    np.testing.assert_allclose(result["w"].numpy(), ROWS.mean(0), atol=1e-6)
    assert result["count"].numpy() == 7 and result["count"].numpy().dtype == np.int64
    assert dict(metrics) == {"loss": 2.0} and strategy.distrusted == {1: [2]}


@pytest.mark.parametrize("history", [False, True])
def test_a_trusted_node_keeps_its_weight(history):
    strategy = RobustStrategy(0.15, history=history, trusted=(trusted := set()))
    replies = [reply(2, arrays(ROWS[0] + 60)), *honest()]
    strategy.aggregate_train(1, replies)
    trusted.add(2)
    result, _ = strategy.aggregate_train(2, replies)
    np.testing.assert_allclose(result["w"].numpy(), (ROWS.sum(0) + ROWS[0] + 60) / 6, rtol=1e-5)
    assert strategy.distrusted == {1: [2], 2: []}
    with pytest.raises(TypeError, match="trusted must be a collection of node IDs, got 2"):
        RobustStrategy(trusted=2)


def test_claimed_examples_change_nothing():
    replies = [reply(i + 2, arrays(row), **{"num-examples": 100**i}) for i, row in enumerate(ROWS)]
    result, _ = RobustStrategy(0).aggregate_train(1, replies)
    np.testing.assert_allclose(result["w"].numpy(), ROWS.mean(0), atol=1e-6)
    with pytest.raises(TypeError, match="weighted_by_key"):
        RobustStrategy(weighted_by_key="size")


def test_a_round_without_a_majority_changes_nothing(caplog):
    strategy = RobustStrategy()
    assert strategy.aggregate_train(1, []) == (None, None)
    assert strategy.aggregate_train(2, [reply(2, arrays(ROWS)), reply(3)]) == (None, None)
    assert "Round 2 changes nothing" in caplog.text


def test_evaluation_takes_medians_of_what_a_majority_reports():
    replies = [reply(2, loss=[1.0, 2.0], extra=5), reply(3, loss=1e9), *honest()]
    assert dict(RobustStrategy().aggregate_evaluate(1, replies)) == {"loss": 2.5}


def test_a_real_flower_federation():
    output = run_example("flower/run.py", "--rounds", "1")
    assert "distrusted in each round: [1]" in output
    assert float(re.search(r"Final accuracy: (\S+)", output)[1]) > 0.8


def test_a_rule_alone_works_in_the_strategy():
    result, _ = RobustStrategy(aggregator=Medoid()).aggregate_train(1, honest())
    distances = np.linalg.norm(ROWS[:, None] - ROWS, axis=2)
    np.testing.assert_array_equal(result["w"].numpy(), ROWS[distances.sum(1).argmin()])


class Federation:
    """Stands in for Flower's grid. Node i moves the model halfway to row i; node 5 is hostile."""

    def __init__(self, nodes):
        self.nodes, self.configs, self.replies = list(range(nodes)), [], {}

    def get_node_ids(self):
        return self.nodes

    def push_messages(self, messages):
        message_ids = []
        for message in messages:
            # Flower's own grids assign the id in this way; it has no setter.
            message_id = vars(message.metadata)["_message_id"] = message.object_id
            self.replies[message_id] = Message(self.answer(message).content, reply_to=message)
            message_ids.append(message_id)
        return message_ids

    def pull_messages(self, reply_to_message_ids):
        return [self.replies.pop(message_id) for message_id in reply_to_message_ids]

    def answer(self, message):
        node, start = message.metadata.dst_node_id, message.content["arrays"]["w"].numpy()
        self.configs.append(dict(message.content["config"]))
        weights = (start + ROWS[node]) / 2 if node < 5 else start - 1e3
        return reply(node, {"w": Array(weights)}, loss=node**3, **{"num-examples": 10})


@pytest.fixture(autouse=True)
def _inside_a_run(monkeypatch):
    for name in ("_run_id", "_node_id", "_task_id"):
        monkeypatch.setattr(TaskIdentity, name, 1)


def run(strategy, nodes):
    grid, start = Federation(nodes), ArrayRecord({"w": Array(np.ones(40, np.float32))})
    return strategy.start(grid, start, num_rounds=4), grid.configs[-1]


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (strategies.FedAvg, {}),
        (strategies.FedAdam, {"eta": 0.05}),
        (strategies.FedYogi, {}),
        (strategies.FedAdagrad, {}),
        (strategies.FedAvgM, {"server_momentum": 0.5}),
        (strategies.FedProx, {"proximal_mu": 0.3}),
    ],
)
def test_a_strategy_under_attack_runs_as_it_does_alone_on_honest_nodes(kind, options):
    robust = RobustStrategy(0.15, strategy=kind(**options))
    (result, config), (expected, expected_config) = run(robust, 6), run(kind(**options), 5)
    weights = result.arrays["w"].numpy()
    np.testing.assert_allclose(weights, expected.arrays["w"].numpy(), atol=1e-5)
    assert np.abs(weights - run(kind(**options), 6)[0].arrays["w"].numpy()).max() > 1e-3
    assert config == expected_config and robust.distrusted == {r: [5] for r in (1, 2, 3, 4)}
    for metrics in (result.train_metrics_clientapp, result.evaluate_metrics_clientapp):
        assert dict(metrics[4]) == {"loss": 17.5}


def test_a_round_without_a_majority_spares_the_optimiser():
    strategy = RobustStrategy(strategy=strategies.FedAdam())
    assert strategy.aggregate_train(1, [reply(2, arrays(ROWS)), reply(3)]) == (None, None)
    assert strategy.aggregate_evaluate(1, []) is None and strategy.strategy.m_t is None


def having_asked(nodes, sent=None, eps=0, **options):
    strategy, sent = RobustStrategy(eps, **options), arrays(ROWS[0]) if sent is None else sent
    for configure in (strategy.configure_train, strategy.configure_evaluate):
        assert len(configure(1, ArrayRecord(sent), ConfigRecord(), Federation(nodes))) == nodes
    return strategy


def from_nodes(nodes):
    return [reply(node, arrays(ROWS[node % 5]), loss=1.0) for node in nodes]


@pytest.mark.parametrize("other", [{"other": Array(ROWS[0])}, arrays(ROWS[0, :3]), {}])
@pytest.mark.parametrize("count", [1, 10])
def test_replies_must_match_what_was_sent_out(other, count, caplog):
    replies = [reply(node, other) for node in range(count)]
    assert having_asked(10, quorum=0).aggregate_train(1, replies) == (None, None)
    assert "Node 0 was left out: its keys and shapes must be those sent out" in caplog.text


def test_the_result_has_the_order_of_what_was_sent_if_anything_was():
    backwards = [reply(node, dict(reversed(arrays(ROWS[node]).items()))) for node in range(3)]
    assert list(having_asked(3).aggregate_train(1, backwards)[0]) == ["w", "count"]
    assert list(having_asked(3, sent={}).aggregate_train(1, backwards)[0]) == ["count", "w"]


def test_a_round_needs_a_quorum_of_the_nodes_asked(caplog):
    strategy, half = having_asked(10, quorum=0.5), from_nodes(range(5))
    for more in ([], from_nodes([4]), from_nodes([77]), [reply(5, error="down")]):
        assert strategy.aggregate_train(1, half + more) == (None, None)
        assert strategy.aggregate_evaluate(1, half + more) is None
    assert strategy.aggregate_train(1, [*half, reply(5)]) == (None, None)
    assert "Round 1 has no quorum: 5 of 10" in caplog.text
    assert_weighted(strategy, from_nodes(range(6)), [2, 1, 1, 1, 1])
    assert_weighted(having_asked(10, quorum=0.4), half, [1] * 5)
    assert dict(strategy.aggregate_evaluate(1, from_nodes(range(6)))) == {"loss": 1}


@pytest.mark.parametrize(
    ("asked", "options", "needed"),
    [
        (10, {"eps": 0.2}, 5),
        (10, {"eps": 0.1}, 3),
        (10, {"eps": 0}, 2),
        (10, {"eps": 0.4}, 6),
        (10, {"aggregator": TrimmedMean(0.2)}, 5),
        (1, {"min_available_nodes": 1, "min_train_nodes": 1, "min_evaluate_nodes": 1}, 1),
    ],
)
def test_the_default_quorum_outvotes_the_hostile_nodes_twice(asked, options, needed, caplog):
    strategy = having_asked(asked, **options)
    assert strategy.aggregate_train(1, from_nodes(range(needed - 1))) == (None, None)
    assert needed == 1 or re.search(f"it takes {needed}.*quorum=0", caplog.text)
    assert None not in strategy.aggregate_train(1, from_nodes(range(needed)))
    assert strategy.aggregate_evaluate(1, from_nodes(range(needed)))


def shifted(nodes):
    return [reply(node, arrays(ROWS[node] + 50)) for node in nodes]


def moved_by(strategy, replies):
    result, _ = strategy.aggregate_train(1, replies)
    return None if result is None else abs(result["w"].numpy().mean())


RULES = {
    "trimmed": tr.TrimmedMean(0.2),
    "krum": tr.MultiKrum(0.2),
    "mixed": [tr.NearestNeighborMixing(0.2), tr.TrimmedMean(0.2)],
    "mean": tr.SmoothedMedianMean(0.2),
    "smooth": tr.SmoothedMedianMean(0.2, method="smooth"),
    "stacked": [torch.nn.Identity(), tr.TrimmedMean(0.2)],
}
MEDIANS = {"coordinate": tr.CoordinateMedian(), "geometric": tr.GeometricMedian()}


@pytest.mark.parametrize("name", RULES | MEDIANS)
def test_every_rule_allows_for_all_the_hostile_nodes_among_a_minority(name):
    for eps in (0.2, 0.1) if name in RULES else (0.2,):
        strategy = having_asked(10, eps=eps, aggregator=(RULES | MEDIANS)[name])
        before = repr(strategy.aggregator)
        assert moved_by(strategy, from_nodes(range(3)) + shifted([3, 4])) < 1.5
        assert moved_by(strategy, from_nodes(range(4))) is None
        assert repr(strategy.aggregator) == before


@pytest.mark.parametrize("count", [3, 4])
@pytest.mark.parametrize("name", MEDIANS)
def test_with_no_eps_given_a_minority_goes_ahead_only_if_it_agrees(name, count, caplog):
    strategy = having_asked(10, eps=0.1, aggregator=MEDIANS[name])
    assert moved_by(strategy, shifted([0, 1]) + from_nodes(range(2, count))) is None
    assert re.search(f"only {count} of 10 .* far apart. Pass .* eps", caplog.text)
    assert moved_by(strategy, from_nodes(range(count))) < 0.5
    assert "They agree, so most are taken to be honest" in caplog.text
    broken = [reply(4, arrays(ROWS[4] * math.nan)), *from_nodes(range(count))]
    assert moved_by(strategy, broken) < 0.5
    chosen = having_asked(10, eps=0.1, aggregator=MEDIANS[name], quorum=0.2)
    assert moved_by(chosen, shifted([0]) + from_nodes(range(1, count))) < 1.5


def test_all_the_hostile_nodes_may_be_among_the_few_that_reply():
    hostile = [reply(node, arrays(ROWS[node] + 30)) for node in (3, 4)]
    replies = from_nodes(range(3)) + hostile
    assert_weighted(having_asked(10, eps=0.2), replies, [1, 1, 1, 0, 0])


def test_a_part_of_the_model_on_which_a_majority_agrees_is_aggregated():
    strategy, heads = having_asked(5), [reply(n, {"w": Array(ROWS[n])}) for n in range(4)]
    result, _ = strategy.aggregate_train(1, heads + from_nodes([4]))
    assert list(result) == ["w"] and strategy.distrusted == {1: [4]}
    np.testing.assert_allclose(result["w"].numpy(), ROWS[:4].mean(0), atol=1e-6)
    split = heads[:3] + from_nodes([3, 4])
    assert having_asked(10, eps=0.2).aggregate_train(1, split) == (None, None)


@pytest.mark.parametrize("dtype", [np.float16, np.float64, np.int8])
def test_the_dtype_that_was_sent_stays(dtype):
    odd = reply(0, arrays(ROWS[0].astype(dtype), np.int8(7)))
    result, _ = having_asked(2, quorum=0).aggregate_train(1, [odd])
    assert [array.numpy().dtype for array in result.values()] == [np.float32, np.int64]


def test_one_reply_in_half_precision_rounds_no_other():
    rough = ROWS[0].astype(np.float16)
    result, _ = having_asked(2).aggregate_train(1, [reply(0, arrays(rough)), *from_nodes([1])])
    np.testing.assert_allclose(result["w"].numpy(), (rough + ROWS[1]) / 2, atol=1e-6)


@pytest.mark.parametrize(
    ("metrics", "expected"),
    [
        ([{"loss": loss} for loss in (1, 2, 6)], {"mean": 2}),
        ([{"loss": loss, "n": 0} for loss in (1, 2, 6)], {"mean": 2}),
        ([{"loss": 1, "n": 15}, {"loss": 4, "n": 30}, {"loss": 9, "n": -45}], {"mean": 3}),
        ([{"other": other, "n": 1} for other in (1, 2, 6)], {"other": 2}),
        ([{"loss": [], "n": 1}] * 3, {"loss": []}),
    ],
)
def test_no_metrics_can_end_the_server_or_the_round(metrics, expected):
    def weighted(contents, key):
        records = [content["metrics"] for content in contents]
        total = sum(record["loss"] * record[key] for record in records)
        return MetricRecord({"mean": total / sum(record[key] for record in records)})

    functions = {"train_metrics_aggr_fn": weighted, "evaluate_metrics_aggr_fn": weighted}
    strategy = RobustStrategy(0, strategy=strategies.FedAvg(weighted_by_key="n", **functions))
    replies = [reply(node, arrays(ROWS[node]), **own) for node, own in enumerate(metrics)]
    result, found = strategy.aggregate_train(1, replies)
    np.testing.assert_allclose(result["w"].numpy(), ROWS[:3].mean(0), atol=1e-6)
    assert dict(found) == dict(strategy.aggregate_evaluate(1, replies)) == expected


def test_a_strategy_that_noted_only_shapes_finishes_its_round():
    state = vars(having_asked(5)) | {"_asked": {"train": (1, {0: [{"w": (40,), "count": ()}]})}}
    (strategy := RobustStrategy.__new__(RobustStrategy)).__setstate__(state)
    assert_weighted(strategy, from_nodes([0]), [1, 0, 0, 0, 0])


def test_a_strategys_own_metric_function_gets_the_trusted_replies():
    def worst(contents, key):
        losses = [content["metrics"]["loss"] for content in contents]
        return MetricRecord(
            {"worst": max(losses), "rows": sum(c["metrics"][key] for c in contents)}
        )

    inner = strategies.FedAvg(train_metrics_aggr_fn=worst, evaluate_metrics_aggr_fn=worst)
    result, _ = run(strategy := RobustStrategy(0.15, strategy=inner), 6)
    for metrics in (result.train_metrics_clientapp, result.evaluate_metrics_clientapp):
        assert dict(metrics[4]) == {"worst": 4**3, "rows": 50}
    assert inner.train_metrics_aggr_fn is worst
    losses = enumerate([1.0, 2.0, math.inf, [3.0]])
    odd = [reply(node, loss=loss, **{"num-examples": 1}) for node, loss in losses] + [reply(9)]
    assert dict(strategy.aggregate_evaluate(5, odd)) == {"worst": 2, "rows": 2}


@pytest.mark.parametrize(
    "wrap",
    [
        lambda s: strategies.DifferentialPrivacyServerSideFixedClipping(s, 1.0, 1.0, 5),
        lambda s: strategies.DifferentialPrivacyClientSideFixedClipping(s, 1.0, 1.0, 5),
        lambda s: strategies.DifferentialPrivacyServerSideAdaptiveClipping(s, 0.1, 5),
    ],
)
def test_central_privacy_is_warned_of_once(wrap, caplog):
    with pytest.warns(UserWarning, match="central differential privacy does not hold") as seen:
        run(wrap(RobustStrategy()), 5)
    assert len(seen) == caplog.text.count("privacy does not hold") == 1


def test_each_cause_is_logged_once(caplog):
    strategy = RobustStrategy(0.15)
    for server_round in (1, 2, 3):
        strategy.aggregate_train(server_round, [reply(2), reply(3, arrays(ROWS)), *honest()])
    assert [caplog.text.count(f"Node {node} was left out") for node in (2, 3)] == [1, 1]


@pytest.mark.filterwarnings("ignore:over half of eps")
def test_nodes_are_remembered_by_their_ids_and_checkpoints_keep_them():
    """Six of eight nodes take part in a round, and in every other one has a far larger update."""
    rng, history = np.random.default_rng(0), History()
    strategy, forgetful = RobustStrategy(0.15), RobustStrategy(0.15, history=False)
    for server_round in range(60):
        if server_round == 20:
            strategy = pickle.loads(pickle.dumps(strategy))
        if server_round == 40:
            (loaded := History()).load_state_dict(strategy.history.state_dict())
            strategy = RobustStrategy(0.15, history=loaded)
        nodes = sorted(2**63 + int(node) for node in rng.permutation(8)[:6])
        rows = rng.standard_normal((6, 40)).astype(np.float32)
        rows[rng.integers(6)] *= 8 if server_round % 2 else 1
        replies = [reply(node, {"w": Array(row)}) for node, row in zip(nodes, rows, strict=True)]
        result, _ = strategy.aggregate_train(server_round, replies[::-1])
        forgetful.aggregate_train(server_round, replies)
        expected = aggregate([{"w": row} for row in rows], 0.15, history=history, ids=nodes)
        np.testing.assert_array_equal(result["w"].numpy(), expected["w"])
    left_out = [sum(len(s.distrusted[r]) for r in range(40, 60)) for s in (strategy, forgetful)]
    assert left_out[0] <= 2 and left_out[1] >= 8 and forgetful.history is None


def test_a_node_that_sends_a_model_of_zeros_does_not_shrink_the_model():
    replies = [reply(node, arrays(row + 50)) for node, row in enumerate(ROWS)]
    result, _ = RobustStrategy(0.15).aggregate_train(1, [*replies, reply(9, arrays(0 * ROWS[0]))])
    np.testing.assert_allclose(result["w"].numpy(), ROWS.mean(0) + 50, rtol=1e-6)


def claiming(claims, key="num-examples"):
    return [reply(i, arrays(ROWS[i]), **{key: claim}) for i, claim in enumerate(claims)]


def assert_weighted(strategy, replies, weights):
    result, _ = strategy.aggregate_train(1, replies)
    np.testing.assert_allclose(result["w"].numpy(), np.average(ROWS, 0, weights), atol=1e-6)


def test_weights_from_sizes_that_the_server_knows(caplog):
    strategy = RobustStrategy(0, sizes=(sizes := {}))
    sizes.update({3: 400, 1: 200, 0: 100, 2: 30})
    assert_weighted(strategy, claiming([1, 10**9, 1, 1, 1])[::-1], [100, 200, 30, 400, 0])
    assert "Node 4 was left out: sizes has no entry" in caplog.text


def test_weights_from_claims_under_a_cap():
    claims, weights = [10, 20, 10**15, 40.0, math.inf], [10, 20, 50, 40, 50]
    assert_weighted(RobustStrategy(0, max_examples=50), claiming(claims), weights)
    for options in [
        {"weighted_by_key": "rows"},
        {"strategy": strategies.FedAvg(weighted_by_key="rows")},
    ]:
        strategy = RobustStrategy(0, max_examples=50, **options)
        assert_weighted(strategy, claiming(claims, "rows"), weights)


@pytest.mark.parametrize("claim", [0, -5, math.nan, [3], None])
def test_a_node_without_a_usable_claim_is_left_out(claim):
    last = reply(4, arrays(ROWS[4]), **({} if claim is None else {"num-examples": claim}))
    strategy = RobustStrategy(0, max_examples=50)
    assert_weighted(strategy, [*claiming([10, 20, 30, 40]), last], [10, 20, 30, 40, 0])
    assert strategy.distrusted == {1: [4]}


def test_a_heavy_node_that_turns_hostile_is_stopped():
    replies = [
        *claiming([10, 20, 30, 20, 10]),
        reply(9, arrays(ROWS[0] + 1e3), **{"num-examples": 999}),
    ]
    assert_weighted(RobustStrategy(0.15, max_examples=500), replies, [10, 20, 30, 20, 10])


@pytest.mark.parametrize("wrapped", [False, True])
@pytest.mark.parametrize(
    ("options", "weighting"),
    [
        ({}, "nothing; every reply counts once"),
        ({"sizes": {}}, "sizes that the server knows"),
        ({"max_examples": 500}, "num-examples, up to 500"),
    ],
)
def test_the_summary_tells_the_real_weighting(wrapped, options, weighting, caplog):
    inner = strategies.FedAdam(eta=0.25) if wrapped else None
    strategy = RobustStrategy(0.2, strategy=inner, **options)
    with caplog.at_level("INFO", "flwr"):
        strategy.summary()
    assert f"Weighted by: '{weighting}'" in caplog.text and "eps=0.2" in caplog.text
    assert ("num-examples" in caplog.text) == ("max_examples" in options)
    assert ("eta (0.25)" in caplog.text) == wrapped
    assert (inner or strategy).weighted_by_key == "num-examples"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"strategy": strategies.FedAdam}, "must be an instance"),
        ({"strategy": strategies.Krum()}, "starts from FedAvg's average"),
        ({"strategy": strategies.QFedAvg(0.1)}, "starts from FedAvg's average"),
        ({"strategy": strategies.FedAdam(), "fraction_train": 0.5}, "given to strategy itself"),
        ({"train_metrics_aggr_fn": max}, "medians of metrics"),
        ({"sizes": {}, "max_examples": 5}, "got both"),
        ({"sizes": [1, 2]}, "map node IDs to sizes, got a list"),
        ({"sizes": {"7": 2}}, "integers, got '7'"),
        ({"sizes": {7: -2}}, r"sizes\[7\] must be positive"),
        ({"sizes": {}, "aggregator": TrimmedMean()}, "with weights, aggregator must"),
        ({"history": "yes"}, "history must be True, False or a History"),
        ({"history": History(), "aggregator": TrimmedMean()}, "aggregator must be the default"),
        ({"quorum": 1}, r"quorum must be a number in \[0, 1\), got 1"),
        ({"max_examples": math.inf}, "max_examples must be positive and finite"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        RobustStrategy(**options)


def test_a_node_that_only_loses_weight_is_counted_and_reported():
    strategy, rng, partly = RobustStrategy(0.15), np.random.default_rng(0), []
    for step in range(1, 31):
        rows = rng.standard_normal((6, 600)).astype(np.float32)
        rows[0] += 0.5
        strategy.aggregate_train(step, [reply(10 + i, arrays(row)) for i, row in enumerate(rows)])
        partly.append(strategy.distrusted[step] == [10])
    assert all(partly[20:]) and "same way" in strategy.report()[10]["reason"]
    with pytest.raises(ValueError, match="a report needs a history"):
        RobustStrategy(history=False).report()
