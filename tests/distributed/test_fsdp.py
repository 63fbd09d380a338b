"""What the hook makes of FSDP2's gradients."""

import math
import weakref

import pytest
import torch
import torch.distributed as dist
from helpers import aggregators, close
from ranks import EPS, Collectives, gradients, mean_over, on_ranks, sharded, updates_of
from torch import nn
from torch.distributed import fsdp
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.tensor import Shard
from torch.distributed.tensor.parallel import ColwiseParallel, parallelize_module
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.checkpoint import checkpoint

import torch_robust as tr
from torch_robust.distributed import register_hook

MESHES = [(4,), (2, 2)]


class Net(nn.Module):
    """No first dimension divides by four, and the head leaves three ranks an empty shard."""

    def __init__(self):
        super().__init__()
        with torch.random.fork_rng():
            torch.manual_seed(0)
            self.first = nn.Sequential(nn.Linear(8, 21), nn.Tanh())
            self.second = nn.Sequential(nn.Linear(21, 13), nn.LayerNorm(13), nn.Tanh())
            self.spare, self.head = nn.Linear(13, 1), nn.Linear(13, 1)

    def forward(self, x):
        hidden = self.second(self.first(x))
        return (self.head(hidden) - x[:, :1]).float().square().mean()


def sharded_net(mesh=(4,), **options):
    net = Net()
    return sharded(net, [net.first, net.second], mesh, **options)


def backward(nets, factor=1):
    x = torch.randn(256, 8)
    for net in nets:
        (factor * net(x)).backward()


def on(rank, factor):
    return factor if dist.get_rank() == rank else 1


@pytest.mark.parametrize("mesh", MESHES)
@on_ranks(4)
def test_a_gross_rank_is_left_out_and_counted(mesh):
    local, model = Net(), sharded_net(mesh)
    state = register_hook(model, EPS, history=False)
    for bad, factor in [(0, 1e6), (2, math.nan), (2, -1e30), (3, math.inf)]:
        local.zero_grad(), model.zero_grad()
        backward((local, model), on(bad, factor))
        honest = [rank for rank in range(4) if rank != bad]
        assert state.inliers.tolist() == [rank != bad for rank in range(4)]
        if math.isfinite(factor):
            assert_close(gradients(model), mean_over(honest, gradients(local)))
            close(state.weights, state.inliers / 3)
            continue
        # A non-finite rank uses up none of eps, so the other three are judged as if alone.
        for unit in ("first", "second", "head"):
            updates = updates_of(gradients(getattr(local, unit)))
            expected = tr.aggregate([updates[rank] for rank in honest], EPS)
            assert_close(gradients(getattr(model, unit)), list(expected))
    assert model.spare.weight.grad is None
    assert repr(state) == "HookState(steps=4, distrusted=[1, 0, 0, 0], non_finite=[0, 0, 2, 1])"


@on_ranks(4)
def test_each_unit_gets_what_aggregate_gives_it():
    for aggregator in (None, *aggregators(EPS).values()):
        local, model = Net(), sharded_net()
        register_hook(model, EPS, aggregator=aggregator)
        backward((local, model), on(1, 1e4))
        for unit in ("first", "second", "head"):
            updates = updates_of(gradients(getattr(local, unit)))
            expected = tr.aggregate(updates, EPS, aggregator=aggregator)
            assert_close(gradients(getattr(model, unit)), list(expected))


def corrupt(module, change):
    """Change the gradient of the module's weight in every backward pass."""

    def attach(module, _):
        handle = module.weight.register_hook(
            lambda gradient: (handle.remove(), change(gradient))[1]
        )

    module.register_forward_pre_hook(attach)


@on_ranks(4)
def test_different_ranks_may_fail_in_different_units():
    local, model = Net(), sharded_net()
    state = register_hook(model, EPS)
    corrupt(model.first[0], lambda gradient: gradient * on(0, 1e6))
    corrupt(model.second[0], lambda gradient: gradient * on(1, math.nan))
    backward((local, model))
    assert_close(gradients(model.first), mean_over([1, 2, 3], gradients(local.first)))
    assert_close(gradients(model.second), mean_over([0, 2, 3], gradients(local.second)))
    assert repr(state) == "HookState(steps=1, distrusted=[1, 0, 0, 0], non_finite=[0, 1, 0, 0])"
    sizes = torch.tensor([9 * 21, 24 * 13, 14]) / 515
    close(state.weights[0], sizes @ torch.tensor([0, 1 / 3, 1 / 4]))


@on_ranks(4)
def test_with_honest_ranks_training_tracks_plain_hybrid_fsdp():
    nets = plain, model = sharded_net((2, 2)), sharded_net((2, 2))
    state = register_hook(model, EPS)
    optimizers = [torch.optim.SGD(net.parameters(), 0.05) for net in nets]
    held_out = torch.randn(1000, 8)
    with torch.no_grad():
        start = plain(held_out)
    for _ in range(20):
        backward(nets)
        for optimizer in optimizers:
            optimizer.step(), optimizer.zero_grad()
    assert plain(held_out) < start / 10
    assert_close(model(held_out), plain(held_out), rtol=0.05, atol=0)
    assert state.steps == 20


