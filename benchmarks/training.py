"""Accuracy of the federated MNIST example under attack, beside ByzFL."""

import math
import signal
import sys
import warnings
from functools import cache, partial
from statistics import fmean
from unittest.mock import patch

import numpy as np
import torch
from common import DEVICE, ROOT, byzfl, caf, run

import torch_robust as tr
from torch_robust._aggregate import consensus
from torch_robust._inputs.options import hostile_rows

sys.path.append(str(ROOT / "examples"))
from federated_mnist import ATTACKS, EPS, load, train

SEEDS, CALM_SEEDS = range(2), range(6)
SHOWN = [
    "none",
    "label-flip",
    "mimic",
    "flip-3",
    "little+noise",
    "ipm-4+own",
    "graded+own",
    "ladder-4",
    "ladder-8",
]
SETTINGS = {
    "uniform labels": {"skew": None},
    "skew 0.1": {"skew": 0.1},
    "2 of 10 hostile": {"team": (10, 2)},
}
HARDEST = ["ipm-4+own", "ladder-4"]
TESTS = {  # each of the rule's tests beside distance, and an attack that it is there for
    "groups": ("group_trust", "graded+own"),
    "novelty": ("novel_trust", "ipm-4+own"),
    "noise": ("quiet_trust", "flip-3"),
    "copies": ("copy_trust", "mimic"),
}
PATIENCE = 3  # seconds of processor time for one call of CAF, which does not always return


def _give_up(*_):
    raise TimeoutError


def _caf(x, eps):
    signal.signal(signal.SIGVTALRM, _give_up)
    signal.setitimer(signal.ITIMER_VIRTUAL, PATIENCE)
    try:
        return caf(x, eps)
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)


def _mixed(x, eps):
    """ByzFL's pipeline, in a basis of the rows' span: the same result, several times sooner."""
    peers, f = byzfl(), hostile_rows(eps, len(x))
    basis, rows = torch.linalg.qr(x.T)
    return basis @ peers.GeometricMedian()(peers.NNM(f)(peers.ARC(f)(rows.T.contiguous())))


WITH, WITHOUT = "with a history", "one round"
COMPARED = {  # each makes the aggregator for one run
    WITH: lambda eps: partial(tr.aggregate, eps=eps, history=tr.History()),
    WITHOUT: lambda eps: partial(tr.aggregate, eps=eps),
    "CAF": lambda eps: partial(_caf, eps=eps),
    "ARC, NNM, geometric median": lambda eps: partial(_mixed, eps=eps),
    "`CenteredClip`": lambda eps: tr.CenteredClip(),
}
digits = cache(load)


def plain(eps):
    return partial(torch.mean, dim=0)


def over_seeds(score, seeds=SEEDS):
    try:
        return fmean(score(seed) for seed in seeds)
    except TimeoutError:
        return math.nan


def final(aggregator, attack, seed, skew=0.3, **setting):
    *_, accuracy = train(digits(DEVICE), aggregator, attack, skew, seed=seed, **setting)
    return accuracy()


def _accuracy(make, attack, seeds=SEEDS, **setting):
    return over_seeds(lambda seed: final(make(EPS), ATTACKS[attack], seed, **setting), seeds)


def cells(values, best=max, digits=3):
    top = round(best(v for v in values if not math.isnan(v)), digits)
    texts = ["no answer" if math.isnan(v) else f"{v:.{digits}f}" for v in values]
    return [f"**{text}**" if text == f"{top:.{digits}f}" else text for text in texts]


def training():
    rows = {a: [_accuracy(make, a) for make in [*COMPARED.values(), plain]] for a in SHOWN}
    rows["worst"] = list(map(min, *rows.values()))
    return ["attack", *COMPARED, "plain average"], [[a, *cells(row)] for a, row in rows.items()]


def training_settings():
    table, calm = [], [COMPARED[WITH], COMPARED[WITHOUT], plain]
    for name, setting in SETTINGS.items():
        worst = [min(_accuracy(make, a, **setting) for a in HARDEST) for make in COMPARED.values()]
        unharmed = " / ".join(f"{_accuracy(m, 'none', CALM_SEEDS, **setting):.3f}" for m in calm)
        table.append([name, *cells(worst), unharmed])
    return ["setting", *COMPARED, "no attacker"], table


def rule_ablation():
    table = []
    for name, (function, attack) in TESTS.items():
        on = [_accuracy(COMPARED[way], attack) for way in (WITH, WITHOUT)]
        with patch.object(consensus, function, lambda table, *_: np.ones(len(table))):
            off = [_accuracy(COMPARED[way], attack) for way in (WITH, WITHOUT)]
        table.append([name, attack, *(f"{a:.3f} / {b:.3f}" for a, b in zip(on, off, strict=True))])
    return ["test", "attack", f"{WITH}: on / off", f"{WITHOUT}: on / off"], table


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # of the attacks, which are meant
    run([training, training_settings, rule_ablation])
