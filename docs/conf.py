"""The site is built from the checkout's root, so that the Markdown's links hold in both places."""

import re
from pathlib import Path

project = html_title = "torchkrig"
copyright = "the torchkrig authors"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_copybutton"]
root_doc = "README"
include_patterns = ["README.md", "docs/**.md", "notebooks/*.ipynb"]
exclude_patterns = [".*", "build", "**/.ipynb_checkpoints"]
html_theme = "furo"
html_show_sourcelink = False
html_static_path, html_css_files = ["style"], ["site.css"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # The tests run the notebooks.
autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
napoleon_use_ivar = True


def in_order(folder, names):
    """List the named pages of a folder, and then any that are not named."""
    first = names.split()
    others = sorted({path.stem for path in Path(folder).glob("*.md")} - set(first))
    return [f"docs/{folder}/{name}" for name in [*first, *others]]


GUIDES = """
    botorch replicates design calibration tradeoffs adjoint coarse-mesh spreadsheet programs
    campaigns inputs surrogate models many-outputs own-search optuna ax smt
"""
EXPLANATIONS = "adaptive search local-search after-a-search gradients fidelities sensitivity"
REFERENCE = """
    interface campaigns outputs telling sheets journal failures programs replicates
    models models-extra botorch devices acquisition scores plots problems extend
"""
NOTEBOOKS = sorted({path.stem for path in Path("../notebooks").glob("*.ipynb")} - {"tutorial"})
CONTENTS = {
    "Start": ["docs/start/first-steps", "notebooks/tutorial", "docs/start/choosing"],
    "How-to guides": in_order("guides", GUIDES),
    "Explanations": [*in_order("explanations", EXPLANATIONS), "docs/architecture"],
    "Reference": in_order("reference", REFERENCE),
    "Figures": ["docs/benchmarks", "docs/benchmarks/*", "docs/papers"],
    "Notebooks": ["docs/notebooks", *(f"notebooks/{name}" for name in NOTEBOOKS)],
}


def add_contents(app, name, source):
    """Keep Sphinx's table of contents out of the README."""
    for caption, pages in CONTENTS.items() if name == root_doc else ():
        options = [f":caption: {caption}", ":hidden:", ":glob:", ""]
        source[0] += "\n".join(["", "```{toctree}", *options, *pages, "```", ""])


def link_pages(app, what, name, value, options, lines):
    """A docstring names a page by its path, for readers of ``help()``."""
    lines[:] = [re.sub(r"\b(docs/[\w/-]+)\.md", r":doc:`/\1`", line) for line in lines]


def add_index(app, error):
    if error is None:
        folder = Path(app.outdir)
        (folder / "index.html").write_bytes((folder / f"{root_doc}.html").read_bytes())


def setup(app):
    app.connect("source-read", add_contents)
    app.connect("autodoc-process-docstring", link_pages)
    app.connect("build-finished", add_index)
