"""Record a release's interface and stored files, for `test_released.py` to hold later code to.

    PYTHONPATH=<that release's checkout>:tests python tests/released/record.py tests/released/<name>

It writes the files that the folder lacks, or those named after it. Write `program.py` yourself.
"""

import copy
import inspect
import io
import json
import pickle
import sys
import tempfile
import types
import zipfile
from pathlib import Path
from unittest import mock

import numpy as np
import torch
import torch.distributed as dist
from helpers import is_importable
from torch import nn

import torch_robust as tr

SUBMODULES = ("attacks", "distributed", "flower", "geometric", "metrics", "sklearn")


def parameters(function):
    """A list of [name, kind, default]; the default is None where there is none."""
    found = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in found]


def public():
    """Each public function and class, and each class's methods that are ours, by path."""
    found, parts = (
        {},
        [(f"{name}.", getattr(tr, name)) for name in SUBMODULES if is_importable(name)],
    )
    for prefix, module in [("", tr), *parts]:
        for name in sorted(set(module.__all__) - set(SUBMODULES)):
            found[prefix + name] = value = getattr(module, name)
            for key, method in inspect.getmembers(value, inspect.isfunction):
                if not key.startswith("_") and method.__module__.startswith("torch_robust"):
                    found[f"{prefix}{name}.{key}"] = method
    return found


def interface():
    return {path: parameters(value) for path, value in public().items()}


def schemas():
    found = torch._C._jit_get_all_schemas()
    return {s.name: str(s) for s in sorted(found, key=str) if s.name.startswith("torch_robust::")}


def sample():
    """A plain bulk after four gross outliers, so that any sound solver keeps the same rows."""
    x = torch.randn(40, 3, generator=torch.Generator().manual_seed(0))
    x[:4] += 100
    return x


def stored():
    """Objects that users store, beside the rows that they saw and the results that they gave."""
    x = sample()
    options = {"beta": 12.0, "generator": torch.Generator().manual_seed(1)}
    modules = [
        tr.SmoothedMedianMean(0.2, **options),
        tr.MADCovariance(0.2, assume_centered=True, **options),
        tr.CoordinateMedian(),
        tr.GeometricMedian(),
        *(make(0.2) for make in (tr.TrainingMean, tr.TrimmedMean, tr.MultiKrum)),
        *(make(0.2) for make in (tr.NearestNeighborMixing, tr.AdaptiveClipping)),
        tr.ConsensusMean(0.2),
        tr.EntrywiseMean(0.2),
        tr.OutlierDetector(0.2, level=0.05).fit(x),
    ]
    metrics = [tr.metrics.RobustMean(0.2), tr.metrics.RobustCovariance(0.2, max_rows=30)]
    for metric in metrics:
        metric.update(x[:25])
        metric.update(x[25:])
    fits = [tr.fit_mean(x, 0.2), tr.fit_cov(x, 0.2), tr.fit_aggregate(x, 0.2)]
    objects = {type(item).__name__: item for item in (*modules, *metrics, *fits)}
    plain = {
        "x": x,
        "results": {type(m).__name__: copy.deepcopy(m)(x) for m in modules}
        | {type(m).__name__: m.clone().compute() for m in metrics}
        | {type(fit).__name__: fit._asdict() for fit in fits},
        "states": {type(m).__name__: m.state_dict() for m in (*modules, *metrics)},
        "reprs": {type(m).__name__: repr(m) for m in modules},
    }
    return objects, plain


class Calls(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x):
        return self.function(x)


def exportable():
    """Each module that exports, and a call of each function that has an operator."""
    generator, real = torch.Generator().manual_seed(1), torch.arange(40) < 38
    modules = [tr.SmoothedMedianMean(0.1), tr.MADCovariance(0.1), tr.CoordinateMedian()]
    modules += [tr.OutlierDetector(0.1).fit(sample()), tr.EntrywiseMean(0.1)]
    calls = {
        "mad": lambda x: tr.mad(x, 0),
        "smoothed_median": lambda x: tr.smoothed_median(x, torch.eye(3), 4.0),
        "outliers": lambda x: tr.outliers(x, 0.1, level=1e-5),
        "fit_mean": lambda x: tr.fit_mean(x, 0.1, mask=real, beta=9.0, generator=generator)[:2],
        "fit_cov": lambda x: tr.fit_cov(x, 0.1, mask=real, beta=9.0, generator=generator)[:3],
    }
    return {type(m).__name__: m for m in modules} | {k: Calls(f) for k, f in calls.items()}


