"""The smoothed median and MAD without draws, against their definitions."""

import numpy as np
import pytest
import torch
from helpers import close

import torch_robust as tr
from torch_robust._filter.gaussian import FROM_QUANTILE, kept_variance, trimmed
from torch_robust._median.closed_form import blurred_median

pytestmark = pytest.mark.usefixtures("path")


def test_the_blurred_median_is_the_papers_in_many_dimensions():
    x, beta = torch.randn(1000, 200, dtype=torch.float64), 400
    x[:300, 0] += 3
    x -= x.mean(0)
    blur, weights = (x.var(0).sum() / beta).sqrt(), torch.full_like(x[:, :1], 1e-3)
    ours = blurred_median(
        x[None, None, :, 0], weights.T[None], blur, x[:, 0].median(), FROM_QUANTILE
    )
    papers = tr.smoothed_median(x, np.eye(200)[0], beta, draws=2000)
    assert (ours - papers).abs() < 0.01 < 0.04 < (x[:, 0].median() - papers).abs()


def test_kept_variance_is_that_of_a_gaussian_without_its_tails():
    x = torch.randn(10**5)
    inner = x.where(x.abs() < x.abs().quantile(0.8), 0)
    close(inner.var(), kept_variance(0.2), atol=0.01, rtol=0)


def test_trimming_stops_where_the_sum_is_nearest_to_zero():
    surplus = torch.tensor([[5.0, -1, 4, -2, 3, -1]])
    assert trimmed(surplus, torch.tensor(1.0), 3)[0].nonzero()[:, 0].tolist() == [0, 2]
    assert not trimmed(surplus, torch.tensor(9.0), 3).any()
