"""What the hook makes of DDP's gradients."""

import copy
import math
import warnings

import pytest
import torch
import torch.distributed as dist
from helpers import aggregators, close
from ranks import EPS, Collectives, gathered, gradients, mean_over, on_ranks, updates_of
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.testing import assert_close

import torch_robust as tr
from torch_robust.distributed import register_hook


class Net(nn.Module):
    def __init__(self):
        super().__init__()
        self.body = nn.Sequential(nn.Linear(9, 101), nn.Tanh(), nn.Linear(101, 51), nn.Tanh())
        self.heads = nn.ModuleList([nn.Linear(51, 1), nn.Linear(51, 1)])

    def forward(self, x, head=None):
        heads = self.heads if head is None else [self.heads[head]]
        return sum((each(self.body(x)) - x[:, :1]).square().mean() for each in heads)


def wrapped(make=Net, eps=EPS, aggregator=None, history=True, **options):
    """A plain module, an equal one under DDP, and the hook's state."""
    with torch.random.fork_rng():
        torch.manual_seed(0)
        local = make()
    model = DistributedDataParallel(copy.deepcopy(local), **options)
    return local, model, register_hook(model, eps, aggregator=aggregator, history=history)


def backward(nets, *inputs, factor=1):
    for net in nets:
        net.zero_grad()
        (factor * net(*inputs)).backward()


def quiet_fit(updates, aggregator=None):
    with warnings.catch_warnings(action="ignore"):
        return tr.fit_aggregate(updates, EPS, aggregator=aggregator)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"bucket_cap_mb": 0.002, "gradient_as_bucket_view": True},
        {"bucket_cap_mb": 0.01, "find_unused_parameters": True},
        {"bucket_cap_mb": 0.01, "static_graph": True},
        pytest.param(
            {"bucket_cap_mb_list": [1, 2], "batched_grad_copy": True},
            marks=pytest.mark.skipif(torch.__version__ < "2.13", reason="torch is too old"),
        ),
        {"history": True},
    ],
)
@on_ranks(4)
def test_a_gross_rank_is_left_out_and_counted(options):
    local, model, state = wrapped(**{"history": False} | options)
    faults = [(0, 1e6), (2, math.nan), (2, -1e30), (3, math.inf)]  # buckets change after the first
    for bad, factor in faults:
        backward((local, model), torch.randn(64, 9), factor=factor if dist.get_rank() == bad else 1)
        honest = [rank for rank in range(4) if rank != bad]
        assert_close(gradients(model), mean_over(honest, gradients(local)))
        assert all((gathered(gradient) == gradient).all() for gradient in gradients(model))
        assert state.inliers.tolist() == [rank != bad for rank in range(4)]
        close(state.weights, state.inliers / 3)
    assert repr(state) == "HookState(steps=4, distrusted=[1, 0, 0, 0], non_finite=[0, 0, 2, 1])"


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@on_ranks(4)
def test_accumulated_gradients_get_what_aggregate_gives(dtype):
    smooth = tr.SmoothedMedianMean(EPS, method="smooth")
    for aggregator in (None, smooth, *aggregators(EPS).values()):
        local, model, state = wrapped(lambda: Net().to(dtype), EPS, aggregator, bucket_cap_mb=0.01)
        first, second = torch.randn(2, 16, 9, dtype=dtype)
        for net in (local, model):
            with model.no_sync():
                net(first).backward()
            (net(second) * (1e4 if dist.get_rank() == 1 else 1)).backward()
        expected = quiet_fit(updates_of(gradients(local)), aggregator)
        assert_close(gradients(model), list(expected.update))
        assert torch.equal(state.inliers, expected.inliers) and state.steps == 1


@on_ranks(4)
def test_backward_inside_autocast():
    for aggregator in (None, *aggregators(EPS).values()):
        local, model, _ = wrapped(aggregator=aggregator)
        with torch.autocast("cpu"):
            backward((local, model), torch.randn(16, 9), factor=1e4 if dist.get_rank() else 1e8)
        expected = quiet_fit(updates_of(gradients(local)), aggregator)
        assert_close(gradients(model), list(expected.update), rtol=1e-5, atol=1e-2)


