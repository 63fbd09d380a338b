"""A robust covariance and outlier detector for scikit-learn. Needs the `sklearn` extra."""

import hashlib
from numbers import Real
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import ArrayLike

from torch_robust._backend.batching import map_tensors
from torch_robust._backend.shrinkage import shrunk
from torch_robust._filter.report import report_outcome
from torch_robust._filter.search import drawn_shifts
from torch_robust._inputs.options import check_missing
from torch_robust._inputs.tables import column_names
from torch_robust._inputs.tensors import as_tensor, masked_cells
from torch_robust._missing.conditional import expected, holes_of
from torch_robust._missing.coverage import coverage
from torch_robust._missing.operators import fill_cells, has_holes, rows_with_values
from torch_robust._outliers.api import check_level
from torch_robust._outliers.incomplete import cutoff_ratio, solve_incomplete
from torch_robust._outliers.solver import Fit, Options, Solution, solve_any_length

try:
    from sklearn.covariance import EllipticEnvelope, MinCovDet, empirical_covariance
    from sklearn.utils import check_random_state
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ModuleNotFoundError(
        "torch_robust.sklearn needs scikit-learn 1.6 or later; install torch_robust with its "
        "[sklearn] extra"
    ) from error

__all__ = ["RobustEnvelope"]

_MOST_EPS = 0.499  # just under half, which is MinCovDet's default too
_REMEDY = "pass missing='cells' to use incomplete rows, or missing='rows' to leave them out"


