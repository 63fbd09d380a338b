"""benchmarks/gpu.py, without a GPU."""

import re
import subprocess
import sys

import pytest
import torch
from helpers import ROOT

import torch_robust as tr


@pytest.fixture
def gpu(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    return __import__("gpu")


def test_it_runs_from_a_checkout_and_writes_its_report(tmp_path):
    command = [sys.executable, ROOT / "benchmarks/gpu.py", "--device", "cpu", "--small"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    report = (tmp_path / "output/gpu.md").read_text()
    assert "6 of 6 parts passed" in report and "- FSDP2: " in report and " MiB" in report


def test_it_calls_every_public_function_and_module(gpu):
    named = set(re.findall(r"\w+", " ".join(gpu.CALLS)))
    assert {name for name in tr.__all__ if not name.endswith("Fit")} - named == {"attacks"}


def test_it_reports_a_difference_and_goes_on(gpu, tmp_path):
    one, nan = torch.ones(2), torch.tensor([1, torch.nan])
    pairs = {"off": (1.1 * one, one), "nan": (nan, one), "same": (nan, nan)}
    checks = [(k, lambda a=a, b=b: gpu.compared([a], [b], 0.01)) for k, (a, b) in pairs.items()]
    assert not gpu.run_checks(checks, report := tmp_path / "report.md")
    assert [gpu.FAILED in line for line in report.read_text().splitlines()] == [True, True, False]
