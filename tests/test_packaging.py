"""The installed package: its demo, its imports and its extras."""

import json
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
    copy = tmp_path / "copy"
    site = tmp_path / "site"
    pip = (sys.executable, "-m", "pip")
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
    for module in (ROOT / "torchkrig").rglob("*.py"):
        assert (site / module.relative_to(ROOT)).exists()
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
import json, random, sys, warnings
import gpytorch, numpy, torch
# BoTorch imports its parts on demand. They bring in SciPy, which adds warning filters.
from botorch.acquisition import LogExpectedImprovement
from botorch.optim import optimize_acqf

if sys.argv[1] == "without Ax":
    sys.modules["ax"] = None

def settings():
    return {
        "path": (list(sys.path), list(sys.path_hooks)),
        "warning filters": list(warnings.filters),
        "dtype": torch.get_default_dtype(),
        "threads": (torch.get_num_threads(), torch.get_num_interop_threads()),
        "torch's generator": torch.get_rng_state().tolist(),
        "NumPy's generator": numpy.random.get_state()[1].tolist(),
        "NumPy's position": numpy.random.get_state()[2:],
        "Python's generator": random.getstate(),
    }

def specs():
    return {name: getattr(module, "__spec__", None) for name, module in list(sys.modules.items())}

old_specs = specs()
old_finders = list(sys.meta_path)
old_settings = settings()
import torchkrig
new_specs = specs()
added = set(new_specs) - set(old_specs)

print(json.dumps({
    "changed settings": [name for name, value in settings().items() if value != old_settings[name]],
    "changed specs": [name for name, spec in old_specs.items() if new_specs[name] is not spec],
    "without a spec": [name for name in added if new_specs[name] is None],
    "packages": [name.partition(".")[0] for name in added],
    "new finders": [type(f).__module__ for f in sys.meta_path if f not in old_finders],
    "old finders kept": [f for f in sys.meta_path if f in old_finders] == old_finders,
}))
"""


@pytest.mark.parametrize(
    ("setting", "finders"),
    [("without Ax", []), ("with Ax", ["torchkrig.models.interop.ax_storage"])],
)
@pytest.mark.slow
def test_importing_loads_no_extra_and_changes_nothing_outside(setting, finders):
    """The one exception is the finder that waits for Ax. test_ax.py checks that it leaves."""
    report = json.loads(run(sys.executable, "-c", IMPORT, setting, cwd=ROOT))
    assert report["changed settings"] == []
    assert report["changed specs"] == []
    assert report["without a spec"] == []
    assert report["new finders"] == finders
    assert report["old finders kept"]
    extras = {"matplotlib", "pandas", "sklearn", "dask", "distributed", "ax", "smt", "optuna"}
    assert "torchkrig" in report["packages"]
    assert not extras.intersection(report["packages"])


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
