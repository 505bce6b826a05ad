"""This checkout's times against another commit's, taken in turns.

Both sides run this checkout's benchmark, each in a new process with its own ``torchkrig``.
"""

import hashlib
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

import torchkrig
from benchmarks.common import (
    Record,
    geometric_mean,
    in_new_process,
    study_parser,
    table,
    timed,
    use_threads,
)
from benchmarks.studies.speed import scaling

ROOT = Path(__file__).parents[3]
PACKAGE = "torchkrig"

SEARCH_INPUTS = 20
SEARCH_DESIGN = 40
SEARCH_STEPS = 80


def git(*arguments: str) -> bytes:
    """Return what a git command prints in this checkout, or stop with its complaint."""
    done = subprocess.run(["git", *arguments], cwd=ROOT, capture_output=True)
    if done.returncode:
        sys.exit(f"git {' '.join(arguments)} failed: {done.stderr.decode().strip()}")
    return done.stdout


def commit_hash(name: str) -> str:
    """Return the hash of the commit that a name stands for now, since a branch moves."""
    return git("rev-parse", "--verify", "--short=12", f"{name}^{{commit}}").decode().strip()


def checkout_version() -> str:
    """Return the hash of HEAD, then "+" and a digest of the package's uncommitted changes, if any.

    Without the digest, the runs from before an edit would be taken for those after it.
    """
    changes = git("diff", "HEAD", "--", PACKAGE)
    untracked = git("ls-files", "--others", "--exclude-standard", "-z", "--", PACKAGE)
    for name in untracked.decode().split("\0")[:-1]:
        changes += name.encode() + (ROOT / name).read_bytes()
    if not changes:
        return commit_hash("HEAD")
    return f"{commit_hash('HEAD')}+{hashlib.sha256(changes).hexdigest()[:8]}"


def measure_fit(n: int, seed: int, device: str, threads: int) -> dict:
    """Return the figures of a fit of ``n`` rows, by their labels in the report."""
    run = scaling.measure("AdaptiveKriging", scaling.Size(n), seed, device, threads)
    return {
        f"n = {n:,}: fit (s)": run["fit"],
        f"n = {n:,}: prediction (ms a point)": run["predict"],
        f"n = {n:,}: error": run["error"],
    }


def measure_search(seed: int, device: str, threads: int) -> dict:
    """Return the seconds of a search, by its label in the report."""

    def rugged(x):
        return float(np.sum(x**2 - np.cos(4 * x)))

    def search(steps):
        torchkrig.minimize(
            rugged,
            [(-2, 3)] * SEARCH_INPUTS,
            budget=SEARCH_DESIGN + steps,
            initial=SEARCH_DESIGN,
            seed=seed,
            device=device,
            progress=False,
        )

    use_threads(threads)
    search(steps=2)  # warm-up
    _, seconds = timed(partial(search, SEARCH_STEPS), device)
    return {f"{SEARCH_STEPS} steps at d = {SEARCH_INPUTS} (s)": seconds}


def _with_package_checked(folder: Path, work: Callable[[], dict]) -> dict:
    assert Path(torchkrig.__file__).is_relative_to(folder), f"{torchkrig} is not from {folder}"
    return work()


def with_package_in(folder: Path, work: Callable[[], dict]) -> dict:
    """Do the work in a new process that imports the ``torchkrig`` in ``folder``."""
    sys.path.insert(0, str(folder))
    try:
        return in_new_process(_with_package_checked, folder, work)
    finally:
        sys.path.pop(0)


def in_turns(measure: Callable[[int], dict], other_folder: Path, seed: int) -> dict:
    """Measure both sides as one run, so that a resumed record never pairs different days."""
    work = partial(measure, seed)
    return {"ours": with_package_in(ROOT, work), "theirs": with_package_in(other_folder, work)}


def ratio_rows(runs: list[dict]) -> list[list]:
    """Return each figure's geometric mean over the seeds on both sides, and their ratio."""
    rows = []
    for label in runs[0]["ours"]:
        ours = geometric_mean(run["ours"][label] for run in runs)
        theirs = geometric_mean(run["theirs"][label] for run in runs)
        rows.append([label, ours, theirs, theirs / ours])
    return rows


def main(arguments: list[str]) -> None:
    parser = study_parser("versions", __doc__)
    parser.add_argument("commit", help="the one to compare with")
    parser.add_argument("--rows", nargs="+", type=int, default=[200, 1000], help="of each fit")
    options = parser.parse_args(arguments)
    checkout = checkout_version()
    commit = commit_hash(options.commit)
    record = Record(options)

    measures = {"search": measure_search}
    for n in options.rows:
        measures[f"fit of {n}"] = partial(measure_fit, n)

    rows = []
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(
            ["tar", "-x", "-C", folder], input=git("archive", commit, PACKAGE), check=True
        )
        for work, measure in measures.items():
            on_this_machine = partial(measure, device=options.device, threads=options.threads)
            one_seed = partial(in_turns, on_this_machine, Path(folder))
            key = {"checkout": checkout, "commit": commit, "work": work}
            rows += ratio_rows(record.run_seeds(one_seed, options.seeds, **key))
    header = [f"Seeds: {options.seeds}", f"This checkout, {checkout}", commit, "Ratio"]
    record.publish(table(header, rows))
