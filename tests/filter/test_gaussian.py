import scipy.stats
import torch

from torch_robust._filter.gaussian import FALSE_ALARM, crowded


def crowd_in(scores):
    kept = torch.ones_like(scores, dtype=torch.bool)
    return crowded(scores[:, None], kept, torch.full((len(scores), 1), 200), 200)


def test_a_crowded_tail_is_found_at_either_end(path):
    scores = torch.randn(2, 2000)
    scores[0, :100], scores[1, :100] = 3, -3
    assert torch.equal(crowd_in(scores), scores * torch.tensor([[1], [-1]]) >= 3)


def test_a_few_far_values_do_not_outweigh_the_crowd_within(path):
    scores = torch.randn(1, 2000)
    scores[0, :100], scores[0, 100:110] = 3, 6
    assert torch.equal(crowd_in(scores), scores >= 3)


def test_gaussian_tails_are_seldom_crowded(path):
    alarms = int(crowd_in(torch.randn(1000, 2000)).any(1).sum())
    assert alarms <= scipy.stats.poisson.ppf(0.999, 1000 * 10 * FALSE_ALARM)
