"""The kernels compile for real GPUs, which the interpreter does not show."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import ROOT


@pytest.mark.parametrize("capability", [80, 90])
def test_kernels_compile(capability):
    pytest.importorskip("triton", reason="Triton ships with torch on Linux only")
    script = Path(__file__).with_name("compile_kernels.py")
    process = subprocess.run(
        [
            sys.executable,
            "-Werror::RuntimeWarning",
            "-Werror::UserWarning",
            script,
            str(capability),
        ],
        env=os.environ | {"TRITON_INTERPRET": "0", "PYTHONPATH": str(ROOT)},
        capture_output=True,
        text=True,
    )
    assert process.returncode == 0, process.stderr
    variants = [json.loads(line) for line in process.stdout.splitlines()]
    assert {variant["name"].removesuffix("_kernel") for variant in variants} == {
        *("network", "bisection", "gradient"),
        *("subsample", "histogram", "narrowing", "partial_sum", "mean"),
    }
    for variant in variants:
        if variant["name"] == "network_kernel":
            assert variant["spilled_bytes"] == variant["shuffles"] == variant["barriers"] == 0
