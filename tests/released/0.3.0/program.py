"""A user's program for 0.3.0, run on each of four ranks. It must keep working as it is."""

import io

import torch
import torch.distributed as dist
from torch import nn
from torch.testing import assert_close

import torch_robust as tr


def frames():
    stack = torch.tensor([[1000.0, 7], [1010, 8], [5000, 9]])
    assert_close(tr.entrywise_mean(stack, (0,), 0.34, True), torch.tensor([[1005.0, 8]]))
    assert_close(tr.EntrywiseMean(0.34)(stack, stack < 1005), torch.tensor([1000.0, 8]))
    assert tr.median(stack, (0, 1)) == 504.5


def layers():
    x = torch.randn(2, 20, 1, requires_grad=True)
    tr.mean(x, method="minimax").sum().backward()
    assert_close(x.grad.sum(1), torch.ones(2, 1))


def rounds():
    history, resumed, file = tr.History(), tr.History(), io.BytesIO()
    updates, ids = torch.randn(4, 8, 50), list("abcdefgh")
    for rows in updates[:3]:
        tr.aggregate(rows, 0.2, history=history, ids=ids)
    torch.save(history.state_dict(), file)
    resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert_close(*(tr.aggregate(updates[3], 0.2, history=h, ids=ids) for h in (history, resumed)))
    for aggregator in tr.CenteredClip(radius=10.0, steps=2), [tr.TrimmedMean(0.2)]:
        assert tr.aggregate(updates[0], aggregator=aggregator).shape == (50,)


def hook():
    model = nn.parallel.DistributedDataParallel(nn.Linear(20, 5))
    state = tr.distributed.register_hook(model, 0.25, history=False)
    (model(torch.randn(64, 20)).sum() * (torch.inf if dist.get_rank() == 1 else 1)).backward()
    assert state.non_finite.tolist() == [0, 1, 0, 0]


def main():
    frames()
    layers()
    rounds()
    hook()
