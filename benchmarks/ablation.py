"""The default solver with one step at a time switched off."""

from contextlib import nullcontext
from statistics import geometric_mean
from unittest import mock

import census
import contamination
import faults
import numpy as np
import samples
import torch
from common import cell, run
from tqdm import tqdm

import torch_robust as tr


def _off(name, replacement=lambda frame, kept, *_, **__: kept):
    return mock.patch(f"torch_robust._filter.steps.{name}", replacement)


def _none(values, *_):
    return torch.zeros_like(values[..., 0, :] if values.dim() == 3 else values, dtype=torch.bool)


STEPS = {
    "nothing": nullcontext(),
    "3. heavy tails of lengths": _off("drop_heavy_tail"),
    "4. long rows": _off("drop_long_rows"),
    "5. clusters along directions": _off("drop_clusters_along"),
    "5. strays": _off("drop_strays"),
    "6. columns": _off("drop_in_columns"),
    "7. whitened rows": _off("drop_once_whitened"),
    "8. crowded tails": _off("crowded", _none),
    "8. the smoothed median and MAD": _off("trimmed", _none),
    "9. the check of shape": _off("belief_in_gaussian", lambda *_: 1.0),
}
CASES = ["clean", "sentinel", "noise", "shifted", "relation"]


def _gaussian(task):
    settings = [s for s in contamination.SETTINGS[task] if s.n <= 10000 and s.d <= 300]
    scores = [contamination.score(task, getattr(tr, task), s, range(1)) for s in settings]
    return geometric_mean(worst for *_, worst in scores)


def _widened():
    """Errors of variances, where a tenth of the rows are too wide in three ways."""
    rng = torch.Generator().manual_seed(0)
    along, all_round = torch.randn(20000, 5, generator=rng), torch.randn(500, 200, generator=rng)
    along[:2000, 0] *= 3
    all_round = all_round.sign()  # not Gaussian
    all_round[:50] *= 3
    small = torch.randn(500, 300, generator=rng)
    small[:50, 0] += 15
    small[:, 0] /= 1000
    variances = tr.cov(along)[0, 0], tr.cov(all_round).diag().mean(), tr.cov(small)[0, 0] * 1000**2
    return [abs(variance - 1) for variance in variances]


def ablation():
    table = []
    for label, switch in tqdm(STEPS.items(), "ablation"):
        with switch:
            wrong = census.wrong_shares(census.default, cases=CASES, every=2)
            real = np.array([samples.score("mean", tr.mean, name) for name in samples.names("cov")])
            figures = [
                *(f"{mean:.0f} / {cov:.0f}" for mean, cov in wrong.values()),
                cell(np.exp(np.nanmean(np.log(real[:, [0, 3]]), 0))),
                cell(map(_gaussian, ("mean", "cov"))),
                cell(_widened()),
                f"{faults.poor_and_broken('cov', tr.cov)[0]:.1f}",
            ]
        table.append([label, *figures])
    return ["switched off", *CASES, "real mean", "Gaussian", "widened", "faults"], table


if __name__ == "__main__":
    run([ablation])
