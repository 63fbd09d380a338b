"""A call of every public function and module, each on samples `(batch, n, d)`, for gpu.py."""

from functools import partial

import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

import torch_robust as tr
from torch_robust import attacks

EPS = 0.2


def sample(seed=0):
    """Four rows of each item are far out, so that no rounding can change which rows go."""
    x = torch.randn(2, 60, 5, generator=torch.Generator().manual_seed(seed))
    x[:, :4] += 40 + 10 * torch.arange(4)[:, None]
    return x


def _rows(x):
    return torch.arange(x.shape[-2], device=x.device)


def _holed(x):
    return x.where((_rows(x)[:, None] + _rows(x.mT)) % 17 > 0, torch.nan)


def _detected(x):
    detector = tr.OutlierDetector(EPS).fit(x.detach())
    return detector(x), detector.flag(2 * x)[:, :4]


def _aggregated(x):
    history, updates = tr.History(), [row.split(2) for row in x[0, :16].repeat(1, 8)]
    return [tr.fit_aggregate(updates, 0.3, history=history)[:2] for _ in range(2)]


def _accumulated(x):
    """Through a reentrant checkpoint, whose inner task runs on the device's own thread."""
    torch.manual_seed(0)
    model = nn.Linear(x.shape[-1], 8, bias=False)
    model.weight = nn.Parameter(model.weight.detach().to(x.device, x.dtype))
    handle = tr.accumulate(model, 6, EPS, device="cpu")
    for rows in x[0].detach().requires_grad_().split(10):
        checkpoint(model, rows, use_reentrant=True).square().mean().backward()
    assert handle.distrusted == [0], handle
    return model.weight.grad


def _measured(kind, x):
    metric = getattr(tr.metrics, kind)(EPS).to(x.device)
    metric.update(x[0])
    return metric.compute()


# The manual says that these can be captured in a CUDA graph.
LAYERS = {
    "mean": partial(tr.mean, eps=EPS),
    "cov": partial(tr.cov, eps=EPS, shrinkage="auto"),
    "fit_mean": lambda x: tr.fit_mean(x, EPS, mask=_rows(x) != 9)[:2],
    "fit_cov": lambda x: tr.fit_cov(x, EPS, weights=1 + _rows(x) % 3, empty=0)[:3],
    "SmoothedMedianMean, smooth": tr.SmoothedMedianMean(EPS, method="smooth"),
    "MADCovariance, smooth": tr.MADCovariance(EPS, method="smooth"),
    "median": partial(tr.median, dim=1),
    "mad": partial(tr.mad, dim=1),
    "entrywise_mean": partial(tr.entrywise_mean, dim=1, noise="shared"),
    "fit_entrywise_mean": partial(tr.fit_entrywise_mean, dim=1),
    "CoordinateMedian": tr.CoordinateMedian(),
    "GeometricMedian": tr.GeometricMedian(),
    "AdaptiveClipping": lambda x: tr.AdaptiveClipping(EPS)(x.detach()),
    **{
        name: getattr(tr, name)(EPS)
        for name in (
            "EntrywiseMean",
            "TrimmedMean",
            "TrainingMean",
            "MultiKrum",
            "NearestNeighborMixing",
        )
    },
}
CAPTURED = list(LAYERS)
CALLS = {
    **LAYERS,
    "mean, minimax": lambda x: tr.mean(x[0, :, :2], EPS, method="minimax"),
    "cov, minimax": lambda x: tr.cov(x[0, :, :2], EPS, method="minimax"),
    "mean, by groups": lambda x: tr.mean(x, EPS, method="smooth", index=_rows(x) % 3 // 2),
    "cov, with missing cells": lambda x: tr.cov(_holed(x), EPS, missing="cells"),
    "fit_cellwise": lambda x: tr.fit_cellwise(_holed(x), EPS),
    "median_interval": lambda x: tr.median_interval(x.detach()),
    "smoothed_median": lambda x: tr.smoothed_median(x, x[0, -2:].detach(), 4),
    "outliers": lambda x: tr.outliers(x, EPS)[:, :4],
    "OutlierDetector": _detected,
    "mahalanobis": lambda x: tr.mahalanobis(x, tr.mean(x, EPS), tr.cov(x, EPS)),
    "ConsensusMean": lambda x: tr.ConsensusMean(EPS)(x.detach()),
    "CenteredClip": lambda x: tr.CenteredClip()(x.detach()),
    "aggregate": lambda x: tr.aggregate(x[0], EPS),
    "fit_aggregate, with a History": _aggregated,
    "accumulate": _accumulated,
    **{name: partial(_measured, name) for name in ("RobustMean", "RobustCovariance")},
    **{
        name: lambda x, name=name: getattr(attacks, name)(x[0].detach())
        for name in attacks.__all__
        if name != "search_strength"
    },
    "search_strength": lambda x: attacks.search_strength(
        attacks.little_is_enough, x[0, 4:].detach(), aggregator=tr.CoordinateMedian(), hostile=4
    ),
}
