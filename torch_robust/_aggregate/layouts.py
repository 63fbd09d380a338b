"""Bring every kind of tensor to a real, dense one, and a result back to that kind."""

import math
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_robust._aggregate.leaves import Malformed, Path, name
from torch_robust._aggregate.slots import Slot
from torch_robust._inputs.tensors import FLOATS, to_tensor

COMPLEX = torch.complex32, torch.complex64, torch.complex128
SPARSE_LAYOUTS = torch.sparse_coo, torch.sparse_csr, torch.sparse_csc


class Form(NamedTuple):
    """What workers must agree on in a tensor. They may differ in precision, device and layout."""

    kind: str
    shape: tuple[int, ...]

    def __str__(self) -> str:
        return f"{self.kind} of shape {self.shape}"


class Column(NamedTuple):
    """One leaf of every worker's update."""

    slot: Slot
    restore: Callable[[Tensor], Any] | None = None  # from a tensor like the slot's
    sparse_size: int | None = None  # of the whole tensor, where the slot has only some rows


def form_of(tensor: Tensor) -> Form:
    real = "floating-point" if tensor.is_floating_point() else "integer"
    return Form("complex" if tensor.is_complex() else real, tuple(tensor.shape))


def checked(leaf: Any, path: Path) -> Tensor:
    """A numeric leaf as a tensor that `column_of` can take."""
    try:
        if not isinstance(leaf, Tensor) and np.iscomplexobj(leaf):
            return torch.complex(to_tensor(leaf.real, ""), to_tensor(leaf.imag, ""))
        if not isinstance(leaf, Tensor) or not (leaf.is_complex() or leaf.layout in SPARSE_LAYOUTS):
            return to_tensor(leaf, "")
    except TypeError as error:
        raise Malformed(f"{name(path)}{error}") from None
    if leaf.layout in SPARSE_LAYOUTS:
        if leaf.dtype not in FLOATS + COMPLEX:
            raise Malformed(f"{name(path)} must be floating-point if sparse, got {leaf.dtype}")
        indices = leaf.to_sparse_coo()._indices()  # torch does not check them unless asked
        if (
            (indices < 0) | (indices >= indices.new_tensor(leaf.shape[: len(indices)])[:, None])
        ).any():
            raise Malformed(f"{name(path)} has sparse indices outside {tuple(leaf.shape)}")
    return leaf


def _storage(tensor: Tensor) -> tuple[torch.layout, int]:
    return tensor.layout, 0 if tensor.layout == torch.strided else tensor.sparse_dim()


def _dense_column(tensors: list[Tensor]) -> Column:
    kinds = Counter((tensor.dtype, tensor.device) for tensor in tensors)
    dtype, device = kinds.most_common(1)[0][0]
    if dtype not in COMPLEX:
        return Column(Slot(tensors, tensors[0].shape, dtype, device, len(kinds) == 1))
    pairs = [torch.view_as_real(tensor.resolve_conj()) for tensor in tensors]
    return Column(_dense_column(pairs).slot, lambda x: torch.view_as_complex(x.contiguous()))


def _sparse_column(tensors: list[Tensor], like: Tensor) -> Column:
    """Only the rows that some worker sent, so that memory follows those and not the table."""
    layout, dims = _storage(like)
    leading, trailing = like.shape[:dims], like.shape[dims:]
    strides = [math.prod(leading[dim + 1 :]) for dim in range(dims)]
    sparse = [
        (t.to_sparse_coo() if _storage(t) == (layout, dims) else t.to_dense().to_sparse(dims))
        .to(like.device)
        .coalesce()
        for t in tensors
    ]
    places = [(t.indices().T * t.indices().new_tensor(strides)).sum(1) for t in sparse]
    union, positions = torch.cat(places).unique(return_inverse=True)
    rows = [
        t.values().new_zeros(len(union), *trailing).index_put_((at,), t.values())
        for t, at in zip(sparse, positions.split([len(p) for p in places]), strict=True)
    ]
    slot, inner, _ = _dense_column(rows)

    def restore(result: Tensor) -> Tensor:
        result = inner(result) if inner else result
        # A row that only distrusted workers sent must not reach a sparse optimiser's state.
        used = (result != 0).reshape(len(result), math.prod(trailing)).any(1)
        indices = torch.stack(torch.unravel_index(union[used], leading))
        built = torch.sparse_coo_tensor(
            indices, result[used], like.shape, check_invariants=False, is_coalesced=True
        )
        return built if layout == torch.sparse_coo else built.to_sparse(layout=layout)

    return Column(slot, restore, like.numel())


def column_of(sent: list[Tensor | None]) -> Column:
    """Tensors of one form, in the majority's dtype, device and layout. None counts as zeros."""
    tensors = [tensor for tensor in sent if tensor is not None]
    kinds = [(tensor.dtype, tensor.device, _storage(tensor)) for tensor in tensors]
    like = tensors[kinds.index(Counter(kinds).most_common(1)[0][0])]
    if like.layout == torch.strided:
        blank = like if len(tensors) == len(sent) else like.new_zeros(()).expand(like.shape)
        return _dense_column([blank if tensor is None else tensor.to_dense() for tensor in sent])
    return _sparse_column([torch.zeros_like(like) if t is None else t for t in sent], like)
