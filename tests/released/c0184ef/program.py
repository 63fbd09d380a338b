"""A user's program for commit c0184ef, run on each of four ranks. It must keep working as it is."""

import torch
from torch import nn
from torch.testing import assert_close

import torch_robust as tr


def check_smooth_method():
    x = torch.randn(400, 3)
    x[:40] = 1e4
    location = tr.mean(x.requires_grad_(), 0.1, method="smooth")
    assert_close(location, x[40:].mean(0), atol=0.15, rtol=0)
    location.sum().backward()
    assert x.grad[:40].abs().max() < 1e-6
    assert_close(x.grad.sum(0), torch.ones(3), atol=1e-3, rtol=0)  # translation equivariance


def check_groups_and_weights():
    x, index = torch.tensor([[1.0], [2.0], [3.0], [1e9], [7.0]]), torch.tensor([0, 0, 0, 0, 2])
    means = tr.mean(x, 0.25, index=index, groups=3, empty=0, method="filter")
    assert means.tolist() == [[2], [0], [7]]
    assert tr.median(x[:3, 0], 0, weights=torch.tensor([1.0, 1.0, 5.0])) == 3


def check_shrinkage_and_interval():
    assert torch.linalg.eigvalsh(tr.cov(torch.randn(10, 20), shrinkage="auto")).min() > 0
    lower, upper = tr.median_interval(torch.arange(101.0), 0.05)
    assert 25 < lower < 45 and 55 < upper < 75


def check_history_report():
    history = tr.History()
    for rows in torch.randn(10, 8, 100):
        rows[2] *= 1e3
        assert tr.aggregate(rows, 0.25, history=history).norm() < 20
    assert history.report()[2]["weight"] < 0.5 < history.report()[0]["weight"]


def check_hook_state():
    model = nn.parallel.DistributedDataParallel(nn.Linear(20, 5))
    state = tr.distributed.HookState(0.25, large_updates="faults")
    model.register_comm_hook(state, tr.distributed.aggregate_hook)
    scale = 1e6 if torch.distributed.get_rank() == 1 else 1
    (model(torch.randn(64, 20)).square().mean() * scale).backward()
    assert state.distrusted.tolist() == [0, 1, 0, 0]


def main():
    check_smooth_method()
    check_groups_and_weights()
    check_shrinkage_and_interval()
    check_history_report()
    check_hook_state()
