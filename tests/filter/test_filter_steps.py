"""What each step that assumes no distribution finds, and what ordinary data keeps."""

import pytest
import torch
from helpers import close

import torch_robust as tr
from torch_robust._filter import steps

pytestmark = pytest.mark.usefixtures("path")
N = 2000
fits = pytest.mark.parametrize("fit", [tr.fit_mean, tr.fit_cov])


@pytest.fixture
def dropped(monkeypatch):
    monkeypatch.setattr(steps, "_agree_with_gaussian", lambda frame, kept, *_: kept)
    return lambda x: ~tr.fit_mean(x).inliers


def test_a_near_group_goes_only_if_it_is_clear_of_the_rest(dropped):
    x = torch.randn(N, 200) * torch.tensor([1.0] + [0.2] * 199)
    for direction, expected in [(torch.arange(200) > 0, 100), (torch.arange(200) == 0, 0)]:
        y = x.clone()
        y[:100] += 2.2 * direction / direction.sum() ** 0.5
        assert dropped(y).sum() == dropped(y)[:100].sum() == expected


def test_scattered_rows_stand_apart_in_length(dropped):
    x = torch.randn(500, 200)
    x[:50] *= 4
    assert dropped(x).tolist() == [True] * 50 + [False] * 450


def test_a_second_round_finds_groups_that_others_drew_the_search_from(dropped, monkeypatch):
    x = torch.randn(N, 20)
    x[:192] += 7 * torch.linalg.qr(torch.randn(20, 12)).Q.T.repeat(16, 1)
    monkeypatch.setattr(steps, "drop_once_whitened", lambda frame, kept, *_: kept)
    twice = dropped(x)
    monkeypatch.setattr(steps, "where_needed", lambda needed, otherwise, *_: otherwise)
    assert twice[:192].sum() > dropped(x)[:192].sum() + 24 and twice[192:].sum() < 18


@fits
@pytest.mark.parametrize("columns", [2, 30, 300])
@pytest.mark.parametrize("rows", [1, 50])
def test_a_fault_in_a_small_column_goes(fit, columns, rows):
    x = 5e4 + 2e4 * torch.randn(1000, columns)
    x[:, 1] = 40 + 10 * torch.randn(1000)
    x[:rows, 1] = 400
    close(fit(x).location[1], x[rows:, 1].mean())


@fits
def test_scattered_faults_in_one_of_many_columns_go(fit):
    x = torch.randn(1000, 300)
    x[:, 7] *= 1e-3
    x[:40, 7] *= 100
    assert (x[fit(x).inliers, 7] * 1e3).std() < 1.3


@fits
@pytest.mark.parametrize("n", [30, 1000])
def test_a_row_cannot_mask_itself(fit, n):
    x = torch.randn(n + 1, 1) + 0.032 * torch.randn(n + 1, 2)
    x[0] = torch.tensor([2, -2])
    assert fit(x).inliers.tolist() == [False] + [True] * n


@pytest.mark.parametrize("shape", [(20, 1000, 100), (20, 250, 100), (200, 40, 16)])
def test_whitening_sets_no_gaussian_row_apart(shape):
    assert tr.fit_cov(torch.randn(shape)).inliers.all(1).float().mean() >= 0.95


@fits
def test_skewed_values_give_the_samples_own_mean(fit):
    gamma = -torch.rand(20, 1000, 1, 4).log().sum(-1)
    close(fit(gamma).location, gamma.mean(1))


def test_scattered_noise_among_scalars_goes():
    x = torch.randn(N)
    x[:80] *= 30
    assert tr.cov(x) < 1.1


def test_a_generous_eps_costs_skewed_values_little():
    x = -torch.rand(20, 1000, 1).log()
    assert (tr.cov(x, 0.4)[:, 0] > 0.9 * x.var(1)).all()


def test_a_reservoir_of_skewed_losses_is_within_sampling_error():
    losses, metric = -torch.rand(5000).log(), tr.metrics.RobustMean(max_rows=500)
    metric.update(losses)
    assert (metric.compute() - losses.mean()).abs() < 3 / 500**0.5


@fits
@pytest.mark.parametrize("eps", [0.05, 0.1, 0.3])
@pytest.mark.parametrize("columns", [1, 3])
def test_both_regimes_of_a_sensor_stay(fit, eps, columns):
    x = 10 * (torch.rand(10, 1000, 1) < 0.5) + 0.2 * torch.randn(10, 1000, columns)
    assert fit(x, eps).inliers.all()


@fits
@pytest.mark.parametrize("eps", [0.05, 0.1, 0.3])
@pytest.mark.parametrize(
    "levels", [[0.6, 0.3, 0.07, 0.03], [0.5, 0.49, 0.01], [0.3] * 3 + [0.01] * 9]
)
def test_the_rare_levels_of_a_one_hot_code_stay(fit, eps, levels):
    codes = torch.nn.functional.one_hot(torch.multinomial(torch.tensor(levels), 1000, True))
    assert fit(torch.cat([codes, torch.randn(1000, 1)], 1), eps).inliers.all()
    assert fit(codes, eps).inliers.all()


def test_hostile_rows_cannot_make_a_sparse_columns_values_stand_apart():
    x = torch.randn(1000, 5)
    x[:, 0] = (torch.arange(1000) >= 960) * (1 + torch.rand(1000))
    x[:100, 0] = 1e-3 * torch.rand(100)
    assert tr.fit_mean(x).inliers.all()