class RobustEnvelope(EllipticEnvelope):
    """`OutlierDetector`'s fit, with the arguments and methods of MinCovDet and EllipticEnvelope.

    Args:
        store_precision: whether to keep `precision_`.
        assume_centered: whether the mean is known to be zero.
        support_fraction: the share of the rows that is known to be clean, which is `1 - eps`. By
            default, and at least, it is just over half.
        contamination: the share that `predict` marks of the training rows, and about the share of
            new rows like them, in (0, 0.5]. With "auto" it marks about `level` of new clean rows,
            however many outliers there were.
        random_state: moves the starts of the search. By default they are the same on every call.
        level: the false-alarm rate, where `contamination` is "auto".
        missing: by default NaN and masked cells raise ValueError. With "cells", a row is used and
            scored on the cells that it has, as in `OutlierDetector`. With "rows", an incomplete row
            is left out of the fit, and is an outlier.

    Attributes:
        location_: the robust mean.
        covariance_: the robust covariance. It is shrunk toward its diagonal, and so is invertible.
        precision_: its inverse, or None without `store_precision`.
        support_: which training rows the fit was computed from.
        raw_location_: a copy of `location_`.
        raw_covariance_: the plain covariance of the rows in `support_`.
        raw_support_: a copy of `support_`.
        dist_: the training rows' squared distances, which are minus their `score_samples`.
        offset_: `score_samples` less `decision_function`.

    Example:
        >>> x = np.random.default_rng(0).normal(size=(200, 2))
        >>> RobustEnvelope(contamination="auto").fit(x).predict([[0, 1], [0, 9]])
        array([ 1, -1])

    References:
        Rousseeuw and Van Driessen. *A Fast Algorithm for the Minimum Covariance Determinant
        Estimator.* Technometrics 41(3). The fit uses its C-steps to find a tight half of the rows.
    """

    missing: str | None = None  # older pickles have no such attribute

    def __init__(
        self,
        *,
        store_precision: bool = True,
        assume_centered: bool = False,
        support_fraction: float | None = None,
        contamination: float | str = 0.1,
        random_state: int | np.random.RandomState | None = None,
        level: float = 0.01,
        missing: str | None = None,
    ) -> None:
        super().__init__(
            store_precision=store_precision,
            assume_centered=assume_centered,
            support_fraction=support_fraction,
            contamination=contamination,
            random_state=random_state,
        )
        self.level = level
        self.missing = missing

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.missing is not None
        return tags

    def fit(self, X: ArrayLike, y: object = None) -> Self:
        """Fit the rows of X, `(n, d)`. y is ignored."""
        eps, level, generator = self._options()
        rows = self._validated(X, ensure_min_samples=2)
        shifts = drawn_shifts(generator, torch.device("cpu"))
        options = Options(eps, level, shifts, not self.assume_centered)
        x = as_tensor(rows)
        real = rows_with_values(x, None) if has_holes(x, self.missing) else None
        if real is None:
            solution = solve_any_length(x[None], None, options)
        else:
            solution = solve_incomplete(x[None], real[None], options)
        solution = map_tensors(lambda value: value[0], solution)
        fit = solution.fit
        report_outcome(x if real is None else x.nan_to_num(), real, eps, fit.support, fit.excess)

        self.support_ = fit.support.numpy()
        table, hidden = (x, 0) if real is None else fill_cells(x, fit.support, options.centred)[:2]
        kept = table.numpy()[self.support_]
        self.location_ = np.zeros_like(rows[0]) if self.assume_centered else kept.mean(0)
        self.raw_covariance_ = empirical_covariance(kept, assume_centered=self.assume_centered)
        self.raw_covariance_ += np.asarray(hidden) / len(kept)
        if real is not None:
            empty = coverage(x, fit.support, column_names(X, x.shape[-1])).empty.numpy()
            self.location_[empty] = np.nan
            self.raw_covariance_[empty] = self.raw_covariance_[:, empty] = np.nan
        self.raw_location_, self.raw_support_ = self.location_.copy(), self.support_.copy()
        unbiased = len(kept) / max(len(kept) - (not self.assume_centered), 1)
        self.covariance_ = _shrunk(unbiased * self.raw_covariance_, solution)
        self.precision_ = _inverse(self.covariance_) if self.store_precision else None

        self._widened_precision = _precision(fit)
        self._held_out: dict[bytes, float] = {}
        if self.contamination == "auto":
            self.offset_ = -(float(fit.cutoff) ** 2)
        else:
            used = ~np.isnan(rows).any(1) if real is None else real.numpy()
            self._set_offset(rows[used], np.nan_to_num(solution.squares.numpy()[used]))
        self.dist_ = -self._scores(rows)
        return self

    def reweight_covariance(self, data: ArrayLike) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """MinCovDet's reweighting of the training rows. Scores then come from its plain fit."""
        check_is_fitted(self)
        rows = self._validated(data, reset=False)
        if holes := np.count_nonzero(np.isnan(rows)):
            raise ValueError(f"data must be complete to be reweighted, got {holes} missing cells")
        if getattr(self, "_held_out", None):  # its chi-squared cutoff is for rows inside the fit
            self.dist_ = _squares(rows - self.location_, self._widened_precision)
        reweighted = super().reweight_covariance(rows)
        self._widened_precision, self._held_out = self.get_precision(), {}
        self.dist_ = -self._scores(rows)
        return reweighted

    def _set_offset(self, rows: np.ndarray, held_out: np.ndarray) -> None:
        """With few rows for each column, the fitted ones look much nearer than new ones would.

        No offset could then suit both, so the fitted rows keep their held-out scores.
        """
        share = self.contamination
        self.offset_ = np.percentile(self._scores(rows), 100 * share)
        standard_error = np.sqrt(share * (1 - share) / len(rows))
        if np.mean(-held_out < self.offset_) > share + standard_error:
            self._held_out = dict(zip(map(_digest, rows), held_out.tolist(), strict=True))
            self.offset_ = np.percentile(self._scores(rows), 100 * share)

    def get_precision(self) -> np.ndarray:
        """The inverse of `covariance_`, whether or not it is stored."""
        check_is_fitted(self)
        return _inverse(self.covariance_) if self.precision_ is None else self.precision_

    def _validated(self, X: Any, **options: Any) -> np.ndarray:
        """scikit-learn's checks would read the values under a mask."""
        masked = np.count_nonzero(masked_cells(X))
        if masked and self.missing is None:
            raise ValueError(f"X must have no masked cells, got {masked}; {_REMEDY}")
        values = as_tensor(X).numpy() if masked else X
        rows = validate_data(
            self, values, dtype=np.float64, ensure_all_finite="allow-nan", **options
        )
        if self.missing is None and np.isnan(rows).any():
            raise ValueError(f"Input X contains NaN, in {np.isnan(rows).sum()} cells; {_REMEDY}")
        return rows

    def _distances(self, rows: np.ndarray, precision: np.ndarray) -> np.ndarray:
        """Squared, and with `missing="cells"` over the cells that each row has."""
        if self.missing != "cells":
            return _squares(rows - self.location_, precision)
        precision = _without_empty_columns(precision)
        return _squares(_completed(rows - self.location_, precision), precision)

    def mahalanobis(self, X: ArrayLike) -> np.ndarray:
        """Each row's squared distance from `location_`, under `covariance_`."""
        check_is_fitted(self)
        return self._distances(self._validated(X, reset=False), self.get_precision())

    def score_samples(self, X: ArrayLike) -> np.ndarray:
        """Minus the squared distances by which `predict` judges rows.

        They are `mahalanobis`, but for two things. Columns with ties count as wider, so that a
        category is no outlier. And where the training rows are few for their columns, each is
        scored as if it had been left out, unless `contamination` is "auto".
        """
        check_is_fitted(self)
        return self._scores(self._validated(X, reset=False))

    def score(self, X: ArrayLike, y: ArrayLike | None = None, sample_weight: Any = None) -> float:
        """The accuracy of `predict` on labels y; without them, the mean Gaussian log-likelihood."""
        if y is not None:
            return super().score(X, y, sample_weight)
        if sample_weight is not None:
            raise ValueError("sample_weight needs labels y, got y=None")
        if self.missing != "cells":
            return MinCovDet.score(self, X)
        check_is_fitted(self)
        rows, precision = self._validated(X, reset=False), self.get_precision()
        volumes = _log_volumes(np.isnan(rows - self.location_), _without_empty_columns(precision))
        return -float(np.mean(self._distances(rows, precision) + volumes)) / 2

    def _scores(self, rows: np.ndarray) -> np.ndarray:
        if not hasattr(self, "_widened_precision"):  # 0.2.0 pickled it as `precision_`
            return -_squares(rows - self.location_, self.get_precision())
        squares = self._distances(rows, self._widened_precision)
        if self.missing == "cells":
            cells, columns = (
                torch.from_numpy(~np.isnan(values)).sum(-1).double()
                for values in (rows - self.location_, self.location_)
            )
            with np.errstate(over="ignore"):
                squares = np.nan_to_num(squares * cutoff_ratio(cells, columns, self.level).numpy())
        if self._held_out:
            squares = np.array(list(map(self._held_out.get, map(_digest, rows), squares)))
        return -squares

    def _options(self) -> tuple[float, float, torch.Generator | None]:
        """eps, the level and the generator, once all arguments are checked."""
        for name in ("store_precision", "assume_centered"):
            if not isinstance(value := getattr(self, name), bool | np.bool_):
                raise ValueError(f"{name} must be True or False, got {value!r}")
        share, clean = self.contamination, self.support_fraction
        if share != "auto" and not (isinstance(share, Real) and 0 < float(share) <= 0.5):
            raise ValueError(f"contamination must be 'auto' or in (0, 0.5], got {share!r}")
        if clean is not None and not (isinstance(clean, Real) and 0 < float(clean) <= 1):
            raise ValueError(f"support_fraction must be None or in (0, 1], got {clean!r}")
        check_missing(self.missing)
        generator = None
        if self.random_state is not None:
            seed = check_random_state(self.random_state).randint(2**31)
            generator = torch.Generator().manual_seed(int(seed))
        return min(1 - float(clean or 0), _MOST_EPS), check_level(self.level), generator


