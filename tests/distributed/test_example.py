import re
import sys

import numpy as np
import pytest
from helpers import ROOT, run_example
from sklearn.datasets import load_digits


@pytest.mark.parametrize("options", [[], ["--fsdp"]], ids=["ddp", "fsdp"])
def test_the_training_tutorial_leaves_out_the_broken_rank_alone(options):
    printed = run_example("distributed_training.py", "--steps", "55", *options)
    assert re.search(r"test accuracy 0\.[89]", printed)
    assert "last weights: 0.33 0.33 0.00 0.33\n" in printed
    assert "distrusted: [0, 0, 5, 0]\n" in printed


def test_the_torchrun_example_prints_what_its_page_shows(monkeypatch):
    if sys.platform == "linux":
        monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    torchrun = "-m torch.distributed.run --standalone --local-addr 127.0.0.1 --nproc-per-node 4"
    printed = run_example("sharded_rows.py", launcher=torchrun.split())
    assert f"```text\n{printed}```" in (ROOT / "docs/sharded.md").read_text()
    digits = load_digits().data
    honest = digits[np.arange(len(digits)) % 4 != 1]
    assert f"robust {honest.mean():.2f}\n" in printed
    assert f"variance: {honest.var(0, ddof=1).sum():.0f}\n" in printed
