"""Ways to register the DDP hook, to copy it, and to lose it."""

import copy
import io
import os
from unittest import mock

import pytest
import pytorch_lightning as lightning
import torch
import torch.distributed as dist
from pytorch_lightning.strategies import DDPStrategy
from ranks import EPS, gradients, mean_over, on_ranks
from torch import nn
from torch.distributed.algorithms.ddp_comm_hooks import default_hooks
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.tensor.parallel import ColwiseParallel, parallelize_module
from torch.nn.parallel import DistributedDataParallel as DDP
from torch.nn.parallel.distributed import _MixedPrecision
from torch.testing import assert_close

import torch_robust as tr
from torch_robust.distributed import HookState, aggregate_hook, register_hook


def net():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return nn.Sequential(nn.Linear(9, 20), nn.Tanh(), nn.Linear(20, 3))


def assert_protected(model, factor=1e6, **tolerances):
    """Rank 2 scales its loss, and the result is the mean of the others' gradients."""
    local, x = net(), torch.randn(64, 9)
    for each in (local, model):
        each.zero_grad()
        (each(x).square().mean() * (factor if dist.get_rank() == 2 else 1)).backward()
    assert_close(gradients(model), mean_over([0, 1, 3], gradients(local)), **tolerances)


def saved_and_loaded(objects):
    torch.save(objects, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=False)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, saved_and_loaded])
@on_ranks(4)
def test_a_copy_is_protected_and_counts_for_itself(duplicate):
    model = DDP(net())
    state = register_hook(model, EPS)
    assert_protected(duplicate(model))
    assert_protected(model)
    twin, twin_state = duplicate((model, state))
    assert_protected(twin)
    assert_protected(duplicate(twin))
    assert state.distrusted.tolist() == [0, 0, 1, 0]
    assert twin_state.distrusted.tolist() == [0, 0, 2, 0]

    rehooked = duplicate(model)
    fresh = register_hook(rehooked, EPS)
    assert_protected(rehooked)
    assert_protected(duplicate(rehooked))
    assert fresh.steps == 1 and b"torch_robust" not in _bytes_of(model.module)


def _bytes_of(module):
    torch.save(module, file := io.BytesIO())
    return file.getvalue()


@on_ranks(4)
def test_a_compiled_model():
    model = torch.compile(DDP(net()), backend="aot_eager")
    state = register_hook(model, EPS)
    assert_protected(model)
    assert_protected(model)
    assert state.steps == 2


@on_ranks(4)
def test_the_public_hook_finds_its_model():
    model, state = DDP(net()), HookState(EPS)
    model.register_comm_hook(state, aggregate_hook)
    assert_protected(model)
    assert_protected(copy.deepcopy(model))

    compressed = DDP(net())
    compressed.register_comm_hook(state, default_hooks.fp16_compress_wrapper(aggregate_hook))
    assert_protected(compressed, factor=1e3, atol=1e-3, rtol=0)
    assert state.distrusted.tolist() == [0, 0, 2, 0]

    group, _ = dist.new_subgroups_by_enumeration([[0], [1, 2, 3]])
    model = DDP(net(), process_group=group)
    model.register_comm_hook(state, aggregate_hook)
    (model(torch.randn(64, 9)).mean() * (1e6 if dist.get_rank() == 2 else 1)).backward()
    assert state.distrusted.tolist() == ([0, 1, 0] if dist.get_rank() else [0])


class Regression(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.line = nn.Linear(3, 1, bias=False)

    def training_step(self, x, index):
        loss = (self.line(x) - x.sum(1, keepdim=True)).square().mean()
        return loss * (-1e6 if self.global_rank == 1 else 1)

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.25)


class AsOnCuda(DDPStrategy):
    """Lightning registers `ddp_comm_hook` only if it sees a CUDA device."""

    _pretending = False

    @property
    def root_device(self):
        return torch.device("cuda") if self._pretending else super().root_device

    def _register_ddp_hooks(self):
        self._pretending = True
        super()._register_ddp_hooks()
        self._pretending = False


class Robust(lightning.Callback):
    def on_fit_start(self, trainer, module):
        self.hook = register_hook(trainer.strategy.model, EPS)


@pytest.mark.parametrize("route", ["strategy", "callback"])
@on_ranks(4)
def test_lightning(route, tmp_path):
    os.environ["LOCAL_RANK"] = str(dist.get_rank())  # tells Lightning that the ranks are running
    state, callback, module = HookState(EPS), Robust(), Regression()
    options = {
        "strategy": {"strategy": AsOnCuda(ddp_comm_state=state, ddp_comm_hook=aggregate_hook)},
        "callback": {"strategy": DDPStrategy(), "callbacks": [callback]},
    }
    trainer = lightning.Trainer(
        accelerator="cpu",
        devices=4,
        max_epochs=1,
        accumulate_grad_batches=2,
        default_root_dir=tmp_path,
        logger=False,
        enable_progress_bar=False,
        **options[route],
    )
    trainer.fit(module, torch.randn(40, 128, 3))
    assert_close(module.line.weight, torch.ones(1, 3), atol=1e-3, rtol=0)
    state = state if route == "strategy" else callback.hook
    assert state.distrusted[1] == state.steps == 20


