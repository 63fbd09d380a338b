"""Long samples are solved on a subsample, and every row is still judged."""

import math

import pytest
import scipy.stats
import torch
from helpers import close, either_way, tail_attack

import torch_robust as tr
from torch_robust._backend import devices
from torch_robust._filter import draw, long_samples
from torch_robust._filter.fences import fences_of, overshoot_of
from torch_robust._filter.frame import finite_rows
from torch_robust._filter.steps import View, looking_where

N = 2**17
fits = pytest.mark.parametrize("fit", [tr.fit_mean, tr.fit_cov])


def picks_of(x, shifts=None):
    return draw.drawn_rows(x, finite_rows(x), long_samples.subsample_size(x.shape[1], 0.1), shifts)


def test_the_draw_repeats_and_changes_with_any_value():
    x = torch.randn(N, 3)
    first = picks_of(x)
    assert long_samples.worth_subsampling(x, None, 0.1) and len(first.unique()) == len(first)
    assert torch.equal(first, picks_of(x.T.contiguous().T))
    x[-1, -1] = x[-1, -1].nextafter(torch.tensor(9.0))
    assert (first == picks_of(x)).float().mean() == pytest.approx(len(first) / N, abs=0.02)


@fits
@pytest.mark.parametrize("d", [1, 6])
@pytest.mark.parametrize("kind", ["gaussian", "skewed", "counts", "flags"])
def test_clean_rows_stay(fit, d, kind):
    g = torch.randn(N, d)
    x = {"gaussian": g, "skewed": g**2, "counts": torch.poisson(g * 0 + 0.3), "flags": g > 4}[kind]
    assert (~fit(x).inliers).sum() <= (kind == "skewed") * 3


@fits
@pytest.mark.parametrize("value", [1.0, 1e30, 3e38, math.inf, math.nan])
def test_one_bad_cell_outside_the_subsample_is_found(fit, value, monkeypatch):
    x = torch.randn(N, 4) * torch.tensor([1e3, 1, 1, 0.05])
    picks = picks_of(x)
    monkeypatch.setattr(long_samples, "drawn_rows", lambda *_: picks)
    row = int(picks[0] + 1) % 4
    x[row, 3] = value
    found = fit(x)
    assert (~found.inliers).nonzero()[:, 0].tolist() == [row]
    close(found.location, x[found.inliers].double().mean(0), atol=1e-4, rtol=1e-4)


@fits
@pytest.mark.parametrize("fault", [[8, 8, 8, 8], [0, 0, 0, 1e9], [0.5, -0.5, 0, 0]])
def test_exactly_eps_of_the_rows_go_without_a_warning(fit, fault):
    x = torch.randn(N, 4)
    x[:, 1] = x[:, 0] + 0.03 * x[:, 1]
    bad = torch.randperm(N) < N // 10
    x[bad] += torch.tensor(fault)
    inliers = fit(x).inliers
    assert not inliers[bad].any() and (inliers[~bad].all() or max(fault) < 1)


