"""The benchmarks' command, their flags and their record of runs. No test here judges a time."""

import importlib
import re
import runpy
import shutil
import subprocess
import sys

import pytest

from benchmarks.__main__ import main
from benchmarks.common import DOCS, Record, record, study_parser
from benchmarks.common.options import RESULTS
from benchmarks.studies import find_studies

ROOT = DOCS.parent
STUDIES = find_studies()


@pytest.fixture(autouse=True)
def threads_untouched(monkeypatch):
    """A record sets the threads of the whole process, which other tests share."""
    monkeypatch.setattr(record, "use_threads", lambda count: None)


@pytest.fixture
def docs(tmp_path, monkeypatch):
    """A copy of the benchmarks' pages, which is where reports are published."""
    copy = shutil.copytree(DOCS / "benchmarks", tmp_path / "docs")
    monkeypatch.setattr(record, "DOCS", copy)
    return copy


def open_record(folder, *flags):
    return Record(study_parser("demo", "").parse_args(["--results", str(folder), *flags]))


def test_every_study_is_listed_and_documented(capsys):
    main([])
    listed = set(re.findall(r"^  (\w+) +\S", capsys.readouterr().out, re.MULTILINE))
    files = {path.stem for path in ROOT.glob("benchmarks/studies/*/[!_]*.py")}
    pages = " ".join(page.read_text(encoding="utf-8") for page in DOCS.rglob("*.md"))
    assert listed == files == set(re.findall(r"python -m benchmarks[ .]([a-z_]+)", pages))


def test_the_listing_imports_nothing_heavy():
    code = "import sys, benchmarks.__main__ as m; m.main([]); assert 'numpy' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], cwd=ROOT, check=True, capture_output=True)


@pytest.mark.parametrize("name", STUDIES)
@pytest.mark.slow
def test_a_study_imports_and_explains_its_flags(name, capsys):
    with pytest.raises(SystemExit, match="^0$"):
        main([name, "--help"])
    assert f"usage: python -m benchmarks {name}" in capsys.readouterr().out


def test_the_gpu_study_runs_under_its_dotted_name(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["gpu.py", "--help"])
    with pytest.raises(SystemExit, match="^0$"):
        runpy.run_module("benchmarks.gpu", run_name="__main__")
    assert "--sizes" in capsys.readouterr().out


def test_an_unknown_study_is_answered_with_the_list():
    with pytest.raises(SystemExit, match="(?s)no study called 'sped'.*scaling"):
        main(["sped"])


@pytest.mark.parametrize(
    ("command", "complaint"),
    [
        ("awkward --device cuda", "unrecognized"),
        ("busy --threads 2", "unrecognized"),
        ("gpu --publish", "unrecognized"),
        ("kills --device cuda", "unrecognized"),
        ("scaling --seeds 2", "unrecognized"),
        ("speed --seeds 0", "1 or more"),
        ("prediction --cases gp50", "needs --only"),
        ("prediction --only SAAS --publish", "no report"),
        ("mixed --cases suzuki", "--data"),
        ("field --cases trees8", "--data"),
        ("search --functions Branin", "--dims 2"),
    ],
)
def test_a_flag_that_would_be_ignored_is_refused(command, complaint, capsys):
    with pytest.raises(SystemExit, match="^2$"):
        main(command.split())
    assert complaint in capsys.readouterr().err


def test_a_record_resumes_after_a_line_cut_short(tmp_path):
    first = open_record(tmp_path)
    first.run(lambda: {"value": "kept"}, seed=0)
    with first.path.open("a") as file:
        file.write('{"seed":1,"val')
    open_record(tmp_path).run_seeds(lambda seed: {"value": "new"}, 2)
    assert [row["value"] for row in first.rows()] == ["kept", "new"]


def test_a_run_on_one_thread_does_not_pass_for_a_run_on_two(tmp_path):
    open_record(tmp_path).run(lambda: {"value": 1}, seed=0)
    assert open_record(tmp_path, "--threads", "2").run(lambda: {"value": 2}, seed=0)["value"] == 2


def test_awkward_fits_as_many_tables_as_asked(tmp_path, monkeypatch, capsys):
    awkward = importlib.import_module(STUDIES["awkward"].module)
    monkeypatch.setattr(awkward, "faults", lambda seed: ["exception"])
    for tables in (3, 260, 5):
        main(["awkward", "--seeds", str(tables), "--results", str(tmp_path)])
        assert f"| **All** | {tables} | {tables} |" in capsys.readouterr().out


@pytest.mark.parametrize("name", ["awkward", "busy", "engineering", "scaling", "steps", "swap"])
def test_the_docs_hold_what_the_recorded_runs_give(name, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(Record, "run", lambda self, measure, **key: self.rows(**key)[-1])
    shutil.copy(RESULTS / f"{name}-cpu.jsonl", tmp_path)
    main([name, "--results", str(tmp_path)])
    marked = f"<!-- {name} -->\n{capsys.readouterr().out}<!-- {name} -->"
    assert any(marked in page.read_text(encoding="utf-8") for page in DOCS.rglob("*.md"))


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("git"), reason="needs git")
def test_versions_averages_resumes_and_publishes(tmp_path, docs, monkeypatch):
    versions = importlib.import_module(STUDIES["versions"].module)
    repository = tmp_path / "repository"
    source = repository / "torchkrig" / "__init__.py"
    source.parent.mkdir(parents=True)
    calls = []

    def commit(seconds):
        source.write_text(str(seconds))
        versions.git("add", ".")
        versions.git("-c", "user.name=a", "-c", "user.email=a@example.org", "commit", "-m", "a")

    def pretend_to_time(folder, work):
        """A version takes the seconds that its source says, and four times that with seed 1."""
        seed = work.args[-1]
        calls.append(seed)
        return {"time": float((folder / "torchkrig" / "__init__.py").read_text()) * 4**seed}

    def published(commit, seeds):
        calls.clear()
        flags = ["--rows", "9", "--seeds", str(seeds), "--results", str(tmp_path), "--publish"]
        main(["versions", commit, *flags])
        return (docs / "speed.md").read_text(encoding="utf-8").split("<!-- versions -->")[1]

    monkeypatch.setattr(versions, "ROOT", repository)
    monkeypatch.setattr(versions, "with_package_in", pretend_to_time)
    versions.git("init")
    commit(3)
    commit(1)

    assert "| time | 1 | 3 | 3 |" in published("HEAD~", seeds=1)
    assert "| time | 2 | 6 | 3 |" in published("HEAD~", seeds=2)
    assert set(calls) == {1}
    assert "| time | 1 | 1 | 1 |" in published("HEAD", seeds=1)
    source.write_text("2")
    assert "| time | 2 | 3 | 1.5 |" in published("HEAD~", seeds=1)
    with pytest.raises(SystemExit, match="nonsense"):
        published("nonsense", seeds=1)
