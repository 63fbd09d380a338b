import math
from collections import OrderedDict

import numpy as np
import pytest
import torch
from helpers import aggregators, array, close, poisoned
from torch.utils._python_dispatch import TorchDispatchMode

import torch_robust as tr

pytestmark = pytest.mark.usefixtures("path")


def split(row):
    return {"conv": row[:24].view(2, 3, 2, 2), "bias": row[24], "rest": [row[25:30], row[30:]]}


def joined(update):
    return torch.cat([t.flatten() for t in (update["conv"], update["bias"], *update["rest"])])


@pytest.mark.parametrize("rows", [range(10), range(9, -1, -1), [0, 2, 4, 6], [0, 1, 5, 3], [2] * 3])
@pytest.mark.parametrize("step", [1, 2])
@pytest.mark.filterwarnings("ignore:all the updates are one piece of memory")
def test_rows_of_one_tensor_are_read_like_separate_ones(rows, step):
    x = poisoned(10, 40, 1)
    views = [x[row, 3::step] for row in rows]
    close(tr.aggregate(views, 0.2), tr.aggregate([view.clone() for view in views], 0.2))


@pytest.mark.parametrize("name", aggregators(0.2))
@pytest.mark.parametrize("d", [50, 120_000])
def test_structures_match_the_module_on_the_stacked_tensor(name, d):
    module, x = aggregators(0.2)[name], poisoned(10, d, 2, shift=5)
    updates = [split(row) for row in x]
    updates[5] = split(x[5].clone())
    updates[3]["conv"] = updates[3]["conv"].contiguous(memory_format=torch.channels_last)
    updates[4] = dict(reversed(updates[4].items()))
    copy = x.clone()
    close(joined(tr.aggregate(updates, aggregator=module)), module(x))
    close(tr.aggregate(x, aggregator=module), module(x))
    assert torch.equal(x, copy)


@pytest.mark.parametrize("aggregator", [None, tr.TrimmedMean(), lambda rows: rows.mean(0)])
@pytest.mark.parametrize("odd", [1, 5])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.complex64, torch.int32])
def test_results_are_contiguous_whatever_the_layouts(aggregator, odd, dtype):
    mask = torch.full((3, 4), -math.inf).triu(1)
    updates = [[(9 * torch.randn(4, 3, 2, 2)).to(dtype), mask.T.contiguous()] for _ in range(5)]
    expected = tr.aggregate(updates, aggregator=aggregator)
    for update in updates[:odd]:
        update[:] = update[0].contiguous(memory_format=torch.channels_last), mask.T
    found = tr.aggregate(updates, aggregator=aggregator)
    assert all(tensor.is_contiguous() for tensor in found)
    torch.testing.assert_close(found, expected)


def test_large_non_contiguous_tensors():
    x = torch.randn(5, 7, 300, 200).permute(0, 3, 1, 2)
    close(tr.aggregate(x, aggregator=tr.CoordinateMedian()), np.median(array(x), 0))
    close(tr.aggregate(x, 0), x.mean(0))


def test_workers_are_judged_on_the_whole_update():
    x = torch.randn(10, 60)
    x[7, 24] = 500
    fit = tr.fit_aggregate([split(row) for row in x])
    close(fit.weights, (torch.arange(10) != 7) / 9)
    assert fit.inliers.tolist() == [worker != 7 for worker in range(10)]
    close(joined(fit.update), fit.weights.to(x) @ x)


def test_any_callable_aggregates():
    x = torch.randn(5, 40)
    fit = tr.fit_aggregate([split(row) for row in x], aggregator=lambda rows: rows.amax(0))
    close(joined(fit.update), x.amax(0))
    assert fit.weights is None and fit.inliers.all()


@pytest.mark.parametrize("kind", [list, tuple, torch.nn.ModuleList])
def test_a_sequence_of_modules_aggregates(kind):
    x, stages = poisoned(10, 40, 2), [tr.NearestNeighborMixing(0.2), tr.TrimmedMean(0.2)]
    close(tr.aggregate(x, aggregator=kind(stages)), stages[1](stages[0](x)))


