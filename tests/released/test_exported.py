"""Programs that a release exported still load, and give the same results."""

import io
import json
import zipfile
from pathlib import Path

import pytest
import torch
from record import sample, schemas

import torch_robust as tr

HERE = Path(__file__).parent
ARCHIVES = {path.parent.name: zipfile.Path(path) for path in sorted(HERE.glob("*/exported.zip"))}
PROGRAMS = [(r, f.stem) for r in ARCHIVES for f in ARCHIVES[r].iterdir() if f.suffix == ".pt2"]


@pytest.mark.parametrize("path", sorted(HERE.glob("*/operators.json")), ids=lambda p: p.parent.name)
def test_released_operators_keep_their_schemas(path):
    """An operator whose schema must change gets a new name, and the old one stays."""
    then, now = json.loads(path.read_text()), schemas()
    assert then and {name: now.get(name) for name in then} == then


def layout(results):
    results = results if isinstance(results, list | tuple) else [results]
    return [(tuple(result.shape), result.dtype) for result in results]


class Checked(torch.fx.Interpreter):
    """A schema that returns `Tensor[]` does not say what the list holds, but a program does."""

    def run_node(self, node):
        results = super().run_node(node)
        if getattr(node.target, "namespace", None) == "torch_robust":
            stored = layout(node.meta["val"])
            assert layout(results)[: len(stored)] == stored
        return results


@pytest.mark.skipif(torch.__version__ < "2.16", reason="torch cannot load a later torch's program")
@pytest.mark.parametrize(("release", "name"), PROGRAMS)
def test_exported_programs(release, name):
    def file(name):
        return io.BytesIO((ARCHIVES[release] / name).read_bytes())

    module = torch.export.load(file(f"{name}.pt2")).module()
    expected = torch.load(file("results.pt"), weights_only=True)[name]
    torch.testing.assert_close(module(sample()), expected)
    Checked(module).run(sample())


@pytest.mark.parametrize(("noise", "stack"), [(None, 0), (None, 2), (torch.ones(1, 1), 2)])
def test_the_retired_operator_of_entrywise_mean_gives_either_finding(noise, stack):
    x, given = sample().T, "shared" if stack and noise is None else noise
    kept, finding = torch.ops.torch_robust.chosen_entries(x, None, noise, 0.1, 1, stack)
    assert kept.equal(tr.fit_entrywise_mean(x, 1, noise=given).inliers)
    assert finding.dtype == (torch.float32 if stack else torch.int32)
