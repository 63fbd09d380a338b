"""A history adds evidence to each round's own, and tells what it found."""

import io
import itertools
import math
import pickle
import warnings

import numpy as np
import pytest
import torch
from helpers import close
from torch import randn

import torch_robust as tr
from torch_robust._aggregate.report import slighted

pytestmark = pytest.mark.filterwarnings("ignore:worker . has had under half")
N, D = 10, 600


def watched(draw, rounds, eps=0.2, **options):
    """The history, and each round's shares of a full weight."""
    history = tr.History(**options)
    weights = [tr.fit_aggregate(draw(step), eps, history=history).weights for step in range(rounds)]
    return history, len(weights[0]) * torch.stack(weights)


def gradients():
    """Like workers, whose common gradient is weak and new in each round."""
    return 0.5 * randn(D) + randn(N, D)


@pytest.mark.parametrize("shift", [1.5, 4])
def test_a_clean_record_excuses_no_strike(shift):
    history, _ = watched(lambda step: randn(20, 2000), 60)
    x = randn(20, 2000)
    x[:4] += shift
    close(tr.aggregate(x, 0.2, history=history), x[4:].mean(0))


@pytest.mark.parametrize("factor", [-20, -1000])
def test_a_regression_converges_with_one_corrupted_batch_in_each_step(factor):
    history, weights = tr.History(), torch.zeros(20)
    for _ in range(120):
        x = randn(N, 32, 20)
        updates = (x * (x @ (weights - 1))[..., None]).mean(1)
        updates[torch.randint(N, ())] *= factor
        weights -= 0.1 * tr.aggregate(updates, 0.3, history=history)
    assert (weights - 1).abs().max() < 1e-3