def write_exported(path, modules):
    """A zip of saved programs, and of their results as `results.pt`."""
    files = {"results.pt": io.BytesIO()}
    torch.save({name: module(sample()) for name, module in modules.items()}, files["results.pt"])
    for name, module in modules.items():
        program = torch.export.export(module, (sample(),))
        for part in program.graph_module.modules():
            for node in part.graph.nodes:
                node.meta.pop("stack_trace", None)  # it holds the paths of the machine
        torch.export.save(program, files.setdefault(f"{name}.pt2", io.BytesIO()))
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content.getvalue())


def _hooked_rank(rank, folder):
    """Rank 2 of four is faulty in each of three steps."""
    dist.init_process_group("gloo", f"file://{folder}/store", world_size=4, rank=rank)
    torch.manual_seed(rank)
    model = nn.parallel.DistributedDataParallel(nn.Linear(20, 5))
    state = tr.distributed.register_hook(model, 0.25, buffers=True, exempt=["bias"])
    for _ in range(3):
        model.zero_grad()
        (model(torch.randn(8, 20)).square().mean() * (1e6 if rank == 2 else 1)).backward()
    if rank == 0:
        Path(folder, "state").write_bytes(pickle.dumps(state))
    dist.barrier()


def integrations():
    """Pickles, each of which needs its library, and what the envelope said of the sample."""
    with tempfile.TemporaryDirectory() as folder:
        torch.multiprocessing.spawn(_hooked_rank, (folder,), 4)
        state = Path(folder, "state").read_bytes()
    x = sample().double().numpy()
    envelope = tr.sklearn.RobustEnvelope(support_fraction=0.8, contamination="auto").fit(x)
    said = {name: getattr(envelope, name)(x) for name in ("predict", "decision_function")}
    said |= {name: value for name, value in vars(envelope).items() if name.endswith("_")}
    strategy = tr.flower.RobustStrategy(0.2, max_examples=50, min_train_nodes=5)
    strategy.distrusted[1] = [7]
    return {
        "HookState": state,
        "RobustEnvelope": pickle.dumps(envelope),
        "RobustStrategy": pickle.dumps(strategy),
        "said": {name: np.asarray(value).tolist() for name, value in said.items()},
    }


def remembered():
    """A history after three rounds, the next round, and the update that it then gave."""
    history, rounds = (
        tr.History(),
        torch.randn(4, 8, 50, generator=torch.Generator().manual_seed(0)),
    )
    rounds[:, 0] *= 1e3
    for rows in rounds[:3]:
        tr.aggregate(rows, history=history)
    update = tr.aggregate(rounds[3], history=copy.deepcopy(history))
    return {"object": history, "state": history.state_dict(), "rows": rounds[3], "update": update}


def site_updates(sizes):
    """A round of eight sites, with two tensors each; `sizes` scales the updates of some."""
    rows = torch.randn(8, 200) * torch.tensor([sizes.get(site, 1.0) for site in range(8)])[:, None]
    return [{"w": row[:150], "b": row[150:]} for row in rows]


def long_run():
    """A history in which site "a" was always far out, and each of the others now and then."""
    torch.manual_seed(0)
    history = tr.History()
    for step in range(70):
        updates = site_updates({0: 20.0, 1 + step % 7: 6.0})
        tr.aggregate(updates, history=history, ids=list("abcdefgh"))
    hook = pickle.loads(integrations()["HookState"])
    return {"object": history, "state": history.state_dict(), "hook": hook.state_dict()}