def policy(parameters, reduction):
    return {"mp_policy": fsdp.MixedPrecisionPolicy(parameters, reduction)}


@pytest.mark.parametrize("mesh", MESHES)
@on_ranks(4)
def test_eps_zero_is_plain_fsdp_under_every_option(mesh):
    def compare(prepare=lambda net: None, tolerance=1e-6, **options):
        nets = plain, model = sharded_net(mesh, **options), sharded_net(mesh, **options)
        register_hook(model, 0)
        for module in (*plain.modules(), *model.modules()):
            if isinstance(module, fsdp.FSDPModule):
                prepare(module)
        backward(nets)
        assert_close(gradients(model), gradients(plain), atol=tolerance, rtol=tolerance)

    def summed(module):
        module.set_force_sum_reduction_for_comms(True)
        module.set_gradient_divide_factor(10)

    compare(**policy(torch.bfloat16, torch.float32))
    compare(**policy(torch.bfloat16, None), tolerance=1e-2)
    compare(**policy(torch.float16, None), tolerance=2e-3)  # summed, and divided twice
    compare(summed)
    compare(reshard_after_forward=False)
    compare(offload_policy=fsdp.CPUOffloadPolicy(pin_memory=False))
    compare(shard_placement_fn=lambda p: Shard(1) if p.shape == (21, 8) else None)
    if hasattr(fsdp.FSDPModule, "set_reduce_scatter_unused_params"):
        compare(lambda module: module.set_reduce_scatter_unused_params(True))
    if hasattr(fsdp.FSDPModule, "set_separate_reduce_scatter_group") and len(mesh) == 1:
        compare(lambda module: module.set_separate_reduce_scatter_group(recurse=False))


@on_ranks(4)
def test_a_divide_factor_is_honoured():
    local, model = Net(), sharded_net()
    register_hook(model, EPS)
    for module in (model, model.first, model.second):
        module.set_gradient_divide_factor(10)
    backward((local, model), on(0, 1e6))
    assert_close(gradients(model), [g * 4 / 10 for g in mean_over([1, 2, 3], gradients(local))])


@pytest.mark.parametrize(
    ("mesh", "switch", "steps"),
    [((4,), None, 2), ((4,), "gradient_sync", 1), ((2, 2), "all_reduce", 2)],
)
@on_ranks(4)
def test_accumulation_in_mixed_precision(mesh, switch, steps):
    """Rank 3 is corrupt in both micro-batches."""
    local, model = Net().bfloat16(), sharded_net(mesh, **policy(torch.bfloat16, torch.float32))
    state = register_hook(model, EPS)
    for last in (False, True):
        if switch:
            getattr(model, f"set_requires_{switch}")(last)
        x = torch.randn(256, 8).bfloat16()
        for net in (local, model):
            (on(3, 1e6) * net(x)).backward()
    expected = mean_over([0, 1, 2], [gradient.float() for gradient in gradients(local)])
    assert_close(gradients(model), expected, atol=2e-3, rtol=1e-2)
    assert state.distrusted.tolist() == [0, 0, 0, steps] and state.steps == steps


@on_ranks(4)
def test_passes_count_under_autocast_and_though_none_is_the_last():
    local, model = Net(), sharded_net()
    state = register_hook(model, aggregator=tr.TrainingMean(EPS))
    model.set_is_last_backward(False)
    for _ in range(2):
        local.zero_grad(), model.zero_grad()
        with torch.autocast("cpu"):
            backward((local, model), on(3, 1e6))
    assert_close(gradients(model), mean_over([0, 1, 2], gradients(local)), atol=2e-2, rtol=0)
    assert state.steps == state.distrusted[3] == 2


@on_ranks(4)
def test_a_model_of_two_roots_counts_one_step():
    model = nn.Sequential(*(sharded(nn.Linear(8, 8), []) for _ in range(2)))
    state = register_hook(model, EPS)
    (on(1, 1e6) * model(torch.randn(256, 8)).square().mean()).backward()
    assert state.steps == state.distrusted[1] == 1


@on_ranks(4)
def test_grad_scaler_skips_the_step_when_half_overflow_in_one_unit():
    model, overflowing = sharded_net(), [2]
    state = register_hook(model, EPS)
    corrupt(model.head, lambda g: g * (math.inf if dist.get_rank() < overflowing[0] else 1))
    optimizer, scaler = torch.optim.SGD(model.parameters(), 0.1), torch.amp.GradScaler("cpu")
    for overflowing[0] in (2, 1):
        before = model.first[0].weight.to_local().clone()
        optimizer.zero_grad()
        scaler.scale(model(torch.randn(256, 8))).backward()
        scaler.step(optimizer)
        scaler.update()
        assert torch.equal(before, model.first[0].weight.to_local()) == (overflowing[0] == 2)
        assert state.inliers.any() == (overflowing[0] == 1)
    assert not state.distrusted.any() and state.non_finite.tolist() == [2, 1, 0, 0]