def test_state_dicts():
    model = torch.nn.Sequential(torch.nn.Linear(50, 4), torch.nn.BatchNorm1d(4).half())
    states = []
    for worker in range(7):
        state = OrderedDict((key, value.clone()) for key, value in model.state_dict().items())
        state["0.weight"] += torch.randn(4, 50)
        state["1.running_var"].fill_(-0.5 if worker == 0 else 1e-3)
        state["1.num_batches_tracked"] += -(2**62) if worker == 0 else 2**55 + 1
        states.append(state)
    fit = tr.fit_aggregate(states)
    assert fit.inliers[0], "the lie must be small enough to pass the screen"
    assert [(k, v.dtype) for k, v in fit.update.items()] == [(k, v.dtype) for k, v in state.items()]
    assert fit.update["1.num_batches_tracked"] == 2**55 + 1
    close(fit.update["1.running_var"], state["1.running_var"])
    model.load_state_dict(fit.update)


def test_none_is_zero_unless_nobody_credible_has_a_gradient():
    x = torch.randn(6, 2, 200)
    updates = [
        (a, b if worker < 3 else None, None, torch.ones(0)) for worker, (a, b) in enumerate(x)
    ]
    updates[0] = (*updates[0][:2], torch.ones(9), torch.ones(0))
    result = tr.aggregate(updates)
    assert isinstance(result, tuple) and result[2] is None and result[3].shape == (0,)
    close(result[1], x[:3, 1].sum(0) / 6)


def looped():
    update = {}
    update["w"] = update
    return update


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        ({"w": torch.full((30,), math.nan)}, "NaN"),
        ({"w": torch.full((30,), 1e300, dtype=torch.float64)}, "NaN, inf"),
        ({"v": torch.ones(30)}, r"\['v'\] is unexpected"),
        ({}, r"\['w'\] is missing"),
        ({"w": torch.ones(31)}, r"shape \(31,\), not"),
        ({"w": torch.ones(30, dtype=torch.int64)}, "is integer"),
        ({"w": torch.ones(30, dtype=torch.cfloat)}, "is complex"),
        ({"w": {}}, r"\['w'\] is (missing|unexpected)"),
        ({"w": torch.ones(30), "v": []}, r"a list at update\['v'\] is unexpected"),
        ({"w": "text"}, "got str"),
        ({"w": np.array(["a"] * 30)}, "dtype <U1"),
        (None, "missing|unexpected"),
        (looped(), "nest"),
    ],
)
@pytest.mark.parametrize("aggregator", [None, lambda rows: rows.mean(0)])
def test_a_malformed_first_worker_is_named_and_left_out(bad, message, aggregator):
    x = torch.randn(5, 30)
    with pytest.warns(UserWarning, match=f"worker 0 was left out: .*({message})") as caught:
        fit = tr.fit_aggregate([bad, *({"w": row} for row in x)], aggregator=aggregator)
    assert [warning.filename for warning in caught] == [__file__]
    assert fit.inliers.tolist() == [False] + [True] * 5
    close(fit.update["w"], x.mean(0))


@pytest.mark.parametrize(
    ("updates", "options", "error", "message"),
    [
        ([{"a": 1.0}, {"b": 1.0}, {"c": 1.0}], {}, ValueError, "majority"),
        ([torch.ones(2), torch.ones(3)], {}, ValueError, "majority"),
        ([torch.ones(2), torch.ones(2) * math.nan], {}, ValueError, "non-finite"),
        ([], {}, ValueError, "at least one"),
        ({"w": torch.ones(2)}, {}, TypeError, "one update per worker"),
        (torch.ones(3, 2), {"eps": 0.5}, ValueError, "eps must"),
        (torch.ones(3, 2), {"aggregator": tr.MultiKrum}, TypeError, "module instance"),
        (torch.ones(3, 2), {"aggregator": [tr.MultiKrum]}, TypeError, "a sequence of them"),
        (torch.ones(3, 2), {"aggregator": tr.AdaptiveClipping()}, ValueError, r"got \(3, 2\)"),
    ],
)
def test_bad_input(updates, options, error, message):
    with pytest.raises(error, match=message):
        tr.aggregate(updates, **options)


@pytest.mark.parametrize("name", ["training", "clipped"])
def test_no_stacked_copy_is_built(name):
    sizes = []

    class Sizes(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            result = function(*args, **(kwargs or {}))
            sizes.append(result.numel() if isinstance(result, torch.Tensor) else 0)
            return result

    updates = [torch.randn(2**21) for _ in range(9)]
    with Sizes():
        tr.aggregate(updates, aggregator=aggregators(0.2)[name])
    assert max(sizes) <= 2**23 < 9 * 2**21
