"""The choice of backend, the self-check, and the fallback to the plain path."""

import sys

import pytest
import torch

import torch_robust as tr
from torch_robust._kernels import dispatch


@pytest.fixture
def first_use(launches, monkeypatch):
    """As in a new process, where no kernel has been checked."""
    monkeypatch.setattr(dispatch, "_kernel_status", {})
    return launches


def compute_median():
    return tr.median(torch.tensor([1.0, 9, 2, 4]), 0).item()


@pytest.mark.parametrize(
    ("length", "kernel"), [(5, "network"), (50, "bisection"), (17000, "radix")]
)
def test_each_kernel_checks_itself_once(length, kernel, first_use):
    x = torch.randn(length, requires_grad=True)
    random_state = torch.get_rng_state()
    for _ in range(2):
        tr.median(x, 0).backward()
    assert first_use == [kernel, kernel, "gradient", "gradient", kernel, "gradient"]
    assert torch.get_rng_state().equal(random_state)


@pytest.mark.parametrize("length", [*range(1, 13), *range(33, 37)])
def test_the_self_check_passes_with_any_options(length, first_use):
    dtype = [torch.float16, torch.bfloat16, torch.float32, torch.float64][length % 4]
    x, mask = torch.randn(length, 2, dtype=dtype), torch.arange(length) != 1
    for call in (
        lambda: tr.TrimmedMean(0.2)(x, mask),
        lambda: tr.median(x, 0, weights=mask.float()),
        lambda: tr.median_interval(x),
    ):
        dispatch._kernel_status.clear()
        call()
        assert list(dispatch._kernel_status.values()) == [True]


def test_the_long_mean_checks_itself_after_a_long_median(first_use):
    x = torch.randn(17000)
    tr.median(x, 0), tr.TrimmedMean(0.2)(x)
    assert first_use == ["radix", "radix", "long_mean", "long_mean"]


def raise_launch_error(request):
    raise RuntimeError("no C compiler")


@pytest.mark.parametrize(
    ("launch", "message"),
    [
        (raise_launch_error, "RuntimeError: no C compiler"),
        (lambda request: [request.x[..., 0]], "self-check expected"),
    ],
)
def test_a_failing_kernel_warns_once_and_is_replaced(launch, message, first_use, monkeypatch):
    monkeypatch.setattr(dispatch, "_import_launcher", lambda kernel: launch)
    with pytest.warns(RuntimeWarning, match=f"network kernel failed.*{message}") as record:
        assert [compute_median(), compute_median()] == [3, 3]
    assert len(record) == 1 and first_use == ["network"]


def test_running_out_of_memory_does_not_disable_a_kernel(launches, monkeypatch):
    def launch(request):
        raise torch.OutOfMemoryError

    monkeypatch.setattr(dispatch, "_import_launcher", lambda kernel: launch)
    with pytest.raises(torch.OutOfMemoryError):
        compute_median()
    assert dispatch._kernel_status["network"]


def test_without_triton_a_gpu_takes_the_plain_path(monkeypatch):
    gpu_tensor = type("GpuTensor", (), {"is_cuda": True})
    monkeypatch.delenv("TORCH_ROBUST_BACKEND", raising=False)
    monkeypatch.setattr(dispatch, "_is_triton_installed", dispatch._is_triton_installed.__wrapped__)
    assert dispatch._is_enabled(gpu_tensor) == (sys.platform == "linux")
    monkeypatch.setitem(sys.modules, "triton", None)
    assert not dispatch._is_enabled(gpu_tensor)


@pytest.mark.parametrize(("backend", "interpret"), [("auto", "1"), ("torch", "1"), ("triton", "0")])
def test_cpu_tensors_need_both_variables(backend, interpret, launches, monkeypatch):
    monkeypatch.setenv("TORCH_ROBUST_BACKEND", backend)
    monkeypatch.setenv("TRITON_INTERPRET", interpret)
    with torch.device("cpu"):
        assert compute_median() == 3 and not launches


def test_an_unknown_backend_is_named(monkeypatch):
    monkeypatch.setenv("TORCH_ROBUST_BACKEND", "cuda")
    with pytest.raises(ValueError, match=r"TORCH_ROBUST_BACKEND must be one of .* got 'cuda'"):
        compute_median()


def test_a_lazily_negated_view_keeps_its_sign(launches):
    x = torch.tensor([1j, 2j, 3j]).conj().imag
    assert x.is_neg() and tr.median(x, 0) == -2
    y = torch.tensor([1.0, 2, 3], requires_grad=True)
    assert torch.autograd.grad(tr.median(y, 0), y, x[0])[0].tolist() == [0, -1, 0]
