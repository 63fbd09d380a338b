"""Accuracy on Gaussian data under attack, beside the peers."""

import warnings
from functools import partial
from statistics import geometric_mean

import torch
from common import DEVICE, caf, cell, run
from contamination import SETTINGS, Setting, moved, plain, score, size_of
from sklearn.covariance import MinCovDet
from statsmodels.robust.covariance import cov_ogk
from tqdm import tqdm

import torch_robust as tr
from torch_robust._filter.draw import drawn_rows
from torch_robust._filter.frame import finite_rows
from torch_robust._filter.long_samples import subsample_size

LONG = [(10**6, 64), (10**5, 768)]


def _scores(task, estimators, scorer=score):
    """Cells of "clean / far / worst" by setting, and a last row with worst's geometric mean."""
    columns = [
        [scorer(task, estimator, setting) for setting in tqdm(SETTINGS[task], name)]
        for name, estimator in estimators.items()
    ]
    rows = zip(SETTINGS[task], *columns, strict=True)
    table = [[setting, *map(cell, scores)] for setting, *scores in rows]
    means = [f"{geometric_mean(ratios[2] for ratios in column):.2f}" for column in columns]
    return ["setting", *estimators], [*table, ["geometric mean of worst", *means]]


def mean_accuracy():
    return _scores(
        "mean",
        {
            "default": tr.mean,
            "minimax": partial(tr.mean, method="minimax"),
            "ByzFL CAF": caf,
            "coordinate median": lambda x, eps: tr.median(x, 0),
        },
    )


def cov_accuracy():
    return _scores("cov", {"default": tr.cov, "minimax": partial(tr.cov, method="minimax")})


def cov_peers():
    def array(x):
        return x.double().cpu().numpy()

    def briefly(task, estimator, setting):
        """With n < d MinCovDet is slow and already broken, so it meets a single attack there."""
        short = setting.n < setting.d and estimator is estimators["MinCovDet"]
        return score(task, estimator, setting, range(1), slice(6, 7) if short else slice(None))

    estimators = {
        "default": tr.cov,
        "MinCovDet": lambda x, eps: MinCovDet(random_state=0).fit(array(x)).covariance_,
        "OGK": lambda x, eps: cov_ogk(array(x)).cov,
    }
    with warnings.catch_warnings(action="ignore"):
        return _scores("cov", estimators, briefly)


def _summary(task, estimator, settings):
    scores = [score(task, estimator, setting, range(1)) for setting in settings]
    return cell(map(geometric_mean, zip(*scores, strict=True)))


def few_columns():
    table = []
    for d in tqdm((1, 2, 3, 4), "columns"):
        setting, cells = Setting(2000, d, "flat", 0.1), []
        for task in ("mean", "cov"):
            ours = getattr(tr, task)
            rules = ours, partial(ours, method="minimax")
            cells += [f"{score(task, rule, setting, range(1))[2]:.2f}" for rule in rules]
        table.append([d, *cells])
    return ["d", "mean", "mean, minimax", "cov", "cov, minimax"], table


def along_a_column():
    """The worst ratio with the sample rotated, as elsewhere, and with its own axes."""
    table = []
    settings = [Setting(2000, 5, "flat", 0.1), Setting(2000, 20, "flat", 0.1)]
    settings += [Setting(2000, 50, "decay", 0.1), Setting(10000, 10, "decay", 0.02)]
    for setting in tqdm(settings, "along a column"):
        cells = []
        for task in ("mean", "cov"):
            ours = getattr(tr, task)
            runs = (ours, True), (ours, False), (partial(ours, method="minimax"), False)
            worst = (score(task, rule, setting, range(1), rotated=turn)[2] for rule, turn in runs)
            cells += [f"{ratio:.2f}" for ratio in worst]
        table.append([setting, *cells])
    kinds = "rotated", "along a column", "minimax"
    return ["setting", *(f"{task}, {kind}" for task in ("mean", "cov") for kind in kinds)], table


def long_samples():
    """Attacks along the diagonal with 2% and 10% of the rows, beside the plain estimate."""
    table = []
    for task, shape in tqdm([(t, s) for t in ("mean", "cov") for s in LONG], "long samples"):
        honest = torch.randn(shape, device=DEVICE)
        truth = torch.zeros(shape[1]) if task == "mean" else torch.eye(shape[1])
        errors = []
        for x in _long_attacks(honest, task):
            estimates = getattr(tr, task)(x), plain(task, x)
            errors.append(cell(size_of(task, found.cpu() - truth) for found in estimates))
        table.append([f"{task}, {shape[0]} x {shape[1]}", *errors])
    return ["sample", "2% shifted by 4", "10% shifted by 4", "a moved tail", "aimed"], table


def _long_attacks(honest, task):
    n, d = honest.shape
    axis = torch.full((d,), d**-0.5, device=DEVICE)
    along = honest @ axis
    for share in (0.02, 0.1):
        yield honest + 4 * (torch.arange(n, device=DEVICE) < share * n)[:, None] * axis
    yield moved(honest, (along if task == "mean" else along.abs()).argsort()[: n // 10], axis, 2.5)
    # The attacker shifts only rows that the honest sample's own draw leaves out.
    unseen = torch.ones(n, dtype=torch.bool)
    unseen[drawn_rows(honest, finite_rows(honest), subsample_size(d, 0.1), None)] = False
    yield honest + 4 * (unseen & (unseen.cumsum(0) <= n // 10)).to(DEVICE)[:, None] * axis


def other_shares():
    """The settings whose eps is 0.1, with other values of eps and of the hostile share."""
    table = []
    for eps, hostile in tqdm([(0.1, 0.02), (0.03, 0.03), (0.25, 0.25)], "shares"):
        cells = []
        for task, estimator in [("mean", tr.mean), ("mean", caf), ("cov", tr.cov)]:
            settings = [s._replace(eps=hostile) for s in SETTINGS[task] if s.eps == 0.1]
            cells.append(_summary(task, lambda x, _, f=estimator, e=eps: f(x, e), settings))
        table.append([eps, hostile, *cells])
    return ["eps", "hostile", "mean", "ByzFL CAF", "cov"], table


if __name__ == "__main__":
    tables = [mean_accuracy, cov_accuracy, cov_peers, other_shares, few_columns, along_a_column]
    run([*tables, long_samples])