def _digest(row: np.ndarray) -> bytes:
    row = np.where(np.isnan(row), np.nan, row + 0.0)  # one pattern of bits for NaN, and for zero
    return hashlib.blake2b(row.tobytes(), digest_size=16).digest()


def _without_empty_columns(matrix: np.ndarray) -> np.ndarray:
    """The NaN of a column that had no values, replaced as for an unrelated one."""
    return np.where(np.isnan(matrix), np.eye(len(matrix)), matrix)


def _completed(offsets: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """With each NaN at its expected value, where it adds nothing to the row's distance."""
    z = torch.tensor(offsets, device="cpu")[None]
    found = expected(
        z.nan_to_num(), holes_of(z.isnan()), torch.tensor(precision, device="cpu")[None]
    )
    return found.rows[0].numpy()


def _log_volumes(missing: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """For each row, the log-determinant of 2 pi times the covariance of the cells that it has."""
    volumes = (~missing).sum(1) * np.log(2 * np.pi) - np.linalg.slogdet(precision)[1]
    matrix = torch.tensor(precision, device="cpu")[None]
    for group in holes_of(torch.tensor(missing, device="cpu")[None]):
        volumes[group.rows[:, 0].numpy()] += matrix[group.pairs].slogdet()[1].numpy()
    return volumes


def _squares(offsets: np.ndarray, precision: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore", invalid="ignore"):
        squares = np.einsum("ij,ij->i", offsets @ precision, offsets)
    # A finite largest value keeps percentiles and differences defined.
    return np.where(np.isfinite(squares), squares.clip(min=0), np.finfo(np.float64).max)


def _shrunk(covariance: np.ndarray, solution: Solution) -> np.ndarray:
    """The detector's covariance before it is widened for ties, from that of its support."""
    matrix = shrunk(
        torch.from_numpy(covariance), float(solution.shrinkage), solution.floor.flatten()
    )
    return float(solution.factor) * matrix.numpy()


def _inverse(covariance: np.ndarray) -> np.ndarray:
    """A pseudo-inverse would ignore the columns that were constant."""
    units = np.outer(*[np.sqrt(np.diag(covariance))] * 2)
    inverse = np.linalg.inv(_without_empty_columns(covariance / units))
    return (inverse + inverse.T) / 2 / units


def _precision(fit: Fit) -> np.ndarray:
    """The detector's metric as a matrix. Its axes are orthogonal, which gives a closed form."""
    axes, scale = fit.axes.numpy(), fit.scale.numpy()
    precision = np.eye(len(scale)) - axes.T * (2 - np.square(axes).sum(1)) @ axes
    return precision / np.outer(scale, scale)
