"""Choose between a Triton kernel and the plain path. No other module makes that choice.

Nothing here imports Triton until a kernel is about to run.
"""

import os
import warnings
from collections.abc import Callable
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_robust._kernels.requests import (
    MAX_NETWORK_LENGTH,
    MAX_TILE_LENGTH,
    GradientRequest,
    SelectionRequest,
)

BACKEND_VARIABLE = "TORCH_ROBUST_BACKEND"
BACKENDS = ("auto", "torch", "triton")
KERNELS = ("network", "bisection", "radix", "long_mean", "gradient")  # modules with a `launch`

# Whether each kernel that has run in this process works. A kernel that fails stays off.
_kernel_status: dict[str, bool] = {}


@cache
def _is_triton_installed() -> bool:
    return find_spec("triton") is not None


def _is_enabled(x: Tensor) -> bool:
    backend = os.environ.get(BACKEND_VARIABLE) or "auto"
    if backend not in BACKENDS:
        raise ValueError(f"{BACKEND_VARIABLE} must be one of {BACKENDS}, got {backend!r}")
    if backend == "triton":
        return x.is_cuda or (x.is_cpu and os.environ.get("TRITON_INTERPRET") == "1")
    return backend == "auto" and x.is_cuda and _is_triton_installed()


def _choose_kernel(request: SelectionRequest | GradientRequest) -> str | None:
    """The name of the kernel's module, or None for the plain path."""
    x = request.x
    if torch.compiler.is_compiling() or not _is_enabled(x) or not x.numel():
        return None
    # A kernel reads raw memory, which a subclass or a lazily negated view may not match.
    if any(type(t) is not Tensor or t.is_neg() for t in request if isinstance(t, Tensor)):
        return None
    if isinstance(request, GradientRequest):
        return "gradient"
    if x.shape[-1] <= MAX_NETWORK_LENGTH and request.weights is None:
        return "network"
    if x.shape[-1] <= MAX_TILE_LENGTH:
        return "bisection"
    return "long_mean" if "mean" in request.outputs else "radix"


@cache
def _import_launcher(kernel: str) -> Callable[[Any], list[Tensor]]:
    return import_module(f"{__package__}.{kernel}").launch


def _launch_kernel(kernel: str, request: Any) -> list[Tensor]:
    """Triton launches on the current device. Its interpreter is NumPy, which warns of NaN."""
    x = request.x
    with torch.cuda.device(x.get_device()) if x.is_cuda else np.errstate(all="ignore"):
        return _import_launcher(kernel)(request)


def _make_example(request: Any) -> Any:
    """A request with the same options, on three slices that have ties, NaN and inf."""
    x = request.x
    length = min(x.shape[-1], MAX_TILE_LENGTH + 1)
    index = torch.arange(3 * length, device=x.device).view(3, length)
    values = (index * index % 1009 - 500) / 8
    values = values.where(index % 11 != 7, torch.nan).where(index % 13 != 9, torch.inf)
    fields = {
        "x": values,
        "mask": index % 7 != 3,
        "weights": index % 3,
        "weight_scales": index[:, 0] + 1,
        "ranks": index[:, 0] // 8,  # under half of the entries in the mask
        "center": index[:, 0] % 3,
        "low": values[:, 0],
        "high": values[:, -1],
        "grad": index[:, 0] + 1,
    }
    tensors = {name: t for name, t in request._asdict().items() if isinstance(t, Tensor)}
    return request._replace(**{name: fields[name].to(t.dtype) for name, t in tensors.items()})


def _check_kernel(kernel: str, request: Any, run_plain: Callable[[Any], list[Tensor]]) -> None:
    example = _make_example(request)
    for result, expected in zip(_launch_kernel(kernel, example), run_plain(example), strict=True):
        if not torch.allclose(result, expected, rtol=0, atol=0, equal_nan=True):
            raise ArithmeticError(f"self-check expected {expected}, got {result}")


def run_request[R: (SelectionRequest, GradientRequest)](
    request: R, run_plain: Callable[[R], list[Tensor]]
) -> list[Tensor]:
    """The results of a kernel if one applies and works, and otherwise those of `run_plain`."""
    kernel = _choose_kernel(request)
    if kernel is None or not _kernel_status.get(kernel, True):
        return run_plain(request)
    try:
        if kernel not in _kernel_status:
            if request.x.is_cuda and torch.cuda.is_current_stream_capturing():
                return run_plain(request)  # the self-check must read its result
            _check_kernel(kernel, request, run_plain)
            _kernel_status[kernel] = True
        return _launch_kernel(kernel, request)
    except torch.OutOfMemoryError:
        raise
    except Exception as error:
        _kernel_status[kernel] = False
        warnings.warn(
            f"torch_robust's {kernel} kernel failed, so the slower plain path replaces it; set "
            f"{BACKEND_VARIABLE}=torch to skip the kernels. {type(error).__name__}: {error}",
            RuntimeWarning,
            stacklevel=2,
        )
    return run_plain(request)
