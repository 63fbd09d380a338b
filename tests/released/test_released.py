"""Programs written against a release still run, and the files that it wrote still open."""

import json
import pickle
import runpy
from contextlib import nullcontext
from functools import partial, reduce
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import is_importable
from ranks import on_ranks
from record import parameters, run_accumulation_step, sample, site_updates
from torch import nn

import torch_robust as tr

FOLDERS = sorted(path.parent for path in Path(__file__).parent.glob("*/interface.json"))
INTERFACES = {f.name: json.loads((f / "interface.json").read_text()) for f in FOLDERS}
PLAIN = {f.name: torch.load(f / "plain.pt", weights_only=True) for f in FOLDERS}
INTEGRATIONS = {
    path.parent.name: pickle.loads(path.read_bytes())
    for path in sorted(Path(__file__).parent.glob("*/integrations.pickle"))
}
METRICS = {"RobustMean": {}, "RobustCovariance": {"max_rows": 30}}
# The default quorum is now never above a half, so every round that went ahead still does.
EASED = [["quorum", "KEYWORD_ONLY", "0.5"]]


def in_each_release(names):
    cases = [(release, name) for release in PLAIN for name in names(release)]
    return pytest.mark.parametrize(("release", "name"), cases)


def upgrade_parameters(name, released_parameters):
    """Apply the deliberate breaks that CHANGELOG.md lists to a recorded signature."""
    return [
        [parameter, kind, "'filter'" if (parameter, default) == ("method", "'fast'") else default]
        for parameter, kind, default in released_parameters
        if (name, parameter) != ("distributed.HookState", "group")
    ]


def unpickled(release, name):
    return torch.load(Path(__file__).parent / release / "objects.pt", weights_only=False)[name]


@in_each_release(lambda release: filter(is_importable, INTERFACES[release]))
def test_released_calls_still_bind(release, name):
    """Parameters keep their names, kinds, defaults and positions, and new ones are optional."""
    then = upgrade_parameters(name, INTERFACES[release][name])
    now = parameters(reduce(getattr, name.split("."), tr))
    assert [p for p in then if p not in now + EASED] == []
    positional = [p for p in then if p[1] == "POSITIONAL_OR_KEYWORD"]
    assert now[: len(positional)] == positional
    assert [p for p in now if p not in then and p[2] is None and "VAR" not in p[1]] == []


@on_ranks(4)
def test_users_programs_still_run():
    for folder in FOLDERS:
        torch.manual_seed(torch.distributed.get_rank())
        runpy.run_path(str(folder / "program.py"))["main"]()


def test_released_names_are_still_exported():
    for path in filter(is_importable, set().union(*INTERFACES.values())):
        first, *rest = path.split(".")
        module, name = (getattr(tr, first), rest[0]) if first.islower() and rest else (tr, first)
        assert name in module.__all__


@in_each_release(lambda release: PLAIN[release]["reprs"])
def test_pickled_modules(release, name):
    module, plain = unpickled(release, name), PLAIN[release]
    x, expected = plain["x"], plain["results"][name]
    assert type(module) is getattr(tr, name)
    assert repr(module) == plain["reprs"][name].replace("method='fast'", "method='filter'")
    torch.testing.assert_close(module(x), expected)
    module.load_state_dict(plain["states"][name])
    torch.testing.assert_close(module(x), expected)
    if expected.shape == x.shape[1:]:
        torch.testing.assert_close(tr.aggregate(x, aggregator=module), expected)


@in_each_release(lambda release: METRICS)
def test_pickled_metrics_and_their_state_dicts(release, name):
    fresh, plain = getattr(tr.metrics, name)(0.2, **METRICS[name]), PLAIN[release]
    fresh.load_state_dict(plain["states"][name])
    for metric in (unpickled(release, name), fresh):
        torch.testing.assert_close(metric.compute(), plain["results"][name])
        metric.update(plain["x"][4:])
        assert metric.seen == 76 and metric.compute().abs().max() < 3


@in_each_release(lambda release: ["SmoothedMedianMean", "MADCovariance", *METRICS])
def test_the_stored_method_fast_becomes_filter(release, name):
    assert b"fast" in (Path(__file__).parent / release / "objects.pt").read_bytes()
    assert unpickled(release, name).method == "filter"


@pytest.mark.parametrize("method", ["fast", "filter", "smooth"])
def test_the_stored_method_migrates_inside_other_objects(method):
    layer = tr.SmoothedMedianMean(0.2)
    layer.method = method  # as a release stored it
    owners = {
        "0": nn.Sequential(layer),
        "_aggregator": tr.distributed.HookState(aggregator=layer),
        "aggregator": tr.flower.RobustStrategy(aggregator=layer),
    }
    for attribute, owner in owners.items():
        loaded = getattr(pickle.loads(pickle.dumps(owner)), attribute)
        assert loaded.method == ("smooth" if method == "smooth" else "filter")
        assert loaded(sample()).abs().max() < 1


