"""Times beside the last release, which is read from the git history, on one thread.

Two versions cannot share a process, so each has its own, and they take turns.
"""

import io
import multiprocessing
import re
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from pathlib import Path

import torch
from tables import markdown

ROOT = Path(__file__).resolve().parent.parent
RELEASE = re.search(r"RELEASE := (\w+)", (ROOT / "Makefile").read_text())[1]
TURNS, TURN_SECONDS = 15, 0.1
SMALL = [(16, 8), (32, 512), (256, 16), (64, 64, 16)]
LARGE = [(10**6, 1), (10**6, 64), (10**5, 768), (2560, 64, 16)]
WORKERS = [(8, 1000), (8, "a small model")]
SMALL_MODEL = [(32, 64), (32,), (10, 32), (10,)]


def _start(folder):
    sys.path.insert(0, str(folder))
    torch.set_num_threads(1)


@cache
def _call(name, shape):
    import torch_robust as tr  # from the folder of `_start`

    torch.manual_seed(0)
    if isinstance(shape[-1], str):
        x = [[torch.randn(size) for size in SMALL_MODEL] for _ in range(shape[0])]
    else:
        x = torch.randn(shape)
    options = {"history": tr.History()} if "history" in name else {}
    call = partial(getattr(tr, name.split()[0]), x, 0.1, **options)
    call()
    return call


def _turn(name, shape):
    call, times = _call(name, shape), []
    while sum(times) < TURN_SECONDS:
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def _compared(cases):
    command = ["git", "archive", RELEASE, "torch_robust"]
    archive = subprocess.run(command, cwd=ROOT, check=True, stdout=subprocess.PIPE).stdout
    process = partial(ProcessPoolExecutor, 1, multiprocessing.get_context("spawn"), _start)
    table = []
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(folder, filter="data")
        with process((ROOT,)) as ours, process((folder,)) as released:
            for name, shape in cases:
                times = [
                    [version.submit(_turn, name, shape).result() for version in (ours, released)]
                    for _ in range(TURNS)
                ]
                now, then = torch.tensor(times).T
                ratio = f"{(now / then).median():.2f}"
                table.append([name, " x ".join(map(str, shape)), ratio])
    return ["call", "shape", "time, over the last release's"], table


def small_calls():
    rounds = [(name, s) for name in ("aggregate", "aggregate with a history") for s in WORKERS]
    return _compared([("mean", shape) for shape in SMALL] + rounds)


def large_calls():
    return _compared([(name, shape) for name in ("mean", "cov") for shape in LARGE])


if __name__ == "__main__":
    for table in (small_calls, large_calls):
        print(markdown(table.__name__, *table()), end="\n\n")
