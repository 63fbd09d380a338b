"""The covariance against closed forms, and its constraint set against the paper's definitions."""

import math

import numpy as np
import pytest
import scipy.optimize
import scipy.stats
import torch
from helpers import array, close, poisoned, spectral_error

import torch_robust as tr
from torch_robust._backend import linalg
from torch_robust._minimax.constraints import admit, tune
from torch_robust._minimax.scaled import scaled_rows

MAD = scipy.stats.norm.ppf(0.75)


def tuned(x, eps, sigma):
    """The constraints for rows of mean zero, in x's own units."""
    every = torch.ones(1, 1, len(x), dtype=torch.bool)
    frame = scaled_rows(x[None], every, every, centred=False)
    frame = frame._replace(rows=frame.rows * frame.unit)
    return tune(frame, torch.linalg.cholesky(sigma)[None], eps)


def ceiling(x, eps):
    """The paper's G."""
    short = x[x.norm(dim=1).argsort()[: len(x) - math.ceil(eps * len(x))]]
    return short.T @ short / len(x)


def decaying(d):
    return 1 / torch.arange(1.0, d + 1, dtype=torch.float64)


def squared_mad(below):
    """A Gaussian's squared MAD, where the median falls on the share `below` of its sizes."""
    return (scipy.stats.norm.ppf(0.5 + below / 2) / MAD) ** 2


@pytest.mark.parametrize(("value", "below"), [(1e3, 0.5 / 0.9), (0, 0.4 / 0.9)])
def test_tuning_meets_the_papers_inequalities(value, below):
    sigma, x = decaying(8).diag(), torch.randn(20000, 8, dtype=torch.float64) * decaying(8).sqrt()
    x[:2000] = value
    short, omega, alpha, band = (part[0] for part in tuned(x, 0.1, sigma))
    g = short.T @ short
    close(g, ceiling(x, 0.1))
    assert torch.linalg.eigvalsh(10 * g - sigma)[0] >= 0 and g.trace() <= 10 * sigma.trace()
    assert omega.item() == pytest.approx(1)
    assert alpha.item() == pytest.approx(squared_mad(below) * sigma.trace().item(), rel=0.03)
    assert (alpha - sigma.trace()).abs() <= band * sigma.trace()


@pytest.mark.parametrize("eps", [0.1, 0.3, 0.45])
def test_the_band_admits_the_truth_under_the_worst_attack(eps):
    """Carrying the smallest values far out raises a MAD most."""
    x = torch.randn(10**5, 1, dtype=torch.float64)
    x[x[:, 0].abs().argsort()[: int(eps * 10**5)]] = 1e3
    limits = tuned(x, eps, torch.eye(1).double())
    assert limits.alpha.item() == pytest.approx(squared_mad(0.5 + eps), rel=0.03)
    assert limits.alpha - 1 <= limits.band < 2 * (limits.alpha - 1)


@pytest.mark.parametrize("shape", [(3000, 6), (40, 60)])
def test_any_candidate_is_moved_into_the_set(shape):
    n, d = shape
    x = torch.randn(n, d, dtype=torch.float64) * decaying(d).sqrt()
    limits = tuned(x, 0.02, decaying(d).diag() / 4)
    for sizes in (1e-3, 1e3, 1e3 * decaying(d).flip(0) ** 4, 1e3 * decaying(d) ** 4):
        factor = admit(limits, (sizes * torch.randn(d, d, dtype=torch.float64)).T[None])[0]
        gamma = factor @ factor.T
        assert torch.linalg.eigvalsh(10 * ceiling(x, 0.02) - gamma)[0] >= -1e-9
        assert torch.linalg.eigvalsh(gamma)[-1] <= 10 / 4
        if isinstance(sizes, float):  # the others meet a ceiling, which wins
            assert (gamma.trace() - limits.alpha).abs() <= (1 + 1e-9) * limits.band * gamma.trace()


def test_a_candidate_inside_the_set_stays():
    x, sigma = torch.randn(3000, 6, dtype=torch.float64) * decaying(6).sqrt(), decaying(6).diag()
    close(admit(tuned(x, 0.02, sigma), sigma.sqrt()[None])[0], sigma.sqrt())


def test_capping_clips_the_eigenvalues_and_no_more():
    values = torch.cat([torch.logspace(-6, 6, 30), torch.linspace(0.8, 1.2, 70)]).double()
    axes = torch.linalg.qr(torch.randn(100, 100, dtype=torch.float64)).Q
    factor = values.sqrt()[:, None] * axes
    capped = linalg.capped(factor[None], (factor.T @ factor)[None])[0]
    found = capped @ capped.T
    close(found, values.clamp(max=1).diag(), atol=1e-7, rtol=0.011)
    assert found.max() <= 1


