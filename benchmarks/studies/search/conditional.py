"""Regret of the search where some inputs depend on others, against Optuna's samplers."""

import time
from functools import partial
from itertools import product

import numpy as np

from benchmarks.common import Record, geometric_mean, study_parser, table
from benchmarks.common.traces import Watched
from benchmarks.peers.conditional import in_optuna, ours, random_search
from benchmarks.problems.conditional import CASES, random_point

METHODS = {
    "minimize": ours,
    "KrigingSampler": partial(in_optuna, "KrigingSampler"),
    "TPE": partial(in_optuna, "TPESampler", multivariate=True, group=True),
    "GPSampler": partial(in_optuna, "GPSampler", deterministic_objective=True),
    "random": random_search,
}
OURS = ("minimize", "KrigingSampler")
PEERS = ("TPE", "GPSampler")
INITIAL = 10
BUDGET = 40
LONG_SEARCH = 200  # evaluations, for a problem whose optimum is not known
FLOOR = 1e-3  # of a regret in a ratio, since some runs reach the least value
DIGITS = 6  # of a recorded value

# By seed, the regret after the design and after each step.
Curves = dict[int, np.ndarray]


def measure(
    method: str, name: str, seed: int, initial: int = INITIAL, budget: int = BUDGET
) -> dict:
    """Run a method. Return its CPU time, and its best value after the design and each step."""
    problem = CASES[name].build(seed)
    rng = np.random.default_rng(seed)
    start = [random_point(problem.tree, rng) for _ in range(initial)]
    watched = Watched(problem.fun)
    began = time.process_time()
    METHODS[method](watched, problem.tree, start, budget, seed)
    seconds = time.process_time() - began - watched.seconds
    assert len(watched.values) == budget, f"{method} stopped early"
    assert watched.points[:initial] == start, f"{method} changed the design"
    return {"seconds": round(seconds, 2), "best": watched.best_so_far(DIGITS)[initial - 1 :]}


def reference(name: str) -> dict:
    """Return the least value of a case, as far as it is known, as a curve of one point."""
    optimum = CASES[name].build(0).optimum
    if optimum is None:
        optimum = measure("TPE", name, 0, LONG_SEARCH // 4, LONG_SEARCH)["best"][-1]
    return {"best": [optimum]}


def curves(record: Record, name: str) -> dict[str, Curves]:
    """Return each method's regrets on a case, from the least value that any of its rows has."""
    rows = record.rows(case=name)
    least = min(row["best"][-1] for row in rows)
    return {
        method: {r["seed"]: np.array(r["best"]) - least for r in rows if r["method"] == method}
        for method in METHODS
    }


def ratio(first: Curves, second: Curves, steps: slice) -> float | str:
    """Return one mean regret over another, on the seeds that both have, or else a blank."""
    seeds = first.keys() & second.keys()
    if not seeds:
        return ""
    above, below = (np.mean([each[seed][steps] for seed in seeds]) for each in (first, second))
    return float(max(above, FLOOR) / max(below, FLOOR))


def ratio_table(regrets: dict[str, dict[str, Curves]], title: str, steps: slice) -> str:
    """Return our regret over the peers' in those steps, with a mean below each group of cases."""
    pairs = list(product(OURS, PEERS))
    rows = []
    for label, aside in ("Used in development", False), ("Kept aside", True):
        ratios = {
            name: [ratio(by_method[method], by_method[peer], steps) for method, peer in pairs]
            for name, by_method in regrets.items()
            if CASES[name].aside == aside
        }
        rows += [[name, *row] for name, row in ratios.items()]
        if ratios:
            columns = zip(*ratios.values(), strict=True)
            means = ["" if "" in column else geometric_mean(column) for column in columns]
            rows.append([f"**{label}**", *means])
    return table([title, *(f"{method} over {peer}" for method, peer in pairs)], rows)


def method_table(record: Record, regrets: dict[str, dict[str, Curves]]) -> str:
    """Give each method's means on each case, over all the seeds that it has."""
    rows = []
    for name, method in product(regrets, METHODS):
        runs = np.array(list(regrets[name][method].values()))
        if len(runs):
            seconds = np.mean([row["seconds"] for row in record.rows(case=name, method=method)])
            rows.append([name, method, len(runs), runs[:, 1:].mean(), runs[:, -1].mean(), seconds])
    return table(["Case", "Method", "Seeds", "Mean regret", "Final regret", "CPU seconds"], rows)


def report(record: Record) -> str:
    regrets = {name: curves(record, name) for name in CASES if record.rows(case=name)}
    over_steps = ratio_table(regrets, "Mean regret", slice(1, None))
    at_end = ratio_table(regrets, "Final regret", slice(-1, None))
    return "\n\n".join([over_steps, at_end, method_table(record, regrets)])


def main(arguments: list[str]) -> None:
    parser = study_parser("conditional", __doc__, seeds=20, without=("--device",))
    parser.add_argument("--methods", nargs="*", choices=METHODS, default=list(METHODS))
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    options = parser.parse_args(arguments)
    record = Record(options)

    # Seed by seed, so that a record that was cut short is balanced.
    for seed, name, method in product(range(options.seeds), options.cases, options.methods):
        record.run(partial(reference, name), case=name, seed=0, method="reference")
        record.run(partial(measure, method, name, seed), case=name, seed=seed, method=method)
    record.publish(report(record))
