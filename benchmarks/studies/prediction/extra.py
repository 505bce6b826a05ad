"""Predictions from gradients and from cheaper levels, against SMT and BoTorch."""

import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from benchmarks.common import Record, geometric_mean, study_parser, table
from benchmarks.common.accuracy import NOMINAL_COVERAGE
from benchmarks.peers import extra_data as peers
from benchmarks.peers.models import predict
from benchmarks.problems import extra_data as problems
from benchmarks.problems.prediction import Case, Sample
from torchkrig import AdaptiveKriging, GradientKriging, MultiFidelityKriging, scores

GEKPLS = {
    "GEKPLS 2, 0": partial(peers.gekpls, components=2, extra_points=0, step=1e-4),
    "GEKPLS 3, 2": partial(peers.gekpls, components=3, extra_points=2, step=1e-2),
}
MFK_INPUTS = 10  # With more, MFK takes minutes, and SMT offers MFKPLS.

# The cases of gradients that are quick enough to be spoiled in every way.
SMALL_CASES = [
    "airfoil18, 20 rows",
    "branin2",
    "hartmann6",
    "borehole8",
    "piston7",
    "friedman5in20",
]
USELESS_GRADIENTS = {
    "Gradients of noise": problems.noise_gradients,
    "Those of another function": problems.unrelated_gradients,
    "The wrong sign": partial(problems.scaled_gradients, factor=-1),
    "Ten times too large": partial(problems.scaled_gradients, factor=10),
}
USELESS_LEVELS = {
    "Cheap levels of noise": problems.noise_levels,
    "Those of another function": problems.unrelated_levels,
}


def fit_ours(
    Model: type, sample: Sample, seed: int, device: str, spoil: Callable | None
) -> peers.Predictor:
    """Fit one of our models. ``AdaptiveKriging`` gets the values of the top level alone."""
    if spoil:
        sample = spoil(sample, np.random.default_rng(seed))
    X = sample.X
    y = sample.y
    has_levels = sample.gradients is None
    if Model is AdaptiveKriging and has_levels:
        top = X[:, -1] == 1
        X = X[top, :-1]
        y = y[top]
    options = {"gradients": sample.gradients} if Model is GradientKriging else {}
    model = Model(torch.tensor(X, device=device), y, seed=seed, **options).fit()
    return lambda test_X: predict(model, test_X[:, : X.shape[1]])


def measure(fit: Callable, case: Case, data: Path | None, seed: int) -> dict:
    """Fit one sample of a case, and score it. "warned" says that gradients were rejected."""
    sample = case(seed, data)
    with warnings.catch_warnings(record=True, action="always") as caught:
        began = time.process_time()
        predictor = fit(sample, seed)
        seconds = time.process_time() - began
        mean, std = predictor(sample.test_X)
    return {
        "error": float(np.sqrt(1 - scores.q2(mean, sample.test_y))),
        "coverage": float(scores.coverage(mean, std, sample.test_y)),
        "seconds": seconds,
        "warned": any("disagree" in str(warning.message) for warning in caught),
    }


class Means(NamedTuple):
    """A model's figures on a case, averaged over the seeds: the first two geometrically."""

    error: float
    seconds: float
    coverage: float
    warned: float


@dataclass(frozen=True)
class Runner:
    """Runs models on cases for some seeds, through the record."""

    record: Record
    seeds: int
    data: Path | None

    def run(self, name: str, case: Case, label: str, fit: Callable) -> Means:
        """Run ``fit`` on a case. They are recorded under ``label`` and ``name``."""
        one_seed = partial(measure, fit, case, self.data)
        runs = self.record.run_seeds(one_seed, self.seeds, case=name, model=label)
        return Means(
            error=geometric_mean(run["error"] for run in runs),
            seconds=geometric_mean(run["seconds"] for run in runs),
            coverage=float(np.mean([run["coverage"] for run in runs])),
            warned=float(np.mean([run["warned"] for run in runs])),
        )

    def ours(self, name: str, case: Case, Model: type, label=None, spoil=None) -> Means:
        fit = partial(fit_ours, Model, device=self.record.device, spoil=spoil)
        return self.run(name, case, label or Model.__name__, fit)

    def usable(self, cases: dict[str, Case]) -> dict[str, Case]:
        """Leave out the cases that need a table, unless there is a folder of them."""
        if self.data:
            return cases
        return {name: case for name, case in cases.items() if name not in problems.NEED_DATA}


def levels_key(name: str) -> str:
    """Return the name that a case of levels is recorded under. Some have a twin with gradients."""
    return f"{name} (levels)"


def table_of(rows: list[dict]) -> str:
    """Return a table whose header is the keys of its first row. Absent cells are blank."""
    header = list(rows[0])
    return table(header, [[row.get(title, "") for title in header] for row in rows])


def summary_row(rows: list[dict], ratios: list[str]) -> dict:
    """Return the geometric mean of the columns of ``ratios``, and the mean miss of coverage."""
    miss = np.mean([abs(row["Coverage"] - NOMINAL_COVERAGE) for row in rows])
    means = {title: geometric_mean(row[title] for row in rows) for title in ratios}
    return {"Case": "**All**", "Coverage": f"misses by {miss:.3f}", **means}


