"""The code in the README, the docs and the notebooks runs, and their links lead somewhere."""

import importlib
import inspect
import re
import runpy
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
GUIDES = sorted(ROOT.glob("docs/guides/*.md"))
SIGNS_OF_AN_EXTRA = {
    "ax": r"from ax\.",
    "optuna": "optuna",
    "pandas": "pandas|to_dataframe",
    "plots": "plots|matplotlib",
    "sklearn": "sklearn",
}
FALLBACK = "The model's proposal failed"


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def code_of(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


@pytest.mark.parametrize("page", [page for page in PAGES if code_of(page)], ids=name_of)
@pytest.mark.slow
def test_the_code_of_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(code_of(page)), page.name, "exec"), {"__name__": "page"})


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_and_source_paths_exist(page):
    text = page.read_text(encoding="utf-8")
    for path, anchor in re.findall(r"\]\(([^)#:]+)#?([^)]*)\)", text):
        assert (page.parent / path).exists()
        if anchor:
            headings = re.findall(
                r"^#+ (.*)", (page.parent / path).read_text(encoding="utf-8"), re.M
            )
            slugs = [re.sub(r"[^\w -]", "", own.lower()).replace(" ", "-") for own in headings]
            assert anchor in slugs
    folders = "core|methods|data|models|space|acquisition|search|optimize"
    for path, names in re.findall(rf"`((?:{folders})/[\w/]+\.py)`(?:: ((?:`\w+`(?:, )?)+))?", text):
        source = (ROOT / "torchkrig" / path).read_text(encoding="utf-8")
        for name in re.findall(r"\w+", names):
            assert re.search(rf"(def|class) {name}\b", source), (path, name)


@pytest.mark.parametrize("page", GUIDES, ids=name_of)
def test_a_guide_has_a_program_that_needs_only_the_wheel_and_the_extras_it_names(page):
    text = page.read_text(encoding="utf-8")
    code = "\n".join(code_of(page))
    assert "torchkrig" in code
    assert not re.search(r"(from|import) (benchmarks|tests)\b", code)
    for extra, signs in SIGNS_OF_AN_EXTRA.items():
        if re.search(signs, code):
            assert f"`{extra}` extra" in text


@pytest.mark.slow
def test_the_script_draws_every_picture_that_the_explanations_show(tmp_path):
    runpy.run_path(ROOT / "docs/pictures/draw.py")["main"]([str(tmp_path)])
    pages = ROOT.glob("docs/explanations/*.md")
    text = "".join(page.read_text(encoding="utf-8") for page in pages)
    shown = set(re.findall(r"pictures/([\w-]+\.png)", text))
    assert shown == {path.name for path in tmp_path.iterdir()}


def test_the_pages_that_the_source_names_exist():
    for module in ROOT.glob("torchkrig/**/*.py"):
        for page in re.findall(r"docs/[\w/-]+\.md", module.read_text(encoding="utf-8")):
            assert (ROOT / page).exists(), (module, page)


def test_every_public_name_has_a_reference_entry_whose_example_uses_it():
    text = "".join(page.read_text(encoding="utf-8") for page in ROOT.glob("docs/reference/*.md"))
    entries = dict(
        re.findall(
            r"^\.\. auto(?:class|function):: ([\w.]+)(.*?```python.*?```)", text, re.S | re.M
        )
    )
    for part in (
        "",
        ".acquisition",
        ".scores",
        ".plots",
        ".problems",
        ".extend",
        ".sklearn",
        ".optuna",
    ):
        module = importlib.import_module(f"torchkrig{part}")
        for name in module.__all__:
            if not inspect.ismodule(getattr(module, name)):
                example = entries[f"{module.__name__}.{name}"].split("```python")[1]
                assert name in example or name in ("Result", "KrigingModel"), (
                    name
                )  # returned, and a base


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
@pytest.mark.slow
def test_a_notebook_has_its_pictures_and_runs_at_a_small_size(path, monkeypatch):
    notebook = nbformat.read(path, 4)
    assert "image/png" in path.read_text(encoding="utf-8")
    monkeypatch.setenv("TORCHKRIG_SMALL", "1")
    run(notebook)


def run(notebook):
    strict = f"import warnings; warnings.filterwarnings('error', {FALLBACK!r})"
    notebook.cells.insert(0, nbformat.v4.new_code_cell(strict))
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": ROOT}}).execute()


@pytest.mark.slow
def test_a_notebook_fails_when_a_proposal_falls_back():
    code = "import torchkrig; torchkrig.minimize(sum, [(0, 1)], budget=4, model=lambda *_: 1 / 0)"
    with pytest.raises(CellExecutionError, match=FALLBACK):
        run(nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(code)]))
