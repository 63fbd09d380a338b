"""Robust statistics for PyTorch: estimates that hold when a fraction of the rows is hostile.

`torch_robust.metrics`, `.distributed`, `.flower`, `.geometric` and `.sklearn` load on first use,
with their dependencies.
"""

from importlib import import_module as _import_module
from types import ModuleType as _ModuleType

from torch_robust import attacks
from torch_robust._accumulate.api import accumulate
from torch_robust._aggregate.api import AggregateFit, ConsensusMean, aggregate, fit_aggregate
from torch_robust._aggregate.history import History
from torch_robust._cellwise.api import CellwiseFit, fit_cellwise
from torch_robust._compat.paths import publish as _publish
from torch_robust._entrywise.api import EntrywiseFit, entrywise_mean, fit_entrywise_mean
from torch_robust._estimators.cov import CovFit, cov, fit_cov
from torch_robust._estimators.mean import MeanFit, fit_mean, mean
from torch_robust._median.interval import median_interval
from torch_robust._median.median import mad, median
from torch_robust._median.smoothed import smoothed_median
from torch_robust._modules.by_columns import CoordinateMedian, EntrywiseMean, TrimmedMean
from torch_robust._modules.by_distances import (
    MultiKrum,
    NearestNeighborMixing,
    TrainingMean,
)
from torch_robust._modules.clipping import AdaptiveClipping, CenteredClip
from torch_robust._modules.estimators import MADCovariance, SmoothedMedianMean
from torch_robust._modules.geometric_median import GeometricMedian
from torch_robust._outliers.api import outliers
from torch_robust._outliers.detector import OutlierDetector
from torch_robust._outliers.mahalanobis import mahalanobis

__version__ = "0.6.0"
__all__ = [
    "AdaptiveClipping",
    "AggregateFit",
    "CellwiseFit",
    "CenteredClip",
    "ConsensusMean",
    "CoordinateMedian",
    "CovFit",
    "EntrywiseFit",
    "EntrywiseMean",
    "GeometricMedian",
    "History",
    "MADCovariance",
    "MeanFit",
    "MultiKrum",
    "NearestNeighborMixing",
    "OutlierDetector",
    "SmoothedMedianMean",
    "TrainingMean",
    "TrimmedMean",
    "accumulate",
    "aggregate",
    "attacks",
    "cov",
    "entrywise_mean",
    "fit_aggregate",
    "fit_cellwise",
    "fit_cov",
    "fit_entrywise_mean",
    "fit_mean",
    "mad",
    "mahalanobis",
    "mean",
    "median",
    "median_interval",
    "outliers",
    "smoothed_median",
]


def __getattr__(name: str) -> _ModuleType:
    if name in ("distributed", "flower", "geometric", "metrics", "sklearn"):
        return _import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


_import_module(f"{__name__}._compat.operators")  # which registers them
_publish(__name__)
