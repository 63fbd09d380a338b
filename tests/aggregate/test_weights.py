"""Sizes that the server trusts."""

import math

import pytest
import torch
from helpers import close

import torch_robust as tr

pytestmark = pytest.mark.usefixtures("path")
SIZES = torch.tensor([2100.0, 900, 450, 250, 140, 80, 50, 30], device="cpu")


def sites(d=600, power=0.7):
    """A site goes further the more steps it takes, partly in a direction that all share."""
    steps = SIZES.to(torch.get_default_device())[:, None] / 30
    return steps**power * torch.randn(d) + steps.sqrt() * torch.randn(8, d)


def as_dicts(x):
    return [{"a": row[:50], "b": row[50:]} for row in x]


def joined(update):
    return torch.cat(list(update.values()))


@pytest.mark.parametrize("form", [torch.clone, torch.Tensor.tolist, lambda w: w.long().numpy()])
@pytest.mark.parametrize("d", [2, 600])
def test_eps_zero_is_the_weighted_average(form, d):
    x = sites(d)
    x[5] *= 1e4
    fit = tr.fit_aggregate(x, 0, weights=form(SIZES))
    close(fit.weights, SIZES / 4000)
    close(fit.update, SIZES.to(x) @ x / 4000, atol=1e-3, rtol=1e-5)


@pytest.mark.parametrize("power", [0, 0.7, 1])
@pytest.mark.parametrize("form", [as_dicts, torch.clone])
def test_an_honest_heavy_site_keeps_most_of_its_weight(power, form):
    fit = tr.fit_aggregate(form(sites(power=power)), 0.2, weights=SIZES)
    assert fit.inliers.all() and fit.weights[0] > 0.85 * 2100 / 4000


@pytest.mark.parametrize("power", [0.5, 1])
def test_a_heavy_site_that_turns_hostile_is_stopped(power):
    x = sites(power=power)
    x[0] *= -10
    assert not tr.fit_aggregate(as_dicts(x), 0.2, weights=SIZES).inliers[0]


def test_where_all_take_the_same_steps_size_buys_no_room():
    x = torch.randn(8, 600)
    x[0] *= 6
    assert not tr.fit_aggregate(as_dicts(x), 0.2, weights=SIZES).inliers[0]


@pytest.mark.parametrize("bad", [[0], [0, 1], [7]])
@pytest.mark.parametrize("aggregator", [None, tr.MultiKrum(0.2)])
def test_eps_counts_workers_and_not_weight(bad, aggregator):
    x = torch.randn(8, 600)
    x[bad] *= -100
    fit = tr.fit_aggregate(as_dicts(x), 0.2, aggregator=aggregator, weights=SIZES)
    assert not fit.inliers[bad].any() and fit.inliers.sum() == (6 if aggregator else 8 - len(bad))
    kept = (SIZES * fit.inliers).to(x)
    close(joined(fit.update), kept @ x / kept.sum())


def test_a_worker_of_no_weight_is_absent():
    x = torch.randn(7, 40)
    x[:4] = math.nan
    with pytest.warns(UserWarning, match="worker 3 was left out") as caught:
        fit = tr.fit_aggregate(x, weights=[0, 0, 0, 1, 1, 2, 1])
    assert len(caught) == 1
    close(fit.weights, [0, 0, 0, 0, 0.25, 0.5, 0.25])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": [1, 2]}, r"shape \(3,\), one for each worker, got \(2,\)"),
        ({"weights": [1, -2, 1]}, "not negative, got -2.0 for worker 1"),
        ({"weights": [1, 1, math.nan]}, "finite .* got nan for worker 2"),
        ({"weights": [0, 0, 0]}, "only zeros"),
        ({"weights": [1, 2, 3], "aggregator": tr.TrimmedMean()}, "with weights, aggregator must"),
        ({"weights": [1, 2, 3], "aggregator": torch.sum}, "with weights, aggregator must"),
    ],
)
def test_bad_weights(options, message):
    with pytest.raises(ValueError, match=message):
        tr.aggregate(torch.ones(3, 2), **options)