def test_the_result_obeys_the_ceiling_where_the_start_does_not():
    """With fewer rows than columns, the longest rows lie outside G's range."""
    x = torch.randn(40, 60, dtype=torch.float64) * decaying(60).sqrt()
    estimate, limit = tr.cov(x, method="minimax", assume_centered=True), 10 * ceiling(x, 0.1)
    assert torch.linalg.eigvalsh(limit - x.T @ x / 40)[0] < -0.01
    assert torch.linalg.eigvalsh(limit - estimate)[0] >= -1e-9
    assert spectral_error(estimate, decaying(60).diag()) < 3 * (decaying(60).sum() / 40).sqrt()


def test_one_column_gives_the_squared_mad():
    x = torch.randn(501, dtype=torch.float64).exp()
    expected = (np.median(np.abs(array(x))) / MAD) ** 2
    close(tr.cov(x, method="minimax", assume_centered=True), expected)


@pytest.mark.parametrize("d", [1, 3, 8])
def test_the_rows_are_centred_on_the_minimax_mean(d):
    """At eps = 0 the default keeps the shifted rows, and their mean is 1.2 off in each column."""
    x = poisoned(200, d, 40, shift=6)
    fit, centre = (
        tr.fit_cov(x, eps=0, method="minimax", beta=9),
        tr.mean(x, eps=0, method="minimax", beta=9),
    )
    close(fit.location, centre)
    assert torch.linalg.eigvalsh(fit.covariance)[-1] < 4
    expected = tr.fit_cov(x - centre, eps=0, method="minimax", beta=9, assume_centered=True)
    close(fit.covariance, expected.covariance, atol=1e-4, rtol=0)
    close(fit.disagreement, expected.disagreement, atol=1e-4, rtol=0)


@pytest.mark.parametrize(("d", "eps"), [(2, 0.2), (3, 0.2), (5, 0.2), (5, 0.0)])
def test_the_solver_reaches_the_matrix_that_the_mads_describe(d, eps):
    """Scattered distant rows raise every MAD by one known factor. The start is 0.42 off."""
    root = torch.randn(d, d) / d + torch.eye(d)
    x = torch.randn(6000, d) @ root
    x[:1200] *= 1e4
    truth = squared_mad(0.5 / 0.8) * root.T @ root
    estimate = tr.cov(x, eps, method="minimax", assume_centered=True)
    size = torch.linalg.matrix_norm(truth, 2)
    assert spectral_error(estimate, truth) < (0.07 if d <= 3 else 0.1) * size


@pytest.mark.parametrize("d", [2, 3])
def test_a_net_reaches_what_scipy_finds_on_a_finer_one(d):
    x, beta = poisoned(151, d, 25, shift=3, dtype=torch.float64), 9
    fit = tr.fit_cov(x, 0.2, method="minimax", assume_centered=True, beta=beta)
    draws = torch.randn(16, d, generator=torch.Generator().manual_seed(0)) / math.sqrt(beta)
    net = torch.nn.functional.normalize(torch.randn(300 * (d - 1) ** 2, 1, d), dim=-1)
    thetas = array(net + torch.cat([draws, -draws])).astype(float)
    mads = np.median(np.abs(thetas @ array(x).T), -1) / MAD

    def losses(factor):
        return np.abs(np.linalg.norm(thetas @ factor.reshape(d, d), axis=-1) - mads).mean(1)

    ours = np.linalg.cholesky(array(fit.covariance))
    best = scipy.optimize.minimize(
        lambda z: z[-1],
        np.r_[np.eye(d).flatten(), 1],
        constraints={"type": "ineq", "fun": lambda z: z[-1] - losses(z[:-1])},
        options={"ftol": 1e-4},
    ).fun
    tolerance = {2: 0.03, 3: 0.07}[d]  # 32 draws leave the loss rough between a net's points
    assert losses(np.linalg.cholesky(array(x[25:].T.cov()))).max() > 2 * best
    assert losses(ours).max() <= (1 + tolerance) * best
    assert fit.disagreement == pytest.approx(best, rel=tolerance)


@pytest.mark.parametrize("d", [3, 6])
def test_columns_of_very_different_scales_keep_their_variances(d):
    scales = torch.logspace(4, -4, d)
    ratios = tr.cov(torch.randn(500, d) * scales, method="minimax").diag() / scales**2
    assert ((ratios > 0.7) & (ratios < 1.4)).all()
