"""Stacks that are judged against a known or a shared noise, and `fit_entrywise_mean`."""

import io
import math
import pickle

import numpy as np
import pytest
import scipy.stats
import torch
from helpers import BAD_VALUES, array, close, compiles

import torch_robust as tr

noises = pytest.mark.parametrize("noise", [1.0, "shared"])


def rms(values):
    return values.square().mean().sqrt()


def with_hits(*shape, share=0.02):
    return torch.randn(shape) + (torch.rand(shape) < share) * 20 * 16 ** torch.rand(shape)


def looped_inliers(values, noise):
    present = np.isfinite(values)
    if not (n := present.sum()):
        return present
    ordered, usual = np.sort(values[present]), np.sort(noise[present])[n // 2]
    limit = 4 * np.sqrt(noise**2 + np.pi / 2 * usual**2 / n)
    in_middle = (values >= ordered[(n - 1) // 2]) & (values <= ordered[n // 2])
    kept = present & ((abs(values - np.median(ordered)) <= limit) | in_middle)
    if kept.sum() < 3 or 2 * (third := np.sort(noise[kept])[2]) >= usual:
        return kept
    weights = 1 / np.maximum(noise[kept], third)
    centre = np.quantile(values[kept], 0.5, weights=weights, method="inverted_cdf")
    return kept & (abs(values - centre) <= 4 * np.sqrt(noise**2 + np.pi / 2 / (weights**2).sum()))


@pytest.mark.parametrize("n", [1, 2, 3, 4, 9])
@pytest.mark.parametrize("shape", ["n 200", "n 1", "200", ""])
@pytest.mark.parametrize("holes", [0, 0.2])
def test_the_fit_matches_a_loop_over_its_definition(path, n, shape, holes):
    noise = torch.randn([n if size == "n" else int(size) for size in shape.split()]).double().exp()
    x = noise * torch.randn(n, 200) * 3 ** torch.randint(4, (n, 200))
    x[torch.rand(n, 200) < holes] = math.nan
    fit = tr.fit_entrywise_mean(x, 0, noise=noise)
    columns = zip(array(x.T), array(noise.expand_as(x).T), strict=True)
    kept = torch.tensor(np.stack([looped_inliers(*column) for column in columns], 1))
    assert torch.equal(fit.inliers, kept) and (n < 3 or (x.isfinite() & ~kept).any())
    close(fit.location, x.where(kept, math.nan).nanmean(0), equal_nan=True)
    close(fit.standard_error, (noise**2 * kept).sum(0).sqrt() / kept.sum(0), equal_nan=True)


@noises
@pytest.mark.parametrize("frames", [2, 3, 4, 5, 10, 30])
def test_clean_stacks_cost_under_one_percent(noise, frames):
    x = torch.randn(frames, 20000)
    assert rms(tr.entrywise_mean(x, 0, noise=noise)) < 1.01 * rms(x.mean(0))


@noises
def test_three_frames_with_hits_do_better_than_the_median(path, noise):
    x = with_hits(3, 50000, share=0.01)
    error = rms(tr.entrywise_mean(x, 0, noise=noise))
    assert error < rms(x.median(0).values) < rms(x.mean(0)) / 3


@noises
@pytest.mark.parametrize("eps", [0.01, 0.1, 0.4])
def test_clouded_frames_do_better_than_the_median(noise, eps):
    x = torch.randn(24, 5000) + (torch.rand(24, 5000) < 0.25) * 100 * torch.rand(24, 5000)
    assert rms(tr.entrywise_mean(x, 0, eps, noise=noise)) < rms(x.quantile(0.5, 0))


@pytest.mark.parametrize("rate", [0.01, 0.1, 0.3])
def test_faint_counts_keep_their_flux_given_the_gain(rate):
    x = 1.7 * torch.poisson(torch.full((100, 3000), rate))
    close(tr.entrywise_mean(x, 0, noise=1.7).sum(), x.mean(0).sum(), rtol=1e-3, atol=0)


def test_shared_noise_keeps_counts_that_eps_cannot_explain_and_warns_otherwise():
    x = 1.7 * torch.poisson(torch.full((100, 3000), 0.05))
    close(tr.entrywise_mean(x, 0, 0.02, noise="shared").sum(), x.mean(0).sum(), rtol=0.01, atol=0)
    with pytest.warns(UserWarning, match="found no noise.* size of one count") as caught:
        assert not tr.entrywise_mean(x, 0, noise="shared").any()
    assert caught[0].filename == __file__
    close(tr.entrywise_mean(torch.ones(3, 4), 0, noise="shared"), torch.ones(4))


@pytest.mark.parametrize("frames", [2, 3, 4, 24])
@pytest.mark.parametrize("scale", [1, 1e-25, 1e25])
def test_the_shared_deviation_ignores_the_scene_hits_holes_and_padding(path, frames, scale):
    x = 2.5 * with_hits(frames, 12000) + 100 * torch.rand(12000)
    x[:, :4000], x[0, 4000:6000] = 0, math.nan
    fit = tr.fit_entrywise_mean(scale * x, 0, noise="shared")
    close(fit.standard_error[0] * frames**0.5 / scale, 2.5, rtol=0.04, atol=0)


@noises
@pytest.mark.parametrize("value", BAD_VALUES)
def test_hostile_values_go_and_get_no_gradient(path, noise, value):
    x = torch.rand(7, 50)
    x[:3] = value
    fit = tr.fit_entrywise_mean(x.requires_grad_(), 0, 0.45, noise=noise)
    close(fit.location, x[3:].mean(0))
    fit.location.sum().backward()
    close(x.grad, (torch.arange(7) >= 3)[:, None].expand(7, 50) / 4)
    assert not fit.standard_error.requires_grad


@noises
def test_eps_zero_gives_the_plain_mean(noise):
    x = with_hits(5, 300)
    close(tr.entrywise_mean(x, 0, 0, noise=noise), x.mean(0))


def test_a_precise_frame_is_not_rejected_for_the_medians_error():
    noise = torch.tensor([[0.01], [1], [1]])
    x = noise * torch.randn(3, 5000)
    inliers = tr.fit_entrywise_mean(x, 0, noise=noise).inliers
    weights = inliers / noise**2
    assert rms((weights * x).sum(0) / weights.sum(0)) < 0.06 and inliers[0].sum() > 4995


@pytest.mark.parametrize("scale", [1, 1e-30, 1e30])
def test_without_noise_the_standard_error_is_the_inliers_own(path, scale):
    x = torch.rand(12, 40)
    x[0], x[1, :5], x[2:, -1] = 1e3, math.nan, math.nan
    fit = tr.fit_entrywise_mean(scale * x[:, :-1], 0)
    close(fit.location, tr.entrywise_mean(scale * x[:, :-1], 0), rtol=0, atol=0)
    expected = scipy.stats.sem(array(x[1:, :-1]), nan_policy="omit")
    close(fit.standard_error / scale, np.asarray(expected))
    assert tr.fit_entrywise_mean(x[1:, -1], 0).standard_error.isnan()


@pytest.mark.parametrize("noise", [None, 1.0, "shared", "map"])
@pytest.mark.parametrize("dim", [1, (0, 2), (-1, 1)])
def test_inliers_have_the_inputs_shape_and_give_the_location(noise, dim):
    x, mask = torch.rand(4, 9, 5), torch.rand(9, 5) < 0.95
    x[1, 2, 3], noise = 500, torch.ones(9, 1) if noise == "map" else noise
    fit = tr.fit_entrywise_mean(x, dim, keepdim=True, mask=mask, noise=noise)
    assert torch.equal(fit.inliers, mask & (x < 500))
    close(fit.location, x.where(fit.inliers, math.nan).nanmean(dim, keepdim=True))
    assert fit.standard_error.shape == fit.location.shape


@pytest.mark.parametrize("noise", [None, 1, "shared", np.ones(6, int)])
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float64])
def test_dtypes_and_empty_stacks(noise, dtype):
    x = torch.rand(8, 6).to(dtype)
    fit = tr.fit_entrywise_mean(x, 0, noise=noise)
    torch.testing.assert_close(fit.location, x.mean(0))
    assert fit.standard_error.dtype == dtype
    assert tr.fit_entrywise_mean(x.expand(0, 8, 6), 1, noise=noise).location.shape == (0, 6)


@pytest.mark.parametrize(
    ("noise", "error", "message"),
    [
        ("mad", ValueError, "a deviation, 'shared' or None, got 'mad'"),
        (0, ValueError, "noise must be positive and finite, got 0"),
        (True, TypeError, "noise must be a positive number, got True"),
        (torch.ones(5), ValueError, r"noise must broadcast to x's shape \(5, 3\), got \(5,\)"),
        ([1, -2, 1], ValueError, r"not negative wherever x has a value, got -2\.0"),
        ([1, math.nan, 1], ValueError, "got nan"),
    ],
)
def test_bad_noise(noise, error, message):
    with pytest.raises(error, match=message):
        tr.entrywise_mean(torch.randn(5, 3), 0, noise=noise)


def test_a_noise_map_may_hold_anything_under_the_mask(path):
    x, noise = torch.tensor([1.0, 2, 3, 50, 4]), torch.tensor([1, 1, 1, 1, math.nan])
    fit = tr.fit_entrywise_mean(x, 0, mask=noise == 1, noise=noise)
    close(torch.stack([fit.location, fit.standard_error]), [2, 3**-0.5])


@compiles
@pytest.mark.parametrize("noise", [2.0, "shared", torch.linspace(1, 2, 30)])
def test_the_module_under_transforms_and_pickle(noise):
    x = (with_hits(2, 5, 30) * torch.tensor([1, 50])[:, None, None]).double()
    module = pickle.loads(pickle.dumps(tr.EntrywiseMean(0.2, noise=noise)))
    expected = torch.stack([tr.entrywise_mean(item, 0, 0.2, noise=noise) for item in x])
    close(torch.vmap(module)(x), expected)
    close(torch.compile(module, fullgraph=True, backend="aot_eager")(x[0]), expected[0])
    torch.export.save(torch.export.export(module, (x[1],)), file := io.BytesIO())
    close(torch.export.load(file).module()(x[1]), expected[1])
    assert torch.autograd.gradcheck(module, x[0].requires_grad_(), fast_mode=True)
    assert not module.state_dict() and "noise" in repr(module)
    assert module.to("meta")(x.to("meta")).shape == (2, 30)


@compiles
def test_opcheck():
    x = with_hits(5, 2, 30).movedim(0, -1)
    for args in [(x, None, None, 0.1, 1, 2), (x, None, torch.ones(1, 30, 1), 0.1, 1, 3)]:
        found = torch.library.opcheck(torch.ops.torch_robust.chosen_entries, args)
        assert set(found.values()) == {"SUCCESS"}


def test_a_module_from_before_the_option_still_works():
    module = tr.EntrywiseMean(0.2)
    del module.noise
    assert pickle.loads(pickle.dumps(module))(torch.tensor([1.0, 2, 3, 4, 1e3])) == 2.5


@pytest.mark.parametrize("noise", [1.0, "shared", torch.linspace(1, 2, 600)])
def test_as_an_aggregator_it_gives_what_it_gives_alone(noise):
    x, module = with_hits(3, 600), tr.EntrywiseMean(noise=noise)
    x[:, :100] /= 100
    result = tr.aggregate([{"a": row[:100], "b": row[100:]} for row in x], aggregator=module)
    close(torch.cat([result["a"], result["b"]]), tr.entrywise_mean(x, 0, noise=noise))


@pytest.mark.usefixtures("path")
def test_precise_values_must_agree_with_each_other():
    x = torch.tensor([9.0, -2, 14, 1, 5.1, 4.9, 13])
    noise = torch.tensor([10, 10, 10, 10, 0.25, 0.25, 0.25])
    assert tr.fit_entrywise_mean(x, 0, noise=noise).inliers.tolist() == [True] * 6 + [False]
    assert tr.fit_entrywise_mean(x[[0, 1, 2, 3, 5, 6]], 0, noise=noise[:6]).inliers.all()
    clean = tr.fit_entrywise_mean(noise * torch.randn(20000, 7), 1, noise=noise)
    assert (~clean.inliers).float().mean() < 1e-3
