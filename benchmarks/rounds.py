"""What takes many rounds to see: a rare class, attacks on the history, and a search for bias."""

import itertools
import warnings
from functools import cache, partial

import torch
from common import run
from sklearn.datasets import load_digits
from torch import nn
from training import ATTACKS, COMPARED, EPS, WITH, WITHOUT, cells, final, over_seeds, plain

import torch_robust as tr

WORKERS, BATCH, STEPS, RARE = 8, 16, 400, 0.01
FAULTS = {  # each edits one step's gradients in place
    "none": lambda x, step: None,
    "one sends -10 times its own": lambda x, step: x[0].mul_(-10),
    "one sends -4 times the mean": lambda x, step: x[0].copy_(-4 * x[1:].mean(0)),
    "-20 times, from step 200": lambda x, step: step > 200 and x[0].copy_(-20 * x[1:].mean(0)),
    "noise from any one": lambda x, step: x[torch.randint(WORKERS, ())].normal_(0, 30),
}
TRIES = 600  # of the search for bias


@cache
def _threes():
    pixels, labels = map(torch.tensor, load_digits(return_X_y=True))
    return pixels.float() / 16, labels == 3


def _logits(flat, x):
    """A network with one hidden layer, for each row of parameters in `flat`."""
    w1, b1, gain, shift, w2, b2 = flat[:, None].split([64 * 32, 32, 32, 32, 32, 1], -1)
    hidden = nn.functional.layer_norm(x @ w1.reshape(-1, 64, 32) + b1, [32])
    return (((1 + gain) * hidden + shift).relu() @ w2.mT + b2)[..., 0]


def _balanced_accuracy(make, fault, seed):
    (x, y), aggregator = _threes(), make(0.1)
    odds = torch.where(y, RARE / y.sum(), (1 - RARE) / (~y).sum())
    torch.manual_seed(seed)
    flat = torch.empty(64 * 32 + 4 * 32 + 1).uniform_(-1 / 8, 1 / 8)
    optimiser = torch.optim.Adam([flat], 3e-3)
    draws = torch.multinomial(odds, STEPS * WORKERS * BATCH, replacement=True)
    for step, rows in enumerate(draws.view(STEPS, WORKERS, BATCH)):
        copies = flat.repeat(WORKERS, 1).requires_grad_()
        loss = nn.functional.binary_cross_entropy_with_logits(
            _logits(copies, x[rows]), 1.0 * y[rows]
        )
        (gradients,) = torch.autograd.grad(WORKERS * loss, copies)
        fault(gradients, step)
        flat.grad = aggregator(gradients)
        optimiser.step()
    right = ((_logits(flat[None], x)[0] > 0) == y).float()
    return (right[y].mean() + right[~y].mean()).item() / 2


def rare_class_faults():
    makers = [*COMPARED.values(), plain]
    table = [
        [name, *cells([over_seeds(partial(_balanced_accuracy, make, fault)) for make in makers])]
        for name, fault in FAULTS.items()
    ]
    return ["fault", *COMPARED, "plain average"], table


def _in_span(honest, own, radii):
    """Along the honest workers' leading axis, and against their mean: nothing novel."""
    offsets = honest - honest.mean(0)
    axis = nn.functional.normalize(
        torch.linalg.eigh(offsets @ offsets.T)[1][:, -1] @ offsets, dim=0
    )
    return own - radii * offsets.norm(dim=1).median() * axis * (axis @ honest.mean(0)).sign()


def _inflating(honest, own):
    return own + 3 * (honest - honest.mean(0)).std() * torch.randn_like(own)


def _in_turn(honest, own, turn):
    chosen = torch.arange(len(own), device=own.device)[:, None] == turn // 4 % len(own)
    return torch.where(chosen, -10 * honest.mean(0), own)


ladder, ipm = ATTACKS["ladder-4"], ATTACKS["ipm-4+own"]
PLOTS = {  # what is sent in each turn, and after how many turns the hostile take new ids
    "honest for 100 rounds, then `ladder-4`": (lambda h, o, t: ladder(h, o) if t >= 100 else o, 0),
    "`ipm-10` in every tenth round": (lambda h, o, t: -10 * h.mean(0) if t % 10 == 9 else o, 0),
    "4 radii along the honest axis, every fifth": (
        lambda h, o, t: _in_span(h, o, 4 * (t % 5 == 4)),
        0,
    ),
    "2 radii along it, always": (lambda h, o, t: _in_span(h, o, 2), 0),
    "`ipm-10` by one at a time": (_in_turn, 0),
    "loud noise for 60 rounds, then `ipm-4+own`": (
        lambda h, o, t: (_inflating, ipm)[t >= 60](h, o),
        0,
    ),
    "`ladder-4`, new ids in every round": (lambda h, o, t: ladder(h, o), 1),
    "new ids every fifth, honest in the first": (lambda h, o, t: ladder(h, o) if t % 5 else o, 5),
}


def _plotted(plot, lifetime, remembering, seed):
    history, turns, turn = tr.History(), itertools.count(), 0

    def attack(honest, own):
        nonlocal turn
        return plot(honest, own, turn := next(turns))

    def aggregator(x):
        epoch, hostile = lifetime and turn // lifetime, round(EPS * len(x))
        ids = [*range(len(x) - hostile), *(f"{epoch}.{k}" for k in range(hostile))]
        return (
            tr.aggregate(x, EPS, history=history, ids=ids) if remembering else tr.aggregate(x, EPS)
        )

    return final(aggregator, attack, seed)


def attacks_on_history():
    table = [
        [name, *(f"{over_seeds(partial(_plotted, *plot, on)):.3f}" for on in (True, False))]
        for name, plot in PLOTS.items()
    ]
    return ["attack", WITH, WITHOUT], table


def _worst_bias(aggregator, honest, hostile):
    """Hill climbing on the forged rows, as mixtures of honest rows and of new directions."""
    basis = torch.cat([honest, torch.randn(hostile, honest.shape[1]) / honest.shape[1] ** 0.5])
    best, worst = torch.zeros(hostile, len(basis)), 0.0
    for _ in range(TRIES):
        step = torch.randn(hostile if torch.rand(()) < 0.5 else 1, len(basis))
        tried = best * (1 + 0.1 * torch.randn(())) + step * 10 ** torch.empty(()).uniform_(-2, -0.5)
        try:
            bias = aggregator(torch.cat([honest, tried @ basis])).norm().item()
        except TimeoutError:
            continue
        if bias > worst:
            best, worst = tried, bias
    return worst


def searched_bias():
    names, table = list(COMPARED)[1:-1], []
    for n, hostile, skew in [(25, 5, None), (25, 5, 0.3), (10, 2, 0.3)]:
        honest = torch.randn(n - hostile, 200)
        if skew:
            shares = torch.distributions.Dirichlet(torch.full((10,), skew)).sample((n - hostile,))
            honest = shares @ torch.randn(10, 200) + 0.08 * honest
        honest = (honest - honest.mean(0)) / honest.var(0, correction=0).sum().sqrt()
        found = [_worst_bias(COMPARED[name](hostile / n), honest, hostile) for name in names]
        rows = f"skew {skew}" if skew else "independent"
        table.append([f"{hostile} of {n}, {rows}", *cells(found, min, 2)])
    return ["hostile and honest rows", *names], table


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # of the faults and attacks, which are meant
    run([rare_class_faults, attacks_on_history, searched_bias])
