"""Regret and time of the search over integers, levels and choices, against Optuna's samplers."""

import time
import warnings
from collections import defaultdict
from functools import cache, partial
from itertools import product
from pathlib import Path

import numpy as np

import torchkrig
from benchmarks.common import Record, geometric_mean, study_parser, table
from benchmarks.problems.mixed import CASES, Options, Problem, Range

LONG_SEARCH = 1000  # evaluations, for a problem that has no optimum of its own
FLOOR = 1e-9  # keeps a ratio finite when every run starts at the optimum


def random_points(space, count, rng, taken=()):
    """``count`` points that differ from each other and from ``taken``."""
    points = []
    while len(points) < count:
        point = {name: each.draw(rng) for name, each in space.items()}
        if point not in points and point not in taken:
            points.append(point)
    return points


# Every method minimises ``fun`` over ``space`` in ``budget`` evaluations, ``start`` first.


def ours(fun, space, start, budget, seed, device):
    from torchkrig import Choice, Integer, Levels, Real

    def declared(each):
        if isinstance(each, Options):
            return Levels(each.values) if each.ordered else Choice(each.values)
        if each.step:
            return Integer(each.low, each.high, step=each.step, log=each.log)
        return Real(each.low, each.high, log=each.log)

    bounds = {name: declared(each) for name, each in space.items()}
    torchkrig.minimize(
        fun, bounds, budget=budget, initial=start, seed=seed, device=device, progress=False
    )


def suggest(trial, name, each):
    """Optuna has no levels, so it gets their positions as integers, which keeps the order."""
    if isinstance(each, Options):
        if each.ordered:
            return each.values[trial.suggest_int(name, 0, len(each.values) - 1)]
        return trial.suggest_categorical(name, each.values)
    if each.step:
        return trial.suggest_int(name, each.low, each.high, step=each.step, log=each.log)
    return trial.suggest_float(name, each.low, each.high, log=each.log)


def optuna_study(sampler, fun, space, start, budget, seed, device, **settings):
    import optuna

    def objective(trial):
        return fun({name: suggest(trial, name, each) for name, each in space.items()})

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    levels = {n: e.values for n, e in space.items() if isinstance(e, Options) and e.ordered}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        make = getattr(optuna.samplers, sampler)
        study = optuna.create_study(
            sampler=make(seed=seed, n_startup_trials=len(start), **settings)
        )
        for x in start:
            study.enqueue_trial(x | {name: levels[name].index(x[name]) for name in levels})
        study.optimize(objective, n_trials=budget)


def random_search(fun, space, start, budget, seed, device):
    rest = random_points(space, budget - len(start), np.random.default_rng([seed, 2]), start)
    for x in start + rest:
        fun(x)


PEERS = {
    "optuna": partial(optuna_study, "GPSampler", deterministic_objective=True),
    "tpe": partial(optuna_study, "TPESampler", multivariate=True),
    "random": random_search,
}
METHODS = {"torchkrig": ours} | PEERS


def trace(method, problem, initial, budget, seed, device):
    """Run a method. Return its best value after the design and after each step, and its costs."""
    start = random_points(problem.space, initial, np.random.default_rng(seed))
    points, values, costs = [], [], []

    def fun(x):
        began = time.process_time()
        points.append(dict(x))
        values.append(float(problem.fun(x)))
        costs.append(time.process_time() - began)
        return values[-1]

    began = time.process_time()
    METHODS[method](fun, problem.space, start, budget, seed, device)
    seconds = time.process_time() - began - sum(costs)
    assert len(values) == budget, f"{method} made {len(values)} of {budget} evaluations"
    for x, shared in zip(points, start, strict=False):
        assert all(same(x[name], shared[name]) for name in shared), f"{method} changed the design"
    return {
        "seconds": round(seconds, 3),
        "objective_seconds": round(sum(costs), 3),
        "repeats": budget - len({tuple(x[name] for name in problem.space) for x in points}),
        "best": [rounded(value) for value in np.minimum.accumulate(values)[initial - 1 :]],
    }


def same(a, b):
    """Equal, but for the rounding of a real that was scaled and scaled back."""
    return np.isclose(a, b, rtol=1e-9) if isinstance(b, float) else a == b


def rounded(value):
    return float(f"{value:.7g}")


@cache
def warm_up(method, device):
    """Keep a method's imports out of its first timed run."""
    space = {"real": Range(0.0, 1.0), "choice": Options([0, 1, 2])}
    trace(method, Problem(space, lambda x: x["real"] + x["choice"]), 5, 7, 0, device)


