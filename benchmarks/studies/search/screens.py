"""Regret on four measured screens against Optuna's GPSampler, singly and in batches of five."""

from functools import partial
from itertools import product
from pathlib import Path

import numpy as np

from benchmarks.common import Record, study_parser, table
from benchmarks.common.intervals import percentile_interval, resampled_means
from benchmarks.common.traces import Watched
from benchmarks.peers.mixed import optuna_study, ours
from benchmarks.problems.mixed import CASES, random_points

SCREENS = ("suzuki", "buchwald", "perovskites", "barrel")
BATCH_SIZES = (1, 5)
METHODS = {
    "torchkrig": ours,
    "optuna": partial(optuna_study, "GPSampler", deterministic_objective=True),
}


def measure(method: str, name: str, batch_size: int, seed: int, data: Path) -> dict:
    """The regret of the best value so far, averaged over the ends of the batches."""
    case = CASES[name]
    problem = case.problem(seed, data)
    start = random_points(problem.space, case.initial, np.random.default_rng(seed))
    watched = Watched(problem.fun)
    METHODS[method](watched, problem.space, start, case.budget, seed, "cpu", batch_size)
    regrets = np.minimum.accumulate(watched.values) - problem.optimum()
    at_ends = regrets[case.initial + batch_size - 1 :: batch_size]
    return {"regret": float(at_ends.mean()), "final": float(regrets[-1])}


def paired_regrets(record: Record, name: str, batch_size: int) -> np.ndarray:
    """Ours and the peer's, ``seeds x 2``, on the seeds that both have."""
    by_seed = [
        {row["seed"]: row["regret"] for row in record.rows(case=name, batch=batch_size, method=m)}
        for m in METHODS
    ]
    seeds = sorted(by_seed[0].keys() & by_seed[1].keys())
    return np.array([[regrets[seed] for regrets in by_seed] for seed in seeds]).reshape(-1, 2)


def log_ratios(regrets: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The log of our mean regret over the peer's, and then that of each resampling of the seeds."""
    means = resampled_means(regrets, rng)
    return np.log(means[:, 0] / means[:, 1])


def with_interval(logs: np.ndarray) -> str:
    return percentile_interval(np.exp(logs)).cell()


def report(record: Record) -> str:
    rng = np.random.default_rng(0)
    regrets = [[paired_regrets(record, name, size) for size in BATCH_SIZES] for name in SCREENS]
    seeds = min(len(pairs) for row in regrets for pairs in row)
    if not seeds:
        return "Some screen has no seed that both methods have run."
    logs = np.array([[log_ratios(pairs, rng) for pairs in row] for row in regrets])
    rows = [[name, *map(with_interval, row)] for name, row in zip(SCREENS, logs, strict=True)]
    rows.append(["**Geometric mean**", *map(with_interval, logs.mean(axis=0))])
    return table([f"Regret over GPSampler's, {seeds} seeds", "Singly", "In batches of five"], rows)


def main(arguments: list[str]) -> None:
    parser = study_parser("screens", __doc__, seeds=40, without=("--device",))
    parser.add_argument("--methods", nargs="*", choices=METHODS, default=list(METHODS))
    parser.add_argument("--data", type=Path, required=True, help="folder of the tables")
    options = parser.parse_args(arguments)
    record = Record(options)
    runs = product(range(options.seeds), SCREENS, BATCH_SIZES, options.methods)
    for seed, name, batch_size, method in runs:
        run = partial(measure, method, name, batch_size, seed, options.data)
        record.run(run, case=name, batch=batch_size, seed=seed, method=method)
    record.publish(report(record))
