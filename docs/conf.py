"""Sphinx's settings for `make docs`. The pages are plain Markdown, and read the same in the repository."""

import inspect
import re
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert

import otfs_link as ol

_DOCS = Path(__file__).parent
_INTERFACE = "".join((_DOCS / page).read_text(encoding="utf-8") for page in ("python.md", "extending.md", "coding.md"))

project = "otfs-link"
release = ol.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
default_role = "literal"
smartquotes = False
# Inherited members too, but not those of the libraries' classes.
autodoc_default_options = {
    "members": True, "undoc-members": True, "inherited-members": "BaseModel, Sequence, BaseException, tuple",
}  # fmt: skip
autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_inherit_docstrings = False
toc_object_entries_show_parents = "hide"
html_theme = "furo"
html_title = project
html_show_copyright = html_show_sphinx = html_copy_source = False
html_math_renderer = "mathml"  # browsers typeset it themselves, so the site needs no network
html_static_path = ["site.css"]
html_css_files = ["site.css"]


def _from_root(name):
    text = (_DOCS.parent / name).read_text(encoding="utf-8").replace("](CHANGELOG.md", "](docs/changelog.md")
    return re.sub(r"\]\((?!https?:|#)", "](../", text).replace("](../docs/", "](")


def _reference():
    """Every public name, and its members."""
    entries = []
    for name in sorted(ol.__all__, key=str.lower):
        if inspect.isclass(value := getattr(ol, name)):
            arguments = "(**keys)" if hasattr(value, "model_fields") else ""
            entries.append(f".. autoclass:: {name}{arguments}")
        elif callable(value):
            entries.append(f".. autofunction:: {name}")
    return "\n```{eval-rst}\n.. currentmodule:: otfs_link\n\n" + "\n\n".join(entries) + "\n```\n"


def _complete(app, name, source):
    if name == "index":
        source[0] = f"{_from_root('README.md')}\n{source[0]}"
    elif name == "changelog":
        source[0] = _from_root("CHANGELOG.md")
    elif name == "reference":
        source[0] += _reference()


def _skip(app, what, name, value, skipped, options):
    """A method or a property is public if the manual names it. Keys are left to the study file's page."""
    is_code = inspect.isroutine(value) or isinstance(value, property)
    return skipped or not is_code or not re.search(rf"(`|\.|def ){name}\b", _INTERFACE)


def _keep_equations(app, what, name, value, options, lines):
    """A docstring indents its equations and tables, which must not flow as text."""
    text = re.sub(r"\n\n(?= {2,}\S)", "\n\n.. code-block:: text\n\n", "\n".join(lines))
    lines[:] = text.split("\n")


def _inline(writer, node):
    writer.body.append(convert(node.astext()))
    raise nodes.SkipNode


def _displayed(writer, node):
    writer.body.append(f'<div class="equation">{convert(node.astext(), display="block")}</div>')
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (_inline, None), (_displayed, None))
    app.connect("source-read", _complete)
    app.connect("autodoc-skip-member", _skip)
    app.connect("autodoc-process-docstring", _keep_equations)