def roaming(every, factor):
    def draw(step):
        x = gradients()
        x[step // every % N] *= 1 if step % every else factor
        return x

    return draw


def shares_of_roaming(shares, every):
    steps = torch.arange(len(shares) // 2, len(shares), every)
    return shares[steps, steps // every % N]


@pytest.mark.parametrize("factor", [5, 10, -15])
def test_rare_large_updates_are_faults_unless_the_user_says_otherwise(factor):
    assert shares_of_roaming(watched(roaming(5, factor), 100)[1], 5).max() < 0.1
    chosen = watched(roaming(5, factor), 100, large_updates="honest")[1]
    assert shares_of_roaming(chosen, 5).min() > 0.9


def test_common_large_updates_are_honest_with_one_warning_unless_the_user_says_otherwise():
    with pytest.warns(UserWarning, match="now count as honest.*large_updates='faults'") as caught:
        shares = watched(roaming(1, 10), 40, eps=0.1)[1]
    assert len(caught) == 1 and shares_of_roaming(shares, 1).min() > 0.9
    chosen = watched(roaming(1, 10), 40, eps=0.1, large_updates="faults")[1]
    assert shares_of_roaming(chosen, 1).max() == 0


def test_a_faulty_workers_own_verdicts_make_nothing_usual():
    def draw(step):
        x = gradients()
        x[0] *= 10
        x[1] *= 1 if step % 10 else 10
        return x

    assert watched(draw, 60)[1][10::10, 1].max() == 0


def quiet_fault(kind):
    fixed = randn(D)

    def draw(step):
        x = gradients()
        x[0] = {"flip": -x[0], "drift": x[0] + 0.4 * fixed, "stale": fixed, "none": x[0]}[kind]
        return x

    return draw


@pytest.mark.parametrize(
    ("kind", "reason"), [("flip", "point away"), ("drift", "same way"), ("stale", "same update")]
)
def test_a_quiet_fault_loses_its_weight_and_is_named(kind, reason):
    for _ in range(3):
        history, shares = watched(quiet_fault(kind), 50)
        assert shares[40:, 0].max() < 0.1 and shares[:, 1:].mean(0).min() > 0.95
        faulty, *others = history.report().values()
        assert faulty["rounds"] == 50 and faulty["weight"] < 0.1 and reason in faulty["reason"]
        assert not any(entry["reason"] for entry in others)


@pytest.mark.parametrize("unlike", [0, 0.2, 1])
@pytest.mark.parametrize("momentum", [0, 0.9])
def test_workers_may_differ_as_persistently_as_the_majority_does(unlike, momentum):
    own, sent = unlike * (0.7 + 0.6 * torch.rand(N, 1)) * randn(N, D), torch.zeros(N, D)
    shares = watched(lambda step: sent.mul_(momentum).add_(gradients() + own), 80)[1]
    assert shares.mean(0).min() > 0.95


def test_whole_models_are_judged_like_their_changes():
    model, draw = 100 * randn(D), quiet_fault("drift")
    shares = watched(lambda step: model + draw(step), 50)[1]
    assert shares[40:, 0].max() < 0.1 and shares[:, 1:].mean(0).min() > 0.95


def test_a_site_of_another_size_may_differ():
    history, sizes = tr.History(), [4] + [1] * (N - 1)
    for _ in range(50):
        x = gradients()
        x[0] += 0.4
        fit = tr.fit_aggregate(x, 0.2, history=history, weights=sizes)
    close(fit.weights, torch.tensor(sizes) / sum(sizes))


@pytest.mark.filterwarnings("ignore:eps=0.2 looks too low")
def test_a_round_may_draw_more_known_attackers_than_eps_allows():
    history, aim = tr.History(), 8 * randn(D)

    def shares(ids):
        x = gradients() + (ids < 6)[:, None] * aim
        return N * tr.fit_aggregate(x, 0.2, history=history, ids=ids).weights

    for _ in range(40):
        shares(torch.randperm(40)[:N])
    assert shares(torch.tensor([0, 1, 2, *range(10, 17)]))[:3].max() < 0.15


def test_a_sampled_client_is_named_within_ten_of_its_rounds():
    history, own_rounds = tr.History(), 0
    with warnings.catch_warnings(record=True, action="always") as caught:
        while not caught and own_rounds <= 10:
            ids, x = torch.randperm(100)[:N], gradients()
            x[ids == 7] *= 100
            own_rounds += 7 in ids
            tr.aggregate(x, history=history, ids=ids)
    assert own_rounds <= 10 and str(caught[0].message).startswith("worker 7 has had under half")
    assert history.report()[7] == {
        "rounds": own_rounds,
        "weight": 0,
        "reason": "its updates are far from the others'",
    }


@pytest.mark.filterwarnings("ignore:worker 3 was left out")
def test_a_report_shows_zeros_damped_tensors_and_unusable_updates():
    def draw(step):
        updates = [{"trunk": randn(5000), "head": 0.1 * randn(50)} for _ in range(N)]
        updates[1] = {key: 0 * value for key, value in updates[1].items()}
        updates[2]["head"] *= 12
        updates[3]["head"][0] = math.nan
        return updates

    report = watched(draw, 6)[0].report()
    assert [entry["rounds"] for entry in report.values()] == [6] * N
    assert report[0] == {"rounds": 6, "weight": 1, "reason": ""}
    assert report[1]["reason"] == "it sends only zeros in 100% of its rounds"
    assert "damped in the tensor 'head'" in report[2]["reason"]
    assert report[3]["weight"] < 1e-9 and "NaN" in report[3]["reason"]


def test_updates_that_are_one_buffer_get_a_warning():
    model, updates = torch.nn.Linear(4, 1), []
    for _ in range(8):
        model.zero_grad(set_to_none=False)
        model(randn(4)).backward()
        updates.append([parameter.grad for parameter in model.parameters()])
    with pytest.warns(UserWarning, match="one piece of memory.*set_to_none=False"):
        tr.aggregate(updates)
    tr.aggregate([[gradient.clone() for gradient in update] for update in updates])


@pytest.mark.parametrize("scales", list(itertools.permutations([1e300, 1e-300, 0])))
@pytest.mark.filterwarnings("ignore:most workers sent only zeros", "ignore:worker 0 was left out")
def test_wild_changes_of_scale_leave_a_state_that_loads(scales):
    history = tr.History()
    for scale, live in itertools.product(scales, [N, 1, N]):
        x = randn(N, D).double() * (torch.arange(N) < live)[:, None]
        result = tr.aggregate(scale * x, history=history)
        if scale and live == N:
            close(result / scale, x.mean(0))
        tr.History().load_state_dict(history.state_dict())


def test_the_choice_is_stored_and_can_be_overruled():
    def choice(history):
        return history.state_dict()["large_updates"]

    saved = tr.History("honest")
    torch.save(saved.state_dict(), file := io.BytesIO())
    for given, expected in [("auto", "honest"), ("faults", "faults")]:
        history = tr.History(given)
        history.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
        assert choice(history) == expected
    assert choice(pickle.loads(pickle.dumps(saved))) == "honest"
    with pytest.raises(ValueError, match=r"large_updates must be one of .* got 'rare'"):
        tr.History("rare")


def test_memory_does_not_grow_with_the_model():
    sizes = [len(pickle.dumps(watched(lambda _, d=d: randn(N, d), 2)[0])) for d in (10**3, 10**5)]
    assert sizes[1] < 1.01 * sizes[0]


@pytest.mark.parametrize(("peak", "share"), [(10.0, 1), (1.2, 0)])
@pytest.mark.filterwarnings("ignore:over half of eps")
def test_format_2_still_knows_which_tails_were_usual(peak, share):
    ones = torch.ones(N, dtype=torch.float64)
    state = {"format": 2, "rounds": 90, "ids": [*range(N)], "positions": N, "left_out": 0.0}
    state |= {"keys": ["()"], "elements": [D], "counts": 90 * ones, "low_rounds": 0 * ones}
    state |= {"radii": peak * math.sqrt(2 * D) * ones, "ratios": peak * ones, "loudness": 0 * ones}
    state |= {"products": torch.diag(ones) / 2, "peaks": ones[None]}
    (history := tr.History()).load_state_dict(state)
    x = randn(N, D)
    x[0] *= 10
    close(N * tr.fit_aggregate(x, history=history).weights[0], share)
    assert history.report()[1]["rounds"] == 91


def test_who_has_under_half_of_the_weight_for_its_size_is_slighted():
    inliers, sizes = np.array([True] * 5 + [False]), np.array([1, 1, 1, 1, 0.25, 1])
    found = slighted(inliers, np.array([1, 1, 0.6, 0.4, 0.25, 0]) / 3.25, sizes)
    assert found.tolist() == [False, False, False, True, False, True]
