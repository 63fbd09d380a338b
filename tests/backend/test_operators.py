import subprocess
import sys

import torch

FIRST_CALLS = """
import sys, torch, torch_robust as tr
x = torch.randn(20, 3, requires_grad=True)
results = tr.mean(x), tr.cov(x), tr.median(x, 0), tr.smoothed_median(x, torch.eye(3), 4)
sum(result.sum() for result in results).backward()
tr.aggregate(x), tr.outliers(x)
sys.exit("torch._dynamo" in sys.modules or "triton" in sys.modules)
"""


def test_first_calls_do_not_import_the_compiler_or_triton():
    subprocess.run([sys.executable, "-c", FIRST_CALLS], check=True)


def test_operators_that_may_talk_to_the_host_stay_out_of_cuda_graphs():
    def unsafe(name):
        return torch.Tag.cudagraph_unsafe in getattr(torch.ops.torch_robust, name).default.tags

    assert all(map(unsafe, ["draw_cells", "fit_outliers", "fixed_noise"]))
    assert not any(map(unsafe, ["average", "select", "mean_rows", "cov_inliers"]))
