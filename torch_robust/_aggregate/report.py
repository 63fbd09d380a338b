"""What a history tells its user about the workers."""

from operator import itemgetter
from statistics import fmean
from typing import Any

import numpy as np

from torch_robust._aggregate.slots import Id
from torch_robust._backend.gram import upper_median

Report = dict[Id, dict[str, Any]]

# Why a worker loses weight. A history stores each worker's losses in this order.
REASONS = {
    "unusable": "it sends NaN, inf, or malformed updates",
    "far": "its updates are far from the others'",
    "strikes": "some of its updates stand out from their round",
    "record": "over many rounds, it is noisier than the others or shares an offset with a few",
    "copies": "its updates are near-copies of other workers'",
    "repeats": "it sends the same update again",
    "disagrees": "its updates point away from the others'",
    "offset": "it differs from the others in the same way in every round",
}
WORTH_TELLING = 0.05  # of a worker's weight, or of its rounds


def _reason(losses: np.ndarray, habits: np.ndarray, damped: np.ndarray, keys: list[str]) -> str:
    found = [list(REASONS.values())[losses.argmax()]] * bool(losses.sum() > WORTH_TELLING)
    zeros, repeats = habits
    if repeats > WORTH_TELLING and REASONS["repeats"] not in found:
        found.append(REASONS["repeats"])
    if zeros > WORTH_TELLING:
        found.append(f"it sends only zeros in {zeros:.0%} of its rounds")
    if len(keys) > 1 and damped.max() > WORTH_TELLING:
        found.append(f"it is damped in the tensor {keys[damped.argmax()].strip('(,)')}")
    return "; ".join(found)


def report_of(arrays: dict[str, np.ndarray], worker: int, keys: list[str]) -> dict[str, Any]:
    losses, habits, damped = (arrays[name][:, worker] for name in ("losses", "habits", "damped"))
    return {
        "rounds": int(arrays["seen"][worker]),
        "weight": max(1 - float(losses.sum()), 0.0),
        "reason": _reason(losses, habits, damped, keys),
    }


def merged(reports: list[Report]) -> Report:
    """From the histories of several parts of the same updates."""
    found = {}
    for one in reports[0] if reports else ():
        own = sorted((report[one] for report in reports if one in report), key=itemgetter("weight"))
        found[one] = {
            "rounds": max(entry["rounds"] for entry in own),
            "weight": fmean(entry["weight"] for entry in own),
            "reason": next((entry["reason"] for entry in own if entry["reason"]), ""),
        }
    return found


def slighted(inliers: np.ndarray, weights: np.ndarray | None, sizes: np.ndarray) -> np.ndarray:
    """Who was left out, or had under half of the weight that the median worker had for its size."""
    if weights is None or not inliers.any():
        return ~inliers
    shares = weights / np.where(sizes > 0, sizes, np.inf)
    return ~inliers | (shares < upper_median(shares[inliers]) / 2)
