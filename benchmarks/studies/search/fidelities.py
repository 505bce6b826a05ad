"""A search with a cheap source against two habits: doing without, and using it first."""

from functools import partial
from itertools import product

import numpy as np

import torchkrig
from benchmarks.common import Record, study_parser, table
from benchmarks.common.intervals import percentile_interval, resampled_means
from benchmarks.problems.cube import Objective, latin_hypercube
from benchmarks.problems.landscapes import SPREAD_POINTS
from benchmarks.problems.meshes import CASES, windowed

BUDGET = 30  # runs of the truth
COSTS = {"cheap": 1, "truth": 10}
CHEAP_FIRST = 100  # runs, which leave twenty of the truth


def chosen_levels(cheap: Objective, truth: Objective, bounds: list, seed: int) -> dict:
    sources = {"cheap": cheap, "truth": truth}
    result = torchkrig.minimize(
        lambda x, level: sources[level](x), bounds, budget=BUDGET, fidelities=COSTS, seed=seed
    )
    assert result.costs.sum() <= BUDGET + 1e-6 and result.fun == truth(result.x)
    return {"final": result.fun, "cheap_runs": result.fidelities.count("cheap")}


def truth_alone(cheap: Objective, truth: Objective, bounds: list, seed: int) -> dict:
    return {"final": torchkrig.minimize(truth, bounds, budget=BUDGET, seed=seed).fun}


def cheap_first(cheap: Objective, truth: Objective, bounds: list, seed: int) -> dict:
    start = torchkrig.minimize(cheap, bounds, budget=CHEAP_FIRST, seed=seed).x
    left = BUDGET - CHEAP_FIRST * COSTS["cheap"] // COSTS["truth"]
    return {"final": torchkrig.minimize(truth, bounds, budget=left, x0=start, seed=seed).fun}


METHODS = {"fidelities": chosen_levels, "truth alone": truth_alone, "cheap first": cheap_first}


def measure(method: str, name: str, seed: int) -> dict:
    """The method's descent, from the best of ten spread points."""
    d = CASES[name].d
    cheap, truth = windowed(name, seed)
    start = min(map(truth, latin_hypercube(SPREAD_POINTS, d, seed + 10_000)))
    found = METHODS[method](cheap, truth, [(0, 1)] * d, seed)
    return found | {"descent": start - found["final"]}


def descents(record: Record, name: str) -> np.ndarray:
    """Those of each method, ``seeds x 3``, on the seeds that all have."""
    runs = [record.rows(case=name, method=method) for method in METHODS]
    by_seed = [{run["seed"]: run["descent"] for run in rows} for rows in runs]
    seeds = sorted(set.intersection(*map(set, by_seed)))
    return np.array([[each[seed] for each in by_seed] for seed in seeds])


def gains(descents: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Our mean descent over each habit's, and then for each resampling of the seeds."""
    means = resampled_means(descents, rng)
    return means[:, :1] / means[:, 1:]


def group_table(record: Record, title: str, names: list[str]) -> str:
    rng = np.random.default_rng(0)
    rows = []
    of_useful = []
    for name in names:
        found = descents(record, name)
        if not len(found):
            continue
        over_each = gains(found, rng)
        over_better = over_each[:, over_each[0].argmin()]
        spent = np.mean([run["cheap_runs"] for run in record.rows(case=name, method="fidelities")])
        ratios = [f"{ratio:.2f}" for ratio in over_each[0]]
        rows.append(
            [name, len(found), round(spent), *ratios, percentile_interval(over_better).cell()]
        )
        if not CASES[name].is_useless:
            of_useful.append(over_better)
    if of_useful:
        mean = percentile_interval(np.mean(of_useful, axis=0)).cell()
        rows.append(["**Mean, but for the unrelated**", "", "", "", "", mean])
    habits = ["Over truth alone", "Over cheap first", "Over the better"]
    return table([title, "Seeds", "Cheap runs", *habits], rows)


def main(arguments: list[str]) -> None:
    parser = study_parser("fidelities", __doc__, seeds=20, without=("--device",))
    parser.add_argument("--methods", nargs="*", choices=METHODS, default=list(METHODS))
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    options = parser.parse_args(arguments)
    record = Record(options)
    for seed, name, method in product(range(options.seeds), options.cases, options.methods):
        record.run(partial(measure, method, name, seed), case=name, seed=seed, method=method)

    tables = []
    for title, aside in {"Case kept aside": True, "Case": False}.items():
        names = [name for name, case in CASES.items() if case.aside == aside]
        tables.append(group_table(record, title, names))
    record.publish("\n\n".join(tables))
