"""Check and time the package on a GPU, straight from a checkout, with no network.

    python benchmarks/gpu.py
    python benchmarks/gpu.py --device cpu --small    # what the tests run

It writes output/gpu.md line by line, goes on after a failure, and exits with 1 if anything failed.
Each part runs in a process of its own, since one fault on a GPU can spoil all later calls.
"""

import argparse
import itertools
import os
import subprocess
import sys
import time
import traceback
import warnings
from contextlib import contextmanager
from functools import partial
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))

import torch
import torch.distributed as dist
from common import extra_bytes, seconds
from gpu_calls import CALLS, CAPTURED, sample
from gpu_medians import medians  # noqa: F401
from torch import nn
from torch.utils._pytree import tree_leaves

import torch_robust as tr

# The timeout of each part, in seconds.
LIMITS = {
    "agreement": 150,
    "graphs": 50,
    "hooks": 45,
    "medians": 150,
    "times": 70,
    "compiled_times": 150,
}
# Of a result's largest entry. TF32 keeps ten bits and bfloat16 seven, and a gradient loses a few.
TOLERANCES = {"float32": 2e-3, "TF32": 3e-2, "bfloat16": 6e-2}
FAILED = "**FAILED**"


def with_gradient(call, x):
    x = x.clone().requires_grad_()
    results = [torch.as_tensor(leaf) for leaf in tree_leaves(call(x))]
    losses = [result.float().square().sum() for result in results if result.requires_grad]
    return [*results, *(torch.autograd.grad(sum(losses), x) if losses else ())]


def compared(found, expected, tolerance):
    """The worst difference, in each result's largest entry."""
    errors = []
    for ours, theirs in zip(found, expected, strict=True):
        ours, theirs = ours.detach().cpu().double(), theirs.detach().cpu().double()
        gaps = (ours - theirs).where((ours != theirs) & ~(ours.isnan() & theirs.isnan()), 0)
        errors.append(gaps.abs().max() / theirs.nan_to_num(0, 0, 0).abs().max().clamp(min=1e-30))
    worst = float(torch.stack(errors).max())
    assert worst <= tolerance, f"it differs by {worst:.2g}, over {tolerance:g}"
    return f"{worst:.0e}"


@contextmanager
def mode(name):
    torch.set_float32_matmul_precision("high" if name == "TF32" else "highest")
    torch.use_deterministic_algorithms(name == "deterministic")
    try:
        yield
    finally:
        torch.set_float32_matmul_precision("highest")
        torch.use_deterministic_algorithms(False)


def agreement(device, small):
    """Results and gradients beside the CPU's. The figure is the worst relative difference."""

    def check(call, dtype, setting):
        x = sample().to(getattr(torch, dtype))
        expected = with_gradient(call, x)
        with mode(setting):
            found = with_gradient(call, x.to(device))
        tolerance = max(TOLERANCES[dtype], TOLERANCES.get(setting, 0))
        return compared(found, expected, tolerance)

    cases = list(itertools.product(["plain", "TF32", "deterministic"], ["float32", "bfloat16"]))
    for at, (setting, dtype) in enumerate(cases):
        for name, call in list(CALLS.items())[at :: len(cases)] if small else CALLS.items():
            yield f"{name}, {dtype}, {setting}", partial(check, call, dtype, setting)


def graphs(device, small):
    """Forward and backward in a CUDA graph, replayed on new rows, beside an eager call."""

    def check(call):
        x, stream = sample().to(device), torch.cuda.Stream()
        stream.wait_stream(torch.cuda.current_stream())
        with torch.cuda.stream(stream):
            with_gradient(call, x)
        torch.cuda.current_stream().wait_stream(stream)
        with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
            found = with_gradient(call, x)
        x.copy_(sample(seed=1))
        graph.replay()
        return compared(found, with_gradient(call, x), TOLERANCES["float32"])

    for name in CAPTURED if device.type == "cuda" else ():
        yield name, partial(check, CALLS[name])


def hooks(device, small):
    """On one rank, by NCCL on a GPU, beside the same work without a process group."""
    from torch.distributed.device_mesh import init_device_mesh
    from torch.distributed.fsdp import fully_shard

    backend = "nccl" if device.type == "cuda" else "gloo"
    dist.init_process_group(backend, store=dist.HashStore(), rank=0, world_size=1)
    x = sample()[0].to(device)

    def gradient(wrap=None):
        torch.manual_seed(0)
        model = nn.Linear(x.shape[-1], 4).to(device)
        state = wrap and tr.distributed.register_hook(model := wrap(model))
        model(x).square().mean().backward()
        assert not wrap or state.steps == 1, "the hook did not run"
        return [getattr(p.grad, "to_local", p.grad.detach)() for p in model.parameters()]

    def metric():
        mean = tr.metrics.RobustMean(compute_on_cpu=True).to(device)
        mean.update(x)
        return mean.compute()

    wrappers = {
        "DDP": nn.parallel.DistributedDataParallel,
        "FSDP2": lambda model: fully_shard(model, mesh=init_device_mesh(device.type, (1,))),
    }
    for name, wrap in wrappers.items():
        yield name, lambda wrap=wrap: compared(gradient(wrap), gradient(), 1e-5)
    for name in ("mean", "cov", "fit_mean", "fit_cov"):
        both = [getattr(module, name) for module in (tr.distributed, tr)]
        yield (
            f"distributed.{name}",
            lambda both=both: compared(*(with_gradient(f, x) for f in both), 1e-4),
        )
    yield "a metric with compute_on_cpu", lambda: compared([metric()], [tr.mean(x)], 1e-4)
    dist.destroy_process_group()


