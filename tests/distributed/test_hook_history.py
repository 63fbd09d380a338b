"""The hooks over many steps: their memory, their checkpoints, and what they say once."""

import io
import math
import pickle
import warnings

import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as checkpoint
from helpers import either_choice
from ranks import EPS, Given, gradients, on_ranks, sharded, updates_of
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.testing import assert_close

import torch_robust as tr
from torch_robust.distributed import HookState, aggregate_hook, register_hook

WRAPPERS = [None, (4,)]
SHAPES = [(9, 21), (30,), (5, 40), (17,)]


class TwoUnits(nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.second = (Given(map(torch.zeros, s)) for s in (SHAPES[:2], SHAPES[2:]))

    def forward(self, sent):
        return self.first(sent[:2]) + self.second(sent[2:])


def wrapped(mesh):
    net = TwoUnits()
    if mesh:
        return sharded(net, [net.first, net.second], mesh)
    return DistributedDataParallel(net, bucket_cap_mb=0.001)


def drawn(step):
    """In every other step, the next rank in turn has a rare batch."""
    rare = step % 2 and step // 2 % 4 == dist.get_rank()
    return [(8 if rare else 1) * torch.randn(shape) for shape in SHAPES]


def stepped(model, sent):
    model.zero_grad()
    model(sent).backward()
    return gradients(model)


@pytest.mark.parametrize("mesh", WRAPPERS)
@either_choice
@on_ranks(4)
def test_a_history_is_that_of_aggregate_and_keeps_a_rare_batch(mesh, choice):
    model, forgetful = wrapped(mesh), wrapped(mesh)
    state, alone = (
        register_hook(model, EPS, large_updates=choice),
        register_hook(forgetful, EPS, history=False),
    )
    parts = [slice(2), slice(2, 4)] if mesh else [slice(4)]
    histories = [tr.History(large_updates=choice) for _ in parts]
    for step in range(16):
        sent, expected = drawn(step), []
        for part, history in zip(parts, histories, strict=True):
            expected += tr.aggregate(updates_of(sent[part]), EPS, history=history)
        assert_close(stepped(model, sent), expected, atol=1e-4, rtol=1e-4)
    stepped(forgetful, sent)
    assert state.inliers.all() and alone.inliers.tolist() == [True, True, True, False]
    assert not alone.state_dict()["histories"]


@pytest.mark.parametrize("mesh", WRAPPERS)
@either_choice
@on_ranks(4)
def test_a_run_resumes_from_a_checkpoint(mesh, choice, tmp_path):
    state = register_hook(model := wrapped(mesh), EPS, large_updates=choice)
    for step in range(7):
        stepped(model, drawn(step))
    twins = [wrapped(mesh) for _ in range(2)]
    states = [register_hook(twin, EPS) for twin in twins]
    torch.save(state.state_dict(), file := io.BytesIO())
    states[0].load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    checkpoint.save({"hook": state}, checkpoint_id=tmp_path)
    checkpoint.load({"hook": states[1]}, checkpoint_id=tmp_path)
    if not mesh:
        states.append(pickle.loads(pickle.dumps(state)))
        twins.append(wrapped(mesh))
        twins[-1].register_comm_hook(states[-1], aggregate_hook)
    assert all(torch.equal(other.weights, state.weights) for other in states)
    expected = stepped(model, sent := drawn(7))
    for twin, other in zip(twins, states, strict=True):
        assert_close(stepped(twin, sent), expected, atol=1e-5, rtol=1e-5)
        assert repr(other) == repr(state) and other.steps == 8
    register_hook(new := wrapped(mesh), EPS)
    assert not torch.allclose(stepped(new, sent)[0], expected[0], atol=0.1)

    group, _ = dist.new_subgroups_by_enumeration([[0], [1, 2, 3]])
    smaller = register_hook(model := DistributedDataParallel(TwoUnits(), process_group=group))
    smaller.load_state_dict(state.state_dict())
    stepped(model, drawn(0))
    assert smaller.steps == 1 and len(smaller.distrusted) == group.size()


def test_what_is_not_a_state_dict_is_refused():
    state = HookState()
    state.load_state_dict(stored := state.state_dict())
    assert repr(state) == "HookState(steps=0, distrusted=None)"
    for other in (stored | {"format": 2}, tr.History().state_dict(), {}):
        with pytest.raises(ValueError, match="state must have format 1 and the keys"):
            state.load_state_dict(other)
    with pytest.raises(TypeError, match="history must be True or False, got History"):
        HookState(history=tr.History())


@on_ranks(4)
def test_a_falling_loss_scale_hides_no_faulty_rank():
    """An overflow on one rank lowers the common scale 1,024 times; then that rank is reversed."""
    model, scaler = wrapped(None), torch.amp.GradScaler("cpu", 2.0**16, backoff_factor=2**-5)
    state = register_hook(model, EPS, propagate_non_finite=True)
    optimizer = torch.optim.SGD(model.parameters())
    for factor in [1] * 5 + [math.inf] * 2 + [-50] * 3:
        optimizer.zero_grad()
        scaler.scale(model(drawn(0)) * (factor if dist.get_rank() == 1 else 1)).backward()
        scaler.step(optimizer)
        scaler.update()
    assert scaler.get_scale() == 2**6 and state.distrusted.tolist() == [0, 3, 0, 0]


@on_ranks(5)
def test_a_cause_is_warned_of_once():
    register_hook(model := wrapped(None), 0.2)
    with warnings.catch_warnings(record=True, action="always") as seen:
        for _ in range(4):
            stepped(model, [t * (1e9 if dist.get_rank() < 2 else 1) for t in drawn(0)])
    assert len(seen) == 1 and "eps=0.2 looks too low" in str(seen[0].message)


@pytest.mark.parametrize("mesh", WRAPPERS)
@on_ranks(4)
def test_the_scaler_hears_of_one_ranks_overflow_if_asked(mesh):
    """Rank 1 overflows in one tensor, judged or exempt, while the scale is above 2^14."""
    for propagate, tensor in [(False, 0), (True, 0), (True, 3)]:
        model, scaler = wrapped(mesh), torch.amp.GradScaler("cpu", 2.0**16)
        options = {"propagate_non_finite": propagate, "exempt": ["second.parts.1"]}
        state, optimizer = register_hook(model, EPS, **options), torch.optim.SGD(model.parameters())
        for _ in range(3):
            sent = drawn(0)
            sent[tensor] *= math.inf if dist.get_rank() == 1 and scaler.get_scale() > 2**14 else 1
            optimizer.zero_grad()
            scaler.scale(model(sent)).backward()
            scaler.step(optimizer)
            scaler.update()
        assert scaler.get_scale() == (2**14 if propagate else 2**16)
        assert state.non_finite.tolist() == [0, 2 if propagate else 3, 0, 0]
        assert not state.distrusted.any() and all(g.isfinite().all() for g in gradients(model))


@pytest.mark.parametrize("mesh", WRAPPERS)
@on_ranks(4)
def test_a_quiet_fault_is_counted_and_reported(mesh):
    state = register_hook(model := wrapped(mesh), EPS)
    for _ in range(40):
        stepped(model, [torch.randn(shape) + 0.7 * (dist.get_rank() == 2) for shape in SHAPES])
    report = state.report()
    assert report[2]["rounds"] == 40 and report[2]["weight"] < 0.25 and report[2]["reason"]
    assert min(report[rank]["weight"] for rank in (0, 1, 3)) > 0.9
    assert state.distrusted.argmax() == 2 and state.distrusted[2] > 15


def test_a_report_needs_a_history():
    with pytest.raises(ValueError, match="a report needs history=True"):
        HookState(history=False).report()
