"""The rules of docs/architecture.md that a program can check."""

import ast
import graphlib
import inspect
from pathlib import Path

import pytest

import torchkrig as tk
from tests.support import MODELS

SOURCE = Path(tk.__file__).parent
TREES = {
    ".".join(path.relative_to(SOURCE.parent).with_suffix("").parts): ast.parse(path.read_bytes())
    for path in SOURCE.rglob("*.py")
}
LAYERS = ["extras", "core", "methods", "legacy", "data", "models", "space", "acquisition"]
LAYERS += ["search", "optimize"]


def imported(tree):
    """The modules of ours that a file imports anywhere, for typing too."""
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("torchkrig"):
            for alias in node.names:
                own = f"{node.module}.{alias.name}"
                names = own, f"{own}.__init__", node.module, f"{node.module}.__init__"
                yield next(name for name in names if name in TREES)


def test_imports_point_one_way_and_form_no_circle():
    graph = {name: set(imported(tree)) for name, tree in TREES.items()}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(TREES)
    rank = {layer: i for i, layer in enumerate(LAYERS)}
    for name, needs in graph.items():
        own, *others = (rank.get(module.split(".")[1], len(rank)) for module in (name, *needs))
        assert max(others, default=0) <= own, name


def test_a_file_keeps_to_its_own_private_members():
    def defined(tree):
        for node in ast.walk(tree):
            if isinstance(node, ast.FunctionDef):
                yield node.name
            elif isinstance(getattr(node, "ctx", None), ast.Store):
                yield getattr(node, "attr", None) or getattr(node, "id", None)

    ours = {name for tree in TREES.values() for name in defined(tree) if name}
    for file, tree in TREES.items():
        used = {node.attr for node in ast.walk(tree) if isinstance(node, ast.Attribute)}
        used |= {node.name for node in ast.walk(tree) if isinstance(node, ast.alias)}
        foreign = {n for n in used & ours - set(defined(tree)) if n[0] == "_" != n[1]}
        assert not foreign or file == "torchkrig.legacy", (file, foreign)


@pytest.mark.parametrize("name", [*MODELS, "minimize", "Optimizer"])
def test_help_shows_every_argument(name):
    parameters = inspect.signature(getattr(tk, name)).parameters.values()
    assert not [p for p in parameters if p.kind in (p.VAR_KEYWORD, p.VAR_POSITIONAL)]
    assert not [p for p in parameters if p.annotation in (p.empty, "Any")]
