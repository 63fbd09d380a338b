"""Peers, timing, peak memory, and writing tables into the manual."""

import fcntl
import importlib
import importlib.util
import math
import multiprocessing
import os
import platform
import re
import statistics
import sys
import time
import types
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import torch
from tables import markdown

from torch_robust._inputs.options import hostile_rows

ROOT = Path(__file__).resolve().parent.parent
DEVICE = torch.device(os.environ.get("DEVICE", "cpu"))


def byzfl():
    """ByzFL's aggregators, without its top-level package, which imports torchvision."""
    if "byzfl" not in sys.modules:
        parent = types.ModuleType("byzfl")
        parent.__path__ = list(importlib.util.find_spec("byzfl").submodule_search_locations)
        sys.modules["byzfl"] = parent
    return importlib.import_module("byzfl.aggregators")


def caf(x, eps):
    return byzfl().CAF(hostile_rows(eps, len(x)))(x)


def cell(ratios):
    """Ratios for tables.py to lay out, with a dash for one that does not exist."""
    return " / ".join(
        "-" if not r < math.inf else f"{r:.2f}" if r < 100 else f"{r:.0f}" for r in ratios
    )


def seconds(*calls, budget=4.0, turn=0.15):
    """Median times of calls that take turns of `turn` seconds, to meet the same load."""
    times = [[] for _ in calls]
    for call in calls:
        call()
    while min(map(len, times)) < 3 or sum(map(sum, times)) < budget:
        for call, record in zip(calls, times, strict=True):
            deadline, first = time.perf_counter() + turn, len(record)
            while (start := time.perf_counter()) < deadline or len(record) == first:
                call()
                if DEVICE.type == "cuda":
                    torch.cuda.synchronize()
                record.append(time.perf_counter() - start)
    return [statistics.median(record) for record in times]


def _status(field):
    return 1024 * int(re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[1])


def extra_bytes(call):
    """How far one call raises the peak memory; on the CPU that is Linux's resident set."""
    if DEVICE.type == "cuda":
        torch.cuda.reset_peak_memory_stats()
        before = torch.cuda.memory_allocated()
        call()
        return torch.cuda.max_memory_allocated() - before
    Path("/proc/self/clear_refs").write_text("5")
    before = _status("VmRSS")
    call()
    return _status("VmHWM") - before


def in_new_process(function, *args):
    """Memory that earlier work freed would otherwise hide a peak."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def machine():
    if DEVICE.type == "cuda":
        return torch.cuda.get_device_name()
    cpu = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    name = cpu[1] if cpu else platform.machine()
    return f"{name} ({os.cpu_count()} logical cores), with torch {torch.__version__}"


def _replace(marker, table):
    (page,) = [page for page in (ROOT / "docs").rglob("*.md") if marker in page.read_text()]
    before, rest = page.read_text().split(marker)
    page.write_text(f"{before}{marker}{table}\n{rest[rest.index('<!-- end -->') :]}")


def publish(name, header, rows):
    """Print a table. On the CPU, also put it between its markers in the manual."""
    table = markdown(name, header, rows)
    if any(re.search(r"\b(ms|seconds|time)\b", str(title)) for title in header):
        table += f"\n\nTimed on {machine()}."
    print(f"\n{name}\n{table}\n", flush=True)
    if DEVICE.type == "cpu":
        with open(__file__) as lock:  # scripts may run side by side
            fcntl.flock(lock, fcntl.LOCK_EX)
            _replace(f"<!-- {name} -->\n", table)


def run(tables):
    """Run the tables named on the command line, or all of them."""
    known = {table.__name__: table for table in tables}
    if unknown := set(sys.argv[1:]) - set(known):
        sys.exit(f"unknown tables {sorted(unknown)}; choose from {list(known)}")
    for name in sys.argv[1:] or known:
        torch.manual_seed(0)
        publish(name, *known[name]())
