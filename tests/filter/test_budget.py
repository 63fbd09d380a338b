import numpy as np
import pytest
import torch

from torch_robust._backend.ranks import ALONE
from torch_robust._filter.budget import drop, drop_among_many, hostile_counts
from torch_robust._inputs.options import hostile_rows

pytestmark = pytest.mark.usefixtures("path")


@pytest.mark.parametrize("eps", [0, 1e-12, 0.07, 0.1, 1 / 3, float(np.float32(3 / 49)), 0.4999])
def test_counts_for_many_sizes_are_those_for_one(eps):
    sizes = [*range(1, 1000), 10**5, 10**7]
    assert hostile_counts(eps, torch.tensor(sizes)).tolist() == [
        hostile_rows(eps, n) for n in sizes
    ]


def test_the_worst_go_first_and_ties_by_position():
    suspicion, kept = torch.randint(-1, 4, (200, 9)).float(), torch.rand(200, 9) < 0.8
    room = torch.randint(5, (200, 1))
    for row, keep, (size,), left in zip(
        suspicion, kept, room, drop(kept, suspicion, room), strict=True
    ):
        suspects = sorted((i for i in range(9) if keep[i] and row[i] > 0), key=lambda i: -row[i])
        assert (keep & ~left).nonzero()[:, 0].tolist() == sorted(suspects[:size])


@pytest.mark.parametrize("room", [0, 1, 17, 40, 300])
def test_both_ways_to_drop_take_the_worst_and_then_the_first(room):
    suspicion = torch.randn(1, 200).round(decimals=1)
    suspicion[0, :3] = torch.tensor([torch.inf, torch.nan, 1e-40])
    kept = torch.rand(1, 200) < 0.9
    suspects = [row for row in range(200) if kept[0, row] and suspicion[0, row] > 0]
    expected = kept.clone()
    expected[0, sorted(suspects, key=lambda row: -suspicion[0, row])[:room]] = False
    room = torch.tensor([[room]])
    assert torch.equal(drop(kept, suspicion, room), expected)
    assert torch.equal(drop_among_many(kept, suspicion, room, ALONE), expected)


@pytest.mark.parametrize("n", [2**31, 2**33 + 5, 10**11, 2**50])
@pytest.mark.parametrize("eps", [0.01, 0.25, 0.49])
def test_the_count_of_hostile_rows_does_not_overflow(n, eps):
    assert int(hostile_counts(eps, torch.tensor(n))) == pytest.approx(eps * n, rel=1e-6)
