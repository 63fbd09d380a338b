"""Long samples are fitted on a subsample, which is made small here, and judged in blocks."""

import math

import numpy as np
import pytest
import torch
from helpers import close, poisoned

import torch_robust as tr
from torch_robust._backend import memory
from torch_robust._outliers import solver
from torch_robust.sklearn import RobustEnvelope

N = 40000


@pytest.fixture(autouse=True)
def fitted(monkeypatch):
    """The samples that the solver was given."""
    samples, solve = [], solver.solve
    monkeypatch.setattr("torch_robust._filter.long_samples.FEWEST_ROWS", 2000)
    monkeypatch.setattr(memory, "CACHED", 1)
    monkeypatch.setattr(solver, "solve", lambda x, *a: (samples.append(x), solve(x, *a))[1])
    return samples


@pytest.mark.parametrize("eps", [0, 0.1])
def test_single_rows_are_found_and_the_level_holds(fitted, eps):
    x = torch.randn(N, 6)
    x[:3, 0] = torch.tensor([9, 3e38, math.nan])
    flagged = tr.outliers(x, eps, level=0.05)
    assert flagged[:3].all() and 0.035 < flagged.float().mean() < 0.065
    assert [sample.shape for sample in fitted] == [(1, 2000, 6)]


def test_a_cluster_as_large_as_eps():
    x = poisoned(N, 6, N // 10, shift=4)
    for flagged in (tr.outliers(x), tr.OutlierDetector().fit(x).flag(x)):
        assert flagged[: N // 10].float().mean() > 0.99 and flagged[N // 10 :].float().mean() < 0.02


def test_one_changed_value_draws_another_subsample(fitted):
    x = torch.randn(N, 2)
    for value in (0, 0, 1):
        x[0, 0] = value
        tr.outliers(x)
    assert torch.equal(fitted[0], fitted[1]) and (fitted[0] != fitted[2]).float().mean() > 0.9


def test_errors_and_warnings_count_all_rows():
    x = poisoned(N, 3, N // 5, shift=1e4)
    with pytest.warns(UserWarning, match=f"too low: 8000 of {N} rows"):
        assert tr.outliers(x)[: N // 5].all()
    x[: N // 2] = math.nan
    with pytest.raises(ValueError, match="finite majority"):
        tr.outliers(x)


def test_each_masked_item_equals_the_call_on_its_own_rows():
    x, mask = (
        torch.randn(3, 6000, 4),
        torch.rand(3, 6000).argsort() < torch.tensor([[3, 90, 5000]]).T,
    )
    x = x.where(mask[..., None], math.nan)
    flagged, detector = tr.outliers(x, mask=mask), tr.OutlierDetector().fit(x, mask)
    assert not flagged[~mask].any()
    for index, real in enumerate(mask):
        rows = x[index, real]
        assert torch.equal(flagged[index, real], tr.outliers(rows))
        close(detector(x, mask)[index, real], tr.OutlierDetector().fit(rows)(rows))


def test_blocks_give_the_values_and_gradients_of_one_pass(monkeypatch):
    detector, x = tr.OutlierDetector().fit(torch.randn(2, 50, 3)), torch.randn(5000, 3)
    mask = torch.rand(5000) < 0.9

    def results():
        rows = x.clone().requires_grad_()
        distances = detector(rows, mask)
        return distances, detector.explain(x, mask), torch.autograd.grad(distances.sum(), rows)

    in_blocks = results()
    monkeypatch.setattr(memory, "CACHED", 2**30)
    torch.testing.assert_close(in_blocks, results())


def test_the_envelope_averages_all_the_typical_rows():
    x = poisoned(N, 3, N // 10, shift=6).numpy()
    fit = RobustEnvelope().fit(x)
    assert not fit.support_[: N // 10].any() and fit.support_[N // 10 :].mean() > 0.98
    np.testing.assert_allclose(fit.covariance_, np.cov(x[N // 10 :].T), atol=0.03)
    np.testing.assert_allclose(fit.location_, x[N // 10 :].mean(0), atol=0.01)
