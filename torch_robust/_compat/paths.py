"""Keep pickles independent of the package's files.

A pickle names the `__module__` of each class and function in it. Ours give their public path, so
files may move freely. Releases up to 0.4.0 gave the file, and the table keeps those paths alive.
"""

import inspect
import sys
from itertools import accumulate
from types import ModuleType
from typing import Any

import torch

# For each public package, the private paths that a pickle may hold, and the names under them.
# Only ever add to it. Methods that a private base class hands down are known by that class.
STORED_PATHS = {
    "torch_robust": {
        "_aggregate": "AggregateFit aggregate fit_aggregate",
        "_aggregate.api": "aggregate fit_aggregate",
        "_aggregate.history": "History",
        "_cellwise": "CellwiseFit fit_cellwise",
        "_core.order": "mad median",
        "_core.smoothing": "smoothed_median",
        "_cov": "CovFit cov fit_cov",
        "_mean": "MeanFit fit_mean mean",
        "_mean.entrywise": "EntrywiseFit entrywise_mean fit_entrywise_mean",
        "_modules": "AdaptiveClipping CoordinateMedian GeometricMedian MADCovariance MultiKrum "
        "NearestNeighborMixing SmoothedMedianMean TrainingMean TrimmedMean "
        "Coordinatewise Mixing Robust Weighting",
        "_modules.adaptive_clipping": "AdaptiveClipping",
        "_modules.base": "Coordinatewise Mixing Robust Weighting",
        "_modules.centered_clip": "CenteredClip",
        "_modules.consensus_mean": "ConsensusMean",
        "_modules.coordinate_median": "CoordinateMedian",
        "_modules.entrywise_mean": "EntrywiseMean",
        "_modules.geometric_median": "GeometricMedian",
        "_modules.mad_covariance": "MADCovariance",
        "_modules.multi_krum": "MultiKrum",
        "_modules.nearest_neighbor_mixing": "NearestNeighborMixing",
        "_modules.outlier_detector": "OutlierDetector",
        "_modules.smoothed_median_mean": "SmoothedMedianMean",
        "_modules.training_mean": "TrainingMean",
        "_modules.trimmed_mean": "TrimmedMean",
        "_order": "mad median",
        "_outliers": "mahalanobis outliers",
        "_outliers.flags": "outliers",
        "_outliers.mahalanobis": "mahalanobis",
        "_smoothing": "smoothed_median",
    },
    "torch_robust.distributed": {
        "_ddp": "_restore_hook aggregate_hook",
        "_samples": "cov fit_cov fit_mean mean",
        "_state": "HookState",
    },
    "torch_robust.flower": {"_replies": "Sent"},
}
# `torch.load(weights_only=True)` imports nothing, and looks a path up among the classes that the
# user allowed. It applies these renamings first, so allowing one of ours covers its old paths too.
_RENAMINGS: dict[tuple[str, str], tuple[str, str]] = torch._utils.NAME_MAPPING


def publish(package: str, *stored: Any) -> None:
    """Call it last in a public `package`, with the private objects of it that pickles hold."""
    namespace = vars(sys.modules[package])
    exported = [namespace[name] for name in namespace["__all__"] if callable(namespace[name])]
    bases = [base for kind in exported if inspect.isclass(kind) for base in kind.__mro__]
    objects = {value.__name__: value for value in (*bases, *exported, *stored)}
    for value in (*exported, *stored):
        for part in (*_methods(value), value):
            part.__module__ = package
    for path, names in STORED_PATHS[package].items():
        module = _module_at(f"{package}.{path}")
        for name in names.split():
            setattr(module, name, objects[name])
            _RENAMINGS[module.__name__, name] = objects[name].__module__, name


def _methods(value: Any) -> list[Any]:
    """Those that a class defines itself."""
    members = vars(value).values() if inspect.isclass(value) else ()
    return [m for m in members if inspect.isfunction(m) and m.__module__ == value.__module__]


def _module_at(path: str) -> ModuleType:
    """The module of that name, or an empty one where the file is gone."""
    for name in accumulate(path.split("."), "{}.{}".format):
        module = sys.modules.setdefault(name, ModuleType(name))
    return module
