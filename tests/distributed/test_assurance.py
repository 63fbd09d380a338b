"""Where the hooks cannot protect a model, they say so."""

import functools
from unittest import mock

import pytest
import torch
from ranks import on_ranks, sharded
from torch import nn
from torch.distributed import fsdp
from torch.nn.parallel import DistributedDataParallel as DDP
from torch.utils.data import DataLoader, TensorDataset

from torch_robust.distributed import HookState, aggregate_hook, register_hook


def private(model, **options):
    from opacus import PrivacyEngine  # here, so that the other tests' ranks do not import it

    return PrivacyEngine().make_private(
        module=model,
        optimizer=torch.optim.SGD(model.parameters(), 0.1),
        data_loader=DataLoader(TensorDataset(torch.randn(32, 3)), batch_size=8),
        noise_multiplier=1.0,
        max_grad_norm=1.0,
        **options,
    )[0]


@on_ranks(1)
def test_opacus_is_refused_whichever_comes_first():
    refused = functools.partial(pytest.raises, ValueError, match="must not be trained by Opacus")
    for mode in ("hooks", "ew", "ghost"):
        state = register_hook(model := DDP(nn.Linear(3, 2)))
        wrapped = private(model, grad_sample_mode=mode)
        with refused():
            wrapped(torch.randn(8, 3))
        assert state.steps == 0

    wrapped = private(model := DDP(nn.Linear(3, 2)))
    with refused():
        register_hook(model)
    model.register_comm_hook(HookState(), aggregate_hook)
    with refused():
        wrapped(torch.randn(8, 3, requires_grad=True)).sum().backward()

    register_hook(model := sharded(nn.Linear(3, 2), [], (1,)))
    private(model, grad_sample_mode="ghost_fsdp")
    with refused():
        model(torch.randn(8, 3, requires_grad=True)).sum().backward()


moved = functools.partial(pytest.raises, RuntimeError)


@on_ranks(1)
def test_an_attribute_of_ddp_that_has_moved():
    names = {"_delay_all_reduce_params", "_use_python_reducer", "skip_all_reduce_unused_params"}
    for name in names | {"parameters_to_ignore"}:
        delattr(model := DDP(nn.Linear(3, 2)), name)
        with moved(match=f"has moved.*'{name}'"):
            register_hook(model)

    from torch.distributed.optim import _apply_optimizer_in_backward  # warns on import

    _apply_optimizer_in_backward(torch.optim.SGD, (net := nn.Linear(3, 2)).parameters(), {})
    model = DDP(net)
    marks = [vars(p).pop("_in_backward_optimizers") for p in net.parameters()]
    register_hook(model)
    net.weight._in_backward_optimizers, net.bias._in_backward_optimizers = marks
    streams = mock.patch("torch.Stream"), mock.patch("torch.cuda.Stream")  # they may want a GPU
    with streams[0], streams[1], pytest.raises(RuntimeError, match="only be called once"):
        model(torch.randn(8, 3))


@on_ranks(2)
def test_an_attribute_of_fsdp_that_has_moved():
    def parts():
        model = sharded(nn.Linear(3, 2), [], (2,))
        unit = (state := model._get_fsdp_state())._fsdp_param_group
        return model, [fsdp.FSDPModule, unit, state, unit.mesh_info, unit.fsdp_params[0]]

    names = ["_get_fsdp_state", "_root_post_backward_final_callback", "_reduce_scatter_comm"]
    names += ["_all_reduce_hook", "shard_mesh_size", "is_dtensor", "unsharded_param"]
    if torch.__version__ >= "2.13":
        names += ["_reset_iter_state", "reduce_scatter_unused_params"]
    for name in names:
        model, holders = parts()
        holder = next(h for each in holders for h in (each, type(each)) if name in vars(h))
        with mock.patch.object(holder, name):
            delattr(holder, name)
            with moved(match=f"has moved.*'{name}'"):
                register_hook(model, 0)
                model(torch.randn(8, 3)).sum().backward()
            setattr(holder, name, None)  # for the patch to undo
