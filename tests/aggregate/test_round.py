"""The engine's cost, and its verdict when ranks share the columns."""

import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from helpers import aggregators, close, compiles
from simulated import Accelerator

import torch_robust as tr
from torch_robust._aggregate import measure
from torch_robust._aggregate.pipeline import pipeline_of
from torch_robust._aggregate.round import run_round
from torch_robust._aggregate.slots import Round, Slot, Workers
from torch_robust._aggregate.squares import squares_in
from torch_robust._backend.ranks import Ranks

MODULES = aggregators(0.2) | {"default": tr.ConsensusMean(0.2)}


class Thread(Ranks):
    """One of three ranks that are threads."""

    size = 3

    def __init__(self, rank, barrier, sent):
        self.rank, self.barrier, self.sent, self.sizes = rank, barrier, sent, []

    def total(self, values):
        self.sent[self.rank] = values
        self.sizes.append(values.numel())
        self.barrier.wait()
        found = torch.stack(self.sent).sum(0)
        self.barrier.wait()
        return found


@pytest.mark.parametrize("name", MODULES)
@pytest.mark.parametrize("shared", [0, measure.SHARED_WHOLE])
def test_shards_get_the_verdict_of_the_whole(monkeypatch, name, shared):
    tables = [1e3 * torch.randn(10, 90), torch.randn(10, 300).double(), torch.zeros(10, 40)]
    tables[1][0] += 1e3
    tables[0][1, 80] = torch.nan
    tables[2][2] = torch.randn(40)
    with pytest.warns(UserWarning, match="worker 1"):
        whole = tr.fit_aggregate(list(zip(*tables, strict=True)), aggregator=MODULES[name])
    monkeypatch.setattr(measure, "SHARED_WHOLE", shared)
    shapes, meeting = [t.shape[1:] for t in tables], (threading.Barrier(3, timeout=30), [None] * 3)
    threads = [Thread(rank, *meeting) for rank in range(3)]

    def rank(thread, columns):
        slots = [
            Slot(list(t), t.shape[1:], t.dtype, t.device) for t in (t[:, columns] for t in tables)
        ]
        updates = Round(slots, Workers.numbered(np.ones(10)), ranks=thread, shapes=shapes)
        return run_round(pipeline_of(MODULES[name]), updates)

    with ThreadPoolExecutor(3) as pool:
        outcomes = list(pool.map(rank, threads, [slice(60), slice(60, None), slice(0)]))
    assert all(outcome.inliers.tolist() == whole.inliers.tolist() for outcome in outcomes)
    for index, expected in enumerate(whole.update):
        found = torch.cat([outcome.results[index] for outcome in outcomes])
        close(found, expected, atol=1e-5 * float(expected.abs().max()), rtol=0)
    assert shared or max(threads[0].sizes) <= 5 * 3 * 10  # five values for each tensor and worker


@pytest.mark.parametrize("shapes", [8, 160])
def test_launches_for_sixteen_workers_with_160_tensors(shapes):
    updates = [[torch.randn(8 + index % shapes) for index in range(160)] for _ in range(16)]
    updates[3] = [100 * tensor for tensor in updates[3]]
    with Accelerator("cuda") as device:
        updates = [[tensor.to("cuda") for tensor in update] for update in updates]
        before = device.launches
        assert not tr.fit_aggregate(updates).inliers[3]
    assert 16 < device.launches - before <= 600 and 0 < device.reads < 5


def test_heads_that_one_worker_moved_are_read_at_once():
    updates = [[torch.randn(50), *torch.ones(30, 2, 4)] for _ in range(5)]
    updates[0][1:] = 1 + 0.1 * torch.randn(30, 2, 4)
    with Accelerator("cuda") as device:
        tr.aggregate([[tensor.to("cuda") for tensor in update] for update in updates])
    assert 0 < device.reads < 6


@pytest.mark.parametrize(
    "call",
    [
        tr.aggregate,
        tr.ConsensusMean(),
        tr.TrainingMean(),
        tr.MultiKrum(),
        tr.NearestNeighborMixing(),
        tr.AdaptiveClipping(),
    ],
)
def test_a_matrix_that_cannot_fit_is_refused(call):
    with pytest.raises(ValueError, match=r"10000000 x 10000000 matrices, about [\d,]+ GiB"):
        call(torch.zeros(1, 2).expand(10**7, 2))


