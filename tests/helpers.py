"""Samples and references that several test files use."""

import functools
import importlib
import math
import subprocess
import sys
import warnings
from pathlib import Path

import pytest
import torch

import torch_robust as tr
from torch_robust._modules.base import Weighting
from torch_robust._modules.distances import pair_distances

ROOT = Path(__file__).parent.parent
BAD_VALUES = [math.nan, math.inf, -math.inf, 3e38, -3e38, 1e20, 1e6]
# Raised inside torch while it compiles or scripts.
compiles = pytest.mark.filterwarnings(
    "ignore::DeprecationWarning:torch",
    "ignore:Skipping serialization:UserWarning",
    "ignore:`torch.jit.script` is not supported:FutureWarning:torch",
)


@functools.cache
def get_geometric_import_error():
    """The error from importing PyTorch Geometric itself, as text, or None if it imports."""
    try:
        with warnings.catch_warnings(action="ignore"):
            importlib.import_module("torch_geometric")
    except Exception as error:
        return f"PyTorch Geometric does not import: {error!r}"
    return None


def is_importable(path):
    """Whether a public path, such as "geometric.SmoothAggregation", has its dependencies."""
    return path.partition(".")[0] != "geometric" or get_geometric_import_error() is None


def poisoned(n, d, hostile, shift=100.0, dtype=torch.float32):
    """Standard normal rows, of which the first `hostile` are shifted."""
    x = torch.randn(n, d, dtype=dtype)
    x[:hostile] += shift
    return x


def tail_attack(n, d, eps, to):
    """Move the lowest rows along the first axis to `to`, which barely changes the variance."""
    x = torch.randn(n, d)
    x[x[:, 0].argsort()[: int(eps * n)], 0] = to
    return x


def off_axis(x):
    """Reflect the first axis onto the diagonal."""
    normal = torch.eye(1, x.shape[-1])[0] - x.shape[-1] ** -0.5
    return x - 2 * (x @ normal)[..., None] * normal / (normal @ normal)


def falls_short(*values, reason):
    """A case that the code is known to fail, and that fails the suite once it passes."""
    return pytest.param(*values, marks=pytest.mark.xfail(strict=True, reason=reason))


def along_a_column(x):
    return x


either_way = pytest.mark.parametrize("turn", [off_axis, along_a_column])


def array(x):
    return x.numpy(force=True)


def close(actual, expected, **tolerances):
    expected = torch.as_tensor(expected).to(actual)
    torch.testing.assert_close(actual, expected, **tolerances)


def aggregators(eps):
    """Every module from `(*batch, n, d)` to `(*batch, d)`, by name."""
    return {
        "mean": tr.SmoothedMedianMean(eps),
        "training": tr.TrainingMean(eps),
        "median": tr.CoordinateMedian(),
        "trimmed": tr.TrimmedMean(eps),
        "geometric": tr.GeometricMedian(),
        "krum": tr.MultiKrum(eps),
        "mixed": torch.nn.Sequential(tr.NearestNeighborMixing(eps), tr.TrainingMean(eps)),
        "clipped": torch.nn.Sequential(
            tr.AdaptiveClipping(eps), tr.NearestNeighborMixing(eps), tr.TrimmedMean(eps)
        ),
    }


class Medoid(Weighting):
    """An aggregator that the package has never heard of."""

    def _rule(self, rows, hostile, columns):
        totals = pair_distances(rows, hostile)[0].sqrt().sum(-1)
        return torch.nn.functional.one_hot(totals.argmin(-1), totals.shape[-1]).to(totals)


def spectral_error(estimate, truth):
    return torch.linalg.matrix_norm(estimate - truth, 2)


def run_example(script, *options, launcher=()):
    command = [sys.executable, *launcher, ROOT / "examples" / script, *options]
    done = subprocess.run(command, capture_output=True, text=True, timeout=400)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


# For rare, large and honest updates, which the default cannot tell from faults.
either_choice = pytest.mark.parametrize(
    "choice", ["honest", falls_short("auto", reason="at half of eps or less they pass for faults")]
)
