import pytest
import torch
from costs import Costs
from helpers import close

import torch_robust as tr

pytestmark = pytest.mark.usefixtures("path")


def total(x, centre):
    return (x - centre[..., None, :]).norm(dim=-1).sum(-1)


def weiszfeld(x):
    centre = x.mean(-2)
    for _ in range(3000):
        weights = 1 / (x - centre[..., None, :]).norm(dim=-1, keepdim=True).clamp(min=1e-12)
        centre = (weights * x).sum(-2) / weights.sum(-2)
    return centre


@pytest.mark.parametrize(("n", "d"), [(3, 2), (4, 2), (7, 1), (8, 3), (40, 2), (6, 30)])
@pytest.mark.parametrize("thin", [1, 0.05])
def test_the_total_distance_is_least(n, d, thin):
    x = torch.randn(100, n, d).double() * torch.randn(100, n, 1).exp()
    x[..., 1:] *= thin
    x[:20, 1] = x[:20, 0]
    assert (total(x, tr.GeometricMedian()(x)) < (1 + 1e-4) * total(x, weiszfeld(x))).all()


@pytest.mark.parametrize(("n", "d"), [(9, 3), (5, 12), (7, 1), (3, 2)])
def test_the_gradient_matches_finite_differences(n, d):
    x = torch.randn(3, n, d).double().requires_grad_()
    assert torch.autograd.gradcheck(tr.GeometricMedian(), x, eps=1e-4, atol=1e-3)


def test_a_row_that_is_the_median_takes_the_whole_gradient():
    x = torch.tensor([[0.0, 0], [1, 0.1], [-1, 0.1], [0, -1], [torch.nan, 0]], requires_grad=True)
    tr.GeometricMedian()(x).sum().backward()
    close(x.grad, [[1, 1]] + [[0, 0]] * 4)


def test_the_gradient_of_rows_on_a_line_adds_up_and_has_no_derivative():
    x = (torch.arange(6.0)[:, None] * torch.tensor([1.0, 2])).requires_grad_()
    (gradient,) = torch.autograd.grad(tr.GeometricMedian()(x).sum(), x, create_graph=True)
    close(gradient.sum(0), [1, 1], atol=1e-4, rtol=0)
    with pytest.raises(RuntimeError, match="no second derivative"):
        gradient.sum().backward()


@pytest.mark.parametrize("shape", [(64, 30, 8), (25, 10000)])
def test_it_takes_at_most_300_launches(shape):
    with Costs() as costs:
        tr.GeometricMedian()(torch.empty(shape, device="meta"))
    assert 0 < costs.launches <= 300


def test_as_an_aggregator_it_takes_more_workers_than_columns():
    x = torch.randn(40, 3)
    x[:4] += 100
    close(
        tr.aggregate(x, aggregator=tr.GeometricMedian()), weiszfeld(x.double()), atol=1e-3, rtol=0
    )
