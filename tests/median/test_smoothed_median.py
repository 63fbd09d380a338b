import numpy as np
import pytest
import torch
from helpers import array, close

import torch_robust as tr

pytestmark = pytest.mark.usefixtures("path")


def test_smoothed_median_matches_the_papers_gram_form():
    x, v, beta = torch.randn(15, 3).double(), np.array([0.6, 0.0, 0.8]), 2
    x[:7, 0] += 3
    rows = array(x)
    noise = np.random.default_rng(0).multivariate_normal(np.zeros(15), rows @ rows.T / beta, 10**5)
    expected = np.median(rows @ v + noise, 1).mean()
    close(tr.smoothed_median(x, v, beta, draws=20000), expected, atol=0.02, rtol=0)
    assert abs(np.median(rows @ v) - expected) > 0.1


def test_smoothed_median_shifts_exactly_and_tends_to_the_median():
    x, v, shift = (torch.randn(*shape, dtype=torch.float64) for shape in [(2, 20, 4), (5, 4), (4,)])
    close(tr.smoothed_median(x + shift, v, 3), tr.smoothed_median(x, v, 3) + v @ shift)
    close(tr.smoothed_median(x, v, 1e20), np.median(array(x @ v.T), 1))
