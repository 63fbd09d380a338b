"""What differs by device and mode: whether values can be read, dtypes and matmul precision."""

import math
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch._C import _functorch
from torch._subclasses.fake_tensor import is_fake

TINY = 1e-30  # a floor for divisors
# Distances are cut to this many typical ones, so that sums of their squares cannot overflow.
FURTHEST = 2.0**30
# A row beyond this has squares that overflow float32.
HUGE = 2.0**64


def on_host(x: Tensor) -> bool:
    """Whether reading values is free, which permits NumPy kernels and early exits."""
    return x.device.type == "cpu"


def surely_none(flags: Tensor) -> bool:
    """Whether all are zero, where that is free to read. It lets the host skip work."""
    return on_host(flags) and not flags.count_nonzero()


def readable(x: Tensor) -> bool:
    """False on the meta device, and under compile, tracing, vmap and CUDA graph capture.

    We ask first, since a refusal to be read is a RuntimeError, and so is a device's failure.
    """
    if torch.compiler.is_compiling() or x.is_meta or is_fake(x):
        return False
    if torch._C._get_dispatch_mode(torch._C._TorchDispatchModeKey.PROXY) is not None:
        return False
    while _functorch.is_functorch_wrapped_tensor(x):
        if _functorch.is_batchedtensor(x):
            return False
        x = _functorch.get_unwrapped(x)
    return not (x.is_cuda and torch.cuda.is_current_stream_capturing())


def in_numpy(x: Tensor) -> bool:
    """Whether NumPy can work on x: it is on the host, with no tracer or transform behind it."""
    return on_host(x) and readable(x) and not _functorch.is_functorch_wrapped_tensor(x)


def is_plain_eager(x: Tensor) -> bool:
    """Whether x is an ordinary tensor, with no compiler, tracer, transform or dispatch mode."""
    return not (
        torch.compiler.is_compiling()
        or type(x) not in (Tensor, torch.nn.Parameter)
        or torch._C._are_functorch_transforms_active()
        or _functorch.is_legacy_batchedtensor(x)
        or torch._C._len_torch_dispatch_stack()
        or torch._C._is_tracing()
    )


def needs_autograd(x: Tensor) -> bool:
    """False if a result computed from x can have no derivative, in reverse or forward mode."""
    if not is_plain_eager(x) or (x.requires_grad and torch.is_grad_enabled()):
        return True
    return torch.autograd.forward_ad.unpack_dual(x).tangent is not None


def may_contain_nan(x: Tensor) -> bool:
    """True if x is not `readable`. It takes one launch, where `isnan().any()` takes two."""
    return not readable(x) or (x.numel() > 0 and math.isnan(x.detach().amax().item()))


def known_true(flags: Tensor) -> bool:
    """Whether any flag is set; False where values are unknown."""
    return readable(flags) and bool(flags.any())


def widest_dtype(x: Tensor) -> torch.dtype:
    return torch.float32 if x.device.type == "mps" else torch.float64


def no_autocast(x: Tensor) -> AbstractContextManager[Any]:
    """Disable autocast on x's device; always when traced, as a graph may later run under it."""
    kind = x.device.type
    if torch.compiler.is_compiling():  # torch 2.11 cannot trace is_autocast_available
        possible = not x.is_meta
    else:
        possible = torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)
    return torch.autocast(kind, enabled=False) if possible else nullcontext()


def no_autocast_anywhere() -> AbstractContextManager[Any]:
    """On every device at once, for work that spans several. torch has no public name for it."""
    return torch._C._DisableAutocast()


@contextmanager
def solving(x: Tensor) -> Iterator[None]:
    """For work without gradients, whose results must then be copied.

    On the host, inference mode spares each small operation a sixth of its time.
    """
    with no_autocast(x), torch.inference_mode() if on_host(x) else nullcontext():
        yield


def at_least_float32(dtype: torch.dtype) -> torch.dtype:
    return torch.float64 if dtype == torch.float64 else torch.float32


def matmul_dtype(x: Tensor) -> torch.dtype:
    """float32, unless x is wider or TF32 or bfloat16 matmuls are switched on.

    That switch is global, so we step around it in float64 rather than flip it.
    """
    switches = torch.backends.cuda if x.is_cuda else torch.backends.mkldnn
    exact = switches.matmul.fp32_precision in ("none", "ieee")
    return at_least_float32(x.dtype) if exact else widest_dtype(x)


def float64_device(x: Tensor) -> torch.device:
    """Where x can be widened and all of `torch.linalg` takes it: the CPU if x is on MPS."""
    return torch.device("cpu") if x.is_mps else x.device


def in_float64(x: Tensor) -> Tensor:
    """Moved first and widened after, as MPS requires."""
    return x.to(float64_device(x)).double()


def moved(x: Tensor, like: Tensor) -> Tensor:
    """`x.to(like)`, which MPS refuses, or gets wrong, if it widens to float64 on the way out."""
    return (x.to(like.device) if x.is_mps else x).to(like)


def fresh(x: Tensor, dtype: torch.dtype) -> Tensor:
    """A contiguous copy: an operator's results may not share memory."""
    return x.to(dtype, copy=True, memory_format=torch.contiguous_format)
