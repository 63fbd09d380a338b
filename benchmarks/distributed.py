"""The hook's cost and its effect on a rare class, beside plain DDP and FSDP2, on Linux."""

import ctypes
import timeit
import warnings
from functools import partial

import numpy as np
import torch
import torch.distributed as dist
from common import extra_bytes, run
from processes import on_ranks, time_and_traffic
from sklearn.datasets import load_digits
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.nn.parallel import DistributedDataParallel
from tqdm import tqdm

from torch_robust import ConsensusMean, History
from torch_robust._aggregate.pipeline import pipeline_of
from torch_robust._aggregate.round import run_round
from torch_robust._aggregate.slots import Round, Slot, Workers
from torch_robust._backend.ranks import Ranks
from torch_robust.distributed import register_hook

RANKS, WIDTH, BLOCKS, TOKENS, EPS = 4, 256, 8, 64, 0.25
MANY = (8, 128, 256, 512, 1024)
RARE_RANKS, RARE_DIGIT, RARE_SHARE, RARE_BATCH, RARE_STEPS = 8, 3, 0.01, 16, 400
SCALER_RANKS, SCALER_STEPS, SCALER_FAULT, SCALER_GAIN = 6, 150, 40, -50
M_MMAP_THRESHOLD = -3  # from glibc's malloc.h


def _block(width, device="cpu"):
    return nn.TransformerEncoderLayer(width, 4, 4 * width, 0, batch_first=True, device=device)


GRADIENT = 4 * BLOCKS * sum(parameter.numel() for parameter in _block(WIDTH, "meta").parameters())
LARGE_UNIT = [parameter.numel() for parameter in _block(1024, "meta").parameters()]


def _stepper(mesh, hooked):
    """One forward and backward pass. `mesh` is None for DDP."""
    torch.manual_seed(0)
    model = nn.Sequential(*(_block(WIDTH) for _ in range(BLOCKS)))
    if mesh is None:
        model = DistributedDataParallel(model)
    else:
        for module in (*model, model):
            fully_shard(module, mesh=mesh)
    if hooked:
        register_hook(model, EPS)
    torch.manual_seed(1 + dist.get_rank())

    def step():
        model.zero_grad()
        x = torch.randn(1, TOKENS, WIDTH)
        (model(x) - x.roll(1, 1)).square().mean().backward()

    step(), step()  # DDP rebuilds its buckets, and FSDP2 sets itself up
    return step


def _steps(mesh):
    return [_stepper(mesh, hooked) for hooked in (False, True)]


def _speed(mesh):
    return time_and_traffic(_steps(mesh))


def _memory(mesh):
    peaks = torch.tensor([extra_bytes(step) for step in _steps(mesh)])
    dist.all_reduce(peaks, dist.ReduceOp.MAX)
    return peaks.tolist()


def _make_the_resident_set_exact():
    """Large arrays then come straight from the system and go back. That is too slow to time."""
    libc = ctypes.CDLL(None)
    libc.mallopt(M_MMAP_THRESHOLD, 2**16)
    libc.malloc_trim(0)


def _on_both(meter):
    if meter is _memory:
        _make_the_resident_set_exact()
    meshes = {"DDP": None, "FSDP2": init_device_mesh("cpu", (dist.get_world_size(),))}
    return {name: meter(mesh) for name, mesh in meshes.items()}


def _measure(world, meter):
    """For DDP and FSDP2, the meter's readings."""
    return on_ranks(world, partial(_on_both, meter))


def _pair(values, unit, digits=0):
    return " / ".join(f"{value / unit:.{digits}f}" for value in values)


def hooks():
    table, memory = [], _measure(RANKS, _memory)
    for name, (times, traffic) in _measure(RANKS, _speed).items():
        speed = _pair(times, 1e-3), f"{times[1] / times[0]:.2f}"
        table.append([name, *speed, _pair(memory[name], 2**20), _pair(traffic, GRADIENT, 2)])
    return ["model", "step, ms", "ratio", "peak memory, MiB", "sent, in gradients"], table


def _learn_rare_class(mesh, hooked, seed=0):
    """Balanced accuracy, and the share of gradients left out."""
    images, labels = map(torch.tensor, load_digits(return_X_y=True))
    images, rare = images.float() / 16, labels == RARE_DIGIT
    odds = torch.where(rare, RARE_SHARE / rare.sum(), (1 - RARE_SHARE) / (~rare).sum())
    torch.manual_seed(seed)
    model = nn.Sequential(nn.Linear(64, 32), nn.LayerNorm(32), nn.ReLU(), nn.Linear(32, 1))
    if mesh is None:
        model = DistributedDataParallel(model)
    else:
        for module in (model[0], model):
            fully_shard(module, mesh=mesh, reshard_after_forward=False)
    state = register_hook(model, 0.1) if hooked else None
    optimizer = torch.optim.Adam(model.parameters(), 3e-3, foreach=True)
    torch.manual_seed(RARE_RANKS * (seed + 1) + dist.get_rank())
    for _ in range(RARE_STEPS):
        rows = torch.multinomial(odds, RARE_BATCH, replacement=True)
        optimizer.zero_grad()
        scores = model(images[rows])[:, 0]
        nn.functional.binary_cross_entropy_with_logits(scores, rare[rows].float()).backward()
        optimizer.step()
    with torch.no_grad():
        right = ((model(images)[:, 0] > 0) == rare).float()
    left_out = 0 if state is None else state.distrusted.sum() / (RARE_RANKS * RARE_STEPS)
    return float(right[rare].mean() + right[~rare].mean()) / 2, float(left_out)


