"""What people really pass: generators, masks, sparse and complex tensors, and extra state."""

import copy
import io
import math

import numpy as np
import pytest
import torch
from helpers import close
from torch import nn, randn

import torch_robust as tr


def test_a_generator_computes_gradients_and_may_reuse_their_memory():
    model, batches = nn.Linear(30, 4), randn(5, 64, 30)

    def gradients():
        for batch in batches:
            model.zero_grad(set_to_none=False)
            model(batch).square().mean().backward()
            yield (parameter.grad for parameter in model.parameters())

    result = tr.aggregate(gradients(), 0)
    expected = torch.autograd.grad(model(batches).square().mean(), list(model.parameters()))
    torch.testing.assert_close(result, list(expected))


@pytest.mark.parametrize(
    "take", [nn.Module.parameters, lambda m: m.state_dict().values(), nn.Module.named_parameters]
)
def test_parameters_as_an_update(take):
    models = [nn.Linear(30, 4) for _ in range(5)]
    weight = tr.aggregate([take(model) for model in models], 0)[0]
    if take is nn.Module.named_parameters:
        name, weight = weight
        assert name == "weight"
    close(weight, torch.stack([model.weight for model in models]).mean(0))
    assert not weight.requires_grad


def masked(n=5):
    mask = nn.Transformer.generate_square_subsequent_mask(6, device=torch.get_default_device())
    return [{"mask": mask.clone(), "w": randn(40)} for _ in range(n)]


@pytest.mark.parametrize("aggregator", [None, tr.TrimmedMean(0), lambda rows: rows.mean(0)])
def test_a_shared_mask_passes_intact(path, aggregator):
    updates = masked()
    result = tr.aggregate(updates, aggregator=aggregator)
    assert torch.equal(result["mask"], updates[0]["mask"])
    assert all(result["mask"].data_ptr() != update["mask"].data_ptr() for update in updates)
    close(result["w"], torch.stack([update["w"] for update in updates]).mean(0))
    assert torch.equal(tr.aggregate([[u["mask"]] for u in updates])[0], updates[0]["mask"])


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [("mask", 0, "differs from"), ("mask", math.nan, "differs from"), ("w", -math.inf, "holds")],
)
def test_faults_beside_a_mask_name_their_key(key, value, message):
    updates = masked()
    updates[0][key].fill_(value)
    with pytest.warns(UserWarning, match=rf"worker 0 was left out: update\['{key}'\] {message}"):
        assert torch.equal(tr.aggregate(updates)["mask"], updates[1]["mask"])


def test_nan_is_no_mask():
    updates = [update | {"bad": torch.tensor([1, math.nan])} for update in masked()]
    with pytest.raises(ValueError, match=r"update\['bad'\] holds NaN"):
        tr.aggregate(updates)


@pytest.mark.parametrize("odd", [torch.clone, torch.Tensor.to_dense, lambda gradient: None])
def test_sparse_gradients(path, odd):
    table = nn.Embedding(1000, 8, sparse=True)
    rows = [torch.randint(50, (20,)) for _ in range(6)] + [torch.tensor([3, 999])]
    sent = [torch.autograd.grad(table(at).sin().sum(), table.weight)[0] for at in rows]
    sent[0], sent[6] = odd(sent[0]), 1e6 * sent[6]
    fit = tr.fit_aggregate([[gradient] for gradient in sent], 0.1)
    (table.weight.grad,) = (result,) = fit.update
    assert result.is_sparse and result.indices().max() < 50 and not fit.inliers[6]
    close(result.to_dense(), sum(g.to_dense() for g in sent[:6] if g is not None) / 6)
    torch.optim.SparseAdam(table.parameters()).step()


@pytest.mark.filterwarnings("ignore:Sparse .* beta state")
@pytest.mark.parametrize("layout", [torch.sparse_coo, torch.sparse_csr, torch.strided])
@pytest.mark.parametrize("density", [0, 0.3])
@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
def test_the_majority_chooses_the_layout(layout, density, dtype):
    x = randn(5, 6, 7, dtype=dtype) * (torch.rand(5, 6, 7) < density)
    sent = [row if layout == torch.strided else row.to_sparse(layout=layout) for row in x]
    result = tr.aggregate([x[0].to_sparse(1), *sent[1:]], 0)
    assert result.layout == layout
    close(result.to_dense(), x.mean(0))