def delayed(layers):
    module = net()
    named = list(module.named_parameters())[: 2 * layers]
    return DDP(module, delay_all_reduce_named_params=named, param_to_hook_all_reduce=named[0][1])


@on_ranks(1)
def test_options_that_bypass_the_hook_are_refused():
    def refused(model, message):
        with pytest.raises(ValueError, match=message):
            register_hook(model)

    refused(delayed(1), "delay_all_reduce_named_params")
    with mock.patch("torch.Stream"), mock.patch("torch.cuda.Stream"):  # they may want a GPU
        refused(DDP(net(), mixed_precision=_MixedPrecision(torch.bfloat16)), "mixed_precision")
    if hasattr(DDP(net()), "skip_all_reduce_unused_params"):
        refused(DDP(net(), skip_all_reduce_unused_params=True), "skip_all_reduce_unused_params")
    with torch._dynamo.config.patch(optimize_ddp="python_reducer"):
        refused(DDP(net()), "python_reducer")
    module = net()
    from torch.distributed.optim import _apply_optimizer_in_backward  # warns on import

    _apply_optimizer_in_backward(torch.optim.SGD, module.parameters(), {"lr": 0.1})
    refused(DDP(module), "optimizers that run in backward")
    model = DDP(net())
    model.register_comm_hook(None, default_hooks.allreduce_hook)
    refused(model, "no communication hook yet, got allreduce_hook")

    model = delayed(1)
    model.register_comm_hook(HookState(), aggregate_hook)
    with pytest.raises(ValueError, match="delay_all_reduce_named_params"):
        model(torch.randn(2, 9)).sum().backward()


@on_ranks(2)
def test_what_the_hook_cannot_protect_is_warned_of():
    with pytest.warns(UserWarning, match="two ranks cannot outvote"):
        register_hook(DDP(net()))
    module = net()
    DDP._set_params_and_buffers_to_ignore_for_model(module, ["0.bias"])
    with pytest.warns(UserWarning, match=r"ignores the parameters \['0.bias'\]"):
        register_hook(DDP(module), eps=0)
    model = DDP(net())
    model.module.append(nn.SyncBatchNorm(3, affine=False))  # DDP's constructor wants a GPU for it
    with pytest.warns(UserWarning, match="SyncBatchNorm"):
        register_hook(model, eps=0)
    mesh = init_device_mesh("cpu", (1, 2), mesh_dim_names=("data", "tensor"))
    module = parallelize_module(net(), mesh["tensor"], {"0": ColwiseParallel()})
    with pytest.warns(UserWarning, match="tensor parallelism"):
        register_hook(DDP(module, device_mesh=mesh["data"]))
    plan = {"2": ColwiseParallel()}
    model = DDP(parallelize_module(net(), mesh["tensor"], plan), device_mesh=mesh["data"])
    model.register_comm_hook(state := HookState(), aggregate_hook)
    with pytest.warns(UserWarning, match="tensor parallelism"):
        model(torch.randn(2, 9)).sum().backward()
    assert state.steps == 1


@on_ranks(1)
def test_misuse_of_the_public_hook():
    model = DDP(net())
    model.register_comm_hook(None, aggregate_hook)
    with pytest.raises(TypeError, match="HookState, got NoneType"):
        model(torch.randn(2, 9)).sum().backward()

    model, hidden = DDP(net()), HookState()
    model.register_comm_hook(None, lambda state, bucket: aggregate_hook(hidden, bucket))
    with pytest.raises(RuntimeError, match="found none; use register_hook"):
        model(torch.randn(2, 9)).sum().backward()


def test_bad_arguments():
    with pytest.raises(TypeError, match="got Sequential"):
        register_hook(net())
    with pytest.raises(ValueError, match="no rank holds all gradients"):
        HookState(aggregator=lambda rows: rows.mean(0))
    with pytest.raises(ValueError, match="must not be CenteredClip, which keeps a whole gradient"):
        HookState(aggregator=tr.CenteredClip())
    with pytest.raises(ValueError, match="with trusted, aggregator must be"):
        HookState(aggregator=tr.TrimmedMean(), trusted=[0])
    with pytest.raises(TypeError, match="buffers must be True or False, got 'median'"):
        HookState(buffers="median")
    for exempt in ("head", net().parameters(), None):
        with pytest.raises(TypeError, match="exempt must be a list of names"):
            HookState(exempt=exempt)


@on_ranks(4)
def test_a_state_takes_an_aggregator_by_keyword_only():
    model, state = DDP(net()), HookState(aggregator=tr.CoordinateMedian())
    model.register_comm_hook(saved_and_loaded(state), aggregate_hook)
    model(torch.randn(8, model.module[0].in_features)).sum().backward()
    assert model._comm_hooks[0][1].steps == 1 and model._comm_hooks[0][1].weights is None

    with pytest.raises(TypeError, match=r"eps must be a number.*got CoordinateMedian"):
        HookState(tr.CoordinateMedian())
    with pytest.raises(TypeError, match="unexpected keyword argument 'group'"):
        HookState(group=dist.group.WORLD)
