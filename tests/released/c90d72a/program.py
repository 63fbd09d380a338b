"""A user's program, written against c90d72a. It runs on every rank of a process group."""

import tracemalloc

import torch
import torch.distributed as dist
from torch import nn
from torch.nn.utils import parameters_to_vector
from torch.testing import assert_close

import torch_robust as tr


def estimators():
    x = torch.randn(40, 3)
    x[:4] += 100
    _, inliers, _, _ = tr.fit_mean(x, 0.1)
    location, covariance, _, _, _ = tr.fit_cov(x.numpy(), 0.1)
    assert inliers.tolist() == [False] * 4 + [True] * 36
    assert_close(location, x[4:].mean(0))
    assert_close(covariance, x[4:].T.cov())
    assert_close(tr.SmoothedMedianMean(0.1)(x), location)
    assert_close(tr.median(x, 0), x.quantile(0.5, 0))
    assert tr.outliers(x, 0.1)[:4].all() and (tr.mahalanobis(x, location, covariance)[:4] > 9).all()
    metric = tr.metrics.RobustMean(0.1, sync_on_compute=False)
    for batch in x.split(16):
        metric.update(batch)
    assert_close(metric.compute(), location)


def aggregation():
    models = [nn.Linear(8, 4).state_dict() for _ in range(9)]
    forged = {key: value + 1e6 for key, value in models[0].items()}
    update, inliers, weights = tr.fit_aggregate([forged, *models], 0.1)
    assert not inliers[0] and weights[0] == 0
    assert_close(update["bias"], torch.stack([model["bias"] for model in models]).mean(0))
    nn.Linear(8, 4).load_state_dict(update)
    honest = torch.randn(8, 50) + 1
    rows = torch.cat([honest, tr.attacks.sign_flip(honest).expand(2, -1)])
    rule = nn.Sequential(tr.NearestNeighborMixing(0.2), tr.TrimmedMean(0.2))
    assert tr.aggregate(rows, aggregator=rule).mean() > 0.7


def layouts_and_many_workers():
    convolution = nn.Conv2d(3, 4, 3).to(memory_format=torch.channels_last)
    losses = [convolution(torch.randn(8, 3, 5, 5)).square().mean() for _ in range(5)]
    grads = [torch.autograd.grad(loss, list(convolution.parameters())) for loss in losses]
    assert grads[0][0].is_contiguous(memory_format=torch.channels_last)
    expected = torch.stack([torch.cat([g.flatten() for g in each]) for each in grads]).mean(0)
    assert_close(parameters_to_vector(tr.aggregate(grads, 0)), expected)
    assert parameters_to_vector(tr.aggregate(grads)).shape == expected.shape
    if dist.get_rank() == 0:
        rows = torch.randn(400, 30, 8)
        updates = [list(row) for row in rows]
        tracemalloc.start()
        assert_close(torch.stack(tr.aggregate(updates)), rows.mean(0), atol=0.05, rtol=0)
        assert tracemalloc.get_traced_memory()[1] < 30 * 400**2 * 8  # doubles, for each tensor
        tracemalloc.stop()


def hook():
    # Upgraded as the changelog of 0.6.0 says, from HookState(aggregator, group).
    for aggregator in (tr.TrainingMean(0.25), tr.CoordinateMedian()):
        unused = tr.distributed.HookState(aggregator=aggregator)
        assert unused.inliers is None and unused.weights is None
    model = nn.parallel.DistributedDataParallel(nn.Linear(20, 5))
    state = tr.distributed.register_hook(model, 0.25)
    (model(torch.randn(64, 20)).square().mean() * (1e6 if dist.get_rank() == 1 else 1)).backward()
    assert not state.inliers[1] and state.weights[1] == 0 and model.module.bias.grad.norm() < 2


def main():
    estimators()
    aggregation()
    layouts_and_many_workers()
    hook()
