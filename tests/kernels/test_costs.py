"""The kernels' launches, reads and memory, counted without a GPU."""

from functools import partial

import pytest
import torch
from costs import Costs

import torch_robust as tr
from torch_robust._kernels import dispatch

triton = pytest.importorskip("triton", reason="Triton ships with torch on Linux only")


@pytest.fixture
def skipped_launches(launches, monkeypatch):
    """Run the launchers on meta tensors, and list the kernels instead of running them."""
    kernels = []

    def get_launcher(kernel, grid):
        return lambda *args, **kwargs: kernels.append(kernel)

    monkeypatch.setattr(triton.KernelInterface, "__getitem__", get_launcher)
    monkeypatch.setattr(dispatch, "_is_enabled", lambda x: True)
    monkeypatch.setattr("torch_robust._backend.devices.is_plain_eager", lambda x: True)
    monkeypatch.setattr("torch_robust._backend.devices.may_contain_nan", lambda x: False)
    return kernels


SHORT_AND_MEDIUM = [((16, 2**24), 0), ((2560, 64, 16), 1), ((100, 2**20), 0), ((4096, 4096), 1)]
LONG = [((10**6, 64), 0), ((2**26,), 0), ((4096, 16385), 1)]


@pytest.mark.parametrize(("shape", "dim"), SHORT_AND_MEDIUM)
def test_one_launch_each_way_and_none_of_torchs(shape, dim, skipped_launches):
    x = torch.empty(shape, device="meta", requires_grad=True)
    with Costs() as costs:
        result = tr.median(x, dim)
        torch.autograd.grad(result, x, torch.empty_like(result))
    assert (len(skipped_launches), costs.launches) == (2, 0)


@pytest.mark.parametrize(("shape", "dim"), SHORT_AND_MEDIUM + LONG)
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32], ids=str)
@pytest.mark.parametrize("name", ["median", "masked median", "weighted median", "TrimmedMean"])
def test_extra_memory_is_under_a_tenth(shape, dim, dtype, name, skipped_launches, request):
    x = torch.empty(shape, dtype=dtype, device="meta").movedim(dim, 0)
    mask, weights = (x.new_empty(len(x), dtype=kind) for kind in (torch.bool, torch.float32))
    if name == "weighted median" and x.dim() == 1:
        reason = "checking a weight for every entry takes boolean tensors of the input's shape"
        request.applymarker(pytest.mark.xfail(strict=True, reason=reason))
    call = {
        "median": partial(tr.median, x, 0),
        "masked median": partial(tr.median, x, 0, mask=mask),
        "weighted median": partial(tr.median, x, 0, weights=weights),
        "TrimmedMean": partial(tr.TrimmedMean(), x.movedim(0, -2) if x.dim() > 1 else x),
    }[name]
    with Costs() as costs:
        call()
    assert skipped_launches and 0 < costs.peak < x.nbytes / 10


@pytest.mark.skipif("not triton.knobs.runtime.interpret", reason="the interpreter counts the loads")
@pytest.mark.parametrize(
    ("length", "has_outliers_in_subsample", "read_count"),
    [(16, False, 1), (100, False, 1), (2**17, False, 3), (2**17, True, 4)],
)
def test_reads_of_the_input(length, has_outliers_in_subsample, read_count, launches, monkeypatch):
    from triton.runtime.interpreter import InterpreterBuilder

    x, addresses, load = torch.randn(length), [], InterpreterBuilder.create_masked_load
    if has_outliers_in_subsample:
        strata = torch.arange(4096)
        x[32 * strata + (strata * 40503 % 65536 * 32 >> 16)] = 1e30

    def record_load(self, pointers, mask, *args, **kwargs):
        loaded = torch.from_numpy(pointers.data[mask.data].astype("int64")).unique()
        addresses.append(loaded[(loaded >= x.data_ptr()) & (loaded < x.data_ptr() + x.nbytes)])
        return load(self, pointers, mask, *args, **kwargs)

    monkeypatch.setattr(InterpreterBuilder, "create_masked_load", record_load)
    tr.median(x, 0)
    subsample_size = 4096 if launches == ["radix"] else 0
    assert len(torch.cat(addresses)) == read_count * length + subsample_size
