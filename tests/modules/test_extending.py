"""A new aggregator needs only its rule."""

from contextlib import nullcontext

import pytest
import torch
from helpers import Medoid, close, poisoned
from ranks import on_ranks

import torch_robust as tr
from torch_robust.distributed import register_hook


@pytest.mark.parametrize("hostile", [1, 2])
def test_a_rule_alone_streams_through_aggregate(hostile):
    x = poisoned(9, 30, hostile)
    medoid = torch.cdist(x, x).sum(1).argmin()
    with pytest.warns(match="eps=0.1 looks too low") if hostile > 1 else nullcontext():
        fit = tr.fit_aggregate([{"a": row[:7], "b": row[7:]} for row in x], aggregator=Medoid())
    close(Medoid()(x), x[medoid])
    close(fit.update["b"], x[medoid, 7:])
    assert fit.weights.nonzero().tolist() == [[medoid]]


@on_ranks(1)
def test_a_rule_alone_works_in_the_hook():
    model, x = torch.nn.parallel.DistributedDataParallel(torch.nn.Linear(3, 1)), torch.randn(3)
    state = register_hook(model, aggregator=Medoid())
    model(x).backward()
    close(model.module.weight.grad[0], x)
    assert state.weights.tolist() == [1]


def test_an_overridden_forward_is_never_bypassed():
    class Doubling:
        def forward(self, x):
            return 2 * super().forward(x)

    x = poisoned(9, 30, 2)
    for kind in (tr.MultiKrum, tr.SmoothedMedianMean, tr.TrimmedMean):
        doubled = type("Doubled", (Doubling, kind), {})
        close(tr.aggregate(x, aggregator=doubled(0.25)), 2 * kind(0.25)(x))
