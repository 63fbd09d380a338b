"""`accumulate` against plain accumulation of the good micro-batches."""

import copy
import io
import math

import pytest
import torch
import torch.distributed as dist
from helpers import close, compiles
from ranks import on_ranks
from torch import nn
from torch.utils.checkpoint import checkpoint

import torch_robust as tr

M = 8


class Net(nn.Module):
    """With tied parameters, an unused one, and maybe checkpoints around all that is trained."""

    def __init__(self, reentrant=None):
        super().__init__()
        self.first, self.tied, self.unused = (nn.Linear(30, 30) for _ in range(3))
        self.tied.weight, self.reentrant = self.first.weight, reentrant

    def forward(self, x):
        x = x.clone().requires_grad_()
        for layer in (self.first, self.tied):
            if self.reentrant is None:
                x = layer(x).tanh()
            else:
                x = checkpoint(layer, x, use_reentrant=self.reentrant).tanh()
        return (x - 0.1).square().mean()


def twins(net=None, **options):
    net = net or Net()
    plain = copy.deepcopy(net)
    return net, plain, tr.accumulate(net, M, 0.25, **options)


def step(net, plain, factors, set_to_none=True):
    """Only a factor of 1 is good. The plain model gets those, scaled up to the whole group."""
    good = factors.count(1)
    for model in (net, plain) if set_to_none is not None else ():
        model.zero_grad(set_to_none)
    for factor in factors:
        x = torch.randn(64, 30)
        (factor * net(x)).backward()
        if factor == 1:
            (len(factors) / good * plain(x)).backward()


def agree(net, plain, **tolerances):
    for ours, theirs in zip(net.parameters(), plain.parameters(), strict=True):
        assert (ours.grad is None) == (theirs.grad is None)
        if ours.grad is not None:
            close(ours.grad, theirs.grad, **tolerances)


GROUPS = [
    [1] * M,
    [1, 1, -50, 1, 1, 1, math.nan, 1],
    [1, 1, 1],
    [1e4, 1, 1, 1, 1],
    [math.inf, 1],
    [1],
    [1, 1, 1, 1, 1, 1, 1, 30],
    [1] * M,
]


@pytest.mark.parametrize("reentrant", [None, False, True])
@pytest.mark.parametrize("set_to_none", [True, False])
def test_each_group_gets_the_sum_of_its_good_micro_batches(reentrant, set_to_none):
    net, plain, handle = twins(Net(reentrant))
    for factors in GROUPS:
        step(net, plain, factors, set_to_none)
        agree(net, plain)
        assert handle.distrusted == [at for at, factor in enumerate(factors) if factor != 1]


@compiles
def test_a_compiled_model():
    net, plain, _ = twins()
    step(torch.compile(net, backend="aot_eager"), plain, GROUPS[1])
    agree(net, plain)


def test_gradients_that_are_not_zeroed_stay_and_those_zeroed_through_data_go():
    net, plain, _ = twins()
    step(net, plain, GROUPS[1])
    step(net, plain, GROUPS[3], set_to_none=None)
    agree(net, plain)
    for parameter in (*net.parameters(), *plain.parameters()):
        if parameter.grad is not None:
            parameter.grad.data.zero_()
    step(net, plain, GROUPS[6], set_to_none=None)
    agree(net, plain)


def test_autograd_grad_is_no_micro_batch_and_a_parameter_may_be_unfrozen_later():
    net = Net()
    net.first.bias.requires_grad_(False)
    net, plain, handle = twins(net)
    assert not net.first.bias.requires_grad
    for model in (net, plain):
        model.requires_grad_()
    net.register_forward_hook(
        lambda net, x, loss: torch.autograd.grad(loss, net.first.weight, retain_graph=True) and None
    )
    step(net, plain, GROUPS[1])
    agree(net, plain)
    assert len(handle.weights) == M


def test_a_head_that_only_some_micro_batches_use_and_sparse_gradients():
    net = nn.ModuleList([nn.Embedding(6, 30, sparse=True), nn.Linear(30, 30), nn.Linear(30, 30)])
    net, plain, _ = twins(net)
    for at in range(M):
        tokens, noise = torch.randint(6, (64,)), torch.randn(64, 30)
        for table, *heads in (net, plain):
            heads[at % 2](table(tokens) + noise).square().mean().backward()
    for ours, theirs in zip(net.parameters(), plain.parameters(), strict=True):
        close(ours.grad.to_dense(), theirs.grad.to_dense())


def test_grad_scaler_sees_an_overflow_only_if_most_have_one():
    net, _, _ = twins()
    scaler, optimiser = torch.amp.GradScaler("cpu", 1024.0), torch.optim.SGD(net.parameters(), 0.1)
    for overflows, scale in [(1, 1024), (M, 512), (5, 256), (0, 256)]:
        optimiser.zero_grad()
        for at in range(M):
            scaler.scale(net(torch.randn(64, 30)) * (math.inf if at < overflows else 1)).backward()
        scaler.step(optimiser)
        scaler.update()
        assert scaler.get_scale() == scale and net.first.weight.isfinite().all()


def test_a_position_has_no_record():
    net, plain, handle = twins()
    for _ in range(30):
        step(net, plain, [8] + [1] * 7)
    step(net, plain, [1] * M)
    close(handle.weights, torch.ones(M))


def test_copies_may_be_kept_in_bfloat16_on_the_host():
    net, plain, handle = twins(dtype=torch.bfloat16, device="cpu")
    step(net, plain, GROUPS[1])
    agree(net, plain, atol=3e-3, rtol=0.01)
    kept = handle._memory.values()
    assert {(tensor.dtype, tensor.device.type) for tensor in kept} == {(torch.bfloat16, "cpu")}


def test_it_resumes_with_the_users_choice_and_can_be_removed():
    net, plain, handle = twins(large_updates="honest")
    for at in range(M):
        step(net, plain, [10 if place == at else 1 for place in range(M)])
    torch.save(handle.state_dict(), file := io.BytesIO())
    handle.remove()
    step(net, plain, [1] * 7 + [math.nan])
    assert net.first.weight.grad.isnan().all()

    for resume in (False, True):
        net, plain, handle = twins(large_updates="honest")
        if resume:
            handle.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
        step(net, plain, [10] + [1] * 7)
        assert handle.distrusted == ([] if resume else [0])
    with pytest.raises(ValueError, match="state must have format 1"):
        handle.load_state_dict({})


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"micro_batches": 2}, ValueError, "micro_batches must be at least 3, .* got 2"),
        ({"eps": 0.5}, ValueError, "eps must be in"),
        ({"dtype": torch.int8}, TypeError, "dtype must be a floating-point"),
        ({"large_updates": "rare"}, ValueError, "large_updates must be one of"),
        ({"model": [torch.ones(2)]}, TypeError, "model must be an nn.Module"),
    ],
)
def test_bad_options_are_named(options, error, message):
    with pytest.raises(error, match=message):
        tr.accumulate(**{"model": Net(), "micro_batches": M} | options)


@on_ranks(2)
def test_several_ranks_are_refused_also_if_they_come_later():
    with pytest.raises(ValueError, match=r"use torch_robust\.distributed\.register_hook"):
        tr.accumulate(nn.parallel.DistributedDataParallel(Net()), M)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(dist, "is_initialized", lambda: False)
        tr.accumulate(net := Net(), M)
    with pytest.raises(ValueError, match="register_hook"):
        net(torch.randn(4, 30)).backward()
