import math

import numpy as np
import pytest
import scipy.stats
import torch
from costs import Costs
from helpers import array, close, compiles
from simulated import Accelerator

import torch_robust as tr
from torch_robust._entrywise import api, entries


def hit(*shape, dtype=torch.float32):
    return torch.randn(shape, dtype=dtype) + 50 * (torch.rand(shape) < 0.02)


@pytest.mark.filterwarnings("ignore:eps=.* looks too low", "ignore:.* lost all its variation")
@pytest.mark.parametrize(("n", "eps"), [(3, 0.34), (5, 0.1), (10, 0.1), (30, 0.3), (12, 0)])
@pytest.mark.parametrize("scale", [1, 1e-30, 1e25])
@pytest.mark.filterwarnings("ignore:.* entries lost all their variation")  # the rounded ones
def test_each_entry_is_the_mean_of_its_own_finite_values(path, n, eps, scale):
    x = torch.randn(600, n, 1) * 10 ** (5 * torch.rand(600, n, 1) ** 12)
    x[:200] = x[:200].round()
    x[:, 1:][torch.rand(600, n - 1, 1) < 0.1] = math.nan
    x *= scale
    expected = tr.mean(x, min(1.5 * eps, (eps + 0.5) / 2), mask=x.isfinite()[..., 0])
    close(tr.entrywise_mean(x, 1, eps) / scale, expected / scale, rtol=1e-4, atol=1e-3)
    assert not eps or (expected - x.nanmean(1)).abs().gt(scale).sum() > 10


def test_two_hits_in_a_pixel_of_ten_frames_both_go(path):
    x = torch.rand(10, 5000)
    x[:2] += 20
    close(tr.entrywise_mean(x, 0), x[2:].mean(0))


def test_three_frames(path):
    close(tr.entrywise_mean(torch.tensor([1000, 1010, 5000.0]), 0, 0.34), 1005.0)


@pytest.mark.parametrize("frames", [5, 6, 8, 10, 15, 30])
def test_clean_stacks_cost_under_five_percent(frames):
    x = torch.randn(frames, 20000)
    assert tr.entrywise_mean(x, 0).std() < 1.05 * x.mean(0).std()


@pytest.mark.parametrize("rate", [0.1, 1, 5])
@pytest.mark.parametrize("frames", [5, 30])
def test_poisson_counts_keep_their_skew(rate, frames):
    x = torch.poisson(torch.full((frames, 20000), float(rate)))
    close(tr.entrywise_mean(x, 0).mean(), x.mean(), rtol=0.005, atol=0)


def test_masked_and_missing_values_are_ignored_however_many(path):
    x = torch.tensor([[1.0, 9, math.nan], [3, math.inf, math.nan], [8, math.nan, math.nan]])
    result = tr.entrywise_mean(x.requires_grad_(), 0, mask=[[True], [True], [False]])
    close(result, [2, 9, math.nan], equal_nan=True)
    result.nansum().backward()
    close(x.grad, [[0.5, 1, 0], [0.5, 0, 0], [0, 0, 0]])


def test_a_masked_array_brings_its_own_mask():
    close(tr.entrywise_mean(np.ma.masked_equal([1.0, 2, 4, 4], 4), 0), 1.5)


def test_values_near_overflow_and_equal_ones_are_exact(path):
    x = torch.tensor([[3e38, 0.1, 1.0]]).repeat(7, 1)
    x[0, 0] = -3e38
    assert torch.equal(tr.entrywise_mean(x, 0), x[1])


@pytest.mark.parametrize("dim", [(0, 2), [-1, 0], (np.int64(2), np.int32(0))])
def test_tuples_of_dimensions_and_numpy_integers(dim):
    x = torch.rand(4, 3, 5)
    close(tr.entrywise_mean(x, dim, keepdim=True), x.mean((0, 2), keepdim=True))
    close(tr.median(x, dim, keepdim=True), np.median(array(x), (0, 2), keepdims=True))
    close(tr.mad(x, dim), scipy.stats.median_abs_deviation(array(x), (0, 2), scale="normal"))
    close(tr.median(x, np.int64(1)), np.median(array(x), 1))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"dim": (0, -2)}, ValueError, r"each dimension once, got \(0, -2\)"),
        ({"dim": ()}, TypeError, r"integer or a tuple of them, got \(\)"),
        ({"dim": (0, 2)}, IndexError, r"got \(0, 2\) for shape \(5, 3\)"),
        ({"dim": 0, "eps": 0.5}, ValueError, "eps must be in"),
        ({"dim": 0, "mask": torch.ones(5, 3)}, TypeError, "boolean.*float32"),
        ({"dim": 0, "mask": [True] * 5}, ValueError, r"shape \(5, 3\), got \(5,\)"),
    ],
)
def test_bad_arguments(options, error, message):
    with pytest.raises(error, match=message):
        tr.entrywise_mean(torch.randn(5, 3), **options)


