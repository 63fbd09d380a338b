"""Properties that hold whatever the updates' scale, and whichever way they come in."""

import pytest
import torch
from helpers import close, falls_short
from torch import randn

import torch_robust as tr

pytestmark = pytest.mark.filterwarnings(
    "ignore:eps=.* looks too low|most workers|worker . has had|over half of eps"
)
N, D = 8, 300


def gradients(signal):
    return signal + randn(N, D)


def weights(history, x):
    return N * tr.fit_aggregate([row.split(100) for row in x], 0.1, history=history).weights


@pytest.mark.parametrize("factor", [2**-16, 1e-3, 1 / 30, 256, 2**16])
def test_a_change_of_the_common_scale_changes_no_verdict(factor):
    history, signal = tr.History(), 2 * randn(D)
    for step in range(40):
        x = gradients(signal) * (factor if step >= 30 else 1)
        x[0] *= -10 if step >= 30 else 1
        close(weights(history, x), [0] + [N / (N - 1)] * (N - 1) if step >= 30 else [1] * N)


def test_a_rise_in_scale_is_followed_while_most_workers_send_zeros():
    history = tr.History()
    for step in range(4 * N):
        x = randn(N, D) * (torch.arange(N) == step % N)[:, None] * (256 if step >= 2 * N else 1)
        result = tr.aggregate(x, 0.1, history=history)
    close(result, x.mean(0))


def signal_kept(idle, chance, alike, large_updates="auto"):
    """An idle worker sends noise, or a faint gradient. With no `chance`, they are live in turn."""
    history, kinds, kept, whole = tr.History(large_updates), randn(3, D), 0, 0
    for step in range(70):
        live, faint = (randn(N, 3) @ kinds + randn(N, D) for _ in range(2))
        lucky = torch.rand(N) < chance if chance else torch.arange(N) == step % N
        x = torch.where(lucky[:, None], live, idle * (faint if alike else randn(N, D)))
        result = tr.aggregate(x, 0.1, history=history)
        if step >= 30:
            kept, whole = kept + result @ x.mean(0), whole + x.mean(0) @ x.mean(0)
    return kept / whole


@pytest.mark.parametrize("idle", [0, 1e-6, 1e-4, 1e-3])
@pytest.mark.parametrize(("chance", "alike"), [(0.3, False), (0.3, True), (None, True)])
def test_idle_workers_may_send_zeros_or_nearly(idle, chance, alike):
    assert 0.9 < signal_kept(idle, chance, alike) < 1.05


@pytest.mark.parametrize(
    ("idle", "choice"),
    [
        (0, "auto"),
        *((idle, "honest") for idle in (1e-6, 1e-4, 1e-3)),
        *(
            falls_short(idle, "auto", reason="live rounds pass for faults")
            for idle in (1e-6, 1e-4, 1e-3)
        ),
    ],
)
def test_workers_may_be_live_seldom_and_at_random(idle, choice):
    for seed in range(6):
        torch.manual_seed(seed)
        assert 0.9 < signal_kept(idle, 0.08, True, choice) < 1.05


@pytest.mark.parametrize("idle", [0, 1e-6, 1e-3])
def test_a_few_idle_workers_count_in_the_divisor(idle):
    x = gradients(3 * randn(D))
    x[:3] *= idle
    close(tr.aggregate(x), x.mean(0))


@pytest.mark.parametrize("d", [1, 3, 12, 300])
@pytest.mark.parametrize("n", [3, 5, 10])
def test_the_module_gives_what_the_function_gives(n, d):
    for _ in range(10):
        x = randn(n, d).exp() * 10 ** torch.empty(n, 1).uniform_(-1, 1.5)
        x[0] *= -1
        assert torch.equal(tr.ConsensusMean(0.2)(x), tr.aggregate(x, 0.2))
