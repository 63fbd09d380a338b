"""Workers with nothing to say, as after an empty batch or equal rewards."""

import pytest
import torch
from helpers import close

import torch_robust as tr

pytestmark = pytest.mark.parametrize(
    "form", [torch.clone, lambda x: [row.split(100) for row in x]], ids=["one", "two"]
)


def run(form, x, **options):
    update = tr.aggregate(form(x), **options)
    return update if isinstance(update, torch.Tensor) else torch.cat(update)


def idle(n, count, signal=1):
    x = torch.randn(n, 200) + signal * torch.randn(200)
    x[torch.randperm(n)[:count]] = 0
    return x


@pytest.mark.parametrize(("n", "count"), [(4, 1), (4, 2), (8, 1), (8, 3), (8, 5), (20, 12)])
@pytest.mark.parametrize("signal", [0, 3])
def test_zeros_abstain_but_count_in_the_divisor(form, n, count, signal):
    x, history = idle(n, count, signal), tr.History()
    close(run(form, x), x.mean(0))
    close(tr.ConsensusMean()(x), x.mean(0))
    for _ in range(5):
        x = (torch.randn(n, 200) + signal * torch.randn(200)) * (x != 0)
        close(run(form, x, history=history), x.mean(0))


def test_one_live_worker_needs_a_history_that_vouches_for_it(form):
    x, history = idle(4, 3), tr.History()
    with pytest.warns(UserWarning, match="most workers sent only zeros.*history="):
        assert not run(form, x).any()
    for _ in range(10):
        run(form, idle(4, 0), history=history)
    close(run(form, x, history=history), x.mean(0))
    with pytest.warns(UserWarning, match="most workers sent only zeros"):
        assert not run(form, 100 * x, history=history).any()


@pytest.mark.filterwarnings("ignore:most workers sent only zeros")
def test_workers_who_are_live_in_turn_come_to_be_vouched_for(form):
    history = tr.History()
    for step in range(16):
        x = torch.randn(4, 200) * (torch.arange(4) == step % 4)[:, None]
        result = run(form, x, history=history)
    close(result, x.mean(0))


@pytest.mark.parametrize("history", [None, tr.History])
def test_zeros_do_not_shrink_full_weights(form, history):
    x = idle(10, 1, signal=30)
    close(run(form, x, history=history and history()), x.sum(0) / 9)


def test_zeros_do_not_shelter_a_hostile_worker(form):
    x = idle(4, 0)
    x[:2], x[3] = 0, 1e6 * x[3]
    assert run(form, x).norm() < 1.5 * x[2].norm()
