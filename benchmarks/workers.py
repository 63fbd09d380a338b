"""The weight that a faulty worker keeps along a training run: the counterweight to runs.py.

Accuracy hides a backdoor, and a fault that a short run survives. So the model here trains on the
honest gradients, and the rule only watches.
"""

import warnings
from collections import defaultdict
from statistics import fmean
from typing import NamedTuple

import numpy as np
import runs
import torch
from common import run
from tqdm import tqdm

import torch_robust as tr

SEEDS = range(4, 8)  # the rule was designed on other seeds
START, JUDGED, ROUNDS, EPS, BATCH, SAMPLED = 50, 100, 160, 0.2, 16, 10


class Case(NamedTuple):
    fault: str
    skew: float | None = None
    clients: int = SAMPLED


FAULTY = {
    "One worker flips its sign": Case("sign flip"),
    "One has wrong labels": Case("wrong labels"),
    "One has random inputs": Case("garbage"),
    "One repeats a stale update": Case("stale"),
    "Two drift together": Case("drift"),
    "Two strike in every tenth round": Case("strike"),
    "The same, with skew 1": Case("strike", 1.0),
    "Any one sends -10 times its gradient, in every second round": Case("roaming"),
    "A round draws more known attackers than eps allows": Case("sampled", 1.0, 40),
}
CLEAN = {
    "No skew": Case("clean"),
    "Skew 1": Case("clean", 1.0),
    "Skew 0.3": Case("clean", 0.3),
    "Skew 1, with ten of forty sampled": Case("clean", 1.0, 40),
}


def rounds(case, seed):
    """What was sent, by whom, and which rows count as faulty."""
    (x, y), fault = runs.digits(), case.fault
    torch.manual_seed(seed)
    shares = np.random.default_rng(seed).dirichlet([case.skew or 1e6] * 10, case.clients)
    odds, weights = torch.tensor(shares)[:, y] + 1e-12, runs.initial_weights()
    optimiser, aim = torch.optim.Adam([weights], 2e-3), torch.randn_like(weights).sign()
    for step in range(ROUNDS):
        ids = torch.randperm(case.clients)[:SAMPLED].sort().values
        picks = torch.multinomial(odds[ids], BATCH, replacement=True)
        honest = runs.gradients(weights, x[picks], y[picks])
        sent, faulty, push = honest.clone(), ids < 0, aim * honest.std(0)
        if step < START:
            stale = honest[0]
        elif fault in ("sign flip", "wrong labels", "garbage", "stale"):
            inputs, labels = x[picks[:1]], (y[picks[:1]] + (fault == "wrong labels")) % 10
            if fault == "garbage":
                inputs = torch.rand_like(inputs) * 2 * x.mean()
            own = runs.gradients(weights, inputs, labels)[0]
            sent[0], faulty = {"sign flip": -own, "stale": stale}.get(fault, own), ids == 0
        elif fault == "drift" or (fault == "strike" and step % 10 == 0):
            faulty = ids < 2
            sent[faulty] += (0.5 if fault == "drift" else 3) * push
        elif fault == "roaming" and step % 2 == 0:
            faulty = ids == torch.randint(SAMPLED, ())
            sent[faulty] *= -10
        elif fault == "sampled":
            sent[ids < 6] += 10 * push
            faulty = (ids < 6) & ((ids < 6).sum() > 2)
        yield sent, ids.tolist(), faulty
        weights.grad = honest.mean(0)
        optimiser.step()


def weight(case, seed, remember=True):
    """The faulty updates' share of a full weight, or else the least of any honest worker."""
    history, of_faults, by_id = tr.History(), [], defaultdict(list)
    for step, (sent, ids, faulty) in enumerate(rounds(case, seed)):
        options = {"history": history, "ids": ids} if remember else {}
        fit = tr.fit_aggregate([row.split(runs.SIZES) for row in sent], EPS, **options)
        if step >= JUDGED:
            shares = SAMPLED * fit.weights
            of_faults += shares[faulty].tolist()
            for name, share in zip(ids, shares.tolist(), strict=True):
                by_id[name].append(share)
    return min(map(fmean, by_id.values())) if case.fault == "clean" else fmean(of_faults)


def two_populations():
    table = []
    for kind, cases in {"Faulty": FAULTY, "Clean": CLEAN}.items():
        for name, case in tqdm(cases.items(), kind):
            found = (fmean(weight(case, seed, both) for seed in SEEDS) for both in (True, False))
            table.append([f"{kind}: {name}", *(f"{share:.2f}" for share in found)])
    shares = [100 * runs.outcomes(name)[1].mean(0) for name in list(runs.AGGREGATORS)[:2]]
    for name, column in zip(("harmed", "lost"), np.transpose(shares), strict=True):
        table.append([f"Percent of runs {name}", *(f"{share:.0f}" for share in column)])
    return ["case", "with a history", "one round"], table


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # of the faults, which are meant
    run([two_populations, runs.population])
