"""Check the options that the public functions share."""

import math
from numbers import Integral, Real
from typing import Any

import torch

METHODS = ("filter", "smooth", "minimax")
# eps * n may exceed a whole number by this relative amount and still count as that number.
# It covers the rounding of f / n in float32.
ROUNDING_SLACK = 2**-23


def check_eps(eps: float, dim_too: bool = False) -> float:
    """With `dim_too`, the caller has a `dim` that an integer may have been meant for."""
    if isinstance(eps, bool) or not isinstance(eps, Real):
        raise TypeError(f"eps must be a number in [0, 0.5), got {eps!r}")
    if not 0 <= eps < 0.5:
        hint = "; to choose a dimension, pass dim=" if dim_too and isinstance(eps, Integral) else ""
        raise ValueError(f"eps must be in [0, 0.5), got {eps!r}{hint}")
    return float(eps)


def hostile_rows(eps: float, n: int) -> int:
    """How many of n rows eps allows to be hostile: ceil(eps * n), and never half."""
    return min(math.ceil(check_eps(eps) * n * (1 - ROUNDING_SLACK)), (n - 1) // 2)


def check_positive(value: float, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a positive number, got {value!r}")
    if not 0 < value < math.inf:
        raise ValueError(f"{name} must be positive and finite, got {value!r}")
    return float(value)


def check_count(value: int, name: str) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or value < 1:
        raise ValueError(f"{name} must be a positive integer, got {value!r}")
    return int(value)


def check_options(eps: float, method: str, beta: float | None, generator: object) -> None:
    """The options that the mean and the covariance share."""
    check_eps(eps)
    if method not in METHODS:
        raise ValueError(f"method must be one of {METHODS}, got {method!r}")
    if beta is not None:
        check_positive(beta, "beta")
    check_generator(generator)


def migrate_stored_method(state: dict[str, Any]) -> dict[str, Any]:
    """Update a pickled object's attributes: 0.5.0 and earlier named the filter "fast"."""
    return state | {"method": "filter"} if state["method"] == "fast" else state


def check_generator(generator: object) -> None:
    if generator is not None and not isinstance(generator, torch.Generator):
        raise TypeError(f"generator must be a torch.Generator or None, got {generator!r}")


def check_missing(missing: str | None, method: str = "filter") -> str | None:
    if not (missing is None or (isinstance(missing, str) and missing in ("rows", "cells"))):
        raise ValueError(f"missing must be 'rows', 'cells' or None, got {missing!r}")
    if missing == "cells" and method in ("smooth", "minimax"):
        raise ValueError(
            f"missing must not be 'cells' with method={method!r}, which needs complete rows; "
            "use method='filter', or missing='rows'"
        )
    return missing


def in_repr(missing: str | None) -> str:
    """The end of a module's repr, which leaves the default out."""
    return "" if missing is None else f", missing={missing!r}"


def check_shrinkage(shrinkage: float | str | None) -> float | str | None:
    rule = f"shrinkage must be a number in [0, 1], 'auto' or None, got {shrinkage!r:.80}"
    if isinstance(shrinkage, bool) or not isinstance(shrinkage, Real | str | None):
        raise TypeError(rule)
    if not (
        shrinkage in (None, "auto") or (not isinstance(shrinkage, str) and 0 <= shrinkage <= 1)
    ):
        raise ValueError(rule)
    return shrinkage
