"""The weight that one faulty worker of eight keeps, while two pretrained models are fine-tuned.

It downloads the models by name. As in workers.py they train on the honest gradients, and the rule
only watches. The text is lines of four libraries' docstrings, labelled by their library.
"""

import importlib
import inspect
import warnings

import torch
import transformers
from common import run
from torch import nn
from tqdm import trange

import torch_robust as tr

LIBRARIES = ["scipy.stats", "torch.nn", "pandas", "sklearn.metrics"]
WORKERS, EPS, ROUNDS, TOKENS, RANK = 8, 0.25, 50, 16, 8
FAULTS = ["random tokens", "wrong labels", "sign flip"]


def text(tokenizer):
    """Rows of TOKENS tokens in a random order, and their libraries."""
    rows = {}
    for label, name in enumerate(LIBRARIES):
        members = inspect.getmembers(importlib.import_module(name))
        lines = [line for _, member in members for line in str(member.__doc__).splitlines()]
        prose = [line.strip() for line in lines if sum(map(str.isalpha, line)) > 55]
        for ids in tokenizer(prose).input_ids:
            if len(ids) >= TOKENS:
                rows[tuple(ids[:TOKENS])] = label
    return torch.tensor(list(rows)), torch.tensor(list(rows.values()))


def adapted(model, widths):
    """Freeze the model, and add a low-rank branch to each layer that `widths` names."""
    branches = nn.ModuleList()
    for name, layer in model.requires_grad_(False).named_modules():
        if (kind := name.rpartition(".")[2]) in widths:
            inputs, outputs = widths[kind]
            down, up = nn.Linear(inputs, RANK, bias=False), nn.Linear(RANK, outputs, bias=False)
            nn.init.zeros_(up.weight)
            branches.append(branch := nn.Sequential(down, up))
            layer.register_forward_hook(lambda _, x, y, branch=branch: y + branch(x[0]))
    return list(branches.parameters())


def classifier(name):
    model, head = transformers.AutoModel.from_pretrained(name), nn.Linear(384, len(LIBRARIES))
    trained = [*adapted(model, {"query": (384, 384), "value": (384, 384)}), *head.parameters()]

    def loss(x, y, wrong=False):
        logits = head(model(x).last_hidden_state.mean(1))
        return nn.functional.cross_entropy(logits, (y + wrong) % len(LIBRARIES))

    return loss, trained, torch.optim.Adam(trained, 1e-3), 8


def language_model(name):
    model = transformers.AutoModelForCausalLM.from_pretrained(name)
    trained = adapted(model, {"c_attn": (768, 3 * 768)})

    def loss(x, y, wrong=False):
        following = (x.roll(1, 0) if wrong else x)[:, 1:]
        return nn.functional.cross_entropy(
            model(x[:, :-1]).logits.flatten(0, 1), following.flatten()
        )

    return loss, trained, torch.optim.SGD(trained, 0.02, momentum=0.9), 4


MODELS = {
    "sentence-transformers/all-MiniLM-L6-v2": classifier,
    "distilbert/distilgpt2": language_model,
}


def rounds(name):
    """The honest gradients, and what worker 0 would send in each case."""
    tokenizer = transformers.AutoTokenizer.from_pretrained(name)
    (x, y), (loss, trained, optimiser, batch) = text(tokenizer), MODELS[name](name)
    for _ in trange(ROUNDS, desc=name):
        picks = torch.randint(len(x), (WORKERS, batch))
        honest = [torch.autograd.grad(loss(x[rows], y[rows]), trained) for rows in picks]
        own, labels = x[picks[0]], y[picks[0]]
        garbage = torch.randint_like(own, tokenizer.vocab_size)
        yield (
            honest,
            {
                "none": honest[0],
                "random tokens": torch.autograd.grad(loss(garbage, labels), trained),
                "wrong labels": torch.autograd.grad(loss(own, labels, wrong=True), trained),
                "sign flip": [-gradient for gradient in honest[0]],
            },
        )
        for parameter, *gradients in zip(trained, *honest, strict=True):
            parameter.grad = torch.stack(gradients).mean(0)
        optimiser.step()


def shares(recorded, fault):
    """Each worker's share of a full weight, over the last ten rounds."""
    history = tr.History()
    weights = [
        tr.fit_aggregate([sent[fault], *honest[1:]], EPS, history=history).weights
        for honest, sent in recorded
    ]
    return WORKERS * torch.stack(weights[-10:]).mean(0)


def lora():
    table = []
    for name in MODELS:
        recorded = list(rounds(name))
        clean, *faulty = (shares(recorded, fault) for fault in ("none", *FAULTS))
        honest = torch.cat([clean, *(each[1:] for each in faulty)]).min()
        table.append([name.split("/")[1], *(f"{each[0]:.2f}" for each in faulty), f"{honest:.2f}"])
    return ["model", *FAULTS, "the honest worker who gets least"], table


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # of the faults, which are meant
    run([lora])