def gradients_table(runner: Runner, cases: dict[str, Case]) -> str:
    """Compare ``GradientKriging`` with the values alone, and with the better GEKPLS."""
    rows = []
    for name, case in runner.usable(cases).items():
        peer_error = min(runner.run(name, case, label, fit).error for label, fit in GEKPLS.items())
        alone = runner.ours(name, case, AdaptiveKriging)
        ours = runner.ours(name, case, GradientKriging)
        row = {
            "Case": name,
            "GradientKriging": ours.error,
            "Values alone": alone.error,
            "GEKPLS": peer_error,
            "Over GEKPLS": ours.error / peer_error,
            "Coverage": ours.coverage,
            "Seconds": ours.seconds,
            "Warned": ours.warned,
        }
        rows.append(row)
    return table_of([*rows, summary_row(rows, ["Over GEKPLS"])])


def large_table(runner: Runner) -> str:
    """Give the error, time and memory with 100 inputs, which no peer is run on."""
    runner = replace(runner, seeds=1)
    rows = []
    for name, case in problems.LARGE_GRADIENTS.items():
        alone = runner.ours(name, case, AdaptiveKriging)
        ours = runner.ours(name, case, GradientKriging)
        peak = runner.record.rows(case=name, model="GradientKriging")[0]["peak_mib"]
        rows.append([name, ours.error, alone.error, ours.coverage, ours.seconds, peak])
    return table(["Case", "GradientKriging", "Values alone", "Coverage", "Seconds", "MiB"], rows)


def least_smt_error(runner: Runner, key: str, case: Case) -> float:
    """Return the error of MFKPLS or, where it is quick enough and better, that of MFK."""
    error = runner.run(key, case, "MFKPLS", partial(peers.mfk, components=3)).error
    inputs = case(0).X.shape[1] - 1
    if inputs > MFK_INPUTS:
        return error
    return min(error, runner.run(key, case, "MFK", peers.mfk).error)


def fidelities_table(runner: Runner, cases: dict[str, Case]) -> str:
    """Compare ``MultiFidelityKriging`` with the top level alone, and with both peers."""
    rows = []
    for name, case in cases.items():
        key = levels_key(name)
        smt_error = least_smt_error(runner, key, case)
        multi_task = runner.run(key, case, "MultiTaskGP", peers.multi_task)
        alone = runner.ours(key, case, AdaptiveKriging)
        ours = runner.ours(key, case, MultiFidelityKriging)
        row = {
            "Case": name,
            "MultiFidelityKriging": ours.error,
            "Top level alone": alone.error,
            "MultiTaskGP": multi_task.error,
            "SMT": smt_error,
            "Over the better peer": ours.error / min(multi_task.error, smt_error),
            "Coverage": ours.coverage,
            "Times faster than MultiTaskGP": multi_task.seconds / ours.seconds,
        }
        rows.append(row)
    ratios = ["Over the better peer", "Times faster than MultiTaskGP"]
    return table_of([*rows, summary_row(rows, ratios)])


def harm_row(runner: Runner, Model: type, cases: dict, label: str, spoil: Callable) -> list:
    """Compare a model's error with useless extra data to the error with no extra data."""
    ratios = []
    warnings_given = []
    for name, case in cases.items():
        spoiled = runner.ours(name, case, Model, f"{Model.__name__}: {label}", spoil)
        alone = runner.ours(name, case, AdaptiveKriging)
        ratios.append(spoiled.error / alone.error)
        warnings_given.append(spoiled.warned)
    warned = float(np.mean(warnings_given)) if Model is GradientKriging else ""
    return [Model.__name__, label, len(ratios), geometric_mean(ratios), max(ratios), warned]


def useless_table(runner: Runner) -> str:
    """Show how much each kind of useless gradients or levels raises the error."""
    runner = replace(runner, seeds=2 * runner.seeds)  # Harm is rare.
    all_gradients = problems.GRADIENTS | problems.FURTHER_GRADIENTS
    with_gradients = runner.usable({name: all_gradients[name] for name in SMALL_CASES})
    with_levels = {
        levels_key(name): case
        for name, case in (problems.FIDELITIES | problems.FURTHER_FIDELITIES).items()
        if not name.startswith("unrelated")  # Their cheap level is useless already.
    }
    rows = []
    for label, spoil in USELESS_GRADIENTS.items():
        rows.append(harm_row(runner, GradientKriging, with_gradients, label, spoil))
    for label, spoil in USELESS_LEVELS.items():
        rows.append(harm_row(runner, MultiFidelityKriging, with_levels, label, spoil))
    return table(["Model", "Extra data", "Cases", "Mean", "Worst case", "Warned"], rows)


PARTS = {
    "large": large_table,  # first, so that the process's peak memory is this part's
    "gradients": partial(gradients_table, cases=problems.GRADIENTS),
    "further gradients": partial(gradients_table, cases=problems.FURTHER_GRADIENTS),
    "fidelities": partial(fidelities_table, cases=problems.FIDELITIES),
    "further fidelities": partial(fidelities_table, cases=problems.FURTHER_FIDELITIES),
    "useless": useless_table,
}


def main(arguments: list[str]) -> None:
    seeds_help = "runs of each case; the part useless has twice as many, and large has one"
    parser = study_parser("extra", __doc__, seeds_help=seeds_help)
    parser.add_argument("--data", type=Path, help="folder of naca18_drag_gradients.csv")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    options = parser.parse_args(arguments)
    record = Record(options)
    runner = Runner(record, options.seeds, options.data)
    for part in options.parts:
        record.publish(PARTS[part](runner), part)
