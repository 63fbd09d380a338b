import math

import pytest
import scipy.stats
import torch
from helpers import close

import torch_robust as tr


@pytest.mark.parametrize("n", [6, 25, 100, 1001])
@pytest.mark.parametrize("level", [0.8, 0.95])
def test_without_bad_values_it_is_scipys(n, level):
    x = torch.randn(n).double()
    expected = scipy.stats.quantile_test(x.numpy(force=True)).confidence_interval(level)
    close(torch.stack(tr.median_interval(x, 0, level)), list(expected))


@pytest.mark.parametrize(("n", "eps"), [(40, 0.1), (200, 0.05), (1000, 0.3)])
def test_it_covers_under_the_worst_attack_and_is_no_wider_than_that_needs(n, eps):
    """Moving the lowest values to the top raises every order statistic as far as it can go."""
    x = torch.empty(4000, n).exponential_().sort().values
    x[:, : round(eps * n)] = math.inf
    low, high = tr.median_interval(x, eps, dim=1)
    assert 0.012 < (low > math.log(2)).float().mean() < 0.032 and (high >= math.log(2)).all()
    close(tr.median_interval(-x, eps, dim=1)[1], -low)


def test_nan_is_left_out_and_too_few_values_bound_nothing():
    x = torch.randn(2, 60, 3)
    x[0, 40:, 1], x[1, 4:, 0], x[1, :, 2] = math.nan, math.nan, math.nan
    low, high = tr.median_interval(x)
    assert (low[0, 1], high[0, 1]) == tr.median_interval(x[0, :40, 1])
    assert low[1, ::2].tolist() == [-math.inf] * 2 and high[1, ::2].tolist() == [math.inf] * 2


def test_tied_values_share_a_bounds_gradient():
    x = torch.tensor([0.0, 0, *range(1, 5), 9, math.nan], requires_grad=True)
    low, high = tr.median_interval(x, 0)
    assert (low, high) == (0, 9)
    close(torch.autograd.grad(low + 2 * high, x)[0], [0.5, 0.5, 0, 0, 0, 0, 2, 0])


@pytest.mark.parametrize("options", [{"level": 1}, {"level": 0}, {"eps": 0.5}])
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=f"{next(iter(options))} must be"):
        tr.median_interval(torch.randn(9), **options)
