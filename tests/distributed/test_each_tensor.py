"""Each tensor is protected on its own, though buckets and shards hide the borders."""

import math
from contextlib import nullcontext

import pytest
import torch
import torch.distributed as dist
from ranks import (
    EPS,
    Given,
    gathered,
    gradients,
    mean_over,
    on_ranks,
    sharded,
    updates_of,
)
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.tensor import Shard, distribute_tensor
from torch.nn.parallel import DistributedDataParallel
from torch.testing import assert_close

import torch_robust as tr
from torch_robust._aggregate import measure
from torch_robust.distributed import register_hook

WRAPPERS = [None, (4,), (2, 2)]


def loud_and_quiet():
    quiet = [1 + 0.01 * torch.randn(shape) for shape in [(7, 3), (1,), (5,)]]
    return [100 * torch.randn(301), quiet[0], 100 * torch.randn(9, 41), *quiet[1:]]


@pytest.mark.parametrize("mesh", WRAPPERS)
@on_ranks(4)
def test_no_tensor_hides_beside_louder_ones(mesh):
    net = Given(loud_and_quiet())
    model = sharded(net, [], mesh) if mesh else DistributedDataParallel(net, bucket_cap_mb=0.002)
    state = register_hook(model, EPS)
    # The second limit stands for so many ranks that they cannot share every tensor's distances.
    for limit in (measure.SHARED_WHOLE, 0):
        measure.SHARED_WHOLE = limit
        for victim in (1, 3, 4):
            sent = loud_and_quiet()
            sent[victim] *= -50 if dist.get_rank() == 2 else 1
            model.zero_grad()
            model(sent).backward()
            assert_close(gradients(model), mean_over([0, 1, 3], sent), atol=1e-4, rtol=1e-5)
    assert state.distrusted.tolist() == [0, 0, 6, 0]


@pytest.mark.parametrize("mesh", WRAPPERS)
@on_ranks(4)
def test_a_tensor_that_is_held_back_gets_what_aggregate_gives(mesh):
    net = Given(sent := loud_and_quiet())
    model = sharded(net, [], mesh) if mesh else DistributedDataParallel(net)
    register_hook(model, EPS)
    sent[1] += 0.15 if dist.get_rank() == 0 else 0
    model(sent).backward()
    assert_close(gradients(model), list(tr.aggregate(updates_of(sent), EPS)), atol=1e-4, rtol=1e-5)
    assert gradients(model)[1].mean() < gathered(sent[1]).mean() - 0.01


@pytest.mark.parametrize("mesh", WRAPPERS)
@on_ranks(4)
def test_the_hook_gives_what_aggregate_gives_whichever_rule_acts(mesh):
    """In turn: the sign rule, the bound beside an untouched tensor, and a trusted rank's spike."""
    rank, history = dist.get_rank(), tr.History()

    def drawn(step):
        sent = [torch.randn(9, 7), torch.rand(12) + 0.1, torch.zeros(500)]
        sent[1][0] *= -1 if (step, rank) == (0, 1) else 1
        sent[2] += 10 if (step, rank) == (1, 2) else 0
        return [tensor * (1e4 if (step, rank) == (2, 3) else 1) for tensor in sent]

    net = Given(drawn(0))
    model = sharded(net, [], mesh) if mesh else DistributedDataParallel(net)
    register_hook(model, EPS, trusted=[3])
    for step, changed in enumerate([[1], [2], []]):
        model.zero_grad()
        model(sent := drawn(step)).backward()
        expected = tr.aggregate(updates_of(sent), EPS, history=history, trusted=[3])
        assert_close(gradients(model), list(expected), atol=1e-3, rtol=1e-4)
        plain = mean_over(range(4), sent)
        assert [i for i in range(3) if (plain[i] - expected[i]).abs().max() > 2e-3] == changed


class TwoTasks(nn.Module):
    def __init__(self):
        super().__init__()
        with torch.random.fork_rng():
            torch.manual_seed(0)
            self.trunk = nn.Sequential(nn.Linear(6, 24), nn.Tanh())
            self.common, self.rare = nn.Linear(24, 1), nn.Linear(24, 1)

    def forward(self, x, rare_weight):
        """With a weight of None, the rare head does not run."""
        hidden = self.trunk(x)
        loss = (self.common(hidden) - x[:, :1]).square().mean()
        if rare_weight is None:
            return loss
        return loss + rare_weight * (self.rare(hidden) - x[:, 1:2]).square().mean()


def two_tasks(mesh):
    """The model, and this rank's weight for the rare task, which is rank 3's alone."""
    net, rare = TwoTasks(), dist.get_rank() == 3
    if mesh:  # the head is a unit of its own, which every rank must run
        return sharded(net, [net.rare], mesh), int(rare)
    return DistributedDataParallel(net, find_unused_parameters=True), 1 if rare else None


@pytest.mark.parametrize("mesh", WRAPPERS[:2])
@on_ranks(4)
def test_a_head_that_one_rank_alone_uses_trains_unless_its_gradient_is_gross(mesh):
    model, weight = two_tasks(mesh)
    state, local = register_hook(model, EPS), TwoTasks()
    for step, x in enumerate(torch.randn(6, 8, 6)):
        # FSDP2 meets this unit before any that could show what is modest.
        blind = mesh and not step
        with (
            pytest.warns(UserWarning, match="only zeros.*history=True") if blind else nullcontext()
        ):
            for net in (local, model):
                net.zero_grad()
                net(x, weight).backward()
        if not blind:
            expected = mean_over(range(4), gradients(local.rare))
            assert_close(gradients(model)[-2:], expected)
    model.zero_grad()
    model(x, weight and 1e6).backward()
    assert not state.inliers[3] and not any(g.any() for g in gradients(model)[-2:])


@pytest.mark.parametrize("mesh", WRAPPERS)
@on_ranks(4)
def test_an_exempt_head_trains_however_unlike_its_rank_is(mesh):
    model, weight = two_tasks(mesh)
    with pytest.raises(ValueError, match=r"such as 'rare\.bias', got 'rar'"):
        register_hook(model, EPS, exempt=["rar"])
    state, local = register_hook(model, EPS, exempt=["rare", "common.bias"]), TwoTasks()
    x = torch.randn(64, 6)
    for net in (local, model):
        net(x, weight and 1e3).backward()
    sent = gradients(local)
    assert_close(gradients(model), mean_over(range(3), sent[:3]) + mean_over(range(4), sent[3:]))
    model.zero_grad()
    model(x, weight and math.nan).backward()
    assert state.distrusted.tolist() == state.non_finite.tolist() == [0, 0, 0, 1]
    assert not any(gradient.any() for gradient in gradients(model)[-2:])


@on_ranks(2)
def test_aggregate_refuses_dtensors():
    rows = distribute_tensor(torch.randn(6, 4), init_device_mesh("cpu", (2,)), [Shard(1)])
    for updates in (rows, [rows] * 3, [{"w": rows}] * 3):
        with pytest.raises(TypeError, match=r"DTensor.*full_tensor"):
            tr.aggregate(updates)
