"""The default aggregator: its steps against brute force, and its verdicts on unlike workers."""

import itertools
import math

import numpy as np
import pytest
import torch
from helpers import close, tail_attack

import torch_robust as tr
from torch_robust._aggregate import consensus, novelty
from torch_robust._modules.distances import around

N, F, D = 25, 5, 1000
MODULE = tr.ConsensusMean(F / N)


def unlike(n=N):
    """Each row is a skewed mixture of ten classes' gradients, with a little sampling noise."""
    shares = torch.distributions.Dirichlet(torch.full((10,), 0.3)).sample((n,))
    x = shares @ torch.randn(10, D) + 0.08 * torch.randn(n, D)
    x -= x.mean(0)
    return x / x.norm(dim=1).median()


def direction():
    return torch.randn(D) / math.sqrt(D)


def weights(x):
    return tr.fit_aggregate(x, F / N).weights * len(x)


def centred_products(x):
    rows = (x - x.mean(0)).double().numpy(force=True)
    return rows, rows @ rows.T


def test_a_margin_is_what_ridge_regression_on_the_others_leaves():
    rows, products = centred_products(unlike(12))
    padded = np.c_[rows, math.sqrt(novelty.GRAM_RIDGE) * np.eye(12)]
    offset = (padded[:3] - padded[3]).sum(0)
    left = np.linalg.lstsq((padded[4:] - padded[3]).T, offset)[1]
    close(torch.tensor(np.linalg.inv(novelty.precision_of(products)[:3, :3]).sum()), left[0])


def test_swaps_reach_a_group_that_no_swap_improves(monkeypatch):
    monkeypatch.setattr(novelty, "SWAPS", 50)
    products = centred_products(unlike(10))[1]
    precision = novelty.precision_of(products)

    def cost(group):
        block = np.ix_(group, group)
        return (
            precision[block].sum()
            * (products[block].sum() + 3 * novelty.GRAM_RIDGE) ** novelty.POWER
        )

    for group in novelty.polished(precision, products, np.arange(9).reshape(3, 3)):
        near = [g for g in itertools.combinations(range(10), 3) if len({*g} & {*group}) == 2]
        assert len({*group}) == 3 and cost(group) <= min(map(cost, near))


