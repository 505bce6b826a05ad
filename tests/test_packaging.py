"""The installed package: its demo, its imports and its extras."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import torchkrig
from torchkrig.__main__ import main

ROOT = Path(__file__).parents[1]


def run(*command, cwd, **environment):
    done = subprocess.run(
        command, cwd=cwd, env=os.environ | environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("source", ["wheel", "git"])
@pytest.mark.slow
def test_the_demo_runs_when_installed_outside_the_checkout(source, tmp_path):
    copy, site, pip = tmp_path / "copy", tmp_path / "site", (sys.executable, "-m", "pip")
    shutil.copytree(
        ROOT / "torchkrig", copy / "torchkrig", ignore=shutil.ignore_patterns("__pycache__")
    )
    for name in "pyproject.toml", "README.md", "LICENSE":
        shutil.copy(ROOT / name, copy)
    options = "--no-deps", "--no-build-isolation", "--no-index"
    if source == "wheel":
        run(*pip, "wheel", *options, copy, cwd=tmp_path)
        (package,) = tmp_path.glob("*.whl")
    else:
        for step in (
            ("init",),
            ("add", "."),
            ("-c", "user.name=test", "-c", "user.email=test", "commit", "-m", "Test"),
        ):
            run("git", *step, cwd=copy)
        package = f"git+{copy.as_uri()}"
    run(*pip, "install", *options, "--target", site, package, cwd=tmp_path)
    assert (site / "torchkrig" / "py.typed").exists()
    demo = "import torchkrig.__main__ as demo; print(demo.__file__); demo.main()"
    output = run(sys.executable, "-c", demo, "--budget", "6", cwd=tmp_path, PYTHONPATH=str(site))
    assert output.startswith(str(site)) and "true optimum" in output
    assert (tmp_path / "truss.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_the_demo_clearly_beats_random_search(tmp_path, capsys):
    main(["--budget", "90", "--output", str(tmp_path / "truss.png")])
    lines = [line for line in capsys.readouterr().out.splitlines() if line.endswith("%")]
    random, ours, best = (float(line.split()[-1][:-1]) for line in lines)
    assert best == 0 < ours < random / 2


IMPORT = """
import sys, torch, botorch
def settings():
    return torch.get_default_dtype(), torch.get_num_threads(), torch.get_rng_state().tolist()
before, modules = settings(), set(sys.modules)
import torchkrig
assert settings() == before
print(*{name.partition(".")[0] for name in set(sys.modules) - modules})
"""


@pytest.mark.slow
def test_importing_loads_no_extra_and_changes_no_setting():
    loaded = set(run(sys.executable, "-c", IMPORT, cwd=ROOT).split())
    assert "torchkrig" in loaded
    assert not loaded & {"matplotlib", "pandas", "sklearn", "dask", "distributed", "ax", "smt"}


def test_a_missing_extra_gives_the_command_that_installs_it(monkeypatch):
    for name in "matplotlib.pyplot", "pandas", "sklearn":
        monkeypatch.setitem(sys.modules, name, None)
    monkeypatch.delitem(sys.modules, "torchkrig.sklearn", raising=False)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        torchkrig.plots.convergence([1, 2])
    with pytest.raises(ImportError, match="pip install pandas"):
        torchkrig.Optimizer([(0, 1)]).result().to_dataframe()
    with pytest.raises(ImportError, match="pip install scikit-learn"):
        __import__("torchkrig.sklearn")
