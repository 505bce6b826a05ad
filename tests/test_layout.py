"""The rules of docs/architecture.md that a program can check."""

import ast
import graphlib
import importlib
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
LAYERS = [
    "extras",
    "core",
    "methods",
    "legacy",
    "data",
    "models",
    "space",
    "acquisition",
    "search",
    "optimize",
]


def layer_of(module):
    """The module's place in LAYERS. Whatever is not listed stands above them all."""
    # These files are imported as modules of torchkrig.models.
    folder = module.replace("legacy.old_models", "models").split(".")[1]
    return LAYERS.index(folder) if folder in LAYERS else len(LAYERS)


def imported(tree):
    """The modules of ours that a file imports anywhere, for typing too."""
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("torchkrig"):
            for alias in node.names:
                # The name is either a module itself, or a member of the module that it comes from.
                full = f"{node.module}.{alias.name}"
                candidates = full, f"{full}.__init__", node.module, f"{node.module}.__init__"
                yield next(name for name in candidates if name in TREES)


def test_imports_point_one_way_and_form_no_circle():
    graph = {name: set(imported(tree)) for name, tree in TREES.items()}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(TREES)
    for name, needs in graph.items():
        for needed in needs:
            assert layer_of(needed) <= layer_of(name), (name, needed)


def defined_names(tree):
    """The names of the functions, variables and attributes that a file defines or assigns."""
    names = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef):
            names.add(node.name)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            names.add(node.id)
        elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
            names.add(node.attr)
    return names


def private_names_used(tree):
    """The attributes and imports of a file that start with a single underscore."""
    names = {node.attr for node in ast.walk(tree) if isinstance(node, ast.Attribute)}
    names |= {node.name for node in ast.walk(tree) if isinstance(node, ast.alias)}
    return {name for name in names if name.startswith("_") and not name.startswith("__")}


def test_no_file_uses_the_private_members_of_another():
    defined = {file: defined_names(tree) for file, tree in TREES.items()}
    ours = set().union(*defined.values())
    for file, tree in TREES.items():
        if file.startswith("torchkrig.legacy."):  # It reads the private members of old objects.
            continue
        foreign = (private_names_used(tree) & ours) - defined[file]
        assert not foreign, (file, foreign)


def test_no_module_hides_one_that_old_pickles_name():
    for package in "models", "optimize":
        for path in (SOURCE / "legacy" / f"old_{package}").glob("*.py"):
            module = importlib.import_module(f"torchkrig.{package}.{path.stem}")
            assert Path(module.__file__) == path


@pytest.mark.parametrize("name", [*MODELS, "minimize", "Optimizer"])
def test_help_shows_every_argument(name):
    parameters = inspect.signature(getattr(tk, name)).parameters.values()
    assert not [p for p in parameters if p.kind in (p.VAR_KEYWORD, p.VAR_POSITIONAL)]
    assert not [p for p in parameters if p.annotation in (p.empty, "Any")]