def measure(method, case, seed, options):
    warm_up(method, options.device)
    problem = case.problem(seed, options.data)
    return trace(method, problem, case.initial, case.budget, seed, options.device)


def reference(case, seed, data):
    """The least value of a problem, as far as it is known."""
    problem = case.problem(seed, data)
    if problem.optimum:
        return {"best": [rounded(problem.optimum())]}
    return {"best": trace("tpe", problem, LONG_SEARCH // 10, LONG_SEARCH, 0, "cpu")["best"][-1:]}


def instance(name, seed):
    """The seed that made the problem which a run with ``seed`` solves."""
    return seed if CASES[name].seeded else 0


def scored(rows):
    """Runs by case, method and seed, with their regret from the least value that any row has."""
    rows = [row for row in rows if row["case"] in CASES]
    least, runs = defaultdict(lambda: np.inf), defaultdict(dict)
    keys = [(row["case"], instance(row["case"], row["seed"])) for row in rows]
    for key, row in zip(keys, rows, strict=True):
        least[key] = min(least[key], row["best"][-1])
    for key, row in zip(keys, rows, strict=True):
        if row["method"] in METHODS:
            regret = np.mean(row["best"][1:]) - least[key]
            runs[row["case"], row["method"]][row["seed"]] = row | {"regret": regret}
    return runs


def mean(runs, field):
    return float(np.mean([run[field] for run in runs.values()])) if runs else ""


def ratio(own, theirs, field):
    """The ratio of the means over the seeds that both have; blank if there are none."""
    seeds = own.keys() & theirs.keys()
    if not seeds:
        return ""
    above, below = (mean({seed: runs[seed] for seed in seeds}, field) for runs in (own, theirs))
    return max(above, FLOOR) / max(below, FLOOR)


def ratios(runs, names, title):
    """A table of our regret and time over the peers', with geometric means below the cases."""
    columns = [(peer, "regret") for peer in PEERS] + [("optuna", "seconds"), ("tpe", "seconds")]
    found = {
        name: [ratio(runs[name, "torchkrig"], runs[name, peer], field) for peer, field in columns]
        for name in names
    }
    rows = []
    for name, values in found.items():
        seeds = runs[name, "torchkrig"].keys() & runs[name, "optuna"].keys()
        rows.append([name, CASES[name].inputs, len(seeds), *values])
    large = [name for name in names if CASES[name].large]
    for label, group in ("Geometric mean", names), ("With 20 inputs or more", large):
        if group:
            by_column = zip(*(found[name] for name in group), strict=True)
            means = ["" if "" in values else geometric_mean(values) for values in by_column]
            rows.append([f"**{label}**", "", "", *means])
    header = [f"{'Regret' if field == 'regret' else 'Time'} over {peer}" for peer, field in columns]
    return table([title, "Inputs", "Seeds", *header], rows)


def report(record):
    runs, tables = scored(record.rows()), []
    for title, aside in ("Case", False), ("Case kept aside", True):
        names = [n for n, case in CASES.items() if case.aside == aside and runs[n, "torchkrig"]]
        if names:
            tables.append(ratios(runs, names, title))
    fields = "regret", "seconds", "repeats"
    rows = [
        [name + ", kept aside" * case.aside, method, len(own), *(mean(own, f) for f in fields)]
        for name, case in CASES.items()
        for method in METHODS
        if (own := runs[name, method])
    ]
    header = ["Case", "Method", "Seeds", "Mean regret", "CPU seconds", "Repeated points"]
    return "\n\n".join([*tables, table(header, rows)])


def main(arguments):
    options = study_parser(
        "mixed", f"{__doc__} Without --seeds, each case has its own number.", seeds=None
    )
    options.add_argument("--methods", nargs="*", choices=METHODS, default=list(METHODS))
    options.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    options.add_argument("--data", type=Path, help="folder of tables; their cases need it")
    options = options.parse_args(arguments)
    record = Record(options)
    names = [name for name in options.cases if options.data or not CASES[name].table]
    seeds = {n: CASES[n].seeds if options.seeds is None else options.seeds for n in names}
    # Seed by seed, so that a record that was cut short is balanced.
    for seed in range(max(seeds.values(), default=0)):
        for name, method in product([n for n in names if seed < seeds[n]], options.methods):
            least = partial(reference, CASES[name], seed, options.data)
            record.run(least, case=name, seed=instance(name, seed), method="reference")
            run = partial(measure, method, CASES[name], seed, options)
            record.run(run, case=name, seed=seed, method=method)
    record.publish(report(record))
