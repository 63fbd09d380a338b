"""The API reference comes from the docstrings, so each export's must be whole."""

import doctest
import inspect
import re

import pytest
from helpers import is_importable

import torch_robust

PARTS = ("attacks", "distributed", "flower", "geometric", "metrics", "sklearn")
EXPORTS = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (
        torch_robust,
        *(getattr(torch_robust, part) for part in PARTS if is_importable(part)),
    )
    for name in module.__all__
    if name not in PARTS
}


def entries(docstring, title):
    """The names that a section explains. One entry may explain several, as in `a, b: ...`."""
    body = "".join(re.findall(rf"^{title}:\n((?: .*\n|\n)*)", docstring + "\n", re.M))
    heads = re.findall(r"^    (\*{0,2}\w+(?:, \w+)*): \S", body, re.M)
    return {name.lstrip("*") for head in heads for name in head.split(", ")}


@pytest.mark.parametrize("name", EXPORTS)
def test_every_export_explains_its_arguments_and_has_an_example(name):
    export = EXPORTS[name]
    docstring = inspect.cleandoc(export.__doc__ or "")  # its own, and not a base class's
    title = "Attributes" if hasattr(export, "_fields") else "Args"
    assert entries(docstring, title) == set(inspect.signature(export).parameters)
    assert doctest.DocTestParser().get_examples(docstring.partition("\nExample:\n")[2])
