import os

import pytest
import torch

from torch_robust._kernels import dispatch

DEVICE = torch.device(os.environ.get("DEVICE", "cpu"))


@pytest.fixture
def fast_interpreter(monkeypatch):
    """The interpreter's time depends on the number of tiles and calls, and hardly on their size."""
    import triton.language as tl
    from triton.runtime import interpreter

    for name in "radix.HISTOGRAM_TILE", "long_mean.PARTIAL_SUM_TILE", "gradient.GRADIENT_TILE":
        monkeypatch.setattr(f"torch_robust._kernels.{name}", 2**17)
    monkeypatch.setattr("torch_robust._kernels.addressing.MIN_SPAN_TILES", 2)
    # It would compute overflow checks that it never applies, and patch `tl` in every nested call.
    options = interpreter.InterpreterOptions(sanitize_overflow=False)
    monkeypatch.setattr(interpreter.interpreter_builder, "options", options)
    monkeypatch.setattr(
        interpreter.InterpretedFunction,
        "__call__",
        lambda function, *args, **kwargs: function.rewrite()(*args, **kwargs),
    )
    patches = interpreter._patch_lang(tl.sum.fn)
    yield
    patches.restore()


@pytest.fixture
def launches(monkeypatch, request):
    """Force the kernels, on DEVICE or in Triton's interpreter, and list those that are launched."""
    pytest.importorskip("triton", reason="Triton ships with torch on Linux only")
    monkeypatch.setenv("TORCH_ROBUST_BACKEND", "triton")
    monkeypatch.setattr(dispatch, "_kernel_status", dict.fromkeys(dispatch.KERNELS, True))
    names, launch_kernel = [], dispatch._launch_kernel

    def record_launch(kernel, request):
        names.append(kernel)
        return launch_kernel(kernel, request)

    monkeypatch.setattr(dispatch, "_launch_kernel", record_launch)
    if DEVICE.type == "cpu":
        request.getfixturevalue("fast_interpreter")
    with DEVICE:
        yield names


@pytest.fixture
def run_plainly(monkeypatch):
    def run(function, *args, **kwargs):
        with monkeypatch.context() as patch:
            patch.setenv("TORCH_ROBUST_BACKEND", "torch")
            return function(*args, **kwargs)

    return run
