"""The hooks on a simulated CUDA device, whose collectives refuse host tensors as NCCL's do."""

import math
from contextlib import contextmanager
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from helpers import falls_short
from ranks import EPS, gathered, gradients, mean_over, on_ranks, sharded
from simulated import Accelerator
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.testing import assert_close

import torch_robust as tr
from torch_robust._backend.ranks import device_for
from torch_robust.distributed import HookState, aggregate_hook, register_hook
from torch_robust.distributed._fsdp import _ReduceScatter

PROBING = "the history's probe costs launches, two reads and an upload beyond the budget"


@contextmanager
def on_cuda():
    class HostFuture:
        # Python evaluates the hook's `Future[Tensor]` annotation lazily, perhaps under this patch.
        __class_getitem__ = torch.futures.Future.__class_getitem__

        def __new__(cls, devices):  # a real one would record CUDA events, so it needs the device
            assert devices == [device.device]
            return torch.futures.Future()

    future_patch = mock.patch("torch_robust.distributed._ddp.Future", HostFuture)
    with Accelerator("cuda") as device, future_patch:
        yield device


class SideBySide(nn.Sequential):
    def forward(self, x):
        return sum(layer(x) for layer in self)


def layers(count, device="cpu"):
    torch.manual_seed(0)
    net = SideBySide(*(nn.Linear(8, 8) for _ in range(count)))
    torch.manual_seed(1 + dist.get_rank())
    for layer in net:
        layer.weight, layer.bias = (nn.Parameter(p.detach().to(device)) for p in layer.parameters())
    return net


def ddp_on_cuda(count):
    """Without DDP's first exchange of shapes and values, which the ranks agree on already."""
    skipped = {"_verify_param_shape_across_processes": mock.DEFAULT}
    with mock.patch.multiple(nn.parallel.distributed, _sync_module_states=mock.DEFAULT, **skipped):
        return DistributedDataParallel(layers(count, "cuda"))


@on_ranks(4)
def test_gradients_exempt_parameters_and_buffers():
    local, rank = layers(2), dist.get_rank()
    x = torch.randn(64, 8) * (1 if rank else -math.nan)
    local(x).square().mean().backward()
    with on_cuda():
        model = ddp_on_cuda(2)
        model.module.register_buffer("level", x[0].to("cuda"))
        state = register_hook(model, EPS, buffers=True, exempt=["1.bias"])
        model(x.to("cuda")).square().mean().backward()
        *found, level = (value.cpu() for value in (*gradients(model), model.module.level))
    expected = mean_over([1, 2, 3], gradients(local))
    assert_close(found, [*expected[:3], expected[3] * 3 / 4])
    assert gathered(x[0])[0].signbit().all()
    assert_close(level, gathered(x[0])[1:].median(0).values)
    assert state.non_finite.tolist() == [1, 0, 0, 0]


@pytest.mark.parametrize(
    ("most", "crossings"),
    [(32, ([6, 4], [7, 4])), falls_short(27, ([4, 3], [5, 3]), reason=PROBING)],
)
@on_ranks(4)
def test_launches_and_reads_are_as_published_however_many_tensors(most, crossings):
    """The numbers are those in docs/reference/costs.md."""

    def counted(state, bucket):
        device.launches = device.reads = device.uploads = 0
        future = aggregate_hook(state, bucket)
        counts.append((device.launches, device.reads, device.uploads))
        return future

    counts = []
    for size, factor in [(2, 1), (80, 1e6)]:
        with on_cuda() as device:
            model = ddp_on_cuda(size)
            model.register_comm_hook(HookState(EPS), counted)
            loss = model(torch.randn(64, 8).to("cuda")).square().mean()
            (loss * (factor if dist.get_rank() == 0 else 1)).backward()
    assert len(counts) == 2
    assert all(20 <= launches <= most and traffic in crossings for launches, *traffic in counts), (
        counts
    )


@pytest.mark.parametrize("mesh", [(4,), (2, 2)])
@pytest.mark.parametrize(
    ("most", "crossings"), [(45, (7, 4)), falls_short(40, (5, 3), reason=PROBING)]
)
@on_ranks(4)
def test_a_unit_of_fsdp(mesh, most, crossings):
    """FSDP2 itself needs a real driver, so only its reduce-scatter goes to the device."""

    def on_device(self, output_tensor, input_tensor, **options):
        with on_cuda() as device:
            output, sent = output_tensor.to("cuda"), input_tensor.to("cuda")
            device.launches = device.uploads = 0
            reduce_scatter(self, output, sent, **options)
            assert device.launches in range(20, most + 1), device.launches
            assert (device.reads, device.uploads) == crossings, (device.reads, device.uploads)
            output_tensor.copy_(output)

    reduce_scatter, _ReduceScatter.__call__ = _ReduceScatter.__call__, on_device  # in this process
    local, model = layers(80), sharded(layers(80), [], mesh)
    state, x = register_hook(model, EPS), torch.randn(64, 8) * (1 if dist.get_rank() else 1e3)
    for net in (local, model):
        net(x).square().mean().backward()
    assert_close(gradients(model), mean_over([1, 2, 3], gradients(local)))
    assert state.distrusted.tolist() == [1, 0, 0, 0]


@contextmanager
def as_with_nccl():
    with on_cuda(), mock.patch("torch.distributed.get_backend_config", lambda group: "cuda:nccl"):
        yield


@on_ranks(2)
def test_a_metric_that_keeps_its_rows_on_the_host_gathers_them_on_the_device():
    x = torch.randn(30, 3)
    expected = gathered(x).flatten(0, 1).mean(0)
    with as_with_nccl(), mock.patch("torch.distributed.barrier"):  # gloo's has no tensor of ours
        metric = tr.metrics.RobustMean(compute_on_cpu=True).to("cuda")
        metric.update(x.to("cuda"))
        assert_close(metric.compute().cpu(), expected)


def test_a_rank_without_rows_uses_the_device_that_its_group_is_bound_to():
    group = mock.Mock(bound_device_id=torch.device("cuda", 3))
    with mock.patch("torch.distributed.get_backend_config", lambda group: "cuda:nccl"):
        for kind, data in [("cpu", []), ("cuda", torch.empty(0))]:
            assert device_for(group, kind, data) == torch.device("cuda", 3)