def test_remote_rows_beyond_eps_go_with_a_warning():
    x = torch.randn(N, 3) * torch.tensor([1, 1, 0])
    x[: N // 4] += 1e4
    with pytest.warns(UserWarning, match=f"{N // 4} of {N} rows"):
        close(tr.mean(x), x[N // 4 :].mean(0))


@either_way
def test_a_hidden_attack_costs_about_what_it_costs_a_median(turn):
    x = turn(tail_attack(N, 8, 0.1, to=2.5))
    assert tr.mean(x).norm() < 1.15 * scipy.stats.norm.ppf(0.6) < x.mean(0).norm() / 1.3


def test_an_attack_aimed_at_the_subsample_works_only_if_the_draw_is_known(monkeypatch):
    x = torch.randn(N, 8)
    picks = picks_of(x)
    outside = torch.ones(N, dtype=torch.bool).index_fill(0, picks, False).nonzero()[: N // 10, 0]
    x[outside, 0] = 4.5
    assert tr.mean(x).norm() < 0.03
    monkeypatch.setattr(long_samples, "drawn_rows", lambda *_: picks)
    assert tr.mean(x).norm() > 0.4


@fits
def test_each_masked_item_equals_its_own_call(fit):
    x = torch.randn(3, N, 2)
    x[:, :30] += 20
    mask = torch.arange(N) < torch.tensor([[N], [N // 2 + 7], [500]])
    found = fit(x.where(mask[..., None], math.nan), mask=mask)
    for rows, real, inliers in zip(x, mask, found.inliers, strict=True):
        assert torch.equal(inliers[real], fit(rows[real]).inliers) and not inliers[:30].any()
        assert not inliers[~real].any()


def test_results_and_gradients_add_up_over_blocks():
    x = (100 + torch.randn(N, 80)).requires_grad_()
    for ours, plain in [(tr.mean, lambda x: x.mean(0)), (tr.cov, lambda x: x.T.cov())]:
        results = ours(x), plain(x.double()).float()
        close(*results)
        close(*(N * torch.autograd.grad(r.sum(), x)[0] for r in results), atol=1e-3, rtol=1e-4)


def test_the_draw_is_even_and_takes_only_finite_rows():
    x = torch.randn(N, 1)
    x[: N // 2 - 1 : 2] = math.nan
    picks = picks_of(x)
    assert x[picks].isfinite().all() and len(picks.unique()) == len(picks)
    keys = torch.rand(40, 12)
    within = torch.stack([picks_of(torch.zeros(N, 1), key) % 4 for key in keys])
    for pairs in (4 * within[:, 1:] + within[:, :-1], 4 * within[1:] + within[:-1]):
        assert scipy.stats.chisquare(pairs.flatten().bincount()).pvalue > 1e-3


@fits
def test_without_eps_only_huge_and_non_finite_rows_go(fit):
    x = torch.randn(N, 2)
    x[:3, 0] = torch.tensor([1e15, 1e25, math.nan])
    assert (~fit(x, eps=0).inliers).nonzero()[:, 0].tolist() == [1, 2]


def test_half_non_finite_rows_are_an_error():
    x = torch.randn(N)
    x[: N // 2] = math.nan
    with pytest.raises(ValueError, match="half or more"):
        tr.mean(x)
    x[0] = 0
    close(tr.mean(x), x.nanmean())


WIDE = 2**16, 192  # its subsample has about a hundred rows for each column


@either_way
def test_all_rows_are_searched_where_the_subsample_is_thin(monkeypatch, turn):
    x = turn(tail_attack(*WIDE, 0.1, to=2.5))
    assert tr.mean(x).norm() < scipy.stats.norm.ppf(0.6) < x.mean(0).norm() / 1.6
    monkeypatch.setattr(long_samples, "search_all_rows", lambda x, fenced, *_: fenced.choice.kept)
    assert tr.mean(x).norm() > 0.4


@pytest.mark.parametrize(
    ("shift", "scale", "cell"),
    [(0, 1, 0), (1e6, 1, 0), (0, 1e-25, 0), (0, 1e25, 0), (0, 1, 3e38), (0, 1, math.nan)],
)
def test_that_search_finds_a_hidden_group_in_any_frame(shift, scale, cell):
    x, bad = torch.randn(WIDE), torch.arange(WIDE[0]) < 500
    x[bad] += 12 / math.sqrt(WIDE[1])
    x[0, 0] += cell
    inliers = tr.fit_mean((x + shift) * scale).inliers
    assert not inliers[bad].any() and inliers[~bad].float().mean() > 0.9999


def test_a_step_that_a_device_ran_and_discarded_sets_no_fence(monkeypatch):
    monkeypatch.setattr(devices, "on_host", lambda x: False)
    kept, fenced = torch.ones(1, 100, dtype=torch.bool), []

    def look(views):
        views.append(View(torch.linspace(-1, 1, 100)[None, None], None, torch.tensor(0.0)))
        return kept

    for needed in (True, False):
        looking_where(torch.tensor([[needed]]), views := [], kept, look, views)
        fenced.append(overshoot_of(fences_of(views, kept, ~kept), [torch.tensor([[[10.0]]])]))
    close(torch.cat(fenced), [[5.0], [0.0]])  # the fence is twice as far out as the kept values


@pytest.mark.xfail(strict=True, reason="about one subsample in sixty also drops clean rows")
def test_an_unlucky_subsample_drops_only_the_shifted_rows():
    x = torch.randn(2**17, 2, generator=torch.Generator().manual_seed(0), device="cpu")
    x[:100] += 20
    inliers = tr.fit_cov(x, generator=torch.Generator().manual_seed(197)).inliers
    assert not inliers[:100].any() and inliers[100:].all()
