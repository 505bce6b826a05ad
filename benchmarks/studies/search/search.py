"""Regret of the default search against peers, on BBOB functions and on two with two inputs."""

from collections import defaultdict
from functools import partial

import numpy as np
import torch
from botorch.test_functions import Branin

import torchkrig
from benchmarks.common import Record, geometric_mean, study_parser, table, timed
from benchmarks.peers.search import PEERS
from benchmarks.problems.cube import latin_hypercube

# inputs: (functions, initial points, steps)
SUITES = {
    20: ([f"F{i}" for i in (8, 10, *range(15, 23), 24)], 40, 80),
    50: (["F8", "F15", "F17", "F21"], 60, 100),
    2: (["Branin", "Goldstein-Price"], 6, 34),
}
FLOOR = 0.01


def regret_of(name, d, seed):
    """A function's regret over the unit cube. The seed picks the BBOB instance."""
    if d == 2:
        return on_cube(Branin() if name == "Branin" else torchkrig.problems.GoldsteinPrice())
    import ioh

    problem = ioh.get_problem(int(name[1:]), seed + 1, d)
    return lambda x: problem(10 * np.asarray(x) - 5) - problem.optimum.y


def on_cube(problem, optimum=None):
    """A BoTorch test function's regret over the unit cube."""
    least = problem.optimal_value if optimum is None else optimum
    return lambda x: float(problem(torch.lerp(*problem.bounds, torch.tensor(x)))) - least


def ours(fun, start, steps, seed, device, **options):
    cube, budget = [(0, 1)] * start.shape[1], len(start) + steps
    torchkrig.minimize(
        fun, cube, budget=budget, initial=start, seed=seed, device=device, progress=False, **options
    )


METHODS = PEERS | {
    "torchkrig": ours,
    "no-region": partial(ours, region=None),
    "no-warp": partial(ours, warp=None),
    "relaxed": partial(ours, model=partial(torchkrig.RelaxedGP, prior="adaptive")),
}


def trace(method, regret, d, initial, steps, seed, device):
    """Run a method. Return its best regret after the design and after each step."""
    values, start = [], latin_hypercube(initial, d, seed)

    def fun(x):
        values.append(float(regret(x)))
        return values[-1]

    _, seconds = timed(lambda: method(fun, start, steps, seed, device), device)
    best = np.minimum.accumulate(values)[initial - 1 :]
    assert len(best) == steps + 1
    return {"seconds": round(seconds, 2), "best": [float(f"{v:.5g}") for v in best]}


def steps_to_match(curve, target):
    """The share of the steps after which ``curve`` is at most ``target``; infinite if never."""
    reached = np.flatnonzero(np.array(curve) <= target)
    return reached[0] / (len(curve) - 1) if len(reached) else np.inf


def compare(own, theirs):
    """Over the runs that both have: their count, the regret ratio, the share and the score."""
    shared = [key for key in theirs if key in own]
    if not shared:
        return None
    ratios = np.clip([own[key][-1] / theirs[key][-1] for key in shared], 0.1, 10)
    share = float(np.median([steps_to_match(own[key], theirs[key][-1]) for key in shared]))
    score = f"{(ratios < 1).sum()} to {(ratios > 1).sum()}"
    return [len(shared), geometric_mean(ratios), share if share <= 1 else "never", score]


def report(record):
    runs = defaultdict(dict)
    for row in record.rows():
        runs[row["d"], row["method"]][row["case"], row["seed"]] = np.maximum(row["best"], FLOOR)

    def summary(d, method, functions):
        own = {key: run for key, run in runs[d, "torchkrig"].items() if key[0] in functions}
        return compare(own, runs[d, method])

    peers, variants, by_function = [], [], []
    for d, (functions, *_) in SUITES.items():
        further = sorted({name for name, _ in runs[d, "torchkrig"]} - set(functions))
        for label, names in (d, functions), (f"{d}, further functions", further):
            for method in METHODS:
                if method != "torchkrig" and (found := summary(d, method, names)):
                    (peers if method in PEERS else variants).append([label, method, *found])
        for name in functions + further:
            found = [summary(d, method, [name]) for method in ("botorch", "optuna")]
            by_function.append([d, name, *(one[1] if one else "" for one in found)])
    header = ["Runs", "Regret ratio", "Share of steps to match", "Wins to losses"]
    tables = [
        table(["d", "Against", *header], peers),
        table(["d", "Function", "Over botorch", "Over optuna"], by_function),
        table(["d", "Against our own variant", *header], variants),
    ]
    return "\n\n".join(tables)


def main(arguments):
    options = study_parser("search", __doc__)
    options.add_argument("--methods", nargs="*", choices=METHODS, default=["torchkrig", *PEERS])
    options.add_argument("--dims", nargs="+", type=int, choices=SUITES, default=list(SUITES))
    options.add_argument("--functions", nargs="+", help="in place of each suite's own, such as F9")
    options = options.parse_args(arguments)
    record = Record(options)
    for d in options.dims:
        functions, initial, steps = SUITES[d]
        for seed in range(options.seeds):
            for name in options.functions or functions:
                for method in options.methods:
                    if (method, d) != ("botorch", 50) or seed == 0:  # ten minutes a run
                        setting = regret_of(name, d, seed), d, initial, steps, seed, options.device
                        run = partial(trace, METHODS[method], *setting)
                        record.run(run, case=name, d=d, seed=seed, method=method)
    record.publish(report(record))