def test_sparse_memory_follows_the_rows_sent():
    def update(index):
        return torch.sparse_coo_tensor([[index]], [[3.0, 6.0]], (2**40, 2), check_invariants=False)

    with pytest.warns(UserWarning, match="worker 3 was left out: .* sparse indices outside"):
        result = tr.aggregate([update(index) for index in (5, 5, 2**39, -1)], 0)
    assert result.indices().tolist() == [[5, 2**39]]
    close(result.values(), [[2.0, 4.0], [1.0, 2.0]])


@pytest.mark.parametrize("form", [torch.clone, torch.conj, lambda z: z.numpy(force=True)])
def test_complex_parameters(path, form):
    x = randn(6, 5, 8, dtype=torch.complex64)
    x[2] += 1e3j
    result = tr.aggregate([{"z": form(row)} for row in x])["z"]
    assert result.dtype == torch.complex64
    close(result, torch.as_tensor(form(x[[0, 1, 3, 4, 5]].mean(0))).resolve_conj())


class Settings:
    def __init__(self):
        self.ranges = np.arange(3)


class Stateful(nn.Linear):
    def get_extra_state(self):
        return {"mode": "fast", "steps": 3, "on": True, "tags": {1}, "dtype": torch.half}

    def set_extra_state(self, state):
        self.loaded = state


def test_extra_state_on_which_the_majority_agrees():
    model = Stateful(30, 2)
    states = [copy.deepcopy(model.state_dict()) for _ in range(5)]
    states[0]["_extra_state"]["mode"] = "evil"
    with pytest.warns(UserWarning, match=r"worker 0 .*\['_extra_state'\]\['mode'\]"):
        model.load_state_dict(tr.aggregate(states))
    assert repr(model.loaded) == repr(model.get_extra_state())


@pytest.mark.parametrize("counts", [(2, 2, 2), (0, 1, 3)])
def test_a_models_metrics_come_back_empty(counts):
    models = [nn.ModuleList([nn.Linear(9, 2), tr.metrics.RobustMean()]) for _ in counts]
    for (_, metric), count in zip(models, counts, strict=True):
        for _ in range(count):
            metric.update(randn(4 + count, 3))
    expected = torch.stack([model[0].weight for model in models]).mean(0)
    states = [model.state_dict() for model in models]
    models[2].load_state_dict(tr.aggregate(states, 0))
    close(models[2][0].weight, expected)
    assert models[2][1].seen == 0 and not models[2][1].rows and states[2]["1.rows"]
    models[2][1].update(torch.ones(3, 5))
    close(models[2][1].compute(), torch.ones(5))


def test_objects_agree_by_their_contents():
    updates = [[randn(9), Settings(), io.BytesIO(b"scales")] for _ in range(3)]
    _, settings, data = tr.aggregate(updates, 0)
    assert settings.ranges.tolist() == [0, 1, 2] and data.read() == b"scales"
    assert all(settings is not update[1] for update in updates)


def test_numbers_alone_come_back_as_tensors():
    result = tr.aggregate([{"loss": loss, "steps": 3} for loss in (1.0, 2.0, 3.0)], 0)
    assert result["loss"].dtype == torch.float64 and result["steps"].dtype == torch.int64


def test_state_without_a_majority_is_an_error():
    with pytest.raises(ValueError, match=r"update\['name'\] is not a tensor, and differs"):
        tr.aggregate([{"w": randn(3), "name": f"site {index}"} for index in range(5)])


def test_two_workers_get_a_warning():
    x = randn(2, 5)
    with pytest.warns(UserWarning, match="eps=0.1 gives no protection with two workers") as caught:
        close(tr.aggregate(x), x.mean(0))
    assert [warning.filename for warning in caught] == [__file__]
    close(tr.aggregate(x, 0), x.mean(0))
    close(tr.aggregate(x[:1]), x[0])


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_low_precision_is_averaged_in_float32(path, dtype):
    x = (100 + randn(40, 2, 200)).to(dtype)
    updates = [list(row) for row in x]
    updates[0][1] = updates[0][1].double()
    with torch.autocast(x.device.type, torch.bfloat16):
        result = tr.aggregate(updates)
    result = torch.stack(result)
    assert result.dtype == dtype
    assert (result.double() - x.double().mean(0)).abs().max() <= 33 * torch.finfo(dtype).eps
