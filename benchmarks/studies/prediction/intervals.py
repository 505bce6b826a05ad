"""Score the intervals of result.model near a search's best point, and over the whole box."""

from functools import partial
from pathlib import Path

import numpy as np
import torch

import torchkrig as tk
from benchmarks.common import Record, study_parser, table
from benchmarks.problems.intervals import DEVELOPMENT, FRESH, KEPT_ASIDE, Case

GROUPS = {"Development": DEVELOPMENT, "Kept aside": KEPT_ASIDE, "Fresh": FRESH}
BUDGET = 60
DISTANCES = (0.01, 0.1, 1.0)  # from the best point along each input, as shares of its range
TEST_POINTS = 100  # at each distance
LEVEL = 0.9
SEED_DIVISOR = 4  # A case with constraints has many outputs, so it gets fewer seeds.
EXACT = 1e-5  # of an output's deviation. It is added to each CRPS, so that rounding decides none.


def searches(name: str, case: Case, seeds: int, folder: Path | None) -> dict[str, np.ndarray]:
    """Run the searches of a case, or read them from the folder in which they are kept."""
    path = folder / f"{name}.npz" if folder else None
    if path and path.exists():
        kept = dict(np.load(path))
        if len(kept["X"]) >= seeds:
            return {key: values[:seeds] for key, values in kept.items()}

    def fun(X: torch.Tensor) -> torch.Tensor:
        values = case.function(X.flatten(0, 1).numpy())
        return torch.as_tensor(values).reshape(*X.shape[:2], -1)

    runs = tk.Replicates([(0, 1)] * case.d, seeds, seed=0, num_constraints=case.constraints)
    runs.run(fun, budget=BUDGET)
    best = np.array([runs[i].x for i in range(seeds)])
    found = {"X": runs.X.numpy(), "Y": runs.Y.numpy(), "best": best}
    if path:
        path.parent.mkdir(parents=True, exist_ok=True)
        np.savez(path, **found)
    return found


def predict_plainly(model, points: np.ndarray) -> np.ndarray:
    """Return the mean and the deviation of plain models of the data that ``model`` has."""
    # Outputs with penalties lose those rows, and then each has a model of its own.
    parts = model.inner.models if hasattr(model, "inner") else [model]
    plain = [tk.AdaptiveKriging(part.train_X, part.train_Y, seed=part.seed) for part in parts]
    return np.concatenate([part.predict(points) for part in plain], axis=-1)


def score_run(case: Case, X: np.ndarray, Y: np.ndarray, best: np.ndarray, seed: int) -> dict:
    """Score a search's model and a plain one: on the constraints, if there are any."""
    optimizer = tk.Optimizer([(0, 1)] * case.d, num_constraints=case.constraints, seed=seed)
    optimizer.tell(X, Y)
    ours = optimizer.result().model
    scored = slice(1 if case.constraints else 0, None)

    reach = np.array(DISTANCES)[:, None, None]
    shape = (len(DISTANCES), TEST_POINTS, case.d)
    low = (best - reach).clip(min=0)
    high = (best + reach).clip(max=1)
    points = np.random.default_rng(seed).uniform(low, high, shape).reshape(-1, case.d)
    truth = np.asarray(case.function(points)).reshape(*shape[:2], -1)

    figures = {}
    predictions = {"plain": predict_plainly(ours, points), "result": ours.predict(points)}
    for label, prediction in predictions.items():
        mean, std = (values.reshape(truth.shape) for values in prediction)
        coverage = tk.scores.coverage(mean, std, truth, LEVEL).reshape(len(DISTANCES), -1)
        crps = tk.scores.crps(mean, std, truth).mean(axis=1) / Y.std(axis=0) + EXACT
        figures[f"{label} coverage"] = coverage[:, scored].mean(axis=1)
        figures[f"{label} log crps"] = np.log(crps[:, scored]).mean(axis=1)
    return figures


def measure(name: str, case: Case, seeds: int, folder: Path | None) -> dict:
    """Return each figure at each distance, averaged over the seeds."""
    found = searches(name, case, seeds, folder)
    runs = zip(found["X"], found["Y"], found["best"], range(seeds), strict=True)
    scores = [score_run(case, *run) for run in runs]
    return {key: np.mean([s[key] for s in scores], axis=0).round(4).tolist() for key in scores[0]}


def _cell(values: np.ndarray, digits: int = 2) -> str:
    return " / ".join(f"{value:.{digits}f}" for value in values)


def report(groups: dict[str, list[dict]]) -> str:
    lines = []
    for title, rows in groups.items():
        plain = np.array([row["plain coverage"] for row in rows])
        ours = np.array([row["result coverage"] for row in rows])
        log_ratios = np.array([row["result log crps"] for row in rows])
        log_ratios -= np.array([row["plain log crps"] for row in rows])
        for row, *figures in zip(rows, plain, ours, np.exp(log_ratios), strict=True):
            lines.append([row["case"], *map(_cell, figures)])
        misses = [_cell(abs(coverage - LEVEL).mean(axis=0), 3) for coverage in (plain, ours)]
        lines.append([f"**{title}: mean miss**", *misses, _cell(np.exp(log_ratios.mean(axis=0)))])
        lines.append([f"**{title}: least**", _cell(plain.min(axis=0)), _cell(ours.min(axis=0)), ""])
    return table(["Case", "Plain model", "`result.model`", "CRPS, over the plain model's"], lines)


def main(arguments: list[str]) -> None:
    parser = study_parser("intervals", __doc__, seeds=20, without=("--device",))
    parser.add_argument("--searches", type=Path, help="folder that keeps the searches' data")
    options = parser.parse_args(arguments)
    record = Record(options)

    groups: dict[str, list[dict]] = {}
    for title, cases in GROUPS.items():
        for name, case in cases.items():
            seeds = max(options.seeds // SEED_DIVISOR, 1) if case.constraints else options.seeds
            run = partial(measure, name, case, seeds, options.searches)
            groups.setdefault(title, []).append(record.run(run, case=name, seeds=seeds))
    record.publish(report(groups))
