"""The default search against peers on simulators. It needs the extra called simulators."""

import time
from collections import defaultdict
from collections.abc import Callable
from functools import cache, partial
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np

import torchkrig
from benchmarks.common import Record, study_parser, table
from benchmarks.peers import search as search_peers
from benchmarks.problems import simulators
from benchmarks.problems.cube import latin_hypercube

SHIFT = 0.3  # of each side, in a random direction


class Case(NamedTuple):
    build: Callable
    d: int
    initial: int  # the size of the design that the peers share
    budget: int
    aside: bool = False
    table: str | None = None


CASES = {
    "hopper33": Case(partial(simulators.robot, "Hopper-v5", 500), 33, 30, 200),
    "cheetah102": Case(partial(simulators.robot, "HalfCheetah-v5", 200), 102, 30, 200),
    "airfoil18": Case(partial(simulators.airfoil, 1.0, 5e5), 18, 30, 150),
    "route60": Case(partial(simulators.route, 30), 60, 30, 200),
    "trees8": Case(partial(simulators.boosting, rows=500), 8, 15, 70, table="concrete8"),
    "web25": Case(partial(simulators.food_web, 5), 25, 30, 150),
    "wind24": Case(partial(simulators.wind_farm, 12), 24, 30, 150),
    "antenna20": Case(partial(simulators.antenna, 10), 20, 30, 150),
    "reacher20": Case(partial(simulators.robot, "Reacher-v5", 50), 20, 30, 150, True),
    "lasso128": Case(partial(simulators.lasso, rows=150), 128, 30, 200, True, "gas128"),
    "swimmer16": Case(partial(simulators.robot, "Swimmer-v5", 200), 16, 30, 120, True),
    "warehouse20": Case(partial(simulators.warehouse, 10), 20, 30, 150, True),
}
# These are defined beyond the cube too, and the centre of the unmoved box is a good guess.
SHIFTED = ["hopper33", "route60", "web25", "reacher20"]
CASES |= {f"{name}-shifted": CASES[name] for name in SHIFTED}


def ours(fun, start, steps, seed, device, batch=1):
    """From our own design, as a user would."""
    cube, budget = [(0, 1)] * start.shape[1], len(start) + steps
    options = {"batch_size": batch, "seed": seed, "device": device, "progress": False}
    torchkrig.minimize(fun, cube, budget=budget, **options)


PEERS = {
    "optuna": partial(search_peers.optuna_gp, exact=False),
    "turbo": search_peers.turbo,
    "botorch": search_peers.botorch_loop,
    "cma": partial(search_peers.cma_es, centred=True),
}
METHODS = {"torchkrig": ours} | PEERS


@cache
def function(name, data):
    case = CASES[name]
    fun = case.build(data / f"{case.table}.csv") if case.table else case.build()
    shift = SHIFT * np.random.default_rng(0).choice([-1, 1], case.d) * name.endswith("-shifted")
    return lambda u: fun(np.asarray(u) + shift)


def trace(method, name, seed, data, device="cpu", budget=None):
    """Run a method. Return its best value after each evaluation, and its own CPU time."""
    case, simulate, values, costs = CASES[name], function(name, data), [], []

    def fun(x):
        began = time.process_time()
        values.append(simulate(x))
        costs.append(time.process_time() - began)
        return values[-1]

    start, began = latin_hypercube(case.initial, case.d, seed), time.process_time()
    method(fun, start, (budget := budget or case.budget) - case.initial, seed, device)
    seconds = time.process_time() - began - sum(costs)
    assert len(values) == budget
    best = [float(f"{value:.5g}") for value in np.minimum.accumulate(values)]
    return {"seconds": round(seconds, 2), "best": best}


def score(own, peers, initial):
    """The peer whose mean curve ends lowest, our gain over it, and our share of its budget."""
    name = min(peers, key=lambda peer: peers[peer][-1])
    start, end = peers[name][initial - 1], peers[name][-1]
    reached = np.flatnonzero(own <= end)
    share = (reached[0] + 1) / len(own) if len(reached) else np.inf
    return name, float((start - own[-1]) / (start - end)), float(share)


def report(record):
    """Each method's mean over the seeds that it has. Their number follows it in brackets."""
    runs, seconds = defaultdict(lambda: defaultdict(dict)), defaultdict(list)
    for row in record.rows():
        runs[row["case"]][row["method"]][row["seed"]] = row["best"]
        seconds[row["case"], row["method"]].append(row["seconds"])
    groups = defaultdict(list)
    for name, case in CASES.items():
        own = runs[name]
        if not {"torchkrig", "optuna"} <= own.keys():
            continue
        curves = {method: np.mean(list(seeds.values()), 0) for method, seeds in own.items()}
        ends = [f"{curves[m][-1]:.3g} ({len(own[m])})" if m in curves else "" for m in METHODS]
        found = score(curves.pop("torchkrig"), curves, case.initial)
        title = "Box shifted" if "-" in name else "Case kept aside" if case.aside else "Case"
        faster = float(np.mean(seconds[name, "optuna"]) / np.mean(seconds[name, "torchkrig"]))
        groups[title].append([name, *ends, *found, faster])
    tables = []
    for title, rows in groups.items():
        medians = np.median([row[-3:] for row in rows], 0).tolist()
        rows.append(["**Median**", *[""] * (len(METHODS) + 1), *medians])
        rows = [[*row[:-2], row[-2] if row[-2] <= 1 else "never", row[-1]] for row in rows]
        tables.append(table([title, *METHODS, "Best peer", "Gain", "Share", "Speed"], rows))
    return "\n\n".join(tables)


def main(arguments):
    options = study_parser("field", __doc__, seeds=5)
    options.add_argument("--methods", nargs="*", choices=METHODS, default=list(METHODS))
    options.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    options.add_argument("--data", type=Path, help="folder of tables; their cases need it")
    options = options.parse_args(arguments)
    record = Record(options)
    names = [name for name in options.cases if options.data or not CASES[name].table]
    # Seed by seed, so that a record that was cut short is balanced.
    for seed, name, method in product(range(options.seeds), names, options.methods):
        run = partial(trace, METHODS[method], name, seed, options.data, options.device)
        record.run(run, case=name, seed=seed, method=method)
    record.publish(report(record))
