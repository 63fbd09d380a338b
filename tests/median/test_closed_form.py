"""The smoothed median and MAD in closed form."""

import pytest
import scipy.optimize
import scipy.stats
import torch
from helpers import array, close
from torch.autograd import gradcheck, gradgradcheck

import torch_robust as tr
from torch_robust._median.autograd import weighted_median
from torch_robust._median.closed_form import blurred_mad_variance, blurred_median

SHAPES = {
    "normal": lambda n: torch.randn(n),
    "skewed": lambda n: torch.randn(n).exp(),
    "two points": lambda n: 1.0 * (torch.rand(n) < 0.45),
    "rare": lambda n: 1.0 * (torch.arange(n) < n // 4),
}


def standardised(name, n=60):
    """Values about their weighted mean, the weights, and the least blur that we ever use."""
    values, weights = SHAPES[name](n).double()[None, None], torch.rand(1, 1, n).double()
    weights /= weights.sum()
    values = values - values @ weights.mT
    return values, weights, (values**2 @ weights.mT / 10).sqrt()


@pytest.mark.parametrize("name", SHAPES)
def test_both_reach_scipy_s_roots(name, path):
    for _ in range(10):
        values, weights, blur = standardised(name)
        noisy, w = scipy.stats.norm(array(values).ravel(), float(blur)), array(weights).ravel()
        median = scipy.optimize.brentq(lambda m: w @ noisy.cdf(m) - 0.5, -99, 99)  # noqa: B023
        close(blurred_median(values, weights, blur, 0 * blur), [[[median]]])
        mad = scipy.optimize.brentq(lambda m: w @ (noisy.cdf(m) - noisy.cdf(-m)) - 0.5, 0, 99)  # noqa: B023
        variance = max((mad / scipy.stats.norm.ppf(0.75)) ** 2 - float(blur) ** 2, 0)
        close(blurred_mad_variance(values, weights, blur, 10 * blur**2), [[[variance]]])


@pytest.mark.parametrize("root", [blurred_median, blurred_mad_variance])
def test_implicit_derivatives_are_exact(root):
    def found(values, weights, blur):
        return root(values, weights / weights.sum(), blur, blur.detach())

    inputs = [value.requires_grad_() for value in standardised("normal", 12)]
    assert gradcheck(found, inputs) and gradgradcheck(found, inputs)


@pytest.mark.parametrize("seed", range(3))
def test_it_is_near_the_paper_s_statistic(seed):
    torch.manual_seed(seed)
    x, beta = torch.randn(3000, 20).double(), 120
    x[:300, 0] = 3
    x -= x.mean(0)
    blur = (x.square().sum(1).mean() / beta).sqrt().view(1, 1, 1)
    ours = blurred_median(
        x.T[None, :1], torch.full((1, 1, 3000), 1 / 3000).double(), blur, 0 * blur
    )
    paper = tr.smoothed_median(x, torch.eye(20)[0], beta)
    assert paper < -0.1 and abs(ours - paper) < 0.015


def test_whole_weights_act_as_repeated_values(path):
    for n in range(1, 12):
        values, counts = torch.randn(3, n).round(decimals=1), torch.randint(4, (n,))
        counts[0] += 1
        repeated = values.repeat_interleave(counts, -1).quantile(0.5, -1)
        close(weighted_median(values, counts.float()), repeated)
        close(weighted_median(values, counts > 0), values[:, counts > 0].quantile(0.5, -1))
    assert weighted_median(values, torch.zeros(n)).isnan().all()