@on_ranks(3)
def test_eps_zero_is_plain_ddp_even_with_fewer_values_than_ranks():
    for make in (lambda: nn.Linear(1, 1, bias=False), lambda: nn.Linear(1, 4)):
        local, model, _ = wrapped(make, eps=0)
        plain, x = DistributedDataParallel(local), torch.randn(5, 1)
        for net in (plain, model):
            net(x).square().sum().backward()
        assert_close(gradients(model), gradients(plain))


@on_ranks(4)
def test_grad_scaler_skips_the_step_when_half_overflow():
    _, model, state = wrapped()
    optimizer, scaler = torch.optim.SGD(model.parameters(), 0.1), torch.amp.GradScaler("cpu")
    for overflowing in (4, 2, 1):
        before = model.module.body[0].weight.clone()
        optimizer.zero_grad()
        factor = math.inf if dist.get_rank() < overflowing else 1
        scaler.scale(model(torch.randn(64, 9)) * factor).backward()
        scaler.step(optimizer)
        scaler.update()
        assert torch.equal(before, model.module.body[0].weight) == (overflowing > 1)
        assert state.inliers.any() == (overflowing == 1)
    assert not state.distrusted.any() and state.non_finite.tolist() == [3, 2, 1, 1]


@pytest.mark.parametrize("by_initial", [True, False])
@pytest.mark.parametrize("options", [{"bucket_cap_mb": 0.01}, {"find_unused_parameters": True}])
@on_ranks(4)
def test_only_live_ranks_vote_under_join(by_initial, options):
    """The ranks have 0, 2, 3 and 4 batches, and rank 1's second one is corrupt."""
    local, model, state = wrapped(**options)
    rank, batches = dist.get_rank(), torch.randn(4, 4, 256, 9, generator=torch.manual_seed(0))
    with model.join(divide_by_initial_world_size=by_initial):
        for step, (live, honest) in enumerate([(3, [1, 2, 3]), (3, [2, 3]), (2, [2, 3]), (1, [3])]):
            if rank < 4 - live:
                break
            backward([model], batches[step, rank], factor=1 if rank in honest else 1e6)
            scale = live / 4 if by_initial else 1
            backward([local], batches[step, honest].flatten(0, 1), factor=scale)
            assert_close(gradients(model), gradients(local))
            close(state.weights.sum(), scale)
    assert state.distrusted.tolist() == [0, 1, 0, 0] and state.steps == 4


class Lookup(nn.Module):
    def __init__(self):
        super().__init__()
        self.table, self.head = nn.Embedding(30, 7, sparse=True), nn.Linear(7, 1)

    def forward(self, rows):
        return self.head(self.table(rows)).square().mean()


@on_ranks(4)
def test_sparse_embeddings_stay_sparse():
    local, model, state = wrapped(Lookup)
    optimizer = torch.optim.SparseAdam(model.module.table.parameters())
    for _ in range(2):
        factor = 1e6 if dist.get_rank() == 3 else 1
        backward((local, model), torch.randint(20, (500,)), factor=factor)
        assert_close(gradients(model), mean_over([0, 1, 2], gradients(local)))
        assert model.module.table.weight.grad.coalesce().indices().tolist() == [list(range(20))]
    optimizer.step()
    assert state.distrusted.tolist() == [0, 0, 0, 2]


@on_ranks(4)
def test_complex_parameters():
    local, model, _ = wrapped(lambda: nn.Linear(9, 5, dtype=torch.complex64), init_sync=False)
    x, factor = torch.randn(64, 9, dtype=torch.complex64), 1e6 if dist.get_rank() == 0 else 1
    for net in (local, model):
        (factor * net(x).abs().mean()).backward()
    assert_close(gradients(model), mean_over([1, 2, 3], gradients(local)))


@on_ranks(4)
def test_only_collectives_that_nccl_has_and_no_more_for_more_tensors():
    counts = []
    for layers in (1, 20):
        model = DistributedDataParallel(nn.Sequential(*(nn.Linear(4, 4) for _ in range(layers))))
        register_hook(model, EPS)
        loss = model(torch.randn(8, 4)).sum() * (1e6 if dist.get_rank() == 0 else 1)
        with Collectives() as seen:
            loss.backward()
        assert "alltoall_base_" in seen.names and set(seen.names) <= Collectives.IN_NCCL
        counts.append(len(seen.names))
    assert counts[0] == counts[1]
