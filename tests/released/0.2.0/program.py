"""A user's program, written against 0.2.0. It runs on every rank of a process group."""

import copy
import pickle

import torch
import torch.distributed as dist
from torch import nn
from torch.testing import assert_close

import torch_robust as tr


def padded_sets():
    sets = torch.randn(2, 40, 3)
    sets[:, :3] += 100
    mask = torch.arange(40) < torch.tensor([[30], [40]])
    pooled = tr.SmoothedMedianMean(0.1)(sets.requires_grad_(), mask)
    assert_close(pooled[0], sets[0, 3:30].mean(0))
    assert_close(tr.cov(sets, 0.1, mask=mask)[0], sets[0, 3:30].T.cov())
    pooled.sum().backward()
    assert_close(sets.grad[0, :, 0], ((torch.arange(40) >= 3) & mask[0]) / 27)


def detectors():
    x, new = torch.randn(200, 3), torch.tensor([[0.0, 0.0, 0.0], [0.0, 30.0, 0.0]])
    x[:10] += 100
    detector = tr.OutlierDetector(0.1, level=0.01).fit(x)
    twin = tr.OutlierDetector(0.1, level=0.01)
    twin.load_state_dict(detector.state_dict())
    assert twin.flag(new).tolist() == [False, True]
    assert_close(twin(new), detector(new))
    envelope = tr.sklearn.RobustEnvelope(contamination="auto").fit(x.numpy())
    assert envelope.predict(new.numpy()).tolist() == [1, -1] and not envelope.support_[:10].any()


def weighted_models():
    models = [nn.Sequential(nn.Linear(8, 4), nn.BatchNorm1d(4)).state_dict() for _ in range(6)]
    models[5]["0.bias"] += 1e6
    sizes = torch.tensor([1.0, 2.0, 1.0, 2.0, 1.0, 2.0])
    update, inliers, weights = tr.fit_aggregate(models, 0.2, weights=sizes)
    assert not inliers[5] and update["1.num_batches_tracked"].dtype == torch.int64
    assert_close(update["0.bias"], weights.float() @ torch.stack([m["0.bias"] for m in models]))


def hook():
    net = nn.Sequential(nn.Linear(20, 5), nn.BatchNorm1d(5))
    model = nn.parallel.DistributedDataParallel(net)
    state = tr.distributed.HookState(eps=0.25, buffers=True, exempt=["1.bias"])
    model.register_comm_hook(state, tr.distributed.aggregate_hook)
    for _ in range(2):
        model.zero_grad()
        loss = (model(torch.randn(64, 20)) - torch.randn(64, 5)).square().mean()
        (loss * (1e6 if dist.get_rank() == 1 else 1)).backward()
    for found in (state, copy.deepcopy(state), pickle.loads(pickle.dumps(state))):
        assert found.steps == 2 and found.distrusted[1] == 2 and not found.inliers[1]


def main():
    padded_sets()
    detectors()
    weighted_models()
    hook()
