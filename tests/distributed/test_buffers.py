import math

import pytest
import torch
import torch.distributed as dist
from ranks import EPS, gathered, on_ranks, sharded
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.testing import assert_close

from torch_robust.distributed import register_hook

CONSTANTS = {
    "mask": torch.full((3, 3), -math.inf).triu(1),
    "flags": torch.tensor([True, False]),
    "large": torch.tensor([2**62 + 1]),
    "tiny": torch.tensor([1e-45]),
    "nothing": torch.empty(0),
}


def normalised():
    torch.manual_seed(0)
    net = nn.Sequential(nn.BatchNorm1d(5), nn.Linear(5, 1))
    for name, value in CONSTANTS.items():
        net.register_buffer(name, value.clone())
    return net


@pytest.mark.parametrize("mesh", [None, (4,), (2, 2)])
@on_ranks(4)
def test_a_bad_sample_on_rank_0_spares_every_ranks_batch_norm(mesh):
    net = normalised()
    net.register_buffer("phases", torch.tensor([1j, 2.0]))
    model = sharded(net, [], mesh) if mesh else DistributedDataParallel(net)
    register_hook(model, EPS, buffers=True)
    expected = torch.zeros(5)
    for bad in (math.nan, 1e6, 0.0):
        x = torch.randn(4, 32, 5)
        x[0, 0] = bad
        model(x[dist.get_rank()]).square().mean().backward()
        expected = 0.9 * expected + 0.1 * x.mean(1).nanquantile(0.5, 0)
        assert_close(net[0].running_mean, expected)
        assert (gathered(net[0].running_var) - 1).abs().max() < 0.2
    assert net[0].num_batches_tracked == 3 and net.phases.tolist() == [1j, 2]
    assert all(torch.equal(getattr(net, name), value) for name, value in CONSTANTS.items())


@pytest.mark.parametrize("buffers", [False, True])
@on_ranks(4)
def test_a_second_forward_spreads_rank_0s_nan_unless_buffers_are_protected(buffers):
    model = DistributedDataParallel(normalised())
    register_hook(model, EPS, buffers=buffers)
    model(torch.randn(32, 5) * (1 if dist.get_rank() else math.nan))
    model(torch.randn(32, 5)).sum().backward()
    assert model.module[0].running_var.isfinite().all() == buffers


@on_ranks(3)
def test_finished_ranks_do_not_hold_buffers_back():
    model, steps = DistributedDataParallel(normalised()), 3 if dist.get_rank() == 0 else 1
    register_hook(model, EPS, buffers=True)
    with model.join():
        for _ in range(steps):
            model(torch.ones(4, 5)).sum().backward()
    assert_close(model.module[0].running_mean, torch.full((5,), 1 - 0.9**3))
    assert model.module[0].num_batches_tracked == 3
