import pytest
import torch
from helpers import close
from sklearn.covariance import LedoitWolf

import torch_robust as tr


def test_a_share_scales_the_correlations_and_keeps_the_variances():
    x = torch.randn(50, 1) + torch.randn(50, 4) * torch.tensor([1, 10, 100, 0.1])
    plain = x.T.cov()
    close(tr.cov(x, eps=0, shrinkage=0.25), 0.75 * plain + 0.25 * plain.diag().diag())


@pytest.mark.parametrize("shrinkage", [0, 1e-9, 0.3, "auto"])
@pytest.mark.parametrize("method", ["filter", "smooth"])
def test_the_result_is_always_invertible(shrinkage, method):
    wide, copies = torch.randn(5, 40), torch.randn(500, 1).expand(-1, 6)
    constant = torch.cat([torch.randn(30, 3), torch.ones(30, 1)], 1)
    for x in (wide, copies, constant, wide[:2], wide[:1], torch.zeros(4, 3)):
        covariance = tr.cov(x, method=method, shrinkage=shrinkage)
        assert (
            torch.linalg.cholesky_ex(covariance).info == 0 and covariance.inverse().isfinite().all()
        )


def test_a_portfolio_from_few_days_does_as_well_as_by_ledoit_and_wolf():
    scales = torch.linspace(0.7, 2, 20).double()
    truth = scales[:, None] * (0.35 + 0.65 * torch.eye(20)) * scales
    days = torch.randn(30, 22, 20).double() @ torch.linalg.cholesky(truth).T

    def risk(covariances):
        weights = torch.linalg.solve(covariances, torch.ones(20).double())
        weights = weights / weights.sum(-1, keepdim=True)
        return ((weights @ truth) * weights).sum(-1).sqrt().mean()

    peer = [torch.tensor(LedoitWolf().fit(x.numpy(force=True)).covariance_) for x in days]
    ours = risk(tr.cov(days, shrinkage="auto"))
    assert ours < 1.05 * risk(torch.stack(peer)) and ours < risk(tr.cov(days)) / 2


def test_many_rows_are_hardly_shrunk_and_the_gradient_is_exact():
    x = (torch.randn(5000, 1) + torch.randn(5000, 3)).double()
    close(tr.cov(x, shrinkage="auto"), tr.cov(x), rtol=2e-3, atol=0)
    few = x[:10].clone().requires_grad_()
    assert torch.autograd.gradcheck(lambda x: tr.cov(x, shrinkage="auto"), few)


@pytest.mark.parametrize(
    ("value", "error"), [(1.5, ValueError), ("oas", ValueError), (True, TypeError)]
)
def test_a_bad_shrinkage_is_named(value, error):
    with pytest.raises(error, match="shrinkage must be a number in"):
        tr.cov(torch.randn(5, 2), shrinkage=value)
