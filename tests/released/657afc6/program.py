"""A user's program for commit 657afc6, run on each of four ranks. It must keep working as it is."""

import torch
import torch.distributed as dist
from torch.testing import assert_close

import torch_robust as tr


def cells():
    x = torch.randn(300, 1) + 0.1 * torch.randn(300, 4)
    holed, wild = x.clone(), x.clone()
    holed[::3, 0], wild[5, 2] = torch.nan, 50
    assert_close(tr.mean(holed, missing="cells"), x.mean(0), atol=0.05, rtol=0)
    assert_close(tr.fit_cellwise(wild).location, x.mean(0), atol=0.05, rtol=0)


def frames():
    stack = torch.tensor([100.0, 101, 130])
    location, inliers, standard_error = tr.fit_entrywise_mean(stack, 0, noise=1)
    assert location == 100.5 and inliers.tolist() == [True, True, False] and standard_error < 1


def vouched_for():
    rows = torch.randn(8, 100)
    rows[0] += 30
    assert tr.fit_aggregate(rows, 0.2, trusted=[0]).inliers.all()


def sharded_rows():
    rows = torch.tensor([[1.0], [2.0], [3.0]]) + (1e6 if dist.get_rank() == 1 else 0)
    assert_close(tr.distributed.mean(rows, 0.25), torch.tensor([2.0]))


def main():
    cells()
    frames()
    vouched_for()
    sharded_rows()
