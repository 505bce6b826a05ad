"""Regret of the default search against peers, on BBOB functions and on two with two inputs."""

from collections import defaultdict
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np

import torchkrig
from benchmarks.common import Record, geometric_mean, study_parser, table
from benchmarks.common.traces import share_or_never, share_to_match, trace
from benchmarks.peers.search import botorch_loop, cma_es, optuna_gp, ours, random_search
from benchmarks.problems.cube import regret_of


class Suite(NamedTuple):
    """The functions of one dimension, the size of their design, and the steps after it."""

    functions: list[str]
    initial: int
    steps: int


SUITES = {
    20: Suite([f"F{i}" for i in (8, 10, *range(15, 23), 24)], initial=40, steps=80),
    50: Suite(["F8", "F15", "F17", "F21"], initial=60, steps=100),
    2: Suite(["Branin", "Goldstein-Price"], initial=6, steps=34),
}
FUNCTIONS = [*(f"F{i}" for i in range(1, 25)), "Branin", "Goldstein-Price"]
REGRET_FLOOR = 0.01
RATIO_LIMITS = (0.1, 10)  # so that no single run decides the mean

PEERS = {"botorch": botorch_loop, "optuna": optuna_gp, "cma": cma_es, "random": random_search}
VARIANTS = {
    "no-region": partial(ours, region=None),
    "no-warp": partial(ours, warp=None),
    "relaxed": partial(ours, model=partial(torchkrig.RelaxedGP, prior="adaptive")),
}
METHODS = {"torchkrig": ours} | PEERS | VARIANTS

# By method, and then by function and seed, the best regret after each step.
Curves = dict[str, dict[tuple[str, int], np.ndarray]]


class Comparison(NamedTuple):
    """The default search against another method, in the order of the tables' columns."""

    runs: int
    regret_ratio: float
    share_to_match: float | str
    wins_to_losses: str


def recorded_curves(record: Record, d: int) -> Curves:
    curves = defaultdict(dict)
    for row in record.rows(d=d):
        curves[row["method"]][row["case"], row["seed"]] = np.maximum(row["best"], REGRET_FLOOR)
    return curves


def compare(curves: Curves, method: str, functions: list[str]) -> Comparison | None:
    """Compare us with a method over the runs of these functions that both have, if any."""
    ratios = []
    shares = []
    for (function, seed), their_curve in curves[method].items():
        our_curve = curves["torchkrig"].get((function, seed))
        if function in functions and our_curve is not None:
            ratios.append(our_curve[-1] / their_curve[-1])
            shares.append(share_to_match(our_curve, their_curve[-1]))
    if not ratios:
        return None
    ratios = np.clip(ratios, *RATIO_LIMITS)
    return Comparison(
        runs=len(ratios),
        regret_ratio=geometric_mean(ratios),
        share_to_match=share_or_never(float(np.median(shares))),
        wins_to_losses=f"{(ratios < 1).sum()} to {(ratios > 1).sum()}",
    )


def further_functions(curves: Curves, suite: Suite) -> list[str]:
    """Return the functions beyond the suite that were recorded through ``--functions``."""
    recorded = {function for function, _ in curves["torchkrig"]}
    return sorted(recorded - set(suite.functions))


def method_table(record: Record, title: str, methods: dict) -> str:
    """Compare us with each of these methods, over each suite and over its further functions."""
    rows = []
    for d, suite in SUITES.items():
        curves = recorded_curves(record, d)
        groups = {d: suite.functions, f"{d}, further functions": further_functions(curves, suite)}
        for label, method in product(groups, methods):
            comparison = compare(curves, method, groups[label])
            if comparison:
                rows.append([label, method, *comparison])
    header = ["d", title, "Runs", "Regret ratio", "Share of steps to match", "Wins to losses"]
    return table(header, rows)


def function_table(record: Record) -> str:
    """Give our regret over BoTorch's and Optuna's, function by function."""
    rows = []
    for d, suite in SUITES.items():
        curves = recorded_curves(record, d)
        for function in suite.functions + further_functions(curves, suite):
            row = [d, function]
            for method in ("botorch", "optuna"):
                comparison = compare(curves, method, [function])
                row.append(comparison.regret_ratio if comparison else "")
            rows.append(row)
    return table(["d", "Function", "Over botorch", "Over optuna"], rows)


def report(record: Record) -> str:
    tables = [
        method_table(record, "Against", PEERS),
        function_table(record),
        method_table(record, "Against our own variant", VARIANTS),
    ]
    return "\n\n".join(tables)


def measure(method: str, function: str, d: int, seed: int, device: str) -> dict:
    suite = SUITES[d]
    regret = regret_of(function, d, seed)
    return trace(METHODS[method], regret, d, suite.initial, suite.steps, seed, device)


def main(arguments: list[str]) -> None:
    seeds_help = "runs of each case; botorch at d = 50 has one, which takes ten minutes"
    parser = study_parser("search", __doc__, seeds_help=seeds_help)
    parser.add_argument("--methods", nargs="*", choices=METHODS, default=["torchkrig", *PEERS])
    parser.add_argument("--dims", nargs="+", type=int, choices=SUITES, default=list(SUITES))
    parser.add_argument("--functions", nargs="+", choices=FUNCTIONS, help="in place of the suite's")
    options = parser.parse_args(arguments)
    if set(options.functions or []) & set(SUITES[2].functions) and options.dims != [2]:
        parser.error("Branin and Goldstein-Price have two inputs; add --dims 2")
    record = Record(options)

    for d in options.dims:
        functions = options.functions or SUITES[d].functions
        for seed, function, method in product(range(options.seeds), functions, options.methods):
            if method == "botorch" and d == 50 and seed > 0:
                continue
            run = partial(measure, method, function, d, seed, options.device)
            record.run(run, case=function, d=d, seed=seed, method=method)
    record.publish(report(record))