def _rare(mesh):
    """Plain FSDP2 takes the same mean as plain DDP, and far longer."""
    return [_learn_rare_class(mesh, hooked) for hooked in (False, True) if hooked or mesh is None]


def rare_class():
    found = _measure(RARE_RANKS, _rare)
    names = "plain DDP", "DDP with `register_hook`", "FSDP2 with `register_hook`"
    runs = zip(names, found["DDP"] + found["FSDP2"], strict=True)
    table = [[name, f"{accuracy:.3f}", f"{share:.1%}"] for name, (accuracy, share) in runs]
    return ["model", "balanced accuracy", "gradients left out"], table


def _learn_in_float16(gain, **options):
    """Test accuracy, the scaler's last scale, and how often rank 0 and the others were left out."""
    images, labels = map(torch.tensor, load_digits(return_X_y=True))
    images, held_out = images.float() / 16, 300
    torch.manual_seed(0)
    model = DistributedDataParallel(nn.Sequential(nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 10)))
    state = register_hook(model, 0.1, propagate_non_finite=True, **options) if options else None
    optimizer, scaler = torch.optim.SGD(model.parameters(), 0.3), torch.amp.GradScaler("cpu")
    torch.manual_seed(1 + dist.get_rank())
    for step in range(SCALER_STEPS):
        rows = torch.randint(held_out, len(images), (16,))
        optimizer.zero_grad()
        with torch.autocast("cpu", torch.float16):
            loss = nn.functional.cross_entropy(model(images[rows]), labels[rows])
        scaler.scale(
            loss * (gain if step >= SCALER_FAULT and not dist.get_rank() else 1)
        ).backward()
        scaler.step(optimizer)
        scaler.update()
    with torch.no_grad():
        accuracy = (model(images[:held_out]).argmax(1) == labels[:held_out]).float().mean()
    blamed = f"{state.distrusted[0]} / {state.distrusted[1:].sum()}" if state else "-"
    return f"{accuracy:.3f}", f"{scaler.get_scale():g}", blamed


def _scaled(mesh):
    warnings.simplefilter("ignore")  # of the fault, which is meant
    return mesh is None and {
        "plain DDP, no fault": _learn_in_float16(1),
        "plain DDP": _learn_in_float16(SCALER_GAIN),
        "`register_hook`": _learn_in_float16(SCALER_GAIN, history=True),
        "with `history=False`": _learn_in_float16(SCALER_GAIN, history=False),
    }


def loss_scale():
    table = [[name, *row] for name, row in _measure(SCALER_RANKS, _scaled)["DDP"].items()]
    return ["model", "accuracy", "last scale", "steps left out"], table


class _Equals(Ranks):
    """One of n ranks whose shards all look alike. Counts the bytes that it would all-reduce."""

    def __init__(self, n):
        self.size, self.bytes = n, 0

    def total(self, values):
        self.bytes += values.nbytes
        return values * self.size

    def first(self, values):
        return values


def _unit(n):
    """What one rank of n receives of each tensor in an FSDP2 unit. Rank 0's gradient spikes."""
    shards = [torch.randn(n, -(-size // n)) for size in LARGE_UNIT]
    for rows in shards:
        rows[0] *= 1e4
    return shards


def _judge(shards, team, history):
    slots = [Slot(list(rows), rows.shape[1:], rows.dtype, rows.device) for rows in shards]
    keys = {str(index): size for index, size in enumerate(LARGE_UNIT)}
    workers, shapes = Workers.numbered(np.ones(team.size)), [(size,) for size in LARGE_UNIT]
    updates = Round(slots, workers, keys, team, shapes)
    outcome = run_round(pipeline_of(ConsensusMean(0.1)), updates, history)
    assert not outcome.inliers[0]


def _products(shards):
    for rows in shards:
        rows @ rows.T


def many_ranks():
    """One rank's work on one unit, with no network."""
    torch.set_num_threads(1)
    table = []
    for n in tqdm(MANY, "many_ranks"):
        shards = _unit(n)
        calls = partial(_judge, shards, _Equals(n), History()), partial(_products, shards)
        times = [min(timeit.repeat(call, number=1, repeat=2 if n > 256 else 7)) for call in calls]
        table.append([n, *(f"{1e3 * taken:.0f}" for taken in times)])
    _make_the_resident_set_exact()
    for n, row in zip(MANY, table, strict=True):
        memory = extra_bytes(partial(_judge, _unit(n), team := _Equals(n), History()))
        row += f"{team.bytes / 2**20:.2f}", f"{memory / 2**20:.0f}"
    return ["ranks", "ms to judge", "ms in products", "all-reduced, MiB", "memory, MiB"], table


if __name__ == "__main__":
    run([rare_class, loss_scale, hooks, many_ranks])
