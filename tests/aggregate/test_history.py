"""Judging workers on their recent rounds."""

import copy
import io
import math
import pickle
import warnings

import pytest
import torch
from helpers import close, either_choice
from torch import randn

import torch_robust as tr

pytestmark = pytest.mark.filterwarnings(
    "ignore:worker .* has had under half", "ignore:over half of eps of all updates"
)
N, D = 8, 200
forms = pytest.mark.parametrize(
    "form", [torch.clone, lambda x: [row.split(D // 2) for row in x]], ids=["one", "two"]
)


def joined(update):
    return update if isinstance(update, torch.Tensor) else torch.cat(update)


def weights(history, x, eps=0.1, **options):
    return len(x) * tr.fit_aggregate(x, eps, history=history, **options).weights


def after(rounds, draw=lambda: randn(N, D), eps=0.1, **options):
    history = tr.History(**options)
    for _ in range(rounds):
        weights(history, draw(), eps)
    return history


def rare(step, n=N, size=10):
    """One worker after another has the batch that matters."""
    x = randn(n, D)
    x[step % n] *= size
    return x


@forms
def test_heavy_tails_that_visit_all_workers_pass(form):
    history = tr.History()
    for step in range(40):
        weights(history, form(rare(step)))
    x = rare(0)
    close(joined(tr.aggregate(form(x), history=history)), x.mean(0))
    assert not tr.fit_aggregate(form(x)).inliers[0]


@pytest.mark.parametrize("size", [20, 30])
@either_choice
def test_a_rare_batch_costs_no_weight_in_its_own_round(size, choice):
    """Or a worker who opposes the mean would turn the step around in just the rounds that count."""
    history = tr.History(choice)
    for step in range(10 * N):
        weights(history, rare(step // 10, size=1 if step % 10 else size))
    assert weights(copy.deepcopy(history), rare(0, size=8))[0] == weights(history, randn(N, D))[0]


def test_a_large_site_that_is_always_far_out_is_left_out():
    history, mixtures = tr.History(), torch.nn.functional.normalize(randn(25, 3))
    mixtures[0] *= 28  # in the ways that the others differ, so that only its distance tells
    for _ in range(10):
        x = mixtures @ randn(3, D) + 0.1 * randn(25, D)
        assert weights(history, x, weights=[4] + [1] * 24)[0] == 0


@either_choice
def test_a_rare_batch_that_keeps_its_size_while_the_rest_shrink_comes_to_pass(choice):
    history = after(5, eps=0.25, large_updates=choice)
    for step in range(4 * N + 1):
        x = randn(N, D) / 1000
        x[step // 4 % N] *= 1 if step % 4 else 1000
        found = weights(history, x, 0.25)
    assert found[0] > 0.9


def test_they_pass_among_sampled_workers_too():
    history, found = tr.History(), []
    for _ in range(150):
        ids, x = torch.randperm(2 * N)[:N], rare(0)
        found.append(weights(history, x, ids=ids)[0])
    assert torch.stack(found[-50:]).mean() > 0.85


def test_a_worker_who_is_always_in_the_tail_does_not_pass():
    history = tr.History()
    for step in range(60):
        x = rare(step)
        x[0] = 10 * randn(D)
        found = weights(history, x)
    assert found[0] < 0.1 and found[1:].min() > 1


@pytest.mark.parametrize("sampled", [False, True])
@either_choice
def test_colluders_cannot_hide_among_heavy_tails(sampled, choice):
    history, ids = tr.History(choice), list(range(20))
    for step in range(80):
        x = rare(step, 20, 6)
        x[:4] += 3 * randn(D)
        present = [0, 1, 2, 3, *(4 + torch.randperm(24)[:16]).tolist()] if sampled else ids
        found = weights(history, x, 0.2, ids=present)
    assert found[:4].max() < 0.1 and found[4:].min() > 0.9


@pytest.mark.parametrize("size", [100, 1e30, math.nan])
@pytest.mark.filterwarnings("ignore:worker . was left out")
def test_faults_that_visit_all_workers_never_become_usual(size):
    history = tr.History()
    for step in range(60):
        assert weights(history, rare(step, size=size))[step % N] == 0


@pytest.mark.parametrize(
    ("eps", "every", "kept"), [(0.1, 1, True), (0.1, 4, False), (0.3, 1, False)]
)
def test_spikes_that_are_like_gradients_are_faults_unless_eps_says_they_are_too_many(
    eps, every, kept
):
    history, kinds = tr.History(), randn(3, D)
    for step in range(2 * N * every + 1):
        x = randn(N, 3) @ kinds + randn(N, D)
        x[worker := step // every % N] *= 1 if step % every else 1000
        found = weights(history, x, eps)
    assert (found[worker] > 0) == kept


@pytest.mark.parametrize("size", [1e6, 8])
def test_a_worker_who_stays_far_out_has_no_weight_from_its_second_round(size):
    history = after(10)
    first, *later = (weights(history, rare(0, size=size))[0] for _ in range(60))
    assert first < 1 and max(later) == 0


@pytest.mark.parametrize(("size", "rounds"), [(8, 200), (1e6, 1)])
def test_a_worker_who_has_mended_is_trusted_again(size, rounds):
    history = after(10)
    found = [weights(history, rare(0, size=size))[0] for _ in range(60)]
    assert max(found) < 0.7 and max(found[10:]) == 0
    for _ in range(rounds):
        found = weights(history, randn(N, D))
    close(found, torch.ones(N))


def test_a_new_id_hides_nothing_and_costs_an_honest_worker_nothing():
    history = after(60)
    for step in range(10):
        ids = [f"hostile {step}", f"honest {step}", *range(2, N)]
        found = weights(history, x := rare(0, size=4), ids=ids)
        assert found[0] <= weights(None, x)[0] + 1e-6 and found[1] == found[2]


def test_one_good_round_buys_a_newcomer_little():
    history = after(60)
    for size in (1, 4, 4):
        found = weights(history, rare(0, size=size), ids=["new", *range(1, N)])
    assert found[0] < 0.5


def test_an_absence_wipes_no_record():
    history = after(40, lambda: rare(0, size=5))
    for _ in range(40):
        weights(history, randn(N - 1, D), ids=range(1, N))
    assert weights(history, randn(N, D), ids=range(N))[0] < 0.5


@forms
@pytest.mark.parametrize(
    "past", [[1] * 30 + [1000] + [1] * 5, [0.9**k for k in range(40)] + [0.01] * 90]
)
def test_a_loud_past_does_not_blind_it(form, past):
    history = tr.History()
    for scale in past:
        weights(history, form(scale * randn(N, D)))
    assert weights(history, form(past[-1] * rare(0, size=100)))[0] == 0


@forms
@pytest.mark.filterwarnings("ignore:eps=0.1 looks too low")
def test_more_faults_than_eps_allows_all_go_if_nobody_was_ever_so_far_out(form):
    history, x = after(30, lambda: form(randn(N, D))), randn(N, D)
    x[:3] *= 100
    close(joined(tr.aggregate(form(x), history=history)), x[3:].mean(0))


@pytest.mark.filterwarnings("ignore:eps=0.25 looks too low")
def test_a_few_rounds_with_more_faults_than_eps_allows_make_none_usual():
    history = after(30, eps=0.25)
    for step in range(30):
        x, faulty = randn(N, D), torch.randperm(N)[: 0 if step % 10 else 3]
        x[faulty] *= 1000
        assert not weights(history, x, 0.25)[faulty].any()


def test_a_good_record_does_not_lift_the_limit_on_a_quiet_tensor():
    def draw():
        return [{"loud": 100 * randn(500), "quiet": randn(50)} for _ in range(N)]

    history, updates = after(30, draw), draw()
    updates[3]["quiet"] += 50
    assert weights(history, updates)[3] == 0


def test_a_history_starts_afresh_for_wholly_different_tensors():
    def draw(*keys):
        return [{key: randn(D) for key in keys} for _ in range(N)]

    history = after(20, lambda: [{"a": row, "b": row} for row in rare(0, size=8)])
    assert weights(history, draw("a", "c"))[0] == 0  # one tensor in common is enough
    with pytest.warns(UserWarning, match="other tensors than these, so it starts afresh"):
        close(weights(history, draw("x", "y")), torch.ones(N))
    with pytest.warns(UserWarning, match="starts afresh"):
        weights(history := after(3), randn(N, D + 1))
    assert history.rounds == 1


def test_a_worker_who_is_always_a_little_loud_loses_weight_among_heavy_tails():
    """The tails fill the record and widen the limit, so only its typical round tells."""
    history = tr.History()
    for step in range(60):
        x = rare(step, size=1)
        x[0] *= 8
        x[1 + step % (N - 1)] *= 30
        x[1 + (step + 3) % (N - 1)] *= 30
        with warnings.catch_warnings(action="ignore"):
            found = weights(history, x)
    assert found[0] < 0.5 and found[1:].min() > 1


def test_a_record_gives_a_slightly_noisy_worker_the_benefit_of_the_doubt():
    """Or its data would be forgotten, and it would look worse in every round."""

    shares = torch.distributions.Dirichlet(torch.full((10,), 0.3)).sample((25,))
    noise = 0.02 * torch.tensor([2.6] + [1] * 24)[:, None]

    def draw():
        return shares @ randn(10, 1000) + noise * randn(25, 1000)

    assert weights(after(8, draw, 0.04), draw(), 0.04)[0] > 0.8
    assert sum(weights(None, draw(), 0.04)[0] for _ in range(8)) / 8 < 0.8


def test_memory_is_bounded_and_holds_no_update():
    history = tr.History()
    for step in range(50):
        weights(history, randn(N, D), ids=range(N * step, N * step + N))
    state = history.state_dict()
    assert state["products"].shape == (N + 256,) * 2 and state["peaks"].shape == (1, N + 256)


def saved(history):
    torch.save(history.state_dict(), file := io.BytesIO())
    (loaded := tr.History()).load_state_dict(
        torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    )
    return loaded


@pytest.mark.parametrize("store", [saved, copy.deepcopy, lambda h: pickle.loads(pickle.dumps(h))])
def test_a_resumed_run_continues_exactly(store):
    history, resumed = tr.History(), tr.History()
    for step in range(12):
        resumed, x = store(resumed), rare(step, size=4)
        ids = ["server", *torch.randperm(N + 3)[1:N].tolist()]
        assert torch.equal(weights(history, x, ids=ids), weights(resumed, x, ids=ids))
    assert resumed.rounds == 12


def test_format_1_loads_and_means_what_the_manual_says():
    state = {"format": 1, "rounds": 90, "ids": [*range(N)], "positions": N, "keys": ["()"]}
    state |= {
        "scale": math.sqrt(2 * D),
        "counts": torch.full((N,), 90.0),
        "peaks": torch.ones(1, N),
    }
    state["products"] = torch.diag(torch.tensor([0.5] * (N - 1) + [50.0]))
    (history := tr.History()).load_state_dict(state)
    close(weights(history, randn(N, D)), [N / (N - 1)] * (N - 1) + [0])


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_the_verdict_does_not_depend_on_the_scale(scale):
    plain, scaled = tr.History(), tr.History()
    for step in range(12):
        x = rare(step, size=4).double()
        close(weights(scaled, scale * x), weights(plain, x))


@pytest.mark.filterwarnings("ignore:worker 0 was left out")
def test_a_malformed_worker_keeps_its_position():
    history = after(1, lambda: [None, *randn(N - 1, D)])
    close(weights(history, randn(N, D)), torch.ones(N))


def test_each_cause_is_warned_of_once():
    history = after(5)
    with warnings.catch_warnings(record=True, action="always") as caught:
        for step in range(N):
            x = rare(step, size=math.nan)
            x[[step - 1, step - 2]] *= 1e6
            weights(history, x)
    assert ["looks too low" in str(warning.message) for warning in caught] == [True, False]


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"history": tr.History}, TypeError, "History instance"),
        ({"history": None, "ids": range(N)}, ValueError, "history must be given"),
        ({"aggregator": tr.MultiKrum()}, ValueError, "must be the default, got MultiKrum"),
        ({"ids": range(3)}, ValueError, "each of 8 workers, got 3"),
        ({"ids": [1, *range(N - 1)]}, ValueError, "distinct, got 1 twice"),
        ({"ids": torch.rand(N)}, TypeError, "integers or strings"),
        ({}, ValueError, "got 8 updates without ids for a history that had 5 updates"),
    ],
)
def test_bad_options(options, error, message):
    with pytest.raises(error, match=message):
        tr.aggregate(randn(N, D), **{"history": after(1, lambda: randn(5, D))} | options)


@pytest.mark.parametrize(
    ("change", "message"),
    [({"format": 4}, "1 to 3, got 4"), ({"x": 1}, "keys"), ({"peaks": torch.ones(2)}, "shape")],
)
def test_a_bad_state_changes_nothing(change, message):
    history = after(3)
    with pytest.raises(ValueError, match=message):
        history.load_state_dict(after(1).state_dict() | change)
    assert history.rounds == 3
