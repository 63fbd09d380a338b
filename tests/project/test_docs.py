"""Every snippet in the manual runs, and the manual names everything public."""

import doctest
import re

import pytest
from helpers import ROOT, is_importable

import torch_robust

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").rglob("*.md"))]
QUOTED = re.compile(r"<!-- from (\S+) -->\n```python\n(.*?)^```", re.S | re.M)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if "```py" in p.read_text()], ids=lambda p: str(p.relative_to(ROOT))
)
def test_snippets(page):
    """A page's `python` and `pycon` blocks run in order, in one namespace."""
    namespace = {}
    own = QUOTED.sub("", page.read_text())
    for kind, code in re.findall(r"^```(python|pycon)\n(.*?)^```", own, re.S | re.M):
        if kind == "python":
            exec(compile(code, str(page), "exec"), namespace)
        else:
            test = doctest.DocTestParser().get_doctest(code, {}, page.name, str(page), 0)
            test.globs = namespace
            failed, tried = doctest.DocTestRunner().run(test, clear_globs=False)
            assert tried and not failed


def test_the_tutorials_quote_the_examples_as_they_are():
    quoted = [found for page in PAGES for found in QUOTED.findall(page.read_text())]
    assert len(quoted) > 20
    for script, code in quoted:
        assert code in (ROOT / script).read_text(), (script, code)


def test_each_cell_of_a_benchmark_holds_one_figure():
    for page in PAGES:
        for table in re.findall(r"<!-- \w+ -->\n(\|.*?)<!-- end -->", page.read_text(), re.S):
            assert not re.search(r"\d / \d", table), page.name


def test_links_resolve():
    for page in PAGES:
        for target in re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), (page.name, target)


def test_the_api_page_lists_exactly_the_public_names():
    public = set(torch_robust.__all__) - {"attacks"}
    for part in ("attacks", "distributed", "flower", "geometric", "metrics", "sklearn"):
        if is_importable(part):
            public |= {f"{part}.{name}" for name in getattr(torch_robust, part).__all__}
    listed = re.findall(r"^   ([\w.]+)$", (ROOT / "docs/api.md").read_text(), re.M)
    assert sorted(filter(is_importable, listed)) == sorted(public)


def test_each_benchmark_table_has_one_place():
    markers = [name for page in PAGES for name in re.findall(r"<!-- (\w+) -->", page.read_text())]
    names = [name for name in markers if name != "end"]
    assert len(set(names)) == len(names) == markers.count("end")


def test_the_citation_names_this_version():
    assert f"\nversion: {torch_robust.__version__}\n" in (ROOT / "CITATION.cff").read_text()
