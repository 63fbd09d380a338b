"""Make a function one opaque operator, which compile, vmap and meta tensors never look into."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import wraps
from typing import Any

import torch
from torch import Tensor
from torch._C import DispatchKey, _SetExcludeDispatchKeyGuard

_LIBRARY = torch.library.Library("torch_robust", "FRAGMENT")


def uncompiled[**P, T](function: Callable[P, T]) -> Callable[P, T]:
    """`torch.compiler.disable`, without importing the compiler for those who never use it."""

    @wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        in_use = "torch._dynamo" in sys.modules
        return (torch.compiler.disable(function) if in_use else function)(*args, **kwargs)

    return call


@contextmanager
def recording() -> Iterator[None]:
    """Switch autograd on inside an operator, where compile and dispatch modes leave it out."""
    with (
        _SetExcludeDispatchKeyGuard(DispatchKey.AutogradFunctionality, False),
        _SetExcludeDispatchKeyGuard(DispatchKey.ADInplaceOrView, False),
        torch.enable_grad(),
    ):
        yield


def _batch_rule(op: Callable[..., Any], shared: tuple[int, ...] = ()) -> Callable[..., Any]:
    """The vmap rule of an operator whose tensor arguments lead with the same batch dimensions.

    Arguments at the positions in `shared` have no batch dimensions and serve every item.
    """

    def rule(info: Any, in_dims: tuple[int | None, ...], *args: Any) -> tuple[Any, Any]:
        moved = []
        for position, (arg, dim) in enumerate(zip(args, in_dims, strict=True)):
            if position in shared and dim is not None:
                raise RuntimeError("with a generator, call vmap with randomness='same'")
            if isinstance(arg, Tensor) and position not in shared:
                arg = (
                    arg.expand(info.batch_size, *arg.shape) if dim is None else arg.movedim(dim, 0)
                )
            moved.append(arg)
        result = op(*moved)
        return result, 0

    return rule


def operator(
    name: str,
    function: Callable[..., Any],
    fake: Callable[..., Any],
    *,
    shared: tuple[int, ...] = (),
    capturable: bool = False,
) -> Callable[..., Any]:
    """Register an annotated `function` of detached tensors, whose results' shapes `fake` gives.

    Its tensor arguments lead with the same batch dimensions, but for those at the positions in
    `shared`. It is kept out of CUDA graphs unless `capturable`: it never talks to the host.

    An exported program stores the name and the schema, and picks results by position. So a
    released operator keeps its arguments and the order, shapes and dtypes of its results. To
    change any of them, register a new name, and leave the old one as a wrapper of it.

    `torch.library.custom_op` would import torch's compiler on the first call, which takes as long
    as importing torch.
    """
    schema = torch.library.infer_schema(function, mutates_args=(), op_name=name)
    capture_tags = () if capturable else (torch.Tag.cudagraph_unsafe,)
    _LIBRARY.define(schema, tags=(torch.Tag.pt2_compliant_tag, *capture_tags))
    _LIBRARY.impl(name, uncompiled(function), "CompositeExplicitAutograd")
    op = getattr(torch.ops.torch_robust, name).default
    torch.library.register_fake(op, fake, lib=_LIBRARY)
    torch.library.register_vmap(op, _batch_rule(op, shared), lib=_LIBRARY)
    return op


class _NoGradient(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(x: Tensor, result: Tensor, reason: str) -> Tensor:
        return result.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor, str], output: Tensor) -> None:
        ctx.reason = inputs[2]

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> None:
        raise RuntimeError(ctx.reason)


def refuse_backward(x: Tensor, result: Tensor, reason: str) -> Tensor:
    """Tie `result` to x so that backward raises, where a detached result would hide the gap."""
    return _NoGradient.apply(x, result, reason)


def last_derivative(gradient: Tensor, sources: Sequence[Tensor], reason: str) -> Tensor:
    """A `gradient` that was computed from detached `sources`, so that differentiating it raises."""
    for source in sources if torch.is_grad_enabled() else ():
        gradient = refuse_backward(source, gradient, reason)
    return gradient
