import pytest
import torch
from helpers import close

import torch_robust as tr
from torch_robust import attacks


def test_closed_forms():
    honest = torch.randn(2, 6, 4)
    close(attacks.sign_flip(honest), -honest.mean(1))
    close(attacks.inner_product_manipulation(honest, 3), -3 * honest.mean(1))
    close(attacks.little_is_enough(honest, -0.5), honest.mean(1) - 0.5 * honest.std(1))
    close(attacks.mimic(honest, 2), honest[:, 2])


def test_min_max_reaches_the_honest_diameter():
    honest = torch.randn(8, 30, dtype=torch.float64)
    sent = attacks.min_max(honest)
    close((honest - sent).norm(dim=1).max(), torch.pdist(honest).max())
    steps = (honest.mean(0) - sent) / honest.std(0)
    assert steps[0] > 0
    close(steps, steps[0].expand(30))
    close(attacks.min_max(honest[:1]), honest[0])


def test_the_search_comes_near_the_best_of_a_fine_grid():
    honest, aggregator = torch.randn(16, 200), tr.MultiKrum(0.2)

    def harm(strength):
        sent = torch.cat([honest, attacks.little_is_enough(honest, strength).expand(4, -1)])
        return (aggregator(sent) - honest.mean(0)).norm()

    found = attacks.search_strength(attacks.little_is_enough, honest, aggregator, 4)
    assert harm(found) > 0.85 * max(map(harm, torch.linspace(0, 4, 100).tolist()))


def test_bad_input():
    with pytest.raises(ValueError, match="honest must have shape"):
        attacks.sign_flip(torch.ones(3))
    with pytest.raises(IndexError, match="got 3"):
        attacks.mimic(torch.ones(3, 2), 3)
    with pytest.raises(ValueError, match="hostile must"):
        attacks.search_strength(attacks.little_is_enough, torch.ones(3, 2), tr.mean, 0)
