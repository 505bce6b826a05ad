"""Regret and time of the search over integers, levels and choices, against Optuna's samplers."""

import time
from collections import defaultdict
from functools import cache, partial
from itertools import product
from pathlib import Path

import numpy as np

from benchmarks.common import Record, geometric_mean, significant, study_parser, table
from benchmarks.common.options import chosen_cases
from benchmarks.common.traces import Watched
from benchmarks.peers.mixed import optuna_study, ours, random_search
from benchmarks.problems.mixed import CASES, Case, Options, Problem, Range, random_points

METHODS = {
    "torchkrig": ours,
    "optuna": partial(optuna_study, "GPSampler", deterministic_objective=True),
    "tpe": partial(optuna_study, "TPESampler", multivariate=True),
    "random": random_search,
}
# The columns of ratios, each with its peer and the field that is compared.
RATIOS = {
    "Regret over optuna": ("optuna", "regret"),
    "Regret over tpe": ("tpe", "regret"),
    "Regret over random": ("random", "regret"),
    "Time over optuna": ("optuna", "seconds"),
    "Time over tpe": ("tpe", "seconds"),
}
LONG_SEARCH = 1000  # evaluations, for a problem that cannot find its optimum itself
FLOOR = 1e-9  # keeps a ratio finite when every run starts at the optimum
DIGITS = 7  # of a recorded value
MANY_INPUTS = 20

# By case and method, and then by seed, the recorded row with its "regret".
Runs = dict[tuple[str, str], dict[int, dict]]


def same_value(found: object, given: object) -> bool:
    """Compare, allowing for the rounding of a real that was scaled and scaled back."""
    if isinstance(given, float):
        return np.isclose(found, given, rtol=1e-9)
    return found == given


def trace(method: str, problem: Problem, initial: int, budget: int, seed: int, device: str) -> dict:
    """Run a method. Return its costs, and its best value after the design and after each step."""
    start = random_points(problem.space, initial, np.random.default_rng(seed))
    watched = Watched(problem.fun)
    began = time.process_time()
    METHODS[method](watched, problem.space, start, budget, seed, device)
    seconds = time.process_time() - began - watched.seconds

    made = len(watched.values)
    assert made == budget, f"{method} made {made} of {budget} evaluations"
    for found, given in zip(watched.points[:initial], start, strict=True):
        unchanged = all(same_value(found[name], given[name]) for name in given)
        assert unchanged, f"{method} changed the design"

    distinct = {tuple(x[name] for name in problem.space) for x in watched.points}
    return {
        "seconds": round(seconds, 3),
        "objective_seconds": round(watched.seconds, 3),
        "repeats": budget - len(distinct),
        "best": watched.best_so_far(DIGITS)[initial - 1 :],
    }


@cache
def warm_up(method: str, device: str) -> None:
    """Keep a method's imports out of its first timed run."""
    space = {"real": Range(0.0, 1.0), "choice": Options([0, 1, 2])}
    problem = Problem(space, lambda x: x["real"] + x["choice"])
    trace(method, problem, initial=5, budget=7, seed=0, device=device)


def measure(method: str, case: Case, seed: int, data: Path | None, device: str) -> dict:
    warm_up(method, device)
    return trace(method, case.problem(seed, data), case.initial, case.budget, seed, device)