@pytest.mark.skipif(not hasattr(fsdp.FSDPModule, "reset_iter_state"), reason="torch is too old")
@on_ranks(4)
def test_a_pass_that_was_abandoned_leaves_no_verdict_behind():
    model = sharded_net()
    state, failures = register_hook(model, EPS), [MemoryError()]

    def fail_once(module, gradients):
        if failures:
            raise failures.pop()

    model.first[1].register_full_backward_pre_hook(fail_once)
    corrupt(model.second[0], lambda gradient: gradient * (on(0, 1e6) if failures else 1))
    with pytest.raises(MemoryError):
        backward([model])
    model.reset_iter_state()
    model.zero_grad()
    backward([model], on(1, 1e6))
    assert state.distrusted.tolist() == [0, 1, 0, 0] and state.steps == 1


class Awkward(Net):
    """Has a frozen parameter and a tied one, and checkpoints a unit that it runs twice."""

    def __init__(self):
        super().__init__()
        self.second[0].bias.requires_grad_(False)
        self.spare.weight = self.head.weight

    def forward(self, x):
        hidden = self.first(x)
        a, b = (checkpoint(self.second, s * hidden, use_reentrant=False) for s in (1, 2))
        return (self.head(a) + self.spare(b) - x[:, :1]).square().mean()


@on_ranks(4)
def test_frozen_tied_grouped_and_checkpointed_modules_under_compile():
    local, model = Awkward(), Awkward()
    sharded(model, [model.first, model.second, [model.head, model.spare]])
    state = register_hook(torch.compile(model), EPS)
    backward((local, model), on(2, 1e6))
    assert_close(gradients(model), mean_over([0, 1, 3], gradients(local)))
    assert state.distrusted.tolist() == [0, 0, 1, 0]


class PeakMemory(TorchDispatchMode):
    """The most bytes that tensors made under this mode hold at once."""

    def __init__(self):
        super().__init__()
        self.live, self.peak = weakref.WeakSet(), 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        if type(result) is torch.Tensor:
            self.live.add(result.untyped_storage())
            self.peak = max(self.peak, sum(storage.nbytes() for storage in self.live))
        return result


@on_ranks(4)
def test_extra_memory_is_a_few_units_and_collectives_are_nccls():
    peaks = []
    for hooked in (False, True):
        net = nn.Sequential(*(nn.Linear(256, 256, bias=False) for _ in range(16)))
        model = sharded(net, list(net))
        if hooked:
            register_hook(model, EPS)
        loss = on(0, 1e6) * model(torch.randn(2, 256)).sum()
        with PeakMemory() as memory, Collectives() as seen:
            loss.backward()
        peaks.append(memory.peak / (4 * 256**2))
    assert peaks[0] < peaks[1] < peaks[0] + 4, peaks
    assert seen.names.count("alltoall_base_") == 16 and set(seen.names) <= Collectives.IN_NCCL


@on_ranks(1)
def test_a_world_of_one():
    local, model = Net(), sharded_net((1,))
    state = register_hook(model)
    backward((local, model))
    assert_close(gradients(model), gradients(local))
    assert state.inliers.tolist() == [True] and state.steps == 1


@on_ranks(4)
def test_routes_around_the_hook_are_refused():
    def refused(model, message):
        with pytest.raises(ValueError, match=message):
            register_hook(model)

    refused(sharded_net((4, 1)), "replicas alone")
    if torch.__version__ >= "2.13":
        from torch.distributed._composable.replicate_with_fsdp import replicate

        refused(replicate(Net(), mesh=init_device_mesh("cpu", (4,))), "replicas alone")
    refused(sharded(nn.Tanh(), []), "a sharded parameter, got none")
    mesh = init_device_mesh("cpu", (2, 2), mesh_dim_names=("data", "tensor"))
    net = parallelize_module(Net(), mesh["tensor"], {"second.0": ColwiseParallel()})
    refused(fsdp.fully_shard(net, mesh=mesh["data"]), "data-parallel only")
    net = Net()
    fsdp.fully_shard(net.first, mesh=mesh["data"])
    refused(sharded(net, []), "one mesh")

    model = sharded_net()
    default = model.first._get_fsdp_state()._fsdp_param_group._reduce_scatter_comm
    register_hook(model)
    refused(model, "register one hook, once")
    model.first.set_custom_reduce_scatter(default)
    with pytest.raises(RuntimeError, match="got DefaultReduceScatter, which bypasses it"):
        backward([model])


@on_ranks(4)
def test_what_the_hook_cannot_protect_is_warned_of():
    net = Net()
    with pytest.warns(UserWarning, match=r"does not reduce the parameters \['head.bias'\]"):
        register_hook(sharded(net, [], ignored_params={net.head.bias}))
    model = sharded_net()
    model.set_all_reduce_hook(dist.all_reduce)
    with pytest.warns(UserWarning, match="set_all_reduce_hook"):
        register_hook(model)
