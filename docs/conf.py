"""The Sphinx site that `make docs` builds. Neither building nor reading it needs a network."""

import inspect
import re
from xml.etree import ElementTree

from docutils import nodes
from latex2mathml.converter import convert_to_element
from sphinx import addnodes
from sphinx.ext.autodoc.mock import mock
from sphinx.transforms import SphinxTransform
from sphinx.util import logging
from sphinx.util.inspect import stringify_signature

import torch_robust

project = "torch_robust"
release = torch_robust.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

templates_path = ["_templates"]
default_role = "literal"  # docstrings put code in single backticks
autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_inherit_docstrings = False
autodoc_mock_imports = ["torch_geometric"]  # it does not import with torch 2.16
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"{project} {release}"
html_static_path = ["_static"]
html_css_files = ["site.css"]
html_math_renderer = "mathml"
html_show_copyright = False
html_copy_source = False


def public_names():
    """Map each way in which a page may name an export to its full name."""
    names = {}
    for part in ("attacks", "distributed", "flower", "geometric", "metrics", "sklearn"):
        with mock(autodoc_mock_imports):
            exports = getattr(torch_robust, part).__all__
        for name in exports:
            names[name] = names[f"{part}.{name}"] = f"torch_robust.{part}.{name}"
    names |= {name: f"torch_robust.{name}" for name in torch_robust.__all__}
    return names | {full: full for full in names.values()}


class LinkPublicNames(SphinxTransform):
    """Link code such as `mean` or `History()` to its page, so the Markdown needs no roles."""

    default_priority = 500

    def apply(self):
        names = public_names()
        for node in list(self.document.findall(nodes.literal)):
            target = names.get(re.sub(r"\([^()]*\)$", "", node.astext()))
            linked = isinstance(node.parent, nodes.title | nodes.reference | addnodes.pending_xref)
            if target and not linked and self.env.docname != f"api/{target}":
                link = addnodes.pending_xref(refdomain="py", reftype="obj", reftarget=target)
                node.parent.replace(node, link)
                link += node


def write_mathml(translator, node):
    """Browsers draw MathML themselves, whereas Sphinx's default loads MathJax from the web."""
    block = isinstance(node, nodes.math_block)
    for latex in filter(str.strip, node.astext().split("\n\n")):
        formula = convert_to_element(latex, display="block" if block else "inline")
        text = ElementTree.tostring(formula, encoding="unicode").replace("&amp;#", "&#")
        if unknown := re.findall(r"\\[a-zA-Z]+|&amp;", text):  # & means that alignment failed
            logging.getLogger(__name__).warning("unsupported LaTeX: %s", unknown, location=node)
        translator.body.append(f'<div class="formula">{text}</div>' if block else text)
    raise nodes.SkipNode


def skip_tuple_fields(app, what, name, member, skip, options):
    """A named tuple's docstring already lists its fields."""
    return skip or str(member.__doc__).startswith("Alias for field")


def restore_constructor_signature(app, what, name, value, options, signature, return_annotation):
    """A mocked base class's `__new__` would hide the signature of our `__init__`."""
    if what == "class" and value.__module__ == "torch_robust.geometric":
        constructor = inspect.signature(value.__init__.__get__(value))
        return stringify_signature(constructor, show_annotation=False), None
    return None


def setup(app):
    app.add_transform(LinkPublicNames)
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
    app.connect("autodoc-skip-member", skip_tuple_fields)
    app.connect("autodoc-process-signature", restore_constructor_signature)