def reference(case: Case, seed: int, data: Path | None) -> dict:
    """Return the least value of a problem, as far as it is known, as a curve of one point."""
    problem = case.problem(seed, data)
    if problem.optimum:
        return {"best": [significant(problem.optimum(), DIGITS)]}
    run = trace("tpe", problem, initial=LONG_SEARCH // 10, budget=LONG_SEARCH, seed=0, device="cpu")
    return {"best": run["best"][-1:]}


def instance(name: str, seed: int) -> int:
    """Return the seed that made the problem which a run with ``seed`` solves."""
    return seed if CASES[name].seeded else 0


def runs_with_regret(record: Record) -> Runs:
    """Give each run its mean regret over the steps, from the least value that any row has."""

    def problem_of(row):
        return row["case"], instance(row["case"], row["seed"])

    rows = [row for row in record.rows() if row["case"] in CASES]
    least = defaultdict(lambda: np.inf)
    for row in rows:
        least[problem_of(row)] = min(least[problem_of(row)], row["best"][-1])

    runs = defaultdict(dict)
    for row in rows:
        if row["method"] in METHODS:
            regret = np.mean(row["best"][1:]) - least[problem_of(row)]
            runs[row["case"], row["method"]][row["seed"]] = row | {"regret": regret}
    return runs


def ratio(runs: Runs, name: str, peer: str, field: str) -> float | str:
    """Return our mean over a peer's, on the seeds that both have, or a blank if there are none."""
    seeds = runs[name, "torchkrig"].keys() & runs[name, peer].keys()
    if not seeds:
        return ""

    def mean(method):
        return max(float(np.mean([runs[name, method][seed][field] for seed in seeds])), FLOOR)

    return mean("torchkrig") / mean(peer)


def mean_row(label: str, rows_of_ratios: list[list]) -> list:
    """Return the geometric mean of each column of ratios that has no blank."""
    row = [f"**{label}**", "", ""]
    for column in zip(*rows_of_ratios, strict=True):
        row.append("" if "" in column else geometric_mean(column))
    return row


def ratio_table(runs: Runs, names: list[str], title: str) -> str:
    """Return our regret and time over the peers', with geometric means below the cases."""
    rows = []
    ratios = {}
    for name in names:
        ratios[name] = [ratio(runs, name, peer, field) for peer, field in RATIOS.values()]
        seeds = runs[name, "torchkrig"].keys() & runs[name, "optuna"].keys()
        rows.append([name, CASES[name].inputs, len(seeds), *ratios[name]])
    rows.append(mean_row("Geometric mean", list(ratios.values())))
    of_large = [ratios[name] for name in names if CASES[name].inputs >= MANY_INPUTS]
    if of_large:
        rows.append(mean_row(f"With {MANY_INPUTS} inputs or more", of_large))
    return table([title, "Inputs", "Seeds", *RATIOS], rows)


def method_table(runs: Runs) -> str:
    """Give each method's means on each case, over all the seeds that it has."""
    fields = {"Mean regret": "regret", "CPU seconds": "seconds", "Repeated points": "repeats"}
    rows = []
    for name, method in product(CASES, METHODS):
        recorded = runs[name, method].values()
        if not recorded:
            continue
        label = f"{name}, kept aside" if CASES[name].aside else name
        means = [float(np.mean([run[field] for run in recorded])) for field in fields.values()]
        rows.append([label, method, len(recorded), *means])
    return table(["Case", "Method", "Seeds", *fields], rows)


def report(record: Record) -> str:
    runs = runs_with_regret(record)
    recorded = [name for name in CASES if runs[name, "torchkrig"]]
    groups = {
        "Case": [name for name in recorded if not CASES[name].aside],
        "Case kept aside": [name for name in recorded if CASES[name].aside],
    }
    tables = [ratio_table(runs, names, title) for title, names in groups.items() if names]
    return "\n\n".join([*tables, method_table(runs)])


def main(arguments: list[str]) -> None:
    seeds_help = "runs of each case; by default 3 to 10, as GPSampler's speed allows"
    parser = study_parser("mixed", __doc__, seeds=None, seeds_help=seeds_help)
    parser.add_argument("--methods", nargs="*", choices=METHODS, default=list(METHODS))
    parser.add_argument("--cases", nargs="+", choices=CASES)
    parser.add_argument("--data", type=Path, help="folder of tables; their cases need it")
    options = parser.parse_args(arguments)
    need_data = [name for name, case in CASES.items() if case.table]
    names = chosen_cases(parser, options, CASES, need_data)
    seeds = {name: options.seeds or CASES[name].seeds for name in names}
    record = Record(options)

    # Seed by seed, so that a record that was cut short is balanced.
    for seed, name, method in product(range(max(seeds.values())), names, options.methods):
        if seed >= seeds[name]:
            continue
        least = partial(reference, CASES[name], seed, options.data)
        record.run(least, case=name, seed=instance(name, seed), method="reference")
        run = partial(measure, method, CASES[name], seed, options.data, options.device)
        record.run(run, case=name, seed=seed, method=method)
    record.publish(report(record))
