"""Improving a baseline under many constraints, against SciPy's COBYQA, COBYLA and SLSQP."""

from functools import cache, partial
from itertools import product

import numpy as np

import torchkrig
from benchmarks.common import Record, geometric_mean, significant, study_parser, table
from benchmarks.common.report import with_gaps
from benchmarks.peers.vectors import DESIGNERS, improve
from benchmarks.problems.designs import CASES, baseline, simulator

OURS = "torchkrig"
METHODS = [OURS, *DESIGNERS]
REFERENCE = "reference"  # SLSQP with no budget, whose gain counts as all that is possible
TOLERANCE = 1e-3  # A constraint may be broken by so much, so a smaller gap means nothing.
NEARLY_THERE = 0.05  # of the gain left
NEVER = 2  # budgets are charged to a run that does not get there


def progress(outputs: np.ndarray, first_cost: float) -> dict:
    """Return the evaluations that found a better feasible design, and each one's gain in cost."""
    is_feasible = outputs[:, 1:].max(axis=1) <= TOLERANCE
    gains = np.where(is_feasible, first_cost - outputs[:, 0], 0)
    best = np.maximum.accumulate(gains.clip(min=0))
    better = np.flatnonzero(np.diff(best, prepend=0) > 0)
    return {"at": (better + 1).tolist(), "gains": [significant(gain, 5) for gain in best[better]]}


@cache
def our_outputs(name: str, seeds: int, device: str) -> np.ndarray:
    """Search from the first seeds' baselines side by side. Return ``seeds x budget x outputs``."""
    case = CASES[name]
    simulate = simulator(name)
    x0 = np.array([baseline(name, seed) for seed in range(seeds)])
    constraints = len(simulate(x0[0])) - 1
    runs = torchkrig.Replicates(
        [(0, 1)] * case.d, seeds, num_constraints=constraints, x0=x0, seed=0, device=device
    )
    runs.run(lambda X: np.apply_along_axis(simulate, -1, X.cpu().numpy()), case.budget)
    return runs.Y.cpu().numpy()


def run(method: str, name: str, seeds: int, device: str, seed: int) -> dict:
    simulate = simulator(name)
    start = baseline(name, seed)
    if method == OURS:
        outputs = our_outputs(name, seeds, device)[seed]
    elif method == REFERENCE:
        outputs = improve("SLSQP", simulate, start, np.inf)
    else:
        outputs = improve(method, simulate, start, CASES[name].budget)
    return progress(outputs, simulate(start)[0])


def scores(record: Record, name: str, method: str, seeds: int) -> dict:
    """Return a method's mean scores on a case, which are NaN unless it has run every seed."""
    possible = {run["seed"]: run["gains"][-1] for run in record.rows(case=name, method=REFERENCE)}
    runs = [run for run in record.rows(case=name, method=method) if run["seed"] < seeds]
    if len(runs) < seeds:
        return {"evaluations": np.nan, "gap": np.nan}
    evaluations = []
    gaps = []
    for run in runs:
        left = 1 - np.array(run["gains"]) / possible[run["seed"]]
        nearly_there = np.array(run["at"])[left <= NEARLY_THERE]
        evaluations.append(min(nearly_there, default=NEVER * CASES[name].budget))
        gaps.append(max(min(left, default=1), TOLERANCE))
    return {"evaluations": geometric_mean(evaluations), "gap": geometric_mean(gaps)}


def score_table(record: Record, title: str, score: str, seeds: int) -> str:
    """Give each method's mean of a score, and ours as a ratio to the best of SciPy's."""
    rows = []
    for group, aside in {"Kept aside": True, "Used in development": False}.items():
        ratios = []
        for name in [name for name, case in CASES.items() if case.aside == aside]:
            ours, *peers = (scores(record, name, method, seeds)[score] for method in METHODS)
            ratios.append(ours / np.min(peers))
            rows.append([name, *peers, ours, ratios[-1]])
        rows.append([f"**{group}**", *[""] * len(METHODS), geometric_mean(ratios)])
    return table([title, *DESIGNERS, "Ours", "Ours over the best"], with_gaps(rows))


def main(arguments: list[str]) -> None:
    parser = study_parser("designs", __doc__, seeds=5)
    parser.add_argument("--methods", nargs="*", choices=METHODS, default=METHODS)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    options = parser.parse_args(arguments)
    record = Record(options)

    for name, method in product(options.cases, [REFERENCE, *options.methods]):
        measure = partial(run, method, name, options.seeds, options.device)
        record.run_seeds(measure, options.seeds, case=name, method=method)

    titles = {"evaluations": "Evaluations to 95% of the gain", "gap": "Share of the gain left"}
    tables = [score_table(record, title, score, options.seeds) for score, title in titles.items()]
    record.publish("\n\n".join(tables))
