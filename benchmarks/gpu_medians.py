"""The selection kernels' times through the public interface, for gpu.py."""

import os
from functools import partial
from unittest import mock

import torch
from common import extra_bytes, seconds
from torch.profiler import ProfilerActivity, profile

import torch_robust as tr

# (shape, dim): the shapes with a target, and then others.
MEDIAN_CASES = [
    ((16, 2**24), 0),
    ((2560, 64, 16), 1),
    ((100, 2**20), 0),
    ((4096, 4096), 1),
    ((10**6, 64), 0),
    ((2**26,), 0),
    ((11, 2000, 2000), 0),
    ((3 * 10**6, 25), 1),
    ((700, 50000), 0),
    ((500, 50257), 1),
    ((2000, 50), 0),
    ((30000,), 0),
    ((100, 8), 0),
]
# (name, shape, dtype, call along dim 0)
OTHER_CASES = [
    ("median, bfloat16", (16, 2**24), torch.bfloat16, partial(tr.median, dim=0)),
    ("median, float64", (10**6, 64), torch.float64, partial(tr.median, dim=0)),
    ("mad", (100, 2**20), torch.float32, partial(tr.mad, dim=0)),
    ("median_interval", (10**6, 64), torch.float32, tr.median_interval),
    ("CoordinateMedian", (32, 11 * 10**6), torch.float32, tr.CoordinateMedian()),
    ("TrimmedMean", (32, 11 * 10**6), torch.float32, tr.TrimmedMean(0.2)),
    ("TrimmedMean", (10**6, 64), torch.float32, tr.TrimmedMean(0.2)),
]
measure_seconds = partial(seconds, budget=0.3, turn=0.02)


def measure_device_work(call):
    """The number of kernels that one call launches, and their total time in seconds."""
    with profile(activities=[ProfilerActivity.CUDA]) as trace:
        call()
        torch.cuda.synchronize()
    events = [e for e in trace.events() if e.device_type.name == "CUDA" and "Mem" not in e.name]
    return len(events), sum(event.device_time for event in events) / 1e6


def describe_forward(function, x, dim):
    call = partial(function, x)
    ours, median, mean = measure_seconds(call, partial(x.median, dim), partial(x.mean, dim))
    with mock.patch.dict(os.environ, TORCH_ROBUST_BACKEND="torch"):
        (plain,) = seconds(call, budget=0.03, turn=0)
    figures = [
        f"{1000 * ours:.3f} ms",
        f"{ours / median:.3f} of `torch.median`",
        f"{ours / mean:.1f} of `x.mean`",
        f"{ours / plain:.3f} of the plain path",
        f"extra memory {extra_bytes(call) / x.nbytes:.3f} of the input",
    ]
    if x.is_cuda:
        launch_count, device_seconds = measure_device_work(call)
        figures.append(f"{launch_count} launches in {1000 * device_seconds:.3f} ms")
    return "; ".join(figures)


def time_median(shape, dim, device):
    def run_backward(function):
        function(x.detach().requires_grad_()).sum().backward()

    x, median = torch.randn(shape, device=device), partial(tr.median, dim=dim)
    ours, peer = measure_seconds(
        partial(run_backward, median), partial(run_backward, lambda x: x.median(dim).values)
    )
    backward = f"with backward {1000 * ours:.3f} ms, {ours / peer:.3f} of `torch.median`"
    return f"{describe_forward(median, x, dim)}; {backward}"


def time_function(function, shape, dtype, device):
    return describe_forward(function, torch.randn(shape, dtype=dtype, device=device), 0)


def medians(device, small):
    """Wall times of eager calls on standard normal values, with the check of the result."""

    def shrink(shape):
        return tuple(min(size, 24) for size in shape) if small else shape

    for shape, dim in MEDIAN_CASES[: 1 if small else None]:
        yield f"median {shrink(shape)}, dim {dim}", partial(time_median, shrink(shape), dim, device)
    for name, shape, dtype, call in OTHER_CASES[: 1 if small else None]:
        yield f"{name} {shrink(shape)}", partial(time_function, call, shrink(shape), dtype, device)