def test_more_remote_values_than_eps_allows_go_with_a_warning():
    x = torch.rand(20, 3)
    x[:5, 1] = 1e6
    with pytest.warns(UserWarning, match=r"5 of 20 values .* worst of 1 such") as caught:
        close(tr.entrywise_mean(x, 0)[1], x[5:, 1].mean())
    assert caught[0].filename == __file__


@compiles
def test_gradients_vmap_and_compile():
    x = hit(3, 12, 8, dtype=torch.float64).requires_grad_()
    module = tr.EntrywiseMean(0.2)
    assert torch.autograd.gradcheck(module, x, fast_mode=True)
    close(torch.vmap(module)(x), tr.entrywise_mean(x, 1, 0.2))
    close(torch.compile(module, fullgraph=True, backend="aot_eager")(x), module(x))


def test_as_an_aggregator_it_mends_a_bad_entry_in_every_worker():
    x = torch.randn(12, 60)
    faults = torch.eye(12, 60, dtype=torch.bool)
    updates = [{"a": row[:20].view(4, 5), "b": row[20:]} for row in x + 1e3 * faults]
    result = tr.aggregate(updates, aggregator=tr.EntrywiseMean(0.1))
    close(result["a"].flatten()[:12], x.where(~faults, math.nan).nanmean(0)[:12])


@pytest.mark.parametrize(("n", "eps"), [(5, 0.3), (7, 0.45), (10, 0.15), (14, 0.3), (120, 0.3)])
def test_the_solver_is_spared_only_slices_that_it_would_keep_whole(n, eps):
    x = torch.randn(n, 5000).T + (torch.rand(5000, n) < eps / 2) * 25 * torch.rand(5000, 1)
    x[torch.rand_like(x) < 0.03] = math.nan
    whole = (entries._solved(x, x.isfinite(), eps).flags == x.isfinite()).all(1)
    spared = ~entries._may_lose_values(x, x.isfinite(), eps)[:, 0]
    assert whole[spared].all() and spared.any() and not whole.all()


def in_blocks_of(monkeypatch, size):
    monkeypatch.setattr(entries, "block_size", lambda *_: size)


@pytest.mark.filterwarnings("ignore:eps=.* looks too low")
@pytest.mark.parametrize("dim", [0, (0, 2), -1])
@pytest.mark.parametrize("noise", [None, 1.0, "shared", (9, 1, 1, 1), (5, 1, 7)])
@pytest.mark.parametrize("size", [100, 700])
def test_blocks_give_what_the_whole_gives(path, monkeypatch, dim, noise, size):
    x, mask = hit(9, 5, 4, 7).requires_grad_(), torch.rand(9, 1, 4, 7) < 0.9
    noise = 1 + torch.rand(noise) if isinstance(noise, tuple) else noise

    def results():
        fit = tr.fit_entrywise_mean(x, dim, mask=mask, noise=noise)
        return fit, torch.autograd.grad(fit.location.square().sum(), x)

    whole = results()
    in_blocks_of(monkeypatch, size)
    torch.testing.assert_close(results(), whole)
    assert (mask & ~whole[0].inliers).any()