def _timed(call, shape, device):
    x = torch.randn(shape, device=device)
    ours, median = seconds(lambda: call(x), lambda: x.median(-2), budget=0.3, turn=0.03)
    memory = extra_bytes(lambda: call(x)) / 2**20
    return f"{1000 * ours:.2f} ms, {ours / median:.1f} of `torch.median`, {memory:.0f} MiB"


def times(device, small):
    """Eager forward passes, and their extra peak memory."""
    shapes = [(2, 20, 3)] if small else [(2000, 50), (2560, 64, 16), (10**6, 64)]
    for method, shape, name in itertools.product(
        ["smooth", "filter", "minimax"], shapes, ["mean", "cov"]
    ):
        if method != "minimax" or shape == shapes[0]:  # the others would take minutes
            call = partial(getattr(tr, name), method=method)
            yield f"{name}, {method}, {shape}", partial(_timed, call, shape, device)


def compiled_times(device, small):
    """The same under `torch.compile(mode="reduce-overhead")`, the quickest to compile first."""
    shape = (2, 20, 3) if small else (256, 64, 16)
    options = {"backend": "eager"} if small else {"mode": "reduce-overhead"}
    cases = [
        ("mean", "filter"),
        ("cov", "filter"),
        ("mean", "smooth"),
        ("mean", "minimax"),
        ("cov", "smooth"),
    ]
    for name, method in cases[: 1 if small else None]:
        call = torch.compile(partial(getattr(tr, name), method=method), **options)
        yield f"{name}, {method}, {shape}", partial(_timed, call, shape, device)


def write(report, line):
    print(line, flush=True)
    with report.open("a") as file:
        print(line, file=file)


def run_checks(checks, report):
    """Whether all of them passed."""
    passed = True
    for name, check in checks:
        try:
            outcome = check()
        except Exception as error:
            where = traceback.extract_tb(error.__traceback__)[-1]
            message = " ".join(f"{type(error).__name__}: {error}".split())[:300]
            passed, outcome = (
                False,
                f"{FAILED} at {Path(where.filename).name}:{where.lineno}. {message}",
            )
        write(report, f"- {name}: {outcome}")
    return passed


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", type=torch.device, default="cuda")
    parser.add_argument("--report", type=Path, default="output/gpu.md")
    parser.add_argument("--small", action="store_true", help="few checks, in this one process")
    parser.add_argument("--part", choices=LIMITS, help="add only this part to the report")
    args = parser.parse_args()
    if args.device.type == "cuda" and not torch.cuda.is_available():
        parser.error("torch sees no GPU; pass --device cpu to try the script without one")
    args.report.parent.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore")  # of the faults, which are meant

    def run_here(part):
        return run_checks(globals()[part](args.device, args.small), args.report)

    def run_apart(part):
        command = [sys.executable, __file__, *sys.argv[1:], "--part", part]
        environment = os.environ | {
            "DEVICE": str(args.device),
            "CUBLAS_WORKSPACE_CONFIG": ":4096:8",
        }
        try:
            code = subprocess.run(command, timeout=LIMITS[part], env=environment).returncode
        except subprocess.TimeoutExpired:
            code = "its time limit"
        if code not in (0, 1):
            write(args.report, f"- {FAILED}: this part ended early, with {code}")
        return code == 0

    if args.part:
        sys.exit(not run_here(args.part))
    card = torch.cuda.get_device_name(args.device) if args.device.type == "cuda" else "the CPU"
    args.report.write_text(
        f"# torch_robust {tr.__version__} on {card}, with torch {torch.__version__}\n"
    )
    start, passed = time.perf_counter(), []
    for part in LIMITS:
        write(
            args.report,
            f"\n## {part.replace('_', ' ').capitalize()}\n\n{globals()[part].__doc__}\n",
        )
        passed.append(run_here(part) if args.small else run_apart(part))
    write(
        args.report,
        f"\n{sum(passed)} of {len(passed)} parts passed, in {time.perf_counter() - start:.0f} s.",
    )
    sys.exit(not all(passed))


if __name__ == "__main__":
    main()