def test_memory_does_not_grow_as_tensors_times_pairs(monkeypatch):
    x = torch.randn(160, 80, 4)
    x[0, 7] += 1e3
    monkeypatch.setattr(measure, "SHARED_WHOLE", 2**22)
    expected = tr.fit_aggregate(updates := [list(row) for row in x], aggregator=tr.MultiKrum())
    monkeypatch.setattr(measure, "SHARED_WHOLE", 2**15)
    monkeypatch.setattr("torch_robust._backend.gram.memory_of", lambda device: 2**22)
    tracemalloc.start()
    found = tr.fit_aggregate(updates, aggregator=tr.MultiKrum())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 80 * 160**2 / 2 and not found.inliers[0]  # half of all the tables
    torch.testing.assert_close(found, expected)


@pytest.mark.parametrize("module", [tr.ConsensusMean(), tr.AdaptiveClipping(), *MODULES.values()])
def test_long_rows_on_the_cpu_under_another_default_device(module):
    x = torch.randn(10, 20_000, device="cpu")
    expected = module(x)
    with torch.device("meta"):
        found = module(x)
    close(found, expected)


def test_another_default_device_or_dtype_changes_nothing():
    updates = [[torch.randn(30), torch.randn(4).abs(), torch.tensor(3)] for _ in range(6)]
    expected = tr.fit_aggregate(updates, weights=[1, 2, 3, 4, 5, 6])
    torch.set_default_dtype(torch.float64)
    try:
        with torch.device("meta"):
            found = tr.fit_aggregate(updates, weights=[1, 2, 3, 4, 5, 6])
    finally:
        torch.set_default_dtype(torch.float32)
    torch.testing.assert_close(found, expected)


@compiles
@pytest.mark.parametrize("name", ["aggregate", *MODULES])
def test_inside_a_compiled_function(name):
    call, x = MODULES.get(name, tr.aggregate), torch.randn(10, 40)
    close(torch.compile(lambda x: call(2 * x) + 1, backend="eager")(x), call(2 * x) + 1)


def test_a_minority_on_mps_joins_a_majority_in_float64():
    x = torch.randn(5, 40)
    with Accelerator("mps"):
        result = tr.aggregate([x[0].to("mps"), *x[1:].double()], 0)
    close(result, x.double().mean(0))


@pytest.mark.parametrize("shift", [0, 1e4])
def test_distances_keep_their_digits_whatever_the_sampled_columns_suggest(shift):
    x = torch.randn(8, 2**16)
    x[:, 1::2] += shift  # the sample takes even columns
    slot = Slot(list(x), x.shape[1:], x.dtype, x.device)
    (squares,) = squares_in([slot]).squares
    exact = (x.double()[:, None] - x.double()).square().sum(-1)
    torch.testing.assert_close(torch.from_numpy(squares), exact, rtol=1e-5, atol=1e-3)


@pytest.mark.parametrize("first", ["usual", "faint", "far", "NaN", "thawed", "zeros"])
def test_a_small_update_keeps_its_digits_whatever_the_first_worker_sent(first):
    scale = 1e-25 if first == "faint" else 1
    wide, narrow = scale * (1e3 + torch.randn(8, 300)), torch.ones(8, 20)
    if first == "zeros":  # with half of the workers so far off, it is within the usual radius
        wide[0], wide[1:4] = 0, 3e3 * torch.randn(3, 300).sign()
    elif first == "thawed":
        narrow[0] = 1e3 * torch.randn(20)
    else:
        wide[0] *= {"far": -50, "NaN": torch.nan}.get(first, 1)
    found = squares_in([Slot(list(x), x.shape[1:], x.dtype, x.device) for x in (wide, narrow)])
    for squares, x in zip(found.squares, (wide.double(), narrow.double()), strict=True):
        exact = (x[1:, None] - x[1:]).square().sum(-1).numpy()
        np.testing.assert_allclose(squares[1:, 1:], exact, rtol=1e-4)


@pytest.mark.filterwarnings("ignore:eps=.* looks too low")
def test_half_zeros_among_full_weights_whose_distances_are_lost_in_rounding():
    for _ in range(200):
        x = torch.rand(8, 10).pow(4) @ torch.randn(10, 1000) / 3 + 1000 * torch.randn(1000)
        x[torch.randperm(8)[:4]] = 0
        assert tr.aggregate(x).isfinite().all()