@pytest.mark.parametrize("n", [N, 120])
@pytest.mark.parametrize("strengths", [[1, 1, 1, 1, 1], [0.5, 0.75, 1, 1.25, 1.5]])
def test_colluders_who_look_honest_one_by_one_lose_their_weight(n, strengths):
    x, shift, hostile = unlike(n), direction(), n // 5
    x[:hostile] += torch.tensor(strengths).repeat(n // N + 1)[:hostile, None] * shift
    moved = (MODULE(x) - x[hostile:].mean(0)) @ shift
    assert abs(moved) < 0.05  # a plain mean moves by 0.2


def test_honest_workers_with_unlike_data_keep_their_mean():
    errors = [MODULE(unlike()).norm() for _ in range(10)]
    assert sum(errors) / 10 < 0.07  # leaving out a random fifth costs 0.1


@pytest.mark.parametrize("shape", [(3, 50), (4, 1000), (10, 100), (25, 200), (100, 400)])
def test_independent_rows_get_their_plain_mean(path, shape):
    x = torch.randn(4, *shape)
    close(MODULE(x), x.mean(1))


def test_a_groups_strain_against_its_definition():
    x = 0.1 * torch.randn(12, D) / math.sqrt(D)
    x[:3] += torch.tensor([[2.0], [2.5], [3.0]]) * direction()
    rows, products = centred_products(x)
    shared = (rows[:3] * (rows[:3].sum(0) - rows[:3])).sum(1) / 2
    offset = shared.min() / math.sqrt(shared.mean()) * 12 / 9
    strains = consensus.group_strains(products, 3, 1)
    assert strains[:3] == pytest.approx(offset / math.sqrt(consensus.VARIANCE * 4))
    assert strains[3:].max() < 1


def along_the_classes(x, count, length):
    """Rows of that length in the span of the ten classes, with an honest row's own noise."""
    axes = torch.linalg.svd(x[F:], full_matrices=False).Vh[:9]
    return length * axes[:count] + 0.15 * torch.randn(count, D) / math.sqrt(D)


@pytest.mark.parametrize("length", [2, 2.5, 3, 5, 30])
def test_a_group_along_the_honest_differences_has_a_bounded_pull(length):
    x = unlike()
    towards = along_the_classes(x, 1, 1)[0]
    x[:F] = length * towards + 0.4 * x[:F]
    assert (MODULE(x) - x[F:].mean(0)) @ towards < 0.33  # a plain mean moves by length / 5


@pytest.mark.parametrize("count", [2, 3, F])
def test_a_group_keeps_the_same_pull_however_far_it_is_driven(count):
    x = 0.1 * torch.randn(N, D) / math.sqrt(D)
    x[count:] += torch.randn(N - count, D) / math.sqrt(D)
    towards = direction()
    for length in (2.5, 4, 8):
        moved = x + (torch.arange(N) < count)[:, None] * length * towards / towards.norm()
        trusted = consensus.group_trust(around(centred_products(moved)[1], np.arange(N) >= F), F, 1)
        limit = math.sqrt(consensus.VARIANCE * N / count)
        assert length * trusted[:count] == pytest.approx(limit, rel=0.2)
        assert trusted[count:].min() == 1


def test_rows_of_unequal_lengths_are_not_unlike():
    x = torch.randn(N, D) * torch.tensor([1.0] * (N - 3) + [2, 3, 4])[:, None]
    products = centred_products(x / x.norm(dim=1).median())[1]
    assert consensus.unlikeness(products, np.ones(N, bool)) < 0.4
    assert consensus.unlikeness(centred_products(unlike())[1], np.ones(N, bool)) > 0.9


def test_a_worker_who_alone_holds_a_class_keeps_its_pull():
    x = unlike()
    for length in (2.5, 4, 6):
        x[0] = along_the_classes(x, 1, length)[0]
        assert 2 < length * weights(x)[0] < 4.5


def test_two_who_drew_a_rare_class_vouch_for_each_other():
    x = torch.randn(8, D)
    x[0] *= 100
    assert tr.fit_aggregate(x, 0.1).weights[0] == 0
    x[1] *= 60
    with pytest.warns(UserWarning, match="history="):
        found = tr.fit_aggregate(x, 0.1).weights
    squares = (x - x[1:].mean(0)).norm(dim=1) ** 2
    close(found[0] / found[1], squares[1] / squares[0], rtol=1e-3, atol=0)


def test_workers_who_scale_their_own_updates_are_known_by_their_noise():
    for _ in range(5):
        x = unlike()
        x[:F] *= -3
        assert weights(x)[:F].max() == 0


def test_colluders_whose_own_differences_cancel_are_found():
    found = 0
    for _ in range(20):
        x = unlike()
        x[:F] += 0.2 * direction() - x[:F].mean(0)
        found += weights(x)[:F].max() < 0.5
    assert found >= 19


def test_central_copies_weigh_as_one_row():
    x = unlike()
    x[:F] = x[F:].mean(0)
    assert 0.5 < weights(x)[:F].sum() < 1.5


@pytest.mark.parametrize("size", [20, 1e6, 3e38, math.nan])
def test_gross_rows_of_any_number_and_size_are_reported(size):
    for count in range(1, F + 1):
        x = torch.randn(N, D)
        x[:count] = size * torch.rand(count, D)
        close(MODULE(x), x[count:].mean(0))


def test_a_majority_that_agrees_exactly_decides():
    x = torch.randn(D).repeat(N, 1)
    x[:F] += 1e-3 * torch.randn(F, D)
    assert torch.equal(MODULE(x), x[-1])


def test_many_short_rows_get_the_smoothed_median():
    x = tail_attack(400, 4, 0.2, 2.0)
    close(MODULE(x), tr.TrainingMean(0.2)(x), atol=0.02, rtol=0)
    assert MODULE(x)[0] < 0.85 * x[:, 0].mean()


def test_shift_scale_rotation_order_and_batches(path):
    x = unlike().double()
    x[:F] += 0.7 * direction()
    result, shift = MODULE(x), 10 * torch.randn(D)
    close(MODULE(37 * x[torch.randperm(N)].flip(1) + shift), 37 * result.flip(0) + shift)
    other = torch.randn_like(x).index_fill(0, torch.arange(8), math.nan)
    close(MODULE(torch.stack([x, other])[:, None])[:, 0], torch.stack([result, other[8:].mean(0)]))
    assert MODULE(x[None][:0]).shape == (0, D)


def test_no_finite_majority_and_no_gradient():
    x = torch.randn(6, 40)
    with pytest.raises(RuntimeError, match="ConsensusMean has no gradient"):
        MODULE(x.clone().requires_grad_()).sum().backward()
    x[:3] = math.inf
    with pytest.raises(ValueError, match="half or more of its rows are non-finite"):
        MODULE(x)
