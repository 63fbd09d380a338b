"""Every name and instance that a release could pickle opens, and today's name no private file."""

import functools
import importlib.util
import io
import pickle
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from helpers import is_importable
from ranks import on_ranks
from record import pickles, public, sample

import torch_robust as tr
from torch_robust._compat.paths import STORED_PATHS

HERE = Path(__file__).parent
STORED = {p.parent.name: pickle.loads(p.read_bytes()) for p in HERE.glob("*/everything.pickle")}
releases = pytest.mark.parametrize("release", sorted(STORED))
PATHS = {
    (f"{package}.{path}", name)
    for package, table in STORED_PATHS.items()
    for path, names in table.items()
    for name in names.split()
}


def get_importable_items(release, kind):
    return [(path, data) for path, data in STORED[release][kind].items() if is_importable(path)]


def named_in(data):
    """The modules of ours that a pickle imports, each with the name that it takes from there."""
    found = set()

    class Watching(pickle.Unpickler):
        def find_class(self, module, name):
            found.add((module, name.partition(".")[0]))
            return super().find_class(module, name)

    Watching(io.BytesIO(data)).load()
    return {(module, name) for module, name in found if module.startswith("torch_robust")}


@releases
def test_every_public_name_opens_as_today_s(release):
    today = public()
    for path, both in get_importable_items(release, "names"):
        for found in map(pickle.loads, both):
            assert found is today[path] or inherited(path, found), path


def inherited(path, method):
    """A method that came from a base class then, and that its class has since overridden."""
    owner, _, name = path.rpartition(".")
    return any(vars(base).get(name) is method for base in public()[owner].__mro__)


@releases
@on_ranks(1)
def test_an_instance_of_every_class_opens(release):
    today = public() | {"hooked model": torch.nn.parallel.DistributedDataParallel}
    for path, data in get_importable_items(release, "instances"):
        found = pickle.loads(data)
        assert type(found) is today[path] and repr(found)
        if path == "hooked model":
            found(sample()).sum().backward()
            assert found._comm_hooks[0][1].steps == 2


@on_ranks(1)
def test_today_s_pickles_hold_only_public_paths():
    today = pickles()
    for path, data in today["instances"].items():
        assert [module for module, _ in named_in(data) if "._" in module] == [], path
    for path, both in today["names"].items():  # a base class's method is known by that class
        private = {pair for data in both for pair in named_in(data) if "._" in pair[0]}
        assert private <= PATHS and not {name for _, name in private} & set(path.split(".")), path


def test_every_export_gives_its_public_path():
    for path, value in public().items():
        if path.split(".")[-1] == value.__qualname__:
            assert f"{value.__module__}.{value.__name__}" == f"torch_robust.{path}"


def test_old_paths_open_in_a_process_that_has_imported_nothing():
    code = (
        "import pickle, sys\n"
        "for data in pickle.load(sys.stdin.buffer):\n"
        "    assert callable(pickle.loads(data))"
    )
    deepest_first = sorted(PATHS, key=lambda pair: (-pair[0].count("."), pair))
    data = [f"c{module}\n{name}\n.".encode() for module, name in deepest_first]
    subprocess.run([sys.executable, "-c", code], input=pickle.dumps(data), check=True)


def test_no_old_path_hides_a_file():
    public()  # imports every package
    root = Path(importlib.util.find_spec("torch_robust").origin).parents[1]
    for module, _ in PATHS:
        place = root.joinpath(*module.split("."))
        exists = place.with_suffix(".py").exists() or (place / "__init__.py").exists()
        assert hasattr(sys.modules[module], "__file__") == exists, module


def test_a_checkpoint_may_hold_our_functions():
    model, file = torch.nn.Linear(2, 1), io.BytesIO()
    model.combine = functools.partial(tr.aggregate, eps=0.2)
    torch.save(model, file)
    loaded = torch.load(io.BytesIO(file.getvalue()), weights_only=False)
    assert loaded.combine.func is tr.aggregate and loaded.combine.keywords == {"eps": 0.2}


@pytest.mark.parametrize("path", sorted(HERE.glob("*/history.pt")), ids=lambda p: p.parent.name)
def test_allowing_a_class_covers_its_old_path_and_nothing_else_does(path):
    with pytest.raises(pickle.UnpicklingError, match=r"torch_robust\.History"):
        torch.load(path, weights_only=True)
    with torch.serialization.safe_globals([tr.History]):
        assert torch.load(path, weights_only=True)["object"].rounds == 3
