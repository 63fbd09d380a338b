"""Run a release's own tests of the public interface against the working tree.

    python tests/released/rerun.py <commit> [pytest's options]

Its tests, manual and examples are unpacked into a temporary folder, without its package. Tests
that use a private name are taken out, since no promise covers those.
"""

import ast
import io
import os
import re
import shutil
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
PRIVATE = re.compile(r"\b(torch_robust|tr)(\.\w+)*(\.| import )_[a-z]")
# These two are about the repository, and not about what users call.
SKIPPED = ["--ignore=tests/project/test_layout.py", "-k", "not citation"]


def names_bound(statement):
    if isinstance(statement, ast.Import | ast.ImportFrom):
        return {alias.asname or alias.name for alias in statement.names}
    if isinstance(statement, ast.FunctionDef | ast.ClassDef):
        return {statement.name}
    names = [node for node in ast.walk(statement) if isinstance(node, ast.Name)]
    return {node.id for node in names if isinstance(node.ctx, ast.Store)}


def names_used(statement):
    """Arguments and `usefixtures` count, since that is how a test names a fixture."""
    nodes = list(ast.walk(statement))
    names = {node.id for node in nodes if isinstance(node, ast.Name)}
    names |= set(re.findall(r"usefixtures\('(\w+)'", ast.unparse(statement)))
    return names | {node.arg for node in nodes if isinstance(node, ast.arg)}


def public_part(source):
    """A test file without the statements that use a private name, directly or through another."""
    kept, private = ast.parse(source).body, set()
    while found := [s for s in kept if PRIVATE.search(ast.unparse(s)) or names_used(s) & private]:
        private = private.union(*map(names_bound, found))
        kept = [statement for statement in kept if statement not in found]
    return "\n".join(map(ast.unparse, kept))


def main(commit, *options):
    command = ["git", "archive", commit, "--", ".", ":!torch_robust"]
    archive = subprocess.run(command, cwd=ROOT, check=True, stdout=subprocess.PIPE).stdout
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(folder, filter="data")
        shutil.copy(ROOT / "conftest.py", folder)  # its fixtures reach into the package
        for file in Path(folder).glob("tests/**/test_*.py"):
            file.write_text(public_part(file.read_text()))
        command = [
            sys.executable,
            "-m",
            "pytest",
            "--continue-on-collection-errors",
            *SKIPPED,
            *options,
        ]
        environment = os.environ | {"PYTHONPATH": str(ROOT)}
        return subprocess.run(command, cwd=folder, env=environment).returncode


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