def run_accumulation_step(model):
    """Four micro-batches, of which the second has a gradient 10^6 times too large."""
    model.zero_grad()
    for index, rows in enumerate(torch.randn(4, 16, 20)):
        (model(rows).square().mean() * (1e6 if index == 1 else 1)).backward()


def record_accumulation():
    """The state dict of `accumulate`'s handle after three steps."""
    torch.manual_seed(0)
    handle = tr.accumulate(model := nn.Linear(20, 5), micro_batches=4, eps=0.25)
    for _ in range(3):
        run_accumulation_step(model)
    return handle.state_dict()


def _after(instance, method, *args):
    getattr(instance, method)(*args)
    return instance


def _used_history():
    tr.aggregate(sample(), history=(history := tr.History()))
    return history


def _used_strategy():
    from flwr.app import ArrayRecord, ConfigRecord
    from flwr.supercore.task_identity import TaskIdentity

    grid = types.SimpleNamespace(get_node_ids=lambda: range(4))
    with mock.patch.multiple(TaskIdentity, _task_id=1, _run_id=1, _node_id=1):
        start = 1, ArrayRecord([np.zeros(3)]), ConfigRecord(), grid
        return _after(tr.flower.RobustStrategy(), "configure_train", *start)


def _hooked_model():
    model = nn.parallel.DistributedDataParallel(nn.Linear(3, 1))
    state = tr.distributed.register_hook(model)
    model(sample()).sum().backward()
    return state, model


# How to get an instance that has been used, where use adds to it or it needs arguments.
USED = {
    "AggregateFit": lambda: tr.fit_aggregate(sample()),
    "CellwiseFit": lambda: tr.fit_cellwise(sample()),
    "CovFit": lambda: tr.fit_cov(sample()),
    "EntrywiseFit": lambda: tr.fit_entrywise_mean(sample(), 0),
    "MeanFit": lambda: tr.fit_mean(sample()),
    "CenteredClip": lambda: _after(tr.CenteredClip(), "forward", sample()),
    "History": _used_history,
    "OutlierDetector": lambda: tr.OutlierDetector().fit(sample()),
    "distributed.HookState": lambda: _hooked_model()[0],
    "flower.RobustStrategy": _used_strategy,
    "metrics.RobustCovariance": lambda: _after(tr.metrics.RobustCovariance(), "update", sample()),
    "metrics.RobustMean": lambda: _after(tr.metrics.RobustMean(), "update", sample()),
    "sklearn.RobustEnvelope": lambda: tr.sklearn.RobustEnvelope().fit(sample().numpy()),
}


def pickles():
    """Every public name, and an instance of every class. It needs a process group."""
    names = public()
    instances = {p: USED.get(p, kind)() for p, kind in names.items() if inspect.isclass(kind)}
    instances["hooked model"] = _hooked_model()[1]
    # torch.save's protocol names a method through its class, and later ones by its own file.
    return {
        "names": {path: [pickle.dumps(value, p) for p in (2, 5)] for path, value in names.items()},
        "instances": {path: pickle.dumps(value, 2) for path, value in instances.items()},
    }


def write_pickles(path):
    dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
    path.write_bytes(pickle.dumps(pickles()))
    dist.destroy_process_group()


def write_json(path, table):
    lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in table.items()]
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


WRITERS = {
    "interface.json": lambda path: write_json(path, interface()),
    "operators.json": lambda path: write_json(path, schemas()),
    "objects.pt": lambda path: torch.save(stored()[0], path),
    "plain.pt": lambda path: torch.save(stored()[1], path),
    "exported.zip": lambda path: write_exported(path, exportable()),
    "history.pt": lambda path: torch.save(remembered(), path),
    "long_run.pt": lambda path: torch.save(long_run(), path),
    "accumulation.pt": lambda path: torch.save(record_accumulation(), path),
    "integrations.pickle": lambda path: path.write_bytes(pickle.dumps(integrations())),
    "everything.pickle": write_pickles,
}

if __name__ == "__main__":
    folder = Path(sys.argv[1])
    folder.mkdir(exist_ok=True)
    for name in sys.argv[2:] or WRITERS:
        if not (folder / name).exists():
            WRITERS[name](folder / name)