@pytest.mark.parametrize(
    "call",
    [
        *(partial(function, sample()) for function in (tr.mean, tr.cov, tr.fit_mean, tr.fit_cov)),
        *(tr.SmoothedMedianMean, tr.MADCovariance),
        *(tr.metrics.RobustMean, tr.metrics.RobustCovariance),
    ],
)
def test_the_method_name_fast_is_rejected(call):
    with pytest.raises(ValueError, match=r"method must be one of \('filter', .*got 'fast'"):
        call(method="fast")


@in_each_release(lambda release: ["MeanFit", "CovFit", "AggregateFit"])
def test_pickled_fits(release, name):
    fit, expected = unpickled(release, name), PLAIN[release]["results"][name]
    assert type(fit) is getattr(tr, name) and fit._fields == tuple(expected)
    torch.testing.assert_close(fit._asdict(), expected, rtol=0, atol=0)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("release", INTEGRATIONS)
def test_pickled_envelopes(release):
    envelope, x = pickle.loads(INTEGRATIONS[release]["RobustEnvelope"]), sample().double().numpy()
    for name, expected in INTEGRATIONS[release]["said"].items():
        found = getattr(envelope, name)
        np.testing.assert_allclose(found(x) if callable(found) else found, expected, rtol=1e-9)
    assert repr(envelope) == "RobustEnvelope(contamination='auto', support_fraction=0.8)"
    assert (envelope.fit(x).predict(x[:4]) == -1).all()


@pytest.mark.parametrize("release", INTEGRATIONS)
@on_ranks(4)
def test_pickled_hook_states_count_on(release):
    state = pickle.loads(INTEGRATIONS[release]["HookState"])
    assert repr(state) == "HookState(steps=3, distrusted=[0, 0, 3, 0])"
    assert state.inliers.tolist() == [True, True, False, True] and state.weights[2] == 0
    model = nn.parallel.DistributedDataParallel(nn.Linear(20, 5))
    model.register_comm_hook(state, tr.distributed.aggregate_hook)
    (
        model(torch.randn(64, 20)).sum() * (1e6 if torch.distributed.get_rank() == 1 else 1)
    ).backward()
    assert not state.non_finite.any() and state.state_dict()["histories"]
    assert state.steps == 4 and state.distrusted.tolist() == [0, 1, 3, 0]
    assert model.module.weight.grad.norm() < 1e3 < model.module.bias.grad.norm()  # still exempt


@pytest.mark.parametrize("release", INTEGRATIONS)
def test_pickled_strategies(release):
    from test_flower import arrays, reply  # here, so that the ranks do not import Flower

    strategy = pickle.loads(INTEGRATIONS[release]["RobustStrategy"])
    assert (strategy.eps, strategy.max_examples, strategy.min_train_nodes) == (0.2, 50, 5)
    replies = [
        reply(node, arrays(row.numpy()), **{"num-examples": 10})
        for node, row in enumerate(sample()[3:13])
    ]
    result, _ = strategy.aggregate_train(2, replies)
    assert np.abs(result["w"].numpy()).max() < 1 and strategy.history.rounds == 1
    assert strategy.distrusted[1] == [7] and 0 in strategy.distrusted[2]


@pytest.mark.parametrize(
    "path", sorted(Path(__file__).parent.glob("*/history.pt")), ids=lambda p: p.parent.name
)
def test_stored_histories_go_on(path):
    stored, loaded = torch.load(path, weights_only=False), tr.History()
    loaded.load_state_dict(stored["state"])
    for history in (stored["object"], loaded):
        torch.testing.assert_close(tr.aggregate(stored["rows"], history=history), stored["update"])
        assert history.rounds == 4


@pytest.mark.parametrize(
    "path", sorted(Path(__file__).parent.glob("*/long_run.pt")), ids=lambda p: p.parent.name
)
@pytest.mark.filterwarnings("ignore:over half of eps")
def test_stored_histories_keep_their_blame_and_their_heavy_tails(path):
    stored, loaded = torch.load(path, weights_only=False), tr.History()
    loaded.load_state_dict(stored["state"])
    for history in (stored["object"], loaded):
        counted = stored["state"]["format"] > 1  # the rounds in which a worker had little weight
        with pytest.warns(match="worker 'a' has had under half") if counted else nullcontext():
            fit = tr.fit_aggregate(site_updates({3: 15.0}), history=history, ids=list("abcdefgh"))
        assert fit.weights[0] < 0.02 and fit.weights[1:].min() > 0.13 and history.rounds == 71
    (state := tr.distributed.HookState()).load_state_dict(stored["hook"])
    assert repr(state) == "HookState(steps=3, distrusted=[0, 0, 3, 0])"
    assert [history["rounds"] for _, history in state.state_dict()["histories"]] == [3]


@pytest.mark.parametrize(
    "path", sorted(Path(__file__).parent.glob("*/accumulation.pt")), ids=lambda p: p.parent.name
)
def test_stored_accumulation_states_resume(path):
    handle = tr.accumulate(model := nn.Linear(20, 5), micro_batches=4, eps=0.25)
    handle.load_state_dict(torch.load(path, weights_only=True))
    assert handle.distrusted == [1] and handle.state_dict()["history"]["rounds"] == 3
    run_accumulation_step(model)
    assert handle.state_dict()["history"]["rounds"] == 4 and model.weight.grad.norm() < 10
