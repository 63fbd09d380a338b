"""Sorts along the last dimension, for steps that read many ranks. No gradients."""

import numpy as np
import torch
from torch import Tensor

from torch_robust._backend import devices, host_selection


def view_as_array(values: Tensor) -> np.ndarray:
    """A NumPy view. Unlike `Tensor.numpy`, this leaves the caller's storage resizable."""
    return np.from_dlpack(values.detach().resolve_neg())


def ascending(values: Tensor) -> Tensor:
    """Sorted along the last dimension. NaN goes last, but on GPUs only if its sign is clear."""
    if devices.in_numpy(values):
        return torch.from_numpy(host_selection.ascending(view_as_array(values)))
    return values.sort().values


def descending_order(values: Tensor) -> Tensor:
    """The positions of the values from the largest down; ties keep their order."""
    return values.argsort(dim=-1, descending=True, stable=True)
