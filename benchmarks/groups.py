"""The smooth mean over groups of rows, beside PyTorch Geometric's median."""

import torch
from common import DEVICE, run, seconds
from torch_geometric.nn.aggr import MedianAggregation

from torch_robust.geometric import SmoothAggregation

SIZES = {
    "100,000 groups of 1 to 2,000 rows": (2000 / torch.arange(1, 10**5 + 1) ** 0.7).ceil(),
    "100,000 groups of 3 to 10,000 rows": (10000 / torch.arange(1, 10**5 + 1) ** 0.72).ceil(),
    "10,000 groups of 20 rows": torch.full((10**4,), 20),
}


def group_speed():
    table = []
    for name, sizes in SIZES.items():
        index = torch.repeat_interleave(sizes.long())
        index = index[torch.randperm(len(index))].to(DEVICE)
        for d in (16, 64):
            x = torch.randn(len(index), d, device=DEVICE, requires_grad=True)
            ours, peer = seconds(
                *(
                    lambda aggr=aggr, x=x, index=index: aggr(x, index).sum().backward()
                    for aggr in (SmoothAggregation(), MedianAggregation())
                ),
                budget=2,
            )
            table.append([name, d, f"{1000 * ours:.0f}", f"{ours / peer:.2f}"])
    return ["sets", "columns", "ms, forward and backward", "over `MedianAggregation`"], table


if __name__ == "__main__":
    run([group_speed])
