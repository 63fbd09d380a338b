"""Imports run down the table in docs/layout.md, and a name has one meaning in the package."""

import ast
import re
from collections import Counter

import pytest
from helpers import ROOT

PACKAGE = ROOT / "torch_robust"
FILES = [file for file in sorted(PACKAGE.rglob("*.py")) if file != PACKAGE / "__init__.py"]
ROWS = re.findall(r"^\| (`.*?`) \|", (ROOT / "docs/layout.md").read_text(), re.M)
# The first row is the highest.
LEVELS = {part: -level for level, row in enumerate(ROWS) for part in re.findall(r"`(\w+)", row)}


def imported_parts(file):
    """The top-level parts of the package that a file imports, inside functions too."""
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), "imports are absolute"
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for alias in node.names:
                package, *parts = (prefix + alias.name).split(".")
                if package == "torch_robust":
                    yield parts[0] if parts else "the whole package"


@pytest.mark.parametrize("file", FILES, ids=lambda file: str(file.relative_to(PACKAGE)))
def test_imports_run_down(file):
    own = file.relative_to(PACKAGE).parts[0].removesuffix(".py")
    assert [p for p in imported_parts(file) if p != own and LEVELS[p] >= LEVELS[own]] == []


def classes_and_constants(file):
    for statement in ast.parse(file.read_text()).body:
        if isinstance(statement, ast.ClassDef):
            yield statement.name
        elif isinstance(statement, ast.Assign | ast.AnnAssign):
            names = [node for node in ast.walk(statement) if isinstance(node, ast.Name)]
            yield from (n.id for n in names if isinstance(n.ctx, ast.Store) and n.id[:2].isupper())


def test_no_two_classes_or_constants_share_a_name():
    counts = Counter(name for file in FILES for name in classes_and_constants(file))
    assert [name for name, count in counts.items() if count > 1 and len(name) > 1] == []


def test_private_packages_keep_their_logic_out_of_init():
    for file in PACKAGE.glob("_*/__init__.py"):
        assert len(ast.parse(file.read_text()).body) == 1, file
