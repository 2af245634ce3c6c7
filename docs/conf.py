"""Sphinx's settings. `make docs` builds the site from the Markdown that a code host shows too."""

from pathlib import Path
from typing import Any

from docutils import nodes
from sphinx.addnodes import pending_xref
from sphinx.application import Sphinx

import hpcpf

DOCS = Path(__file__).parent

project = "hpcpf"
release = hpcpf.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc"]
source_suffix = {".md": "markdown"}
# Headings get a code host's anchors, and a link to one that is missing is a warning.
myst_heading_anchors = 4
myst_enable_extensions = ["html_image"]
smartquotes = False  # they would change the quotes and dashes of settings and flags
highlight_language = "text"

default_role = "literal"  # docstrings quote names as Markdown does
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # most annotations name private types
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"hpcpf {release}"
html_static_path = ["static"]
html_css_files = ["site.css"]
html_show_copyright = False
html_copy_source = False


def _start_with_the_readme(app: Sphinx, name: str, source: list[str]) -> None:
    """The front page is the README, followed by index.md's navigation."""
    if name == "index":
        app.env.note_dependency(str(readme := DOCS.parent / "README.md"))
        text = readme.read_text(encoding="utf-8").replace("](docs/", "](").replace('"docs/', '"')
        source[0] = text.replace("](CONTRIBUTING.md", "](contributing.md") + "\n" + source[0]


def _name_folders(app: Sphinx, tree: nodes.document) -> None:
    """A link to a file of the project downloads it. One to a folder becomes the folder's name."""
    page = Path(app.env.doc2path(app.env.docname))
    for link in list(tree.findall(pending_xref)):
        is_path = link["reftype"] == "myst" and link.get("refdomain") != "doc"
        if is_path and (page.parent / link["reftarget"]).is_dir():
            link.replace_self(nodes.literal(text=link.astext()))


def _drop_signatures(app: Sphinx, what: str, name: str, *rest: Any) -> None:
    """A dataclass that has no docstring gets its signature as one."""
    lines = rest[-1]
    if lines and lines[0].startswith(name.rpartition(".")[2] + "("):
        lines.clear()


def setup(app: Sphinx) -> None:
    app.connect("source-read", _start_with_the_readme)
    app.connect("doctree-read", _name_folders)
    app.connect("autodoc-process-docstring", _drop_signatures)
