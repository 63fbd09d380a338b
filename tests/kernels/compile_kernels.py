"""Compile the kernels for an NVIDIA architecture without a GPU, and print JSON lines about each.

python tests/kernels/compile_kernels.py 90
"""

import json
import re
import resource
import subprocess
import sys
import tempfile
from functools import partial
from importlib import import_module
from types import SimpleNamespace

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.runtime.jit import JITFunction

import torch_robust as tr
from torch_robust._kernels import dispatch


def run_backward(x, dim):
    tr.median(x.requires_grad_(), dim).sum().backward()


def list_calls():
    """Each kernel with each dtype and each option, though not with every combination of them."""

    def make_input(*shape, dtype=torch.float32):
        return torch.empty(shape, dtype=dtype, device="meta")

    def compute_masked_mad(length):
        x, mask = make_input(3, length, 64, dtype=torch.bfloat16), make_input(1, length) > 0
        tr.mad(x, 1, mask=mask)

    for length in 32, 16384, 10**6:
        yield partial(run_backward, make_input(length, 4096), 0)
    for length in 9, 100:
        yield partial(compute_masked_mad, length)
    for length, dtype in (16, torch.float64), (100, torch.float16), (10**6, torch.float64):
        yield partial(tr.TrimmedMean(), make_input(length, 64, dtype=dtype))
    for length in 100, 10**6:
        x = make_input(length, dtype=torch.float16)
        yield partial(tr.median, x, 0, weights=make_input(length))


def measure_cpu_seconds():
    """With those of the assembler, which is a child process."""
    usages = map(resource.getrusage, (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return sum(usage.ru_utime + usage.ru_stime for usage in usages)


def describe_kernel(kernel):
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(kernel.asm["cubin"])
        file.flush()
        command = [triton.knobs.nvidia.cuobjdump.path, "-res-usage", file.name]
        usage = re.search(r"REG:(\d+) STACK:(\d+)", subprocess.check_output(command, text=True))
    return {
        "name": kernel.name,
        "registers": int(usage[1]),
        "spilled_bytes": int(usage[2]),
        "shuffles": kernel.asm["ptx"].count("shfl."),
        "barriers": kernel.asm["ptx"].count("bar.sync"),
    }


def compile_instead_of_launching(capability):
    target = GPUTarget("cuda", capability, 32)
    driver = SimpleNamespace(
        get_current_device=lambda: 0,
        get_current_stream=lambda device: 0,
        get_current_target=lambda: target,
    )
    triton.runtime.driver.set_active(driver)
    run, compiled = JITFunction.run, set()

    def compile_kernel(self, *args, grid, warmup, **kwargs):
        start = measure_cpu_seconds()
        kernel = run(self, *args, grid=grid, warmup=True, **kwargs)
        seconds = round(measure_cpu_seconds() - start, 1)
        if kernel.hash not in compiled:
            compiled.add(kernel.hash)
            print(json.dumps({**describe_kernel(kernel), "seconds": seconds}), flush=True)

    def launch_kernel(kernel, request):
        return import_module(f"torch_robust._kernels.{kernel}").launch(request)

    JITFunction.run = compile_kernel
    dispatch._is_enabled, dispatch._launch_kernel = lambda x: True, launch_kernel
    dispatch._kernel_status = dict.fromkeys(dispatch.KERNELS, True)


if __name__ == "__main__":
    compile_instead_of_launching(int(sys.argv[1]))
    for call in list_calls():
        call()
