"""Run a test on real gloo processes on loopback, and the references that such tests share."""

import datetime
import faulthandler
import functools
import importlib
import os
import tempfile
import warnings

import torch
import torch.distributed as dist
from torch.distributed import fsdp
from torch.distributed.device_mesh import init_device_mesh
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

# Ranks fork from a server that has imported these once, so that starting four costs little.
PRELOADED = ["pytest", "pytorch_lightning", "torch._dynamo", "torch.distributed.fsdp"]
PRELOADED += ["torch_robust.distributed", "torch_robust.metrics"]
EPS, TIMEOUT = 0.25, 120


def _rank_main(rank, world, folder, module, name, arguments):
    torch.set_num_threads(1)
    torch.manual_seed(rank)
    test = getattr(importlib.import_module(module), name).__wrapped__
    faulthandler.dump_traceback_later(TIMEOUT, exit=True)
    timeout = datetime.timedelta(seconds=TIMEOUT)
    store = dist.FileStore(f"{folder}/store", world)
    dist.init_process_group("gloo", timeout=timeout, world_size=world, rank=rank, store=store)
    warnings.filterwarnings("error", module="torch_robust|test_")
    test(**arguments)
    # Exit together, without teardown: gloo can hang if a model outlives its destroyed group.
    store.set(f"done {rank}", "")
    store.wait([f"done {other}" for other in range(world)])
    os._exit(0)


def on_ranks(world):
    """Run the decorated test on every rank; a failure on any one fails it."""

    def decorate(test):
        @functools.wraps(test)
        def run(**arguments):
            torch.multiprocessing.set_forkserver_preload(PRELOADED)
            with tempfile.TemporaryDirectory() as folder:
                options = world, folder, test.__module__, test.__name__, arguments
                torch.multiprocessing.start_processes(
                    _rank_main, options, world, start_method="forkserver"
                )

        return run

    return decorate


@functools.cache
def _mesh(shape):
    return init_device_mesh("cpu", shape, mesh_dim_names=("replica", "shard")[-len(shape) :])


def sharded(root, units, mesh=(4,), **options):
    """`root` under FSDP2; a mesh of two dimensions is hybrid sharding."""
    for module in (*units, root):
        fsdp.fully_shard(module, mesh=_mesh(mesh), **options)
    return root


class Given(torch.nn.Module):
    """Its gradients are its input."""

    def __init__(self, tensors):
        super().__init__()
        self.parts = torch.nn.ParameterList(torch.zeros_like(tensor) for tensor in tensors)

    def forward(self, tensors):
        return sum((part * tensor).sum() for part, tensor in zip(self.parts, tensors, strict=True))


def gathered(tensor):
    parts = [torch.empty_like(tensor) for _ in range(dist.get_world_size())]
    dist.all_gather(parts, tensor.contiguous())
    return torch.stack(parts)


def gradients(model):
    """Whole and dense, with zeros for a parameter that has none."""
    found = [torch.zeros_like(p) if p.grad is None else p.grad for p in model.parameters()]
    return [g.full_tensor() if hasattr(g, "full_tensor") else g.to_dense().clone() for g in found]


def mean_over(ranks, tensors):
    return [gathered(tensor)[list(ranks)].mean(0) for tensor in tensors]


def updates_of(tensors):
    """Every rank's tensors, as `aggregate` takes them."""
    return list(zip(*map(gathered, tensors), strict=True))


class Collectives(TorchDispatchMode):
    """Records the names of the collectives that run, and the bytes of their tensors."""

    # As the dispatcher names them: all_to_all_single, all_reduce, broadcast and two all-gathers.
    IN_NCCL = frozenset(
        ["alltoall_base_", "allreduce_", "broadcast_", "allgather_", "_allgather_base_"]
    )

    def __init__(self):
        super().__init__()
        self.names, self.bytes = [], 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if func.namespace == "c10d":
            self.names.append(func.overloadpacket.__name__)
            self.bytes += sum(t.nbytes for t in tree_leaves(args) if torch.is_tensor(t))
        return func(*args, **(kwargs or {}))
