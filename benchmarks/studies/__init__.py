"""The studies, in a folder for each topic.

A study is a module of such a folder with a function ``main(arguments)``. The name of its file is
its name on the command line, and the first line of its docstring is its line in the listing.
"""

import ast
from pathlib import Path
from typing import NamedTuple


class Study(NamedTuple):
    """Where a study is, and what it measures."""

    name: str
    topic: str
    summary: str

    @property
    def module(self) -> str:
        return f"{__name__}.{self.topic}.{self.name}"


def find_studies() -> dict[str, Study]:
    """Return the studies by name. Their files are read and not imported, so no peer is needed."""
    studies = {}
    for path in sorted(Path(__file__).parent.glob("*/*.py")):
        tree = ast.parse(path.read_bytes())
        functions = [node.name for node in tree.body if isinstance(node, ast.FunctionDef)]
        if "main" in functions:
            summary = ast.get_docstring(tree).splitlines()[0]
            studies[path.stem] = Study(path.stem, path.parent.name, summary)
    return studies
