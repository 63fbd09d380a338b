"""The training of micro_batches.py on four processes, under DDP or FSDP2, with the hook.

This is the last part of docs/tutorials/training.md. The script starts its own ranks on this
machine. They use the CPU unless the device is CUDA and each can have a GPU.
"""

import os
import sys
import tempfile

import cli
import torch
import torch.distributed as dist
from micro_batches import WORKERS, accuracy, loss_of, new_model
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.nn.parallel import DistributedDataParallel

from torch_robust.distributed import register_hook


def train_on_rank(steps, device, fsdp):
    model = new_model(device)
    if fsdp:
        fully_shard(model, mesh=init_device_mesh(device, (WORKERS,)))
    else:
        model = DistributedDataParallel(model)
    state = register_hook(model, eps=1 / WORKERS)

    optimizer = torch.optim.SGD(model.parameters(), lr=0.05, momentum=0.9)
    for step in range(steps):
        optimizer.zero_grad()
        loss_of(model, dist.get_rank(), step).backward()
        optimizer.step()

    score = accuracy(model)
    if dist.get_rank() == 0:
        print(f"test accuracy {score:.3f}")
        print("last weights:", *(f"{weight:.2f}" for weight in state.weights))
        print("steps in which each rank was distrusted:", state.distrusted.tolist())


def rank_main(rank, folder, args):
    torch.set_num_threads(1)
    on_gpus = args.device.startswith("cuda") and torch.cuda.device_count() >= WORKERS
    backend, device = ("nccl", "cuda") if on_gpus else ("gloo", "cpu")
    if on_gpus:
        torch.cuda.set_device(rank)
    if sys.platform == "linux":
        os.environ["GLOO_SOCKET_IFNAME"] = "lo"  # all ranks are on this machine
    dist.init_process_group(backend, f"file://{folder}/store", world_size=WORKERS, rank=rank)
    train_on_rank(args.steps, device, args.fsdp)
    dist.barrier()
    dist.destroy_process_group()


def main():
    options = cli.parser(__doc__)
    options.add_argument("--steps", type=int, default=200, help="steps of training")
    options.add_argument("--fsdp", action="store_true", help="shard the model with FSDP2")
    args = options.parse_args()
    if args.steps < 1:
        options.error(f"--steps must be positive, got {args.steps}")
    # The ranks fork from one process that has done the slow imports.
    slow = ["matplotlib.pyplot", "sklearn.datasets", "torch._dynamo", "torch_robust.distributed"]
    torch.multiprocessing.set_forkserver_preload([*slow, "torch.distributed.fsdp"])
    with tempfile.TemporaryDirectory() as folder:
        torch.multiprocessing.start_processes(
            rank_main, (folder, args), WORKERS, start_method="forkserver"
        )


if __name__ == "__main__":
    main()