@pytest.mark.parametrize("dtype", [torch.float16, torch.float32, torch.float64])
@pytest.mark.parametrize("rate", [0.02, 0.5, 1e3])
def test_a_shared_noise_found_in_blocks_is_the_one_found_by_sorting(monkeypatch, dtype, rate):
    scales = torch.tensor([1e-3, 7])[:, None, None]
    x = (torch.poisson(torch.full((2, 6, 300), rate)) * scales).to(dtype)
    x[torch.rand(x.shape) < 0.1] = math.nan
    call = torch.vmap(lambda x: tr.fit_entrywise_mean(x, 0, noise="shared"))
    whole = call(x)
    in_blocks_of(monkeypatch, 500)
    torch.testing.assert_close(call(x), whole, rtol=1e-6, atol=0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_radix_selection_finds_the_exact_median_distance(monkeypatch, dtype):
    x = torch.randn(5, 301, dtype=dtype)
    distances = (x - x.median(0).values).abs().flatten()
    monkeypatch.setattr(
        "torch_robust._entrywise.noise._shared_deviation", lambda _, usual, dims: usual
    )
    in_blocks_of(monkeypatch, 500)
    assert entries.choose_entries(x.T, 0.1, "shared").noise == distances[distances > 0].median()


@pytest.mark.parametrize("kind", ["cuda", "mps"])
@pytest.mark.parametrize("noise", [None, 1.0, "shared"])
def test_blocks_never_talk_to_the_host(monkeypatch, kind, noise):
    x = hit(12, 40)
    expected = tr.entrywise_mean(x, 0, noise=noise)
    in_blocks_of(monkeypatch, 200)
    with Accelerator(kind) as device:
        tr.entrywise_mean(x := x.to(kind), 0, noise=noise)
        reads = device.reads, device.uploads
        result = api.kept_mean(x.T, entries.choose_entries(x.T, 0.1, noise).kept)
        assert (device.reads, device.uploads) == reads
        close(result.cpu(), expected)


def test_a_warning_counts_the_values_of_the_worst_slice(monkeypatch):
    x, mask = torch.rand(4, 3, 6), torch.arange(6) < 5
    x[0, 2] = 1e6
    in_blocks_of(monkeypatch, 24)
    with pytest.warns(UserWarning, match=r"5 of 20 values .* worst of 1 such"):
        tr.entrywise_mean(x, (0, 2), mask=mask)


@pytest.mark.parametrize(
    ("shape", "dim", "dtype", "eps", "noise"),
    [
        ((20, 4096, 4096), 0, torch.float32, 0.1, None),
        ((3, 1024, 1024), 0, torch.float32, 0.45, None),
        ((20, 4096, 4096), 0, torch.float16, 0.1, "shared"),
        ((3, 8192, 8192), 0, torch.float32, 0.1, 1.0),
        ((8, 1024, 16, 1024), (0, 2), torch.float64, 0.1, "map"),
        ((16, 4096, 4096), (1, 2), torch.float32, 0.1, "shared"),
    ],
)
def test_memory_off_the_cpu(shape, dim, dtype, eps, noise):
    x = torch.empty(shape, dtype=dtype, device="meta", requires_grad=True)
    mask, noise = torch.empty_like(x, dtype=torch.bool), x.detach() if noise == "map" else noise
    with Costs() as costs:
        fit = tr.fit_entrywise_mean(x, dim, eps, mask=mask, noise=noise)
        assert costs.peak <= 2 * x.nbytes + 2**28
        assert costs.launches < 60_000  # it is 425,000 if `select_rows` splits each block again
        torch.autograd.grad(fit.location.sum(), x)
    assert costs.peak - x.nbytes <= 2 * x.nbytes + 2**28  # beside the gradient itself


@compiles
@pytest.mark.parametrize("noise", [None, "shared"])
def test_blocks_under_compile_and_export(monkeypatch, noise):
    x, module = hit(12, 40), tr.EntrywiseMean(noise=noise)
    expected = module(x)
    in_blocks_of(monkeypatch, 200)
    close(torch.compile(module, fullgraph=True, backend="aot_eager")(x), expected)
    close(torch.export.export(module, (x,)).module()(x), expected)
    by_noise = entries.entries_by_noise, (x.T, x.T < 9, None, 0.1, 1, 2)
    by_spread = entries.entries_by_spread, (x.T, x.T < 9, 0.1, 1)
    assert set(torch.library.opcheck(*(by_noise if noise else by_spread)).values()) == {"SUCCESS"}


@pytest.mark.parametrize("shape", [(1,), (2, 3)])
def test_entries_that_lose_all_their_variation_get_a_warning(shape):
    x = torch.cat([torch.zeros(880), torch.linspace(10, 90, 120)]).expand(*shape, -1)
    with pytest.warns(UserWarning, match="lost all their variation.* pass eps=0"):
        tr.fit_entrywise_mean(x, -1)
    close(tr.entrywise_mean(x, -1, 0), torch.full(shape, 6.0))


def test_pooling_sparse_features_gets_that_warning():
    with pytest.warns(UserWarning, match="of 2000 entries lost all their variation"):
        tr.entrywise_mean((torch.randn(2000, 5) - 1).relu(), 1)


@pytest.mark.parametrize("n", [100, 500])
def test_standard_errors_of_long_tailed_samples_pass_an_a_a_test(n):
    location, _, error = tr.fit_entrywise_mean((1.5 * torch.randn(2, 3000, n)).exp(), -1)
    alarms = (location[0] - location[1]).abs() > 1.96 * torch.hypot(*error)
    assert 0.035 < alarms.float().mean() < 0.075


def test_a_fault_beside_symmetric_values_adds_nothing_to_the_standard_error():
    x = torch.randn(500, 40)
    x[:, 0] = 25
    fit = tr.fit_entrywise_mean(x, 1)
    assert torch.isclose(fit.standard_error, x[:, 1:].std(1) / 39**0.5).float().mean() > 0.97
