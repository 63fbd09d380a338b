"""The smooth mean as an aggregation for PyTorch Geometric."""

import torch
from torch import Tensor

from torch_robust._estimators.mean import mean
from torch_robust._inputs.options import check_options

try:
    from torch_geometric.nn.aggr import Aggregation
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        "torch_robust.geometric needs PyTorch Geometric: pip install 'torch-robust[geometric]'"
    ) from error

__all__ = ["SmoothAggregation"]


class SmoothAggregation(Aggregation):
    """`mean` with `method="smooth"`, over each node's messages or each graph's nodes.

    Pass it as `aggr` to a message-passing layer. A node without messages gets zeros.

    Args:
        eps: the share of a node's messages that may be hostile, in [0, 0.5).
        beta: larger values smooth less. By default it is tuned for each node.

    Example:
        >>> from torch_geometric.nn import SAGEConv
        >>> layer = SAGEConv(4, 2, aggr=SmoothAggregation(eps=0.25))
        >>> layer(torch.randn(3, 4), torch.tensor([[0, 1], [1, 0]])).shape
        torch.Size([3, 2])
    """

    def __init__(self, eps: float = 0.1, *, beta: float | None = None) -> None:
        super().__init__()
        check_options(eps, "smooth", beta, None)
        self.eps, self.beta = float(eps), beta

    def forward(
        self,
        x: Tensor,
        index: Tensor | None = None,
        ptr: Tensor | None = None,
        dim_size: int | None = None,
        dim: int = -2,
    ) -> Tensor:
        """The groups along `dim` are given by each row's `index`, or by their bounds `ptr`."""
        if index is None:
            assert ptr is not None  # the base class supplies one of them
            index, x = (
                torch.repeat_interleave(ptr.diff()),
                x.narrow(dim, int(ptr[0]), int(ptr[-1] - ptr[0])),
            )
        plain = index.as_tensor() if hasattr(index, "as_tensor") else index  # PyG's own Index
        return mean(
            x,
            self.eps,
            method="smooth",
            beta=self.beta,
            dim=dim,
            index=plain,
            groups=dim_size,
            empty=0,
        )

    def __repr__(self) -> str:
        return f"SmoothAggregation(eps={self.eps})"
